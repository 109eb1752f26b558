"""Rolling-origin backtests: fit to the past alone, forecast, and score against a naive baseline."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Keys, Priors, Replicates, Times
from epiuq.engine.running import workers
from epiuq.engine.streams import BacktestPurpose, read_seed, subseed
from epiuq.errors import (
    EpiuqError,
    collecting,
    located,
    time_label,
    unknown,
    warn,
    warn_if_given,
    whole_number,
)
from epiuq.inference.calibrate import calibrate
from epiuq.inference.data import as_last_known, dated, periods, tidy
from epiuq.inference.likelihood.particle_filter import EXACT_LIKELIHOOD
from epiuq.inference.locations import has_locations, on_each_locations_data
from epiuq.inference.strata import by_stratum, column_in
from epiuq.memory import require_memory
from epiuq.model.model import Model, require_model
from epiuq.model.observations import Observation
from epiuq.solvers.options import RunOptions, recorded, settings_for
from epiuq.solvers.registry import SOLVERS
from epiuq.uq.bands import members, quantiles
from epiuq.uq.forecasting.forecast import forecast
from epiuq.uq.forecasting.hub import QUANTILES
from epiuq.uq.forecasting.scoring import scores_of

FORECASTERS = ("model", "baseline")
DEFAULT_ORIGINS = 5
_OF_FITS = ("particles", "ess", "sampler")
_MIN_ROWS = 3
_BASELINE_PATHS = 4000


class BacktestOptions(RunOptions, total=False):
    method: str
    particles: int | None
    ess: int
    sampler: str | None
    replicates: Replicates | None


def naive_paths(
    times: np.ndarray, past: np.ndarray, later: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Return the last value, plus past changes drawn with either sign, as in the FluSight
    baseline.
    """
    known = ~np.isnan(past)
    times, past = times[known], past[known]
    if len(past) < 2:
        return np.full((len(later), 1), np.nan)
    changes = np.diff(past)
    ahead = np.maximum(np.round((later - times[-1]) / np.median(np.diff(times))), 1).astype(int)
    steps = generator.choice(np.append(changes, -changes), (ahead.max(), _BASELINE_PATHS))
    paths = past[-1] + steps.cumsum(axis=0)[ahead - 1]
    return np.maximum(paths, 0) if past.min() >= 0 else paths


@dataclass(frozen=True)
class _Origin:
    label: Any  # as the data label their times
    row: int  # the last that was known
    past: xr.Dataset


def _origins_in_rows(
    model: Model, data: xr.Dataset, origins: Times | None, horizon: int
) -> list[_Origin]:
    stops = periods(model, data)[1]
    if origins is None:
        last = len(stops) - 1 - horizon
        rows = list(range(max(_MIN_ROWS - 1, last - DEFAULT_ORIGINS + 1), last + 1))
    else:
        times = model.inner.timeline(origins).times
        rows = sorted(set((np.searchsorted(stops, times + 1e-9) - 1).tolist()))
    return [_Origin(data["time"].values[row], row, data.isel(time=slice(row + 1))) for row in rows]


def _origins_in_vintages(model: Model, data: xr.Dataset, origins: Times | None) -> list[_Origin]:
    """Each sees the latest vintage by then, and no row of it that is dated later."""
    data = data.sortby("vintage")
    stops = periods(model, data)[1]
    known = model.inner.timeline(data["vintage"].values, -math.inf)
    asked = known if origins is None else model.inner.timeline(origins)
    labels = asked.calendar.to_dates(asked.times) if known.asked_as_dates else asked.times
    columns = [each for o in model.inner.observations if (each := column_in(data, o.column))]
    found = []
    for label, time in zip(labels, asked.times):
        if time < known.times[0]:
            raise EpiuqError(f"the origin {time_label(label)} is before the first vintage.")
        then = data.isel(vintage=known.times <= time + 1e-9)
        has_value = as_last_known(then)[columns].to_dataarray().notnull().any("variable").values
        row = int(np.flatnonzero(has_value & (stops <= time + 1e-9)).max(initial=-1))
        if origins is not None or _MIN_ROWS - 1 <= row < len(stops) - 1:
            found.append(_Origin(label, row, then.isel(time=slice(row + 1))))
    return found


