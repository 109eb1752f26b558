"""Ensembles, forecasts and their scores, in a study and in its report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import epiuq
from epiuq import plots
from epiuq.aliases import Outputs, Replicates, Time, Times
from epiuq.files.text import PathLike
from epiuq.model.draws import Samples
from epiuq.model.model import Model
from epiuq.model.outputs import read_outputs, refuse_analyses
from epiuq.model.spec import Spec
from epiuq.solvers.methods import SOLVERS
from epiuq.study.kinds.checks import Check, are_times, counted, is_flag, is_text, is_time
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import (
    MOST_PANELS,
    Section,
    Subject,
    each_series,
    figure,
    in_words,
    method_of,
    of,
    panels,
    percent,
    tabulated,
    when,
)
from epiuq.uq.bands import ENSEMBLE_DIMS, Levels, read_levels
from epiuq.uq.forecasting.comparison import is_stochastic

_MOST_FINDINGS = 2
_TITLES = {"forecast": "Forecast", "simulate": "Trajectories", "reconstruct": "The fitted epidemic"}


def _summary(runs: xr.Dataset, levels: Levels, simultaneous: bool) -> xr.Dataset:
    return (
        epiuq.bands(runs, levels, simultaneous=simultaneous)
        if set(ENSEMBLE_DIMS) & set(runs.dims)
        else runs
    )


def _simulate(
    model: Model,
    *,
    seed: int,
    times: Times | None = None,
    samples: Samples | None = None,
    replicates: Replicates | None = None,
    outputs: Outputs | None = None,
    store: PathLike | None = None,
    levels: Levels = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
    **options: Any,
) -> xr.Dataset:
    runs = epiuq.simulate(
        model,
        times,
        samples=samples,
        replicates=replicates,
        outputs=outputs,
        store=store,
        seed=seed,
        **options,
    )
    return _summary(runs, levels, simultaneous)


def _forecast(
    model: Model,
    *,
    seed: int,
    times: Times | None = None,
    samples: Samples | None = None,
    origin: Time | None = None,
    replicates: Replicates | None = None,
    outputs: Outputs | None = None,
    levels: Levels = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
    **options: Any,
) -> xr.Dataset:
    runs = epiuq.forecast(
        model,
        times,
        samples=samples,
        origin=origin,
        replicates=replicates,
        outputs=outputs,
        seed=seed,
        **options,
    )
    summary = _summary(runs, levels, simultaneous).drop_vars(
        [f"expected {each.name}" for each in model.inner.observations]
    )
    if runs.sizes.get("replicate", 1) > 1 or not is_stochastic(runs):
        for each in model.inner.observations:
            summary[f"sources of {each.name}"] = epiuq.spread(runs, each.name)["share"]
    return summary


def _reconstruct(
    model: Model,
    *,
    seed: int,
    samples: xr.Dataset,
    outputs: Outputs | None = None,
    levels: Levels = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
) -> xr.Dataset:
    return _summary(epiuq.reconstruct(samples, outputs, seed=seed), levels, simultaneous)


def _averted(
    model: Model,
    *,
    seed: int,
    intervention: str,
    output: str = "incidence",
    times: Times | None = None,
    samples: Samples | None = None,
    origin: Time | None = None,
    replicates: Replicates | None = None,
    **options: Any,
) -> xr.Dataset:
    shared = {
        "samples": samples,
        "origin": origin,
        "replicates": replicates,
        "outputs": [output],
        "seed": seed,
        **options,
    }
    changed = model.replace(scenario=intervention)
    if samples is None and model.priors:  # both sides need the same draws
        shared["samples"] = epiuq.sample(model, 1000, seed=seed)
    before, after = (epiuq.forecast(each, times, **shared) for each in (model, changed))
    return epiuq.averted(before, after, output)


def _level_at(band: xr.DataArray, index: int) -> str:
    if "level" not in band.dims:
        return figure(band.isel(time=index))
    low, middle, high = (
        band.isel(time=index).sel(level=(level := float(band["level"].max()))).values
    )
    return f"{figure(middle)} ({100 * level:g}% band {figure(low)} to {figure(high)})"


def _bracketed(label: str) -> str:
    return f" ({label})" if label else ""


def _sentence(result: xr.Dataset, name: str, label: str, band: xr.DataArray) -> str:
    middle = band.isel(level=0).sel(bound="median") if "level" in band.dims else band
    top = int(np.argmax(np.nan_to_num(middle.values, nan=-np.inf)))
    counted = " in the last period" if result[name].attrs.get("counts_events") else ""
    ending = f"{_level_at(band, -1)}{counted} at {when(result)}".replace("period at", "period, to")
    if 1 < top < band.sizes["time"] - 1:
        return (
            f"The median of {name}{_bracketed(label)} is highest at {when(result, top)}, at "
            f"{_level_at(band, top)}, and ends at {ending}."
        )
    return f"The median of {name}{_bracketed(label)} is {ending}."


def ensemble(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    is_forecast = subject.analysis.kind == "forecast"
    observed = [name for name in result.data_vars if "column" in result[name].attrs]
    names = [str(name) for name in result.data_vars if "source" not in result[name].dims]
    names = [name for name in names if not name.startswith("expected ")]
    shown = (
        [*observed, *(name for name in names if name not in observed)]
        if "outputs" in keys
        else [*observed, *(n for n in names if n == "prevalence")] or names
    )
    samples = keys.get("samples")
    solver = SOLVERS[method_of(result)].title
    drawn = (
        "the posterior"
        if isinstance(samples, str)
        else f"{samples:,} draws from the priors"
        if samples
        else "its priors"
        if is_forecast and subject.analysis.model.priors
        else "its own values"
    )
    onwards = f", from t = {result.attrs['origin']:g}" if is_forecast else ""
    section = Section(
        _TITLES[subject.analysis.kind],
        f"The model was run by {solver} with {drawn}{onwards}.",
    )
    if "level" in result.dims:
        section.caption = (
            f"Median and {'simultaneous' if keys.get('simultaneous') else 'pointwise'} bands."
        )
        section.caption += (
            ""
            if isinstance(samples, str)
            else " They show what the assumptions allow; no data were fitted."
        )
    for name in shown:
        data = subject.analysis.data if name in observed else None
        plot = _fan(data)
        section.panels += panels(plot, result, result[name], str(name))
        for label, where in each_series(result[name]):
            is_key = name in observed or (
                not observed and name == shown[0] and len(section.findings) < _MOST_FINDINGS
            )
            (section.findings if is_key else section.details).append(
                _sentence(result, str(name), label, result[name].sel(where))
            )
        if (sources := result.get(f"sources of {name}")) is not None:
            shares = [
                f"{percent(share)} {source}"
                for source, share in zip(sources["source"].values, sources.isel(time=-1).values)
                if share
            ]
            section.details.append(
                f"At {when(result)}, the variance of {name} is {in_words(shares)}."
            )
    widest = (
        result.sel(level=result["level"].max(), drop=True) if "level" in result.dims else result
    )
    columns = (
        {
            f"{n} {bound}": widest[n].sel(bound=bound, drop=True)
            for n in shown[:2]
            for bound in ("median", "lower", "upper")
        }
        if "level" in result.dims
        else {name: widest[name] for name in shown[:MOST_PANELS]}
    )
    section.table = tabulated(xr.Dataset(columns))
    section.details = section.details[:MOST_PANELS]
    return section


def _fan(data: xr.Dataset | None) -> Callable[..., Axes]:
    return lambda result, name, **where: plots.fan(result, name, data=data, **where)


def backtest(subject: Subject) -> Section:
    result = subject.result
    means = result.drop_vars("relative_wis").mean(["origin", "horizon"])
    coverage = {
        f"{100 * level:g}% coverage": means["coverage"].sel(level=level, drop=True)
        for level in means["level"].values
    }
    section = Section(
        "Backtest",
        f"Forecasts were tested from {result.sizes['origin']} rolling origins, up to "
        f"{result.sizes['horizon']} periods ahead, by the weighted interval score (WIS), against "
        "a baseline that expects no change.",
        table=tabulated(means[["wis", "crps"]].assign(coverage)),
    )
    for name, ratio in zip(result["series"].values, result["relative_wis"].values):
        covered = means["coverage"].sel(series=name, forecaster="model", level=0.9)
        section.findings.append(
            f"In backtests on {name}, the model {'beat' if ratio < 1 else 'did not beat'} the "
            f"naive baseline (relative WIS {figure(ratio)}), and its 90% bands held "
            f"{percent(covered)} of the later values."
        )
    return section


def averted(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    section = Section(
        f"Effect of {keys['intervention']}",
        "Scenarios were compared by runs paired in their draws and random numbers.",
    )
    section.table = tabulated(result, ["averted", "share"])
    for label, where in each_series(result["averted"]):
        (low, middle, high) = result["averted"].sel(where).values
        share = result["share"].sel(where).sel(bound="median")
        section.findings.append(
            f"Scenario {keys['intervention']} averts {figure(middle)} (95% interval {figure(low)} "
            f"to {figure(high)}), or {percent(share)}, of the "
            f"{keys.get('output', 'incidence')}{of(label)} {result.attrs['span']}."
        )
    return section


def _check_outputs(model: Model, asked: Outputs, _keys: Spec, observed: bool = True) -> None:
    allowed = {each.name for each in model.inner.observations if observed}
    for name in asked.values() if isinstance(asked, Mapping) else np.atleast_1d(asked).tolist():
        if name not in allowed:
            refuse_analyses(read_outputs(model.inner.structure, name)[0])


_BAND_CHECKS: dict[str, Check] = {
    "levels": lambda _model, levels, _: read_levels(levels),
    "simultaneous": is_flag,
}
KINDS = {
    "simulate": Kind(
        _simulate,
        ensemble,
        SOLVER_KEYS,
        checks={
            **_BAND_CHECKS,
            "outputs": partial(_check_outputs, observed=False),
            "store": is_text,
        },
    ),
    "forecast": Kind(
        _forecast,
        ensemble,
        SOLVER_KEYS,
        checks={**_BAND_CHECKS, "outputs": _check_outputs, "origin": is_time},
        expects_fit=True,
    ),
    "reconstruct": Kind(
        _reconstruct,
        ensemble,
        checks={**_BAND_CHECKS, "outputs": _check_outputs, "samples": is_text},
    ),
    "averted": Kind(
        _averted,
        averted,
        SOLVER_KEYS,
        checks={
            "intervention": lambda model, name, _: model.replace(scenario=name),
            "output": _check_outputs,
            "origin": is_time,
        },
        expects_fit=True,
    ),
    "backtest": Kind(
        epiuq.backtest,
        backtest,
        (*SOLVER_KEYS, "particles", "ess"),
        checks={
            "origins": are_times,
            **{key: counted(key) for key in ("horizon", "particles", "ess")},
        },
    ),
}
