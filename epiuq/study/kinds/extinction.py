"""Extinction, rare events and outbreak sizes, in a study and in its report."""

from __future__ import annotations

import json
from typing import Any, SupportsFloat

import pandas as pd
import xarray as xr

import epiuq
from epiuq import plots
from epiuq.aliases import At, Keys, Replicates, Times
from epiuq.model.model import Model
from epiuq.simulation.samples import Samples
from epiuq.solvers.registry import COUNTING_METHODS, SOLVERS
from epiuq.stochastic.elimination import elimination
from epiuq.stochastic.extinction import EXTINCTION_METHODS
from epiuq.study.kinds.checks import are_times, counted, positive
from epiuq.study.kinds.record import Kind
from epiuq.study.report.sections import (
    Panel,
    Picture,
    Section,
    Subject,
    quantity,
)
from epiuq.study.report.tables import over_samples, tabulated
from epiuq.study.report.wording import (
    between,
    estimate,
    figure,
    fine_percent,
    in_words,
    of,
    when,
)


def _beside_theory(
    model: Model,
    *,
    seed: int,
    times: Times | None = None,
    samples: Samples | None = None,
    origin: str | None = None,
    at: At = "disease-free",
    replicates: Replicates | None = None,
    precision: float | None = None,
    cap: int | None = None,
    method: str = "branching",
    **options: Any,
) -> xr.Dataset:
    shared: Keys = {"samples": samples, "origin": origin, "at": at}
    found = epiuq.extinction(
        model,
        times,
        method=method,
        replicates=replicates,
        precision=precision,
        cap=cap,
        seed=seed,
        **shared,
        **options,
    )
    if method == "branching":
        return found
    return found.assign(theory=epiuq.extinction(model, times, **shared)["probability"])


def _extinction_finding(subject: Subject, last: xr.Dataset, pathogen: str) -> str:
    one = last.sel(pathogen=pathogen)
    result = subject.result
    if "time" in result.dims and result["time"].dtype.kind != "M":  # as in the figure
        result = result.drop_vars("date", errors="ignore")
    who = "all infection" if pathogen == "all" else subject.glossary.label(pathogen)
    event = f"by {when(result)}" if "time" in result.dims else "before a major outbreak"
    if "origin" in result.attrs:  # the probability given the data is the mean over the draws
        event = event if "time" in result.dims else "in the end"
        chance = fine_percent(one["probability"].mean())
        return f"Given the data, the probability that {who} dies out {event} is {chance}."
    dispersion = json.loads(result.attrs["options"]).get("dispersion")
    if dispersion is not None:
        event += f", with superspreading (dispersion {dispersion}),"
    if "lower" in one and "sample" not in one.dims:
        value = between(one["probability"], one["lower"], one["upper"], fine_percent)
    else:
        value = estimate(one["probability"], fine_percent)
    return f"The probability that {who} dies out {event} is {value}."


def _extinction_method(result: xr.Dataset) -> str:
    method = json.loads(result.attrs["options"])["method"]
    text = "Extinction probabilities came from the multitype branching process of the flows"
    if "replicates" in result:
        runs = int(result["replicates"].max())
        text += f" and from {runs:,} runs by {SOLVERS[method].title}, with exact binomial intervals"
    return text + (" and from the master equation." if method == "master" else ".")


def extinction(subject: Subject) -> Section:
    result = subject.result
    model = subject.analysis.model
    is_timed = "time" in result.dims
    last = result.isel(time=-1) if is_timed else result
    present = [
        name
        for name, members in model.pathogens.items()
        if "origin" in result.attrs or any(model.compartments[each] for each in members)
    ]
    present += ["all"] * (len(present) > 1)
    section = Section(
        "Extinction over time" if is_timed else "Early fade-out", _extinction_method(result)
    )
    section.findings = [_extinction_finding(subject, last, name) for name in present]
    theory = None
    if "theory" in result:
        theory = result[["theory"]].rename(theory="probability")
        values = [estimate(last["theory"].sel(pathogen=name), fine_percent) for name in present]
        section.details = [
            f"The branching process, which counts only early fade-out, gives {in_words(values)}."
        ] * bool(values)
    height = 3.2 if is_timed else 1.3 + 0.5 * max(1, len(present))
    shown: Keys = {"pathogen": present} if present else {}
    section.picture = Picture(
        [Panel("", lambda ax: plots.extinction(result, theory, ax=ax, **shown), (4.4, height))],
        f"{'This' if theory is None else 'Theory'} is the branching process, which holds for a few "
        "cases in a large population.",
    )
    # Beside the curve over time, one more number needs no picture of its own.
    is_flat = bool(result["probability"].max() < 1e-6)
    section.folds_picture = is_flat or (
        (not is_timed)
        and any(
            "time" in other.dims and other.attrs["model"] == result.attrs["model"]
            for _, other in subject.of_kind("extinction")
        )
    )
    section.table = over_samples(
        result, [name for name in ("probability", "lower", "upper", "theory") if name in result]
    )
    section.shares = _probabilities(section.table)
    return section


