"""The report's sections on fits, forecasts and their scores."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiuq import plots
from epiuq.solvers.methods import SOLVERS
from epiuq.study.report.sections import (
    MOST_PANELS,
    Section,
    Subject,
    each_series,
    figure,
    in_words,
    interval,
    of,
    panels,
    percent,
    tabulated,
    when,
)

_MOST_FINDINGS = 2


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
    shown = (
        names
        if "outputs" in keys and not observed
        else [*observed, *(n for n in names if n == "prevalence")] or names
    )
    samples = keys.get("samples")
    solver = SOLVERS[keys.get("method", "ode")].title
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
        "Forecast" if is_forecast else "Trajectories",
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
        section.panels += panels(plot, result, result[name], name)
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


def _fan(data: xr.Dataset | None) -> Callable[..., Any]:
    return lambda result, name, **where: plots.fan(result, name, data=data, **where)


def calibrate(subject: Subject) -> Section:
    result = subject.result
    names = [str(name) for name in subject.result.data_vars]
    r_hat, ess, priors = (json.loads(result.attrs[key]) for key in ("r_hat", "ess", "priors"))
    rows = [
        [
            name,
            str(priors[name]),
            *np.quantile(result[name], [0.5, 0.025, 0.975]),
            r_hat[name],
            round(ess[name]),
        ]
        for name in names
    ]
    series = in_words(
        [f"{each.column} ({each.family})" for each in subject.analysis.model.inner.observations]
    )

    def panel(name: str) -> Callable[[Any], Any]:
        return lambda ax: plots.posterior(result, name, ax=ax)

    return Section(
        "Calibration",
        f"The ODE was fitted to {series} by ensemble MCMC (emcee; {result.sizes['chain']} chains, "
        f"R-hat at most {max(r_hat.values()):.3f}, at least {min(ess.values()):,.0f} effective "
        "draws).",
        [
            "The fit gives "
            f"{in_words([f'{name} = {interval(result[name])}' for name in names[:4]])}."
        ],
        panels=[("", panel(name)) for name in names],
        caption="Each posterior against its prior. Where the two are alike, the data say little.",
        table=pd.DataFrame(
            rows,
            columns=["parameter", "prior", "median", "2.5%", "97.5%", "R-hat", "effective draws"],
        ),
    )


def best_fit(subject: Subject) -> Section:
    values = in_words(
        [f"{name} = {figure(value, 4)}" for name, value in subject.result.data_vars.items()]
    )
    return Section(
        "Best fit",
        "The likelihood was maximised by differential evolution.",
        [f"The best fit is {values}."],
        table=tabulated(subject.result),
    )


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
