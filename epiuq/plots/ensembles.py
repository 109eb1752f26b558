"""Plots of ensembles: fan charts and distributions."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from epiuq.errors import EpiuqError, collecting, one_of
from epiuq.files.dates.intervals import as_numbers, tiling
from epiuq.inference.data import as_last_known, count_starts, tidy
from epiuq.inference.strata import column_in, spelt_like
from epiuq.model.quantities import Kind
from epiuq.plots.style import (
    COLOURS,
    DARK,
    GREY,
    legend,
    picked,
    prepared,
    time_axis,
    value_axis,
)
from epiuq.uq.bands import ENSEMBLE_DIMS, bands
from epiuq.uq.forecasting.periods import Quantity

_MOST_STEPS = 60


def _name(result: xr.Dataset | xr.DataArray, output: str | None) -> str:
    if isinstance(result, xr.Dataset):
        return one_of(
            "output",
            next(iter(result), None) if output is None else output,
            map(str, result.data_vars),
        )
    return output or str(getattr(result, "name", None) or "value")


def _period_starts(times: np.ndarray, band: xr.DataArray) -> np.ndarray | None:
    """Return where each count's period starts on the axis, if the periods are few enough to see."""
    if (
        not band.attrs.get("counts_events")
        or "period_start" not in band.coords
        or len(times) > _MOST_STEPS
    ):
        return None
    lengths = band["time"].values - band["period_start"].values
    if (lengths.dtype.kind == "m") == (times.dtype.kind == "M"):
        return times - lengths
    if len(times) < 2 or lengths.dtype.kind == "m":
        return None
    return np.append(times[0] - (times[1] - times[0]) * (lengths[0] / lengths[1]), times[:-1])


def draw_bands(ax: Axes, times: np.ndarray, band: xr.DataArray, is_past: bool = False) -> None:
    """A count is drawn level over its period."""
    if (starts := _period_starts(times, band)) is not None:
        band = band.isel(time=np.arange(len(times)).repeat(2))
        times = np.column_stack([starts, times]).ravel()
    elif len(times) == 1 and times.dtype.kind != "M":  # a band needs some width to be seen
        times = times + np.array([-0.1, 0.1])
        band = band.isel(time=[0, 0])
    if "level" in band.dims:
        levels = np.sort(band["level"].values)[::-1]
        for level, shade in zip(levels, np.linspace(0.15, 0.4, len(levels))):
            lower, upper = (band.sel(level=level, bound=bound) for bound in ("lower", "upper"))
            label = None if is_past else f"{100 * level:g}%"
            colour = GREY if is_past else COLOURS[0]
            ax.fill_between(times, lower, upper, color=colour, alpha=shade, lw=0, label=label)
        band = band.sel(level=levels[0], bound="median")
    ax.plot(times, band, color=GREY if is_past else DARK, label="fit" if is_past else "median")


def _banded(array: xr.DataArray) -> xr.DataArray:
    has_members = set(ENSEMBLE_DIMS) & set(array.dims)
    return bands(array).assign_attrs(array.attrs) if has_members else array