def _probabilities(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name.startswith(("probability", "lower", "upper", "theory"))]


def _odds(probability: SupportsFloat) -> str:
    value = float(probability)
    return f"1 in {figure(1 / value, 2)}" if 0 < value < 0.01 else fine_percent(value)


def _by(subject: Subject) -> str:
    if "by" not in subject.analysis.keys:
        return ""
    model = subject.analysis.model
    deadline = xr.Dataset(coords=model.inner.timeline(subject.analysis.keys["by"]).coords())
    return f" by {when(deadline.assign_attrs(subject.result.attrs))}"


def rare_event(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    event = f"an outbreak of {keys['size']} or more" if "size" in keys else "extinction"
    event += _by(subject)
    return Section(
        "A rare event",
        f"The probability of {event} was estimated by multilevel splitting over "
        f"{result.attrs['levels']} levels.",
        [
            f"The probability of {event} is "
            f"{between(result['probability'], result['lower'], result['upper'], _odds)}."
        ],
        table=tabulated(result),
    )


def elimination_section(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    glossary = subject.glossary
    value = between(
        result["value"].median(skipna=False),
        result["lower"],
        result["upper"],
        unit=glossary.unit(keys["parameter"]),
        kind="interval",
    )
    finding = (
        f"Extinction{of(glossary.label(result['pathogen'].values))}{_by(subject)} has a "
        f"probability of {fine_percent(keys['probability'])} when "
        f"{glossary.explained(keys['parameter'])} is {value}."
    )
    return Section("Elimination", findings=[finding], table=over_samples(result, ["value"]))


def final_size(subject: Subject) -> Section:
    probabilities = subject.result["probability"]
    means = (probabilities * probabilities["infections"]).sum("infections")
    findings = [
        f"An outbreak of {label} infects {figure(means.sel(where))} people on average."
        for label, where in subject.series(means)
    ]
    return Section(
        "Final size",
        "The final-size distribution came from the master equation.",
        findings,
        table=tabulated(subject.result),
    )


def introductions(subject: Subject) -> Section:
    result = subject.result
    table = over_samples(result, ["probability"])
    last = result["probability"].isel(time=-1) if "time" in result.dims else result["probability"]
    moment = f" by {when(result)}" if "time" in result.dims else ""
    findings = [
        f"The chain of one new case of {subject.glossary.label(pathogen)} ({carriers[0]}) dies "
        f"out{moment} with a probability of "
        f"{fine_percent(last.sel(pathogen=pathogen, case=carriers[0]).mean())}."
        for pathogen, carriers in subject.analysis.model.pathogens.items()
    ]
    return Section(
        "The probability that one introduced case dies out",
        findings=findings,
        table=table,
        shares=_probabilities(table),
    )


def mean_extinction_time(subject: Subject) -> Section:
    unit = subject.analysis.model.time_unit or ""
    return quantity(
        subject, "The mean time to extinction", unit=unit and f"{unit.removesuffix('s')}s"
    )


_RUN_KEYS = (
    *dict.fromkeys(key for name in COUNTING_METHODS for key in SOLVERS[name].options),
    "max_steps",
)
KINDS = {
    "extinction": Kind(
        _beside_theory,
        extinction,
        (*_RUN_KEYS, "escape_error", "dispersion"),
        needs_pathogen=True,
        methods=EXTINCTION_METHODS,
        checks={
            "cap": counted("cap"),
            "precision": positive("precision", 1),
            "escape_error": positive("escape_error", 1),
        },
    ),
    "introductions": Kind(epiuq.introductions, introductions, needs_pathogen=True),
    "final_size": Kind(epiuq.final_size, final_size, needs_pathogen=True),
    "mean_extinction_time": Kind(
        epiuq.mean_extinction_time, mean_extinction_time, needs_pathogen=True
    ),
    "rare_event": Kind(
        epiuq.rare_event,
        rare_event,
        _RUN_KEYS,
        needs_pathogen=True,
        methods=COUNTING_METHODS,
        checks={"size": counted("size"), "by": are_times},
    ),
    "elimination": Kind(
        elimination,
        elimination_section,
        _RUN_KEYS,
        needs_pathogen=True,
        methods=("branching", *COUNTING_METHODS),
        checks={"probability": positive("probability", 1), "by": are_times},
    ),
}