def chosen_origins(
    model: Model, data: xr.Dataset, origins: Times | None, horizon: int
) -> list[_Origin]:
    if "vintage" in data.dims:
        chosen = _origins_in_vintages(model, data, origins)
    else:
        chosen = _origins_in_rows(model, data, origins, horizon)
    if not chosen or not all(_MIN_ROWS <= each.row + 1 < data.sizes["time"] for each in chosen):
        first, last = map(time_label, data["time"].values[[0, -1]])
        raise EpiuqError(
            f"each origin needs {_MIN_ROWS} rows of data up to it and one after, and the data "
            f"run from {first} to {last}. Change origins or horizon."
        )
    return chosen


def _forecast_rows(model: Model, data: xr.Dataset, column: Hashable, rows: slice) -> np.ndarray:
    """Return which of these rows a count is forecast for: of weekly counts in a daily table, its
    own.
    """
    present = data[column].notnull().values
    is_longer = periods(model, data, column)[0] < periods(model, data)[0]
    return present[rows] | ~is_longer[present].any()


def _paths(
    run: Callable[[tuple[float, ...]], xr.Dataset],
    observation: Observation,
    origin: float,
    stops: np.ndarray,
    starts: np.ndarray | None,
) -> np.ndarray:
    """Return a series as it would be reported, as (row, member).

    A count has the periods' ``starts``.
    """
    times = np.unique(stops if starts is None else np.append(stops, starts))
    times = times[times > origin]
    found = members(run(tuple(times))[observation.variable].sel(observation.where))[
        np.searchsorted(times, stops)
    ]
    # A count whose period began before the origin is partly in the past, and is left out.
    return found if starts is None else np.where((starts < origin)[:, None], np.nan, found)


def _one_origin(
    model: Model,
    data: xr.Dataset,
    origin: _Origin,
    horizon: int,
    seed: int,
    priors: Priors | None,
    options: Keys,
) -> xr.Dataset:
    row = origin.row
    past = origin.past
    future = data.isel(time=slice(row + 1, row + 1 + horizon))
    stops = periods(model, data)[1][row : row + 1 + horizon]
    columns = {
        each: column
        for each in model.inner.observations
        if (column := column_in(data, each.column)) is not None
    }
    fitting = {key: value for key, value in options.items() if key != "replicates"}
    running = {key: value for key, value in options.items() if key not in _OF_FITS}
    posterior = calibrate(
        model, past, priors=priors, seed=subseed(seed, row, BacktestPurpose.FIT), **fitting
    )

    @cache
    def run(times: tuple[float, ...]) -> xr.Dataset:
        own: Keys = {
            "samples": posterior,
            "origin": stops[0],
            "seed": subseed(seed, row, BacktestPurpose.FORECAST),
        }
        return forecast(model, list(times), outputs=[], **own, **running)

    generator = np.random.default_rng(subseed(seed, row, BacktestPurpose.BASELINE))
    rows = slice(row + 1, row + 1 + horizon)
    found = {}
    for each, column in columns.items():
        wanted = np.ones(len(stops) - 1, bool)
        starts = None
        if each.covers_a_period:
            wanted = _forecast_rows(model, data, column, rows)
            starts = periods(model, data, column)[0][rows][wanted]
        ours = np.full((len(wanted), 1), np.nan)
        if wanted.any():
            paths = _paths(run, each, stops[0], stops[1:][wanted], starts)
            ours = ours.repeat(paths.shape[1], axis=1)
            ours[wanted] = paths
        naive = naive_paths(
            periods(model, past)[1], as_last_known(past)[column].values * 1.0, stops[1:], generator
        )
        observed = future[column].values.astype(float)
        scores = [scores_of(ensemble, observed) for ensemble in (ours, naive)]
        found[each.name] = xr.concat(scores, "forecaster").assign(
            observed=("time", observed),
            forecast=(("time", "quantile"), quantiles(np.sort(ours), np.array(QUANTILES))),
        )
    joined = xr.concat(list(found.values()), "series").rename(time="horizon")
    return joined.assign_coords(
        series=list(found),
        horizon=np.arange(1, len(stops)),
        forecaster=list(FORECASTERS),
        quantile=list(QUANTILES),
        target_time=("horizon", future["time"].values),
    )


