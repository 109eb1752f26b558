"""Backtests and comparisons of scenarios, in a study and in its report."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

import epiuq
from epiuq import plots
from epiuq.aliases import Keys, Replicates, Time, Times
from epiuq.errors import EpiuqError
from epiuq.inference.data import periods
from epiuq.inference.fit import Fit
from epiuq.model.calendar import calendar_of
from epiuq.model.model import Model
from epiuq.simulation.samples import Samples
from epiuq.solvers.registry import SOLVERS
from epiuq.study.kinds.checks import (
    are_outputs,
    are_times,
    counted,
    is_origin_or_time,
    is_sampler,
    is_text,
)
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import (
    Picture,
    Section,
    Subject,
    method_of,
)
from epiuq.study.report.tables import tabulated
from epiuq.study.report.wording import (
    at,
    between,
    figure,
    percent,
    when,
)
from epiuq.uq.forecasting.backtesting import relative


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
    found = epiuq.averted(before, after, output)
    if not before[output].attrs.get("counts_events"):
        return found.assign_attrs(span=at(before))
    return found.assign_attrs(span=f"from {_origin_of(before)} to {when(before)}")


def _origin_of(runs: xr.Dataset) -> str:
    origin = runs.attrs["origin"]
    coords: Keys = {"time": [origin]}
    if "date" in runs.coords or runs["time"].dtype.kind == "M":
        coords = {"time": calendar_of(runs).to_dates([origin])}
    return when(xr.Dataset(coords=coords, attrs=runs.attrs))


def backtest(subject: Subject) -> Section:
    result = subject.result
    pooled = [dim for dim in ("location", "origin", "horizon") if dim in result.dims]
    means = result[["wis", "wis_log", "crps", "coverage"]].mean(pooled)
    coverage = {
        f"{100 * level:g}% coverage": means["coverage"].sel(level=level, drop=True)
        for level in means["level"].values
    }
    keeps = ("origin", "horizon", "quantile")
    forecasts = subject.panels(
        plots.backtest, result["forecast"], keeps, data=subject.analysis.data
    )
    section = Section(
        "How past forecasts did",
        f"Forecasts by {SOLVERS[method_of(result)].title} were tested from "
        f"{result.sizes['origin']} rolling origins, up to "
        f"{result.sizes['horizon']} periods ahead, by the weighted interval score (WIS), against "
        "a baseline that expects no change.",
        details=["A relative WIS below 1 means a smaller error than that of expecting no change."],
        picture=Picture(
            [*forecasts, *subject.panels(plots.coverage, means["wis"], ["forecaster"])],
            "Each forecast saw only the data up to its origin. Bands that are too narrow fall "
            "below the diagonal.",
        ),
        table=tabulated(means.drop_vars("coverage").assign(coverage)),
        shares=list(coverage),
    )
    for label, where in subject.series(means["wis"], ["forecaster"]):
        ratio = relative(result["wis"].sel(where), pooled)
        held = result["coverage"].sel(where).sel(forecaster="model", level=0.9)
        section.findings.append(
            f"In backtests on {label}, the model {'beat' if ratio < 1 else 'did not beat'} the "
            f"naive baseline (relative WIS {figure(ratio)}), and its 90% bands held "
            f"{held.sum():.0f} of {held.count():.0f} later values."
        )
    return section


def averted(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    scenario = subject.glossary.label(keys["intervention"])
    output = subject.glossary.noun(keys.get("output", "incidence"))
    section = Section(
        f"The effect of {scenario}",
        "Scenarios were compared by runs paired in their draws and random numbers.",
        table=tabulated(result, ["averted", "share"]),
        shares=["share"],
    )
    for label, where in subject.series(result["averted"]):
        low, middle, high = result["averted"].sel(where).values
        share = result["share"].sel(where).sel(bound="median")
        verb = "averts"
        if middle < 0:
            verb, low, middle, high, share = "adds", -high, -middle, -low, -share
        part = f", or {percent(share)}," if share.notnull() else ""  # a baseline of 0 has no share
        section.findings.append(
            f"The scenario “{scenario}” {verb} {between(middle, low, high)}{part} "
            f"of {output}{' in ' * bool(label)}{label}, {result.attrs['span']}."
        )
    if about := subject.analysis.model.inner.about_scenario(keys["intervention"]):
        section.details.append(f"That scenario is: {about.rstrip('.')}.")
    return section


def _score(
    model: Model, data: xr.Dataset, *, seed: int, samples: xr.Dataset, **options: Any
) -> xr.Dataset:
    """Forecast the rows of the data that come after the fit, and score that."""
    records = (
        [samples.sel(location=k) for k in samples["location"].values]
        if "location" in samples.dims
        else [samples]
    )
    fits = [fit for each in records if (fit := Fit.read(each))]
    if not fits:
        raise EpiuqError("needs samples to name a fit.")
    origin = max(each.origin for each in fits)
    starts, ends = periods(fits[0].model, data)
    if not (is_later := starts >= origin).any():
        raise EpiuqError("the data have no row after the fit. Give this analysis the later data.")
    times = np.union1d(starts[starts > origin], ends[is_later])
    runs = epiuq.forecast(model, times, samples=samples, outputs=[], seed=seed, **options)
    return epiuq.score(runs, data.isel(time=is_later))


def score(subject: Subject) -> Section:
    result = subject.result
    section = Section(
        "The forecast against later data",
        "The forecast was scored by the weighted interval score (WIS), on data that the fit had "
        "not seen.",
        table=tabulated(result, ["wis", "crps"]),
    )
    for label, where in subject.series(result["wis"]):
        held = result["coverage"].sel(where).sel(level=0.9)
        section.findings.append(
            f"The forecast's 90% bands held {held.sum():.0f} of {held.count():.0f} later values of "
            f"{label}, with a mean WIS of {figure(result['wis'].sel(where).mean())}."
        )
    return section


KINDS = {
    "averted": Kind(
        _averted,
        averted,
        SOLVER_KEYS,
        checks={
            "intervention": lambda model, name, _: model.replace(scenario=name),
            "output": are_outputs,
            "origin": is_origin_or_time,
        },
        expects_fit=True,
    ),
}
BACKTEST_KINDS = {
    "score": Kind(
        _score, score, (*SOLVER_KEYS, "replicates"), checks={"samples": is_text}, expects_fit=True
    ),
    "backtest": Kind(
        epiuq.backtest,
        backtest,
        (*SOLVER_KEYS, "particles", "ess", "sampler"),
        checks={
            "origins": are_times,
            "sampler": is_sampler,
            **{key: counted(key) for key in ("horizon", "particles", "ess")},
        },
    ),
}
