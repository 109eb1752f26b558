"""Sensitivity analyses, in a study and in its report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import epiuq
from epiuq import plots
from epiuq.errors import one_of
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec
from epiuq.study.kinds.checks import counted, is_flag, uncertain
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import (
    Picture,
    Section,
    Subject,
    quantity,
)
from epiuq.study.report.tables import tabulated
from epiuq.study.report.wording import (
    at,
    figure,
    of,
    percent,
)
from epiuq.uq.sensitivity.chaos.expansion import DESIGNS, read_truncation
from epiuq.uq.sensitivity.groups import group_of_each


def _leaders(subject: Subject, values: xr.DataArray, most: int) -> list[tuple[str, float]]:
    sizes = abs(values).fillna(0).values
    names = [subject.glossary.explained(name) for name in values["parameter"].values]
    leading = [index for index in np.argsort(-sizes)[:most] if sizes[index] > 0.05 * sizes.max()]
    return [(names[index], values.values[index]) for index in leading]


def _strongest(subject: Subject, values: xr.DataArray) -> str:
    phrases = [f"{name}, at {figure(value)}" for name, value in _leaders(subject, values, 3)]
    return "; then ".join(phrases) or "no parameter"


def _main_sources(subject: Subject, totals: xr.DataArray) -> str:
    wordings = ("{}, which has a part in {} of the variance", "and then from {}, with {}")
    leaders = _leaders(subject, totals.clip(max=1), len(wordings))
    phrases = [each.format(name, percent(share)) for each, (name, share) in zip(wordings, leaders)]
    return ", ".join(phrases) or "no parameter"


def _output(subject: Subject, series: str = "") -> str:
    return subject.glossary.noun(subject.result.attrs["output"]) + of(series)


def _at_its_height(result: xr.Dataset, name: str) -> tuple[xr.Dataset, str]:
    """Return the result at the time when ``name`` is largest, rather than after an outbreak is
    over.
    """
    if "time" not in result.dims:
        return result, ""
    sizes = abs(result[name]).sum([dim for dim in result[name].dims if dim != "time"])
    index = int(sizes.values.argmax())
    return result.isel(time=index), f" {at(result, index)}"


def _ranked(result: xr.Dataset, names: list[str], by: str) -> pd.DataFrame:
    """Return the table with the largest first within each pathogen or stratum."""
    table = tabulated(result, names)
    floats = table[names].select_dtypes(float).drop(columns="p_value", errors="ignore")
    table[floats.columns] = floats.mask(floats.abs() < 1e-9 * table[by].abs().max(), 0)  # round-off
    table = table.iloc[np.argsort(-table[by].abs().fillna(0).to_numpy(), kind="stable")]
    groups = [dim for dim in result[by].dims if dim != "parameter"]
    return table.sort_values(groups, kind="stable")[[*groups, "parameter", *names]]


def sobol(subject: Subject) -> Section:
    result = subject.result
    output = _output(subject)
    overall = "ST_overall" in result
    summary = result if overall or "time" not in result.dims else result.isel(time=-1)
    total, names = (
        ("ST_overall", ["ST_overall", "ST_overall_conf", "S1_overall", "S1_overall_conf"])
        if overall
        else ("ST", ["ST", "ST_conf", "S1", "S1_conf"])
    )
    section = Section(
        f"What drives {output}",
        f"Sobol indices of {output} were estimated from {result.attrs['runs']:,} model "
        "evaluations on a Saltelli design (SALib), with intervals from eight independent "
        "scrambles.",
        picture=Picture(
            subject.panels(plots.sobol, result["ST"]),
            "A total Sobol index is the share of the variance that a parameter has a part in. A "
            "first-order index is the share that it explains alone. Whiskers and bands are "
            "confidence intervals.",
        ),
        shares=names.copy(),
    )
    for label, where in subject.series(summary[total]):
        if summary[total].sel(where).isnull().all():
            section.findings.append(
                f"The Sobol indices of {output}{of(label)} are undefined; see the warnings."
            )
            continue
        course = " over the time course" if overall else ""
        section.findings.append(
            f"The uncertainty in {output}{of(label)}{course} comes mostly from "
            f"{_main_sources(subject, summary[total].sel(where))}."
        )
        if "noise" in result and (noise := result["noise"].sel(where).mean()) > 0.005:
            section.details.append(
                f"Randomness accounts for {percent(noise)} of all the variance of "
                f"{output}{of(label)}."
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
        section.details.append("The table adds the local ranking, which ignores the priors.")
    section.table = _ranked(summary, names, total)
    return section


def shapley(subject: Subject) -> Section:
    result = subject.result
    output = _output(subject)
    last = result.isel(time=-1) if "time" in result.dims else result
    moment = f" {at(result)}" if "time" in result.dims else ""
    names = ["first_order", "first_order_conf", "effect", "effect_conf"]
    section = Section(
        f"What to measure next for {output}",
        f"Shapley effects on {output} were estimated by regression on every subset of the "
        f"parameters, from {result.attrs['runs']:,} runs.",
        picture=Picture(
            subject.panels(plots.shapley, result["effect"]),
            "A first-order share is the variance that measuring this one parameter would remove. "
            "The Shapley effects divide what the parameters explain fairly among them.",
        ),
        table=_ranked(last, names, "first_order"),
        shares=names,
    )
    unexplained = "randomness"
    if subject.follows_stochastic_fit:
        unexplained += ", including what the data leave unknown about the epidemic so far"
    for label, where in subject.series(last["effect"]):
        one = last.sel(where)
        if one["first_order"].isnull().all():
            continue
        best = one.isel(one["first_order"].argmax(...))
        name = subject.glossary.explained(best["parameter"].item())
        what = f"{_output(subject, label)}{moment}"
        if best["first_order"] > max(0.02, best["first_order_conf"].item()):
            section.findings.insert(
                0,
                f"To narrow the uncertainty in {what}, measure {name} next: knowing it would "
                f"remove {percent(best['first_order'])} of the variance.",
            )
        else:
            section.findings.append(f"No single measurement would narrow {what} by much.")
        if "noise" in one:
            section.details.append(
                f"Of the variance of {what}, {percent(one['noise'])} is due to no parameter, but "
                f"to {unexplained}."
            )
    return section


def pce(subject: Subject) -> Section:
    result = subject.result
    output = _output(subject)
    last, moment = _at_its_height(result, "sd")
    is_projected = subject.analysis.keys.get("design") == "quadrature"
    found = "found on a sparse grid, from" if is_projected else "fitted by least squares to"
    section = Section(
        f"Polynomial chaos for {output}",
        f"A polynomial chaos expansion of {output} (chaospy, order up to "
        f"{result.attrs['order']}) was {found} {result.attrs['runs']:,} evaluations.",
        picture=Picture(
            subject.panels(plots.pce, result["ST"]),
            "These Sobol indices are read from the polynomial, as a second route to them.",
        ),
        table=_ranked(last, ["ST", "S1"], "ST"),
        shares=["ST", "S1"],
        is_aside=subject.related("sobol") is not None,
    )
    word = subject.word_for(result.attrs["output"])
    for label, where in subject.series(last["error"]):
        one = last.sel(where)
        section.details.append(
            f"The mean of {output}{of(label)}{moment} is {word(one['mean'])}, and its standard "
            f"deviation is {word(one['sd'])}. The polynomial misses {percent(one['error'])} of its "
            "variance."
        )
    return section


def _screening(
    subject: Subject,
    plot: Callable[..., Axes],
    title: str,
    names: list[str],
    verb: str,
    caption: str,
) -> Section:
    result = subject.result
    last, moment = _at_its_height(result, names[0])
    findings = [
        f"The value of {_output(subject, label)}{moment} {verb} "
        f"{_strongest(subject, last[names[0]].sel(where))}."
        for label, where in subject.series(last[names[0]])
    ]
    return Section(
        f"{title} of {_output(subject)}",
        findings=findings,
        picture=Picture(subject.panels(plot, result[names[0]]), caption),
        table=_ranked(last, names, names[0]),
        is_aside=subject.related("sobol") is not None,
    )


def morris(subject: Subject) -> Section:
    section = _screening(
        subject,
        plots.morris,
        "Morris screening",
        ["mu_star", "mu_star_conf", "mu", "sigma"],
        "moves most with",
        "μ* is the typical change in the output as a parameter crosses its prior. A large σ "
        "points to interaction or curvature.",
    )
    section.method = (
        f"Morris screening of {_output(subject)} (SALib) used "
        f"{subject.result.attrs['runs']:,} evaluations."
    )
    return section


def delta(subject: Subject) -> Section:
    result = subject.result
    last = result.isel(time=-1) if "time" in result.dims else result
    moment = f" {at(result)}" if "time" in result.dims else ""
    section = Section(
        f"What shifts the distribution of {_output(subject)}",
        f"Borgonovo's delta for {_output(subject)} was estimated from {result.attrs['runs']:,} "
        "runs, by comparing kernel densities (SALib).",
        picture=Picture(
            subject.panels(plots.delta, result["delta"]),
            "Delta is how far knowing a parameter would move the output's whole distribution, "
            "from 0 to 1. Whiskers and bands are confidence intervals.",
        ),
        table=_ranked(last, ["delta", "delta_conf"], "delta"),
    )
    for label, where in subject.series(last["delta"]):
        one = last.sel(where)
        clear = one["delta"].where(one["delta"] > one["delta_conf"])
        section.findings.append(
            f"The distribution of {_output(subject, label)}{moment} depends most on "
            f"{_strongest(subject, clear)}."
        )
    return section


def prcc(subject: Subject) -> Section:
    section = _screening(
        subject,
        plots.prcc,
        "Partial rank correlation",
        ["prcc", "lower", "upper", "p_value", "monotone"],
        "is most correlated with",
        "Coefficients with their confidence intervals. A hatched bar marks a response that is "
        "not monotone.",
    )
    section.method = (
        f"Partial rank correlation coefficients of {_output(subject)} came from a "
        f"Latin hypercube of {subject.result.attrs['runs']:,} evaluations."
    )
    return section


def elasticities(subject: Subject) -> Section:
    section = _screening(
        subject,
        plots.elasticities,
        "Elasticities",
        ["elasticity"],
        "is locally most sensitive to",
        "An elasticity is the percentage change in the output for a change of 1% in a parameter.",
    )
    section.method = "Normalised local sensitivity indices were computed by central differences."
    return section


def evaluate(subject: Subject) -> Section:
    output = subject.analysis.keys["output"]
    noun = subject.glossary.noun(output)
    what = f"T{noun[1:]}" if noun.startswith("the ") else f"The value of {noun}"
    what = output if subject.result["value"].attrs.get("is_condition") else what
    return quantity(subject, what, subject.word_for(output))


def _check_parameters(model: Model, names: str | list[str], _keys: Spec) -> None:
    for name in np.atleast_1d(names).tolist():
        model.inner.label(name)


_RESPONSE_KEYS = (*SOLVER_KEYS, "replicates", "at", "time", "dispersion", "versus")


def _check_groups(model: Model, groups: Mapping[str, Sequence[str]], keys: Spec) -> None:
    if "samples" not in keys:  # else the inputs are known only once the fit is
        group_of_each(uncertain(model, keys).input_of, groups)


KINDS = {
    "sobol": Kind(
        epiuq.sobol,
        sobol,
        _RESPONSE_KEYS,
        checks={
            "budget": counted("budget"),
            "second_order": is_flag,
            "groups": _check_groups,
        },
    ),
    "morris": Kind(
        epiuq.morris,
        morris,
        _RESPONSE_KEYS,
        checks={"grid": counted("grid")},
        supplies="priors",
        takes_one_draw=True,
    ),
    "shapley": Kind(epiuq.shapley, shapley, _RESPONSE_KEYS, expects_fit=True),
    "delta": Kind(epiuq.delta, delta, _RESPONSE_KEYS, expects_fit=True),
    "prcc": Kind(epiuq.prcc, prcc, _RESPONSE_KEYS, takes_one_draw=True),
    "pce": Kind(
        epiuq.pce,
        pce,
        _RESPONSE_KEYS,
        takes_one_draw=True,
        checks={
            "order": counted("order"),
            "truncation": lambda _model, truncation, _: read_truncation(truncation),
            "design": lambda _model, design, _: one_of("design", design, DESIGNS),
        },
    ),
    "elasticities": Kind(
        epiuq.elasticities, elasticities, ("at", "time"), checks={"parameters": _check_parameters}
    ),
    "evaluate": Kind(epiuq.evaluate, evaluate, ("at", "time", "dispersion", "versus")),
}
