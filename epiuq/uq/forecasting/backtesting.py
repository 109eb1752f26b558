"""Rolling-origin backtests: fit to the past alone, forecast, and score against a naive baseline."""

from __future__ import annotations

import json
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Keys, Priors, Replicates, Times
from epiuq.engine import workers
from epiuq.engine.streams import read_seed, subseed
from epiuq.errors import EpiuqError, collecting, located, time_label, unknown, warn, whole_number
from epiuq.files.spans import summed
from epiuq.model.model import Model, require_model
from epiuq.solvers.options import RunOptions, recorded, settings_for
from epiuq.uq.bands import members
from epiuq.uq.forecasting.forecast import forecast
from epiuq.uq.forecasting.scoring import scores_of
from epiuq.uq.inference.calibration import calibrate
from epiuq.uq.inference.data import column_in, dated, is_counted, periods, tidy

FORECASTERS = ("model", "baseline")
DEFAULT_ORIGINS = 5
_FEWEST_ROWS = 3
_BASELINE_PATHS = 4000


class BacktestOptions(RunOptions, total=False):
    method: str
    particles: int | None
    ess: int
    replicates: Replicates | None


def naive_paths(
    times: np.ndarray, past: np.ndarray, later: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The last value, plus past changes drawn with either sign, as in the FluSight baseline."""
    known = ~np.isnan(past)
    times, past = times[known], past[known]
    if len(past) < 2:
        return np.full((len(later), 1), np.nan)
    changes = np.diff(past)
    ahead = np.maximum(np.round((later - times[-1]) / np.median(np.diff(times))), 1).astype(int)
    steps = generator.choice(np.append(changes, -changes), (ahead.max(), _BASELINE_PATHS))
    paths = past[-1] + steps.cumsum(axis=0)[ahead - 1]
    return np.maximum(paths, 0) if past.min() >= 0 else paths


def _origin_rows(model: Model, stops: np.ndarray, origins: Times | None, horizon: int) -> list[int]:
    if origins is None:
        last = len(stops) - 1 - horizon
        rows = list(range(max(_FEWEST_ROWS - 1, last - DEFAULT_ORIGINS + 1), last + 1))
    else:
        times = model.inner.timeline(origins).times
        rows = sorted(set((np.searchsorted(stops, times + 1e-9) - 1).tolist()))
    if not rows or rows[0] < _FEWEST_ROWS - 1 or rows[-1] >= len(stops) - 1:
        raise EpiuqError(
            f"each origin needs {_FEWEST_ROWS} rows of data up to it and one after. Change "
            "origins or horizon."
        )
    return rows


def _one_origin(
    model: Model,
    data: xr.Dataset,
    row: int,
    horizon: int,
    seed: int,
    priors: Priors | None,
    options: Keys,
) -> xr.Dataset:
    past = data.isel(time=slice(row + 1))
    future = data.isel(time=slice(row + 1, row + 1 + horizon))
    stops = periods(model, data)[1][row : row + 1 + horizon]
    columns = {
        each: column
        for each in model.inner.observations
        if (column := column_in(data, each.column)) is not None
    }
    opens = {
        each: periods(model, data, column)[0][row + 1 : row + 1 + horizon]
        for each, column in columns.items()
        if is_counted(each)
    }
    times = np.unique(np.concatenate([stops, *opens.values()]))
    times = times[times > stops[0]]
    fitting = {key: value for key, value in options.items() if key != "replicates"}
    running = {key: value for key, value in options.items() if key not in ("particles", "ess")}
    posterior = calibrate(model, past, priors=priors, seed=subseed(seed, row, 0), **fitting)
    runs = forecast(
        model,
        times,
        samples=posterior,
        origin=stops[0],
        outputs=[],
        seed=subseed(seed, row, 1),
        **running,
    )
    generator = np.random.default_rng(subseed(seed, row, 2))
    found = {}
    for each, column in columns.items():
        paths = members(runs[each.name])
        ours = paths[np.searchsorted(times, stops[1:])]
        for at, start in enumerate(opens.get(each, ())):
            # A count whose period began before the origin is partly in the past, and is left out.
            total = summed(paths, np.append(stops[0], times[:-1]), times, start, stops[at + 1])
            ours[at] = np.nan if total is None else total
        naive = naive_paths(
            periods(model, past)[1], past[column].values * 1.0, stops[1:], generator
        )
        observed = future[column].values.astype(float)
        scores = [scores_of(ensemble, observed) for ensemble in (ours, naive)]
        found[each.name] = xr.concat(scores, "forecaster")
    joined = xr.concat(list(found.values()), "series").rename(time="horizon")
    return joined.assign_coords(
        series=list(found), horizon=np.arange(1, len(stops)), forecaster=list(FORECASTERS)
    )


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
        Case data over ``time``, as ``read_cases`` gives them.
    origins : numbers or dates, default None
        The last time that each fit sees. None means the last five that are possible.
    horizon : int, default 4
        How many rows ahead to forecast.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        ``method`` and its options, for both the fits and the forecasts; ``particles`` and ``ess``,
        as for ``calibrate``; ``replicates``, ``threads`` and ``client``.

    Returns
    -------
    Dataset
        The scores of ``score`` over ``origin``, ``series``, ``forecaster`` and ``horizon``, and
        ``relative_wis``, which is below 1 if the model beat a baseline that expects no change.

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
    run_options = {
        k: v for k, v in options.items() if k not in ("method", "replicates", "particles", "ess")
    }
    if "origin" in run_options:
        raise unknown("option", "origin", ["origins"])
    settings_for(options.get("method", "ode"), run_options)
    data = tidy(data)
    seed = read_seed(seed)
    horizon = whole_number("horizon", horizon)
    model = dated(require_model(model), data)
    rows = _origin_rows(model, periods(model, data)[1], origins, horizon)
    found = []
    messages = []
    with workers.progress(len(rows), "origins") as advance:
        for row in rows:
            label = time_label(data["time"].values[row])
            with located(f"origin {label}"), collecting(new := list[str]()):
                found.append(_one_origin(model, data, row, horizon, seed, priors, options))
            messages += [f"at origin {label}, {message}" for message in new]
            advance(1)
    if messages:
        warn(
            f"the backtest's fits gave {len(messages)} warning(s), kept in its attribute "
            f"'warnings'. The last: {messages[-1]}"
        )
    scores = xr.concat(found, "origin", join="outer").assign_coords(
        origin=data["time"].values[rows]
    )
    mean = (
        scores["wis"].where(scores["wis"].notnull().all("forecaster")).mean(["origin", "horizon"])
    )
    scores["relative_wis"] = mean.sel(forecaster="model", drop=True) / mean.sel(
        forecaster="baseline", drop=True
    )
    asked = {"origins": origins, "horizon": horizon, "priors": priors, **recorded(options)}
    return scores.assign_attrs(
        results.attributes(model, "backtest", asked, seed), warnings=json.dumps(messages)
    )
