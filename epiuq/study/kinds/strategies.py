"""A comparison of strategies, in a study and in its report."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import epiuq
from epiuq import plots
from epiuq.aliases import Keys, Outputs, Replicates, Times
from epiuq.errors import EpiuqError, one_of
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec
from epiuq.simulation.samples import Samples
from epiuq.study.kinds.checks import is_text
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import MAX_PANELS, Panel, Picture, Section, Subject
from epiuq.study.report.wording import at, estimate, figure, in_words, percent, when
from epiuq.uq.strategies.compare import models_for
from epiuq.uq.strategies.worth import read_thresholds

_WORTH_KEYS = ("cost", "effect", "thresholds")
# The outputs may well be called cost and effect themselves.
_RENAMED = {"cost": "incremental cost", "effect": "incremental effect"}
_WORTH_NAMES = (*_RENAMED.values(), "on_frontier", "icer", "probability", "evpi", "evppi")


def _compare(
    model: Model,
    *,
    seed: int,
    strategies: Sequence[str],
    outputs: Outputs,
    times: Times | None = None,
    samples: Samples | None = None,
    origin: str | None = None,
    replicates: Replicates | None = None,
    cost: str | None = None,
    effect: str | None = None,
    thresholds: Sequence[float] = (),
    **options: Any,
) -> xr.Dataset:
    asked: Keys = {"times": times, "samples": samples, "origin": origin, "replicates": replicates}
    runs = epiuq.compare(model, strategies, outputs, seed=seed, **asked, **options)
    if cost is None or effect is None:
        return runs
    worth = epiuq.cost_effectiveness(runs, cost=cost, effect=effect, thresholds=thresholds)
    worth = worth.rename(_RENAMED)
    return runs.drop_vars(set(worth.variables) & set(runs.coords) - set(runs.dims)).assign(worth)


def _check_outputs(model: Model, outputs: Outputs, keys: Spec) -> None:
    names = [each.name for each in model.inner.outputs(outputs)]
    if given := [key for key in _WORTH_KEYS if key in keys]:
        if len(given) < len(_WORTH_KEYS):
            raise EpiuqError("cost, effect and thresholds go together. Give all three, or none.")
        for key in ("cost", "effect"):
            one_of(f"output for {key}", keys[key], names)
        if clash := set(names).intersection(_WORTH_NAMES):
            raise EpiuqError(f"'{clash.pop()}' names a result. Give the output another name.")


def _series(subject: Subject) -> list[tuple[str, str, Keys]]:
    """Return a heading, an output and a selection for each of the first few outcomes."""
    result = subject.result
    return [
        (", ".join(filter(None, [subject.glossary.label(name), label])), str(name), where)
        for name in result.data_vars
        if "sample" in result[name].dims
        for label, where in subject.series(result[name], ["strategy"])
    ]


def _cells(subject: Subject, name: str, where: Keys, kind: str = "") -> dict[str, list[str]]:
    values = subject.result[name].sel(where)
    values = values.isel(time=-1) if "time" in values.dims else values
    if values.attrs.get("is_condition"):
        return {", probability": [percent(each.mean()) for each in values]}
    word = subject.word_for(_formula(subject, name))
    changes = [estimate(each - values[0], word, kind=kind) for each in values[1:]]
    return {"": [estimate(each, word, kind=kind) for each in values], ", change": ["–", *changes]}


def _formula(subject: Subject, name: str) -> str:
    outputs = subject.analysis.keys["outputs"]
    return outputs[name] if isinstance(outputs, dict) else name


def _table(subject: Subject) -> pd.DataFrame:
    result = subject.result
    columns = {"strategy": [subject.glossary.label(each) for each in result["strategy"].values]}
    for heading, name, where in _series(subject):
        columns |= {heading + part: cells for part, cells in _cells(subject, name, where).items()}
    for label, where in subject.series(result["icer"], ["strategy"]) if "icer" in result else ():
        ratios, efficient = (result[name].sel(where).values for name in ("icer", "on_frontier"))
        columns[", ".join(filter(None, ["ICER", label]))] = [
            figure(ratio) if np.isfinite(ratio) else "cheapest" if is_on else "dominated"
            for ratio, is_on in zip(ratios, efficient)
        ]
    return pd.DataFrame(columns)


def _choice(subject: Subject, worth: xr.Dataset, place: str) -> list[str]:
    """Say which strategy is best at which thresholds, how sure that is, and what to learn."""
    glossary = subject.glossary
    benefits = worth["threshold"] * worth[_RENAMED["effect"]] - worth[_RENAMED["cost"]]
    best = benefits.argmax("strategy")
    sure = worth["probability"].isel(strategy=best).values
    parts = []
    for span in np.split(np.arange(len(best)), np.flatnonzero(np.diff(best)) + 1):
        prices = dict.fromkeys(figure(each) for each in worth["threshold"].values[span[[0, -1]]])
        name = glossary.label(worth["strategy"].values[best[span[0]]])
        least = "at least " * (len(span) > 1) + percent(min(sure[span].min(), 0.99))
        parts.append(f"“{name}” at {' to '.join(prices)} ({least} sure)")
    unit = glossary.label(subject.analysis.keys["effect"])
    sentences = [
        f"The best strategy{place} depends on what a unit of {unit} is worth. "
        f"It is {in_words(parts)}."
        if len(parts) > 1
        else f"The best strategy{place} is {parts[0]} for a unit of {unit}."
    ]
    hardest = worth.isel(threshold=int(worth["evpi"].values.argmax()))
    if hardest["evppi"].values.max(initial=0) > 0:
        top = hardest["evppi"].isel(parameter=int(hardest["evppi"].values.argmax()))
        sentences.append(
            f"The choice is hardest at {figure(hardest['threshold'])}, where perfect information "
            f"would be worth {figure(hardest['evpi'])}. Knowing "
            f"{glossary.explained(top['parameter'].item())} alone would be worth {figure(top)}."
        )
    return sentences


def _first_outcome(subject: Subject) -> str:
    heading, name, where = _series(subject)[0]
    part, cells = next(iter(_cells(subject, name, where, "95% interval").items()))
    labels = map(subject.glossary.label, subject.result["strategy"].values)
    amounts = [f"{cell} under “{label}”" for cell, label in zip(cells, labels)]
    is_total = _formula(subject, name).lstrip("- ").startswith("total(")
    moment = ""
    if "time" in subject.result[name].dims:
        moment = f" up to {when(subject.result)}" if is_total else f" {at(subject.result)}"
    return f"The {'probability' if part else 'median'} of {heading}{moment} is {in_words(amounts)}."


def compare(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    panels = [
        Panel("", partial(_drawn, plots.outcomes, (result, name), where), (4.4, 2.4))
        for _, name, where in _series(subject)[:MAX_PANELS]
    ]
    by_strategy = Picture(panels, "Each outcome's median, with its 50% and 95% intervals.")
    section = Section(
        "The strategies compared",
        "Every strategy was run on the same draws and random numbers. The table has medians with "
        "95% intervals, and changes from the baseline. An ICER is the mean added cost for each "
        "unit of effect, against the next cheaper strategy that is not dominated."
        if "icer" in result
        else "Every strategy was run on the same draws and random numbers.",
        table=_table(subject),
        shows_table=True,
    )
    if "icer" not in result:
        section.findings.append(_first_outcome(subject))
        section.picture = by_strategy
        return section
    label, where = next(subject.series(result["icer"], ["strategy"]))
    finding, *section.details = _choice(subject, result.sel(where), f" in {label}" * bool(label))
    section.findings.append(finding)
    drawn = [
        (plots.cost_plane, (result, keys["cost"], keys["effect"])),
        (plots.acceptability, (result,)),
        (plots.information, (result,)),
    ]
    section.picture = Picture(
        [Panel(label, partial(_drawn, plot, given, where), (4.4, 3.6)) for plot, given in drawn],
        "Each draw's added cost and effect; how likely each strategy is to be the best; and the "
        "most that further research could be worth to this choice.",
    )
    section.more = {"outcomes": by_strategy}
    return section


def _drawn(plot: Any, arguments: Sequence[object], where: Keys, ax: Any) -> None:
    plot(*arguments, ax=ax, **where)


KINDS = {
    "compare": Kind(
        _compare,
        compare,
        SOLVER_KEYS,
        checks={
            "strategies": lambda model, names, _: models_for(model, names),
            "outputs": _check_outputs,
            "cost": is_text,
            "effect": is_text,
            "thresholds": lambda _model, thresholds, _: read_thresholds(thresholds),
        },
        expects_fit=True,
    )
}