def in_their_periods(times: np.ndarray) -> np.ndarray:
    """Return the middles of regular periods that end at these times."""
    return times - np.sort(np.diff(times))[(len(times) - 1) // 2] / 2 if len(times) > 1 else times


def draw_data(ax: Axes, times: ArrayLike, values: ArrayLike, label: str = "data") -> None:
    size = 4 if np.size(times) < 60 else 2
    ax.plot(times, values, "o", color=COLOURS[1], markersize=size, zorder=3, label=label)


def _like_the_bands(
    data: xr.Dataset, column: Hashable, band: xr.DataArray, kind: Kind
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return times, values and a label.

    Counts are brought to periods as long as those of the bands.
    """
    present = data[column].notnull().values
    times = data["time"].values[present]
    values = data[column].values[present]
    if kind is not Kind.COUNT or not present.any():
        return times, values, "data"
    with collecting([]):
        starts = as_numbers(count_starts(data, column)[present])
    ends = as_numbers(times)
    length = _usual_period(band, times.dtype.kind == "M")
    ratio = length / np.median(ends - starts)
    if not (ratio > 1.2 or 0 < ratio < 1 / 1.2):
        return times, values, "data"
    closing = np.flatnonzero(np.isclose((ends[-1] - ends) % length, 0))
    tilings = [tiling(starts, ends, ends[at] - length, ends[at]) for at in closing]
    if ratio > 1 and any(each is not None for each in tilings):
        totals = [np.nan if each is None else values[each].sum() for each in tilings]
        return times[closing], np.array(totals, float), "data, summed alike"
    return times, values * length / (ends - starts), "data, scaled alike"


def _usual_period(band: xr.DataArray, in_days: bool) -> float:
    labels = band["date" if in_days and "date" in band.coords else "time"].values
    if len(labels) > 1:
        return float(np.median(np.diff(as_numbers(labels))))
    is_own = "period_start" in band.coords and labels.dtype == band["time"].dtype
    return (as_numbers(labels) - as_numbers(band["period_start"].values))[0] if is_own else np.nan


def fan(
    runs: xr.Dataset | xr.DataArray,
    output: str | None = None,
    *,
    data: xr.Dataset | None = None,
    past: xr.Dataset | None = None,
    ax: Axes | None = None,
    **select: object,
) -> Axes:
    """An output's median and bands over time.

    Parameters
    ----------
    runs : Dataset or DataArray
        Trajectories, or their ``bands``.
    output : str, default None
        The variable to draw. None means the first.
    data : Dataset, default None
        Case data to draw on top.
    past : Dataset, default None
        The result of ``reconstruct``, to draw in grey before a forecast.
    ax : Axes, default None
        Where to draw. None makes a new figure.
    **select
        Labels that pick one series, such as ``pathogen="hiv"``.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = epiuq.plots.fan(epiuq.forecast(epiuq.load("seir"), seed=1), "cases")
    """
    ax = prepared(ax)
    name = _name(runs, output)
    result = picked(runs, name, select, ("time", "level", "bound", *ENSEMBLE_DIMS))
    times = time_axis(ax, result, as_dates=data is None or data["time"].dtype.kind == "M")
    if past is not None:
        before = picked(past, name, select, ("time", "level", "bound", *ENSEMBLE_DIMS))
        own = time_axis(ax, before, as_dates=times.dtype.kind == "M")
        draw_bands(ax, own, _banded(before[name]), is_past=True)
    band = _banded(result[name])
    draw_bands(ax, times, band)
    column = None if data is None else column_in(data, result[name].attrs.get("column", name))
    if data is not None and column is not None:
        data = spelt_like(data, result.coords)
        picked_dims = [dim for dim in data.dims if dim in result.coords and dim not in result.dims]
        data = data.sel({dim: result[dim].item() for dim in picked_dims})
        known = as_last_known(tidy(data))
        ends, values, label = _like_the_bands(known, column, band, Quantity(result, name).kind)
        is_level = _period_starts(times, band) is not None
        draw_data(ax, in_their_periods(ends) if is_level else ends, values, label)
    value_axis(ax.yaxis, result, name)
    if ax.dataLim.ymin >= 0:
        ax.set_ylim(0, 1.05 * ax.dataLim.ymax or 1)
    legend(ax)
    return ax


def rt(runs: xr.Dataset | xr.DataArray, *, ax: Axes | None = None, **select: object) -> Axes:
    """The reproduction number over time, with its bands and the threshold of 1.

    Parameters
    ----------
    runs : Dataset or DataArray
        Trajectories with the output ``"Rt"``, or their ``bands``.
    ax : Axes, default None
        Where to draw. None makes a new figure.
    **select
        Labels that pick one series, such as ``pathogen="hiv"``.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = epiuq.plots.rt(epiuq.forecast(epiuq.load("sir"), outputs="Rt", seed=1))
    """
    if isinstance(runs, xr.Dataset) and "Rt" not in runs:
        raise EpiuqError('these runs have no Rt. Ask for it when you make them: outputs=["Rt"].')
    ax = fan(runs, "Rt", data=None, past=None, ax=ax, **select)
    ax.axhline(1, color=COLOURS[1], linestyle="--", linewidth=1, label="Rt = 1")
    ax.set(ylabel="reproduction number, Rt", ylim=(0, max(1.1, ax.get_ylim()[1])))
    legend(ax)
    return ax


def distribution(
    values: xr.Dataset | xr.DataArray,
    output: str | None = None,
    *,
    ax: Axes | None = None,
    **select: object,
) -> Axes:
    """A histogram of one quantity over samples, such as R0, with its 95% interval marked.

    Parameters
    ----------
    values : Dataset or DataArray
        A result over samples.
    output : str, default None
        The variable to draw. None means the first.
    ax : Axes, default None
        Where to draw. None makes a new figure.
    **select
        Labels that pick one series, such as ``pathogen="hiv"``.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> model = epiuq.load("sir")
    >>> ax = epiuq.plots.distribution(epiuq.r0(model, samples=epiuq.sample(model, 500)))
    """
    ax = prepared(ax)
    name = _name(values, output)
    drawn = picked(values, name, select, ENSEMBLE_DIMS)[name].values.ravel()
    drawn = drawn[np.isfinite(drawn)]
    if drawn.size:
        spread = np.ptp(drawn) > 1e-9 * np.abs(drawn).max()
        ax.hist(
            drawn,
            40,
            range=None if spread else (drawn[0] - 0.5, drawn[0] + 0.5),
            density=True,
            color=COLOURS[0],
            alpha=0.8,
        )
        ax.axvspan(
            *np.quantile(drawn, [0.025, 0.975]),
            color=COLOURS[0],
            alpha=0.1,
            linewidth=0,
            label="95% interval",
        )
        if name == "R0" and drawn.min() < 1 < drawn.max():
            ax.axvline(1, color=COLOURS[1], linestyle="--", label="R0 = 1")
        legend(ax)
    value_axis(ax.xaxis, values, name)
    ax.set(ylabel="density", yticks=[])
    return ax
