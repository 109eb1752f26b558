"""Extinction, rare events and outbreak sizes, in a study and in its report."""

from __future__ import annotations

import json
from typing import Any

import xarray as xr

import epiuq
from epiuq import plots
from epiuq.aliases import At, Keys, Replicates, Times
from epiuq.model.draws import Samples
from epiuq.model.model import Model
from epiuq.solvers.methods import COUNTING_METHODS, SOLVERS
from epiuq.stochastic.extinction import EXTINCTION_METHODS
from epiuq.study.kinds.checks import are_times, counted, positive
from epiuq.study.kinds.record import Kind
from epiuq.study.report.sections import (
    Section,
    Subject,
    each_series,
    estimate,
    figure,
    of,
    over_samples,
    percent,
    quantity,
    tabulated,
    when,
)


def _beside_theory(
    model: Model,
    *,
    seed: int,
    times: Times | None = None,
    samples: Samples | None = None,
    at: At = "disease-free",
    replicates: Replicates | None = None,
    precision: float | None = None,
    cap: int | None = None,
    method: str = "branching",
    **options: Any,
) -> xr.Dataset:
    shared: Keys = {"samples": samples, "at": at}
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


def extinction(subject: Subject) -> Section:
    result = subject.result
    options = json.loads(subject.result.attrs["options"])
    last, event = (
        (result.isel(time=-1), f"by {when(result)}")
        if "time" in result.dims
        else (result, "before a major outbreak")
    )
    theory = result[["theory"]].rename(theory="probability") if "theory" in result else None
    method = "Extinction probabilities came from the multitype branching process of the flows"
    if "replicates" in result:
        method += (
            f" and from {int(result['replicates'].max()):,} {options['method']} runs, with exact "
            "binomial intervals"
        )
    dispersion = options.get("dispersion")
    superspreading = (
        "" if dispersion is None else f", with superspreading (dispersion {dispersion}),"
    )
    section = Section(
        "Extinction",
        method + (" and from the master equation." if options["method"] == "master" else "."),
    )
    model = subject.analysis.model
    present = [
        name
        for name, members in model.pathogens.items()
        if any(model.compartments[each] for each in members)
    ]
    for label, where in each_series(last["probability"]):
        one = last.sel(where)
        ends = (
            f" (95% interval {figure(one['lower'])} to {figure(one['upper'])})"
            if "lower" in one and "sample" not in one.dims
            else ""
        )
        beside = (
            "; the branching process, which counts only early fade-out, gives "
            f"{estimate(one['theory'])}"
            if theory is not None
            else ""
        )
        if label in present or (label == "all" and len(present) > 1):
            section.findings.append(
                f"The chance that {'all infection' if label == 'all' else label} dies out "
                f"{event}{superspreading} "
                f"is {estimate(one['probability'])}{ends}{beside}."
            )
    shown = {"pathogen": present + ["all"] * (len(present) > 1)} if present else {}
    section.panels = [("", lambda ax: plots.extinction(result, theory, ax=ax, **shown))]
    section.caption = (
        "Theory is the branching process, which holds for a few cases in a large population."
    )
    section.table = over_samples(
        result, [name for name in ("probability", "lower", "upper", "theory") if name in result]
    )
    return section


def rare_event(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    event = f"an outbreak of {keys['size']} or more" if "size" in keys else "extinction"
    event += f" by time {keys['by']}" if "by" in keys else ""
    return Section(
        "A rare event",
        f"The probability of {event} was estimated by multilevel splitting over "
        f"{result.attrs['levels']} levels.",
        [
            f"The chance of {event} is {figure(result['probability'])} (interval "
            f"{figure(result['lower'])} to {figure(result['upper'])})."
        ],
        table=tabulated(result),
    )


def elimination(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    ends = (
        f" (interval {figure(result['lower'])} to {figure(result['upper'])})"
        if result["lower"] != result["upper"]
        else ""
    )
    by = f" by time {keys['by']}" if "by" in keys else ""
    finding = (
        f"Extinction{of(str(result['pathogen'].values))}{by} has a chance of "
        f"{percent(keys['probability'])} at {keys['parameter']} = "
        f"{figure(result['value'].median(skipna=False))}{ends}."
    )
    return Section("Elimination", findings=[finding], table=over_samples(result, ["value"]))


def final_size(subject: Subject) -> Section:
    chances = subject.result["probability"]
    means = (chances * chances["infections"]).sum("infections")
    findings = [
        f"An outbreak of {label} infects {figure(means.sel(where))} people on average."
        for label, where in each_series(means)
    ]
    return Section(
        "Final size",
        "The final-size distribution came from the master equation.",
        findings,
        table=tabulated(subject.result),
    )


def introductions(subject: Subject) -> Section:
    table = over_samples(subject.result, ["probability"])
    return Section("The chance that one introduced case dies out", table=table)


def mean_extinction_time(subject: Subject) -> Section:
    return quantity(subject, "The mean time to extinction")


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
        epiuq.elimination,
        elimination,
        _RUN_KEYS,
        needs_pathogen=True,
        methods=("branching", *COUNTING_METHODS),
        checks={"probability": positive("probability", 1), "by": are_times},
    ),
}
