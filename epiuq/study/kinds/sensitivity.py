"""Sensitivity analyses, in a study and in its report."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import epiuq
from epiuq import plots
from epiuq.model.model import Model
from epiuq.model.spec import Spec
from epiuq.study.kinds.checks import counted, is_flag, uncertain
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import (
    Section,
    Subject,
    each_series,
    figure,
    in_words,
    of,
    panels,
    percent,
    quantity,
    tabulated,
    when,
)
from epiuq.uq.sensitivity.sobol import group_of_each

NAMED = 3


def _leaders(values: xr.DataArray, word: Callable[[float], str]) -> str:
    order = [
        at
        for at in np.argsort(-np.abs(values.values))[:NAMED]
        if abs(values.values[at]) > 0.02 * np.nanmax(np.abs(values.values), initial=0)
    ]
    return (
        in_words([f"{values['parameter'].values[at]} ({word(values.values[at])})" for at in order])
        or "no parameter"
    )


def _at_its_height(result: xr.Dataset, name: str) -> tuple[xr.Dataset, str]:
    """The result at the time when ``name`` is largest, rather than after an outbreak is over."""
    if "time" not in result.dims:
        return result, ""
    at = int(
        abs(result[name])
        .fillna(0)
        .transpose("time", ...)
        .values.reshape(result.sizes["time"], -1)
        .sum(axis=1)
        .argmax()
    )
    return result.isel(time=at), f" at {when(result, at)}"


def _ranked(result: xr.Dataset, names: list[str], by: str) -> pd.DataFrame:
    """Largest first, within each pathogen or stratum."""
    table = tabulated(result, names)
    floats = table[names].select_dtypes(float).drop(columns="p_value", errors="ignore")
    table[floats.columns] = floats.mask(floats.abs() < 1e-9 * table[by].abs().max(), 0)  # round-off
    table = table.iloc[np.argsort(-table[by].abs().fillna(0).to_numpy(), kind="stable")]
    groups = [dim for dim in result[by].dims if dim != "parameter"]
    return table.sort_values(groups, kind="stable")[[*groups, "parameter", *names]]


def sobol(subject: Subject) -> Section:
    result = subject.result
    output = subject.result.attrs["output"]
    overall = "ST_overall" in result
    summary = result if overall or "time" not in result.dims else result.isel(time=-1)
    total, names = (
        ("ST_overall", ["ST_overall", "ST_overall_conf", "S1_overall", "S1_overall_conf"])
        if overall
        else ("ST", ["ST", "ST_conf", "S1", "S1_conf"])
    )
    section = Section(
        f"Sobol indices of {output}",
        f"Sobol indices of {output} were estimated from {result.attrs['runs']:,} model "
        "evaluations on a Saltelli design (SALib), with intervals from eight independent "
        "scrambles.",
        panels=panels(plots.sobol, result, result["ST"]),
        caption=(
            "A total index is the share of the variance that a parameter has a part in; a "
            "first-order index, the share that it explains alone. Whiskers and bands are "
            "confidence intervals. In the table, _conf is a half-width."
        ),
    )
    for label, where in each_series(summary[total]):
        if summary[total].sel(where).isnull().all():
            section.findings.append(
                f"The Sobol indices of {output}{of(label)} are undefined; see the warnings."
            )
            continue
        course = " over the time course" if overall else ""
        noise = (
            f" Chance adds {percent(result['noise'].sel(where).mean())} of all variance."
            if "noise" in result
            else ""
        )
        section.findings.append(
            f"The uncertainty in {output}{of(label)}{course} comes mostly from "
            f"{_leaders(summary[total].sel(where), percent)}, by total index.{noise}"
        )
    local = subject.related("elasticities")
    if (
        local is not None
        and "time" not in result.dims
        and result["parameter"].isin(local["parameter"]).all()
    ):
        elasticity = local["elasticity"].sel(parameter=result["parameter"])

        def rank(values: xr.DataArray) -> xr.DataArray:
            return values.copy(data=(-abs(values.values)).argsort(axis=0).argsort(axis=0) + 1)

        summary = summary.assign(
            {
                "global rank": rank(result["ST"]),
                "elasticity": elasticity,
                "local rank": rank(elasticity),
            }
        )
        names += ["global rank", "elasticity", "local rank"]
        section.caption += " The local ranking beside it ignores how uncertain each parameter is."
    section.table = _ranked(summary, names, total)
    return section


def shapley(subject: Subject) -> Section:
    result = subject.result
    output = result.attrs["output"]
    last = result.isel(time=-1) if "time" in result.dims else result
    at = f" at {when(result)}" if "time" in result.dims else ""
    section = Section(
        f"What to measure next for {output}",
        f"Shapley effects on {output} were estimated by regression on every subset of the "
        f"parameters, from {result.attrs['runs']:,} runs.",
        panels=panels(plots.shapley, result, result["effect"]),
        caption=(
            "A first-order share is the variance that measuring this one parameter would remove. "
            "The Shapley effects divide what the parameters explain fairly among them."
        ),
        table=_ranked(
            last, ["first_order", "first_order_conf", "effect", "effect_conf"], "first_order"
        ),
    )
    for label, where in each_series(last["effect"]):
        one = last.sel(where)
        if one["first_order"].isnull().all():
            continue
        best = one.isel(one["first_order"].argmax(...))
        name = best["parameter"].item()
        chance = f" Chance accounts for {percent(one['noise'])}." if "noise" in one else ""
        section.findings.append(
            f"To narrow {output}{of(label)}{at}, measure {name} next: knowing it would remove "
            f"{percent(best['first_order'])} of the variance.{chance}"
            if best["first_order"] > max(0.02, best["first_order_conf"].item())
            else f"No single measurement would narrow {output}{of(label)}{at} by much.{chance}"
        )
    return section


def pce(subject: Subject) -> Section:
    result = subject.result
    output = subject.result.attrs["output"]
    last, at = _at_its_height(result, "sd")
    section = Section(
        f"Polynomial chaos for {output}",
        f"A polynomial chaos expansion of {output} (order up to {result.attrs['order']}) "
        f"was fitted by least squares to {result.attrs['runs']:,} evaluations.",
        panels=panels(plots.pce, result, result["ST"]),
        caption="Sobol indices read from the polynomial: a second route to the same quantities.",
        table=_ranked(last, ["ST", "S1"], "ST"),
    )
    for label, where in each_series(last["error"]):
        one = last.sel(where)
        section.details.append(
            f"The {output}{of(label)}{at} has mean {figure(one['mean'])} and standard deviation "
            f"{figure(one['sd'])}; the polynomial misses {percent(one['error'])} of its variance."
        )
    return section


def _screening(
    subject: Subject, plot: Callable[..., Axes], title: str, names: list[str], verb: str
) -> Section:
    result = subject.result
    output = subject.result.attrs["output"]
    last, at = _at_its_height(result, names[0])
    section = Section(
        f"{title} of {output}",
        panels=panels(plot, result, result[names[0]]),
        table=_ranked(last, names, names[0]),
    )
    sentences = [
        f"The {output}{of(label)}{at} {verb} {_leaders(last[names[0]].sel(where), figure)}."
        for label, where in each_series(last[names[0]])
    ]
    (section.findings if subject.related("sobol") is None else section.details).extend(sentences)
    return section


def morris(subject: Subject) -> Section:
    section = _screening(
        subject,
        plots.morris,
        "Morris screening",
        ["mu_star", "mu_star_conf", "mu", "sigma"],
        "moves most with",
    )
    section.method = (
        f"Morris screening of {subject.result.attrs['output']} (SALib) used "
        f"{subject.result.attrs['runs']:,} evaluations."
    )
    section.caption = (
        "μ* is the typical change in the output as a parameter crosses its prior. A large σ "
        "points to interaction or curvature."
    )
    return section


def prcc(subject: Subject) -> Section:
    section = _screening(
        subject,
        plots.prcc,
        "Partial rank correlation",
        ["prcc", "lower", "upper", "p_value", "monotone"],
        "is most correlated with",
    )
    section.method = (
        f"Partial rank correlation coefficients of {subject.result.attrs['output']} came from a "
        f"Latin hypercube of {subject.result.attrs['runs']:,} evaluations."
    )
    section.caption = (
        "Coefficients with their confidence intervals. A hatched bar marks a response that is "
        "not monotone."
    )
    return section


def elasticities(subject: Subject) -> Section:
    section = _screening(
        subject, plots.elasticities, "Elasticities", ["elasticity"], "is locally most sensitive to"
    )
    section.method = "Normalised local sensitivity indices were computed by central differences."
    section.caption = "Local indices at the model's own values: the usual table in a paper."
    return section


def evaluate(subject: Subject) -> Section:
    return quantity(subject, subject.analysis.keys["output"])


def _check_parameters(model: Model, names: str | list[str], _keys: Spec) -> None:
    for name in np.atleast_1d(names).tolist():
        model.inner.values.label(name)


_RESPONSE_KEYS = (*SOLVER_KEYS, "replicates", "at", "time", "dispersion")
KINDS = {
    "sobol": Kind(
        epiuq.sobol,
        sobol,
        _RESPONSE_KEYS,
        checks={
            "budget": counted("budget"),
            "second_order": is_flag,
            "groups": lambda model, groups, keys: group_of_each(uncertain(model, keys), groups),
        },
    ),
    "morris": Kind(
        epiuq.morris, morris, _RESPONSE_KEYS, checks={"grid": counted("grid")}, supplies="priors"
    ),
    "shapley": Kind(epiuq.shapley, shapley, _RESPONSE_KEYS, expects_fit=True),
    "prcc": Kind(epiuq.prcc, prcc, _RESPONSE_KEYS),
    "pce": Kind(epiuq.pce, pce, _RESPONSE_KEYS, checks={"order": counted("order")}),
    "elasticities": Kind(
        epiuq.elasticities, elasticities, ("at", "time"), checks={"parameters": _check_parameters}
    ),
    "evaluate": Kind(epiuq.evaluate, evaluate, ("at", "time", "dispersion")),
}