def relative(scores: xr.DataArray, over: Sequence[str]) -> xr.DataArray:
    """Return the model's total score over the baseline's, where both have one."""
    totals = scores.where(scores.notnull().all("forecaster")).mean(over)
    return totals.sel(forecaster="model", drop=True) / totals.sel(forecaster="baseline", drop=True)


def backtest(
    model: Model,
    data: xr.Dataset,
    *,
    origins: Times | None = None,
    horizon: int = 4,
    priors: Priors | None = None,
    seed: int | None = None,
    **options: Unpack[BacktestOptions],
) -> xr.Dataset:
    """Fit to the past alone at several origins, forecast, and score against a naive baseline.

    Parameters
    ----------
    model : Model
        The model.
    data : Dataset
        Case data over ``time``, as ``read_cases`` gives them. Each ``location`` is tested apart.
        With a ``vintage``, each origin sees only what was known by then, and is scored on the
        latest.
    origins : numbers or dates, default None
        The last time that each fit sees. None means the last five that are possible, or every
        vintage.
    horizon : int, default 4
        How many rows ahead to forecast.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        ``method`` and its options, for both the fits and the forecasts; ``particles``, ``ess``
        and ``sampler``, as for ``calibrate``; ``replicates``, ``threads`` and ``client``.

    Returns
    -------
    Dataset
        The scores of ``score`` over ``origin``, ``series``, ``forecaster`` and ``horizon``, and
        ``relative_wis``, which is below 1 if the model beat a baseline that expects no change.
        ``relative_wis_log`` is the same on the log scale. ``forecast`` has the model's quantiles,
        and ``observed`` the values that followed.

    References
    ----------
    Bracher, Ray, Gneiting and Reich (2021), PLOS Computational Biology 17, e1008618.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> epiuq.backtest(model, data, origins=[4], horizon=1, seed=1)["wis"].shape
    (1, 1, 2, 1)
    """
    run_options = {k: v for k, v in options.items() if k not in ("method", "replicates", *_OF_FITS)}
    if "origin" in run_options:
        raise unknown("option", "origin", ["origins"])
    settings_for(options.get("method", "ode"), run_options)
    if has_locations(data):
        arguments = {"origins": origins, "horizon": horizon, "priors": priors, "seed": seed}
        return on_each_locations_data(backtest, model, data, **arguments, **options)
    data = by_stratum(require_model(model), tidy(data))
    seed = read_seed(seed)
    horizon = whole_number("horizon", horizon)
    require_memory(8000 * horizon, "Use a shorter horizon.")
    latest = as_last_known(data)
    model = dated(require_model(model), latest)
    chosen = chosen_origins(model, data, origins, horizon)
    method = options.get("method", "ode")
    if not SOLVERS[method].is_random_for(model.inner.network):
        warn_if_given(EXACT_LIKELIHOOD, particles=options.pop("particles", None) is not None)
    found = []
    messages = []
    with workers.progress(len(chosen), "origins") as advance:
        for origin in chosen:
            label = time_label(origin.label)
            with located(f"origin {label}"), collecting(new := list[str]()):
                found.append(_one_origin(model, latest, origin, horizon, seed, priors, options))
            messages += [f"at origin {label}, {message}" for message in new]
            advance(1)
    if messages:
        others = f" The attribute 'warnings' has {len(messages) - 1} more." * (len(messages) > 1)
        warn(f"{messages[-1]}{others}")
    scores = xr.concat(found, "origin", join="outer", coords=["target_time"], compat="equals")
    scores = scores.assign_coords(origin=[each.label for each in chosen])
    for name in ("wis", "wis_log"):
        scores[f"relative_{name}"] = relative(scores[name], ["origin", "horizon"])
    asked = {"origins": origins, "horizon": horizon, "priors": priors, **recorded(options)}
    return scores.assign_attrs(
        results.attributes(model, "backtest", asked, seed), warnings=json.dumps(messages)
    )
