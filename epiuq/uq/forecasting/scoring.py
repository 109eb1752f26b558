"""Scores of a forecast against what happened. Lower is better."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Variables
from epiuq.errors import EpiuqError, listing, shorten, time_label
from epiuq.files.dates.intervals import as_numbers, forecast_starts, tiling
from epiuq.files.stores import as_dataset
from epiuq.inference.data import as_last_known, count_starts, tidy
from epiuq.inference.locations import has_locations
from epiuq.inference.strata import column_in, one_for_each_stratum, spelt_like, strata_of
from epiuq.model.calendar import calendar_of
from epiuq.model.quantities import Kind
from epiuq.uq.bands import ENSEMBLE_DIMS, members, quantiles
from epiuq.uq.forecasting.hub import QUANTILES
from epiuq.uq.forecasting.periods import Quantity

COVERAGE_LEVELS = (0.5, 0.9, 0.95)


def interval_score(
    shares: np.ndarray, values: np.ndarray, observed: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the weighted interval score and its parts (Bracher et al. 2021).

    ``values`` has, along its last axis, the quantiles at ``shares``: pairs, and the median.
    """
    pairs = len(shares) // 2
    y = observed[..., None]
    lower = values[..., : pairs + 1]
    upper = values[..., ::-1][..., : pairs + 1]
    weights = np.append(np.ones(pairs), 0.5) / (pairs + 0.5)
    parts = {
        "dispersion": (shares[: pairs + 1] * (upper - lower)) @ weights + 0 * observed,
        "overprediction": np.maximum(lower - y, 0) @ weights,
        "underprediction": np.maximum(y - upper, 0) @ weights,
    }
    return {"wis": np.sum(list(parts.values()), axis=0), **parts}


def scores_of(ensemble: np.ndarray, observed: np.ndarray) -> xr.Dataset:
    """Score (time, member) forecasts. A missing value has NaN scores."""
    ordered = np.sort(ensemble, axis=-1)
    count = ensemble.shape[-1]
    found = interval_score(np.array(QUANTILES), quantiles(ordered, np.array(QUANTILES)), observed)
    logs = np.log1p(quantiles(ordered, np.array(QUANTILES)).clip(0))
    found["wis_log"] = interval_score(np.array(QUANTILES), logs, np.log1p(observed.clip(0)))["wis"]
    scatter = ordered @ (2 * np.arange(count) - count + 1) / count**2
    found["crps"] = np.abs(ordered - observed[:, None]).mean(axis=1) - scatter
    tails = (1 - np.array(COVERAGE_LEVELS)) / 2
    inside = (quantiles(ordered, tails) <= observed[:, None]) & (
        observed[:, None] <= quantiles(ordered, 1 - tails)
    )
    variables: Variables = {name: ("time", values) for name, values in found.items()}
    variables["coverage"] = (
        ("time", "level"),
        np.where(np.isnan(found["wis"])[:, None], np.nan, inside),
    )
    return xr.Dataset(variables, {"level": list(COVERAGE_LEVELS)})


def _matched(
    forecast: xr.Dataset, name: Hashable, data: xr.Dataset, column: Hashable
) -> tuple[np.ndarray, np.ndarray]:
    """Return the forecast as (time, member) over the data's own periods, and their rows in the
    data.
    """
    array = forecast[name]
    quantity = Quantity(forecast, name)
    covers_a_period = quantity.kind is not Kind.STOCK
    dated = data["time"].dtype.kind == "M"
    mixed = dated != (array["time"].dtype.kind == "M")
    if mixed and not covers_a_period and "model" not in forecast.attrs and "date" in array.coords:
        array = array.assign_coords(time=array["date"]).drop_duplicates("time", keep="last")
        mixed = False

    def numbers(times: np.ndarray) -> np.ndarray:
        if times.dtype.kind == "M":
            days = times.astype("datetime64[D]")
            return calendar_of(forecast).to_time(days) if mixed else as_numbers(days)
        return times.astype(float)

    ours = numbers(array["time"].values)
    theirs = numbers(data["time"].values)
    _, here, there = np.intersect1d(np.round(ours, 9), np.round(theirs, 9), return_indices=True)
    if not here.size:
        raise EpiuqError(
            "the forecast and the data have no time in common. Forecast at the data's times."
        )
    values = members(array)
    if not covers_a_period:
        return values[here], there
    opens = forecast_starts(array)
    starts = count_starts(data, column)
    matched = values[here]
    for position, (at, row) in enumerate(zip(here, there)):
        periods = tiling(numbers(opens), ours, numbers(starts)[row], theirs[row])
        if periods is not None and len(periods) > 1:
            matched[position] = members(quantity.over(periods))
        elif (
            periods is None
            and opens[at] != array["time"].values[at]
            and data[column][row].notnull()
        ):
            own = calendar_of(forecast).to_dates(opens[at]) if mixed and dated else opens[at]
            raise EpiuqError(
                f"at {time_label(data['time'].values[row])} the forecast counts from "
                f"{time_label(own)}, but the data from {time_label(starts[row])}. Add the "
                "start of each period to the forecast's times."
            )
    return matched, there


