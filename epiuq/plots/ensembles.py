"""Plots of ensembles: fan charts and distributions."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epiuq.errors import EpiuqError, one_of
from epiuq.model.priors import Prior
from epiuq.plots.style import COLOURS, GREY, legend, picked, prepared, text, time_axis
from epiuq.uq.bands import ENSEMBLE_DIMS, bands
from epiuq.uq.inference.data import column_in


def _name(result: xr.Dataset | xr.DataArray, output: str | None) -> str:
    if isinstance(result, xr.Dataset):
        return one_of(
            "output",
            next(iter(result), None) if output is None else output,
            map(str, result.data_vars),
        )
    return output or str(getattr(result, "name", None) or "value")


def fan(
    runs: xr.Dataset | xr.DataArray,
    output: str | None = None,
    *,
    data: xr.Dataset | None = None,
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
    band = bands(result[name]) if set(ENSEMBLE_DIMS) & set(result[name].dims) else result[name]
    if "level" in band.dims:
        levels = np.sort(band["level"].values)[::-1]
        for level, shade in zip(levels, np.linspace(0.15, 0.4, len(levels))):
            lower, upper = (band.sel(level=level, bound=bound) for bound in ("lower", "upper"))
            ax.fill_between(
                times,
                lower,
                upper,
                color=COLOURS[0],
                alpha=shade,
                linewidth=0,
                label=f"{100 * level:g}%",
            )
        band = band.sel(level=levels[0], bound="median")
    ax.plot(times, band, color="#003B5C", label="median")
    if (
        data is not None
        and (column := column_in(data, result[name].attrs.get("column", name))) is not None
    ):
        ax.plot(
            data["time"].values,
            data[column].values,
            "o",
            color=COLOURS[1],
            markersize=4,
            label="data",
        )
    ax.set_ylabel(text(name))
    if ax.dataLim.ymin >= 0:
        ax.set_ylim(bottom=0)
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
            ax.axvline(1, color=COLOURS[1], label="R0 = 1")
        legend(ax)
    ax.set(xlabel=text(name), ylabel="density", yticks=[])
    return ax


def posterior(result: xr.Dataset, parameter: str, *, ax: Axes | None = None) -> Axes:
    """One parameter's posterior against its prior.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.calibrate``.
    parameter : str
        The parameter to draw.
    ax : Axes, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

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
    >>> ax = epiuq.plots.posterior(epiuq.calibrate(model, data, seed=1), "rate")
    """
    if "prior_limits" not in getattr(result, "attrs", {}):
        raise EpiuqError("posterior takes the result of calibrate().")
    ax = distribution(result, parameter, ax=ax)
    entry, limits = (json.loads(result.attrs[key])[parameter] for key in ("priors", "prior_limits"))
    prior = Prior.from_entry(entry, tuple(limits))
    (low, high) = ax.get_xlim()
    # Wide enough to show the prior's shape, unless that would squeeze the posterior to a line.
    reach = prior.quantile(np.array([0.002, 0.998]))
    edges = np.linspace(
        min(low, max(reach[0], low - 2 * (high - low))),
        max(high, min(reach[1], high + 2 * (high - low))),
        300,
    )
    ax.plot(
        (edges[1:] + edges[:-1]) / 2,
        np.diff(prior.level(edges)) / np.diff(edges),
        color=GREY,
        linestyle="--",
        label="prior",
    )
    ax.containers[-1][0].set_label("posterior")
    legend(ax)
    return ax