def _stratum_by_stratum(forecast: xr.Dataset, data: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return both with a series for each stratum that they share, named as ``cases[north]``."""
    data = spelt_like(data, forecast.coords)
    for name, array in dict(forecast.data_vars).items():
        column = column_in(data, array.attrs.get("column", str(name)))
        if column is None or not (theirs := strata_of(data[column])):
            continue
        shared = {dim: array[dim].values for dim in theirs if dim in array.coords}
        series = data[column].reindex({dim: np.ravel(each) for dim, each in shared.items()})
        series = series.sel(shared, drop=True)
        if left := set(theirs).difference(shared):
            raise EpiuqError(
                f"the data's '{column}' is by {listing(left)}, but the forecast's is not."
            )
        dims = [dim for dim in array.dims if dim in theirs]
        data = data.drop_vars([column]).assign(one_for_each_stratum(series, dims))
        forecast = forecast.drop_vars([name]).assign(one_for_each_stratum(array, dims))
    return forecast, data


def _by_location(forecast: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    labels = [each for each in forecast["location"].values if each in data["location"].values]
    if not labels:
        raise EpiuqError("the forecast and the data have no location in common. Match the labels.")
    parts = [
        score(*(x.sel(location=label, drop=True) for x in (forecast, data))) for label in labels
    ]
    return xr.concat(parts, "location", join="outer").assign_coords(location=labels)


def score(forecast: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Score a forecast against what happened. Lower is better.

    Parameters
    ----------
    forecast : Dataset
        Trajectories from ``forecast``.
    data : Dataset
        Case data over ``time``, as ``read_cases`` gives them.

    Returns
    -------
    Dataset
        Over ``series`` and the times in both: ``wis`` on the hubs' 23 quantiles, its three parts,
        ``wis_log``, which is the same after log(1 + x), ``crps``, and ``coverage`` of each
        ``level``.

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
    >>> epiuq.score(epiuq.forecast(model, [1, 2], seed=1), data)["wis"].shape
    (1, 2)
    """
    forecast = (
        as_dataset(forecast) if isinstance(forecast, xr.DataArray) and forecast.name else forecast
    )
    if not isinstance(forecast, xr.Dataset) or not set(ENSEMBLE_DIMS) & set(forecast.dims):
        if "bound" in getattr(forecast, "dims", ()):
            raise EpiuqError(
                "score takes the trajectories from forecast(), not their bands, which are all that "
                "a study keeps. Call forecast() with the fit, or add a backtest to the study."
            )
        raise EpiuqError(
            f"score takes the trajectories from forecast(), then the data; got {shorten(forecast)}."
        )
    data = as_last_known(tidy(data))
    if has_locations(forecast) and has_locations(data):
        return _by_location(forecast, data)
    forecast, data = _stratum_by_stratum(forecast, data)
    found = {}
    observed = [name for name, array in forecast.data_vars.items() if "column" in array.attrs]
    for name in observed or forecast.data_vars:
        array = forecast[name]
        if (column := column_in(data, array.attrs.get("column", str(name)))) is not None:
            if set(array.dims) - set(ENSEMBLE_DIMS) != {"time"}:
                raise EpiuqError(
                    f"'{name}' has the dimensions {array.dims}. Select one series to score."
                )
            ensemble, there = _matched(forecast, name, data, column)
            scores = scores_of(ensemble, data[column].values[there].astype(float))
            found[name] = scores.assign_coords(time=data["time"].values[there])
    if not found:
        raise EpiuqError(
            f"the data's columns ({listing(data.data_vars)}) name nothing in the forecast. Add an "
            "observation."
        )
    scores = xr.concat(list(found.values()), "series", join="outer").assign_coords(
        series=list(found)
    )
    return scores.assign_attrs(results.derived(forecast, "score", {}))
