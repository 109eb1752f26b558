"""Plots of a backtest: its forecasts over what followed, and how often their bands held."""

from __future__ import annotations

import xarray as xr
from matplotlib.axes import Axes

from epiuq.aliases import Keys
from epiuq.errors import collecting
from epiuq.inference.data import as_last_known
from epiuq.inference.fit import restored
from epiuq.inference.strata import by_stratum, column_in
from epiuq.model.glossary import Glossary
from epiuq.plots.ensembles import draw_data
from epiuq.plots.style import (
    COLOURS,
    DARK,
    GREY,
    in_percent,
    legend,
    picked,
    prepared,
    time_axis,
    value_axis,
)


def backtest(
    result: xr.Dataset, data: xr.Dataset | None = None, *, ax: Axes | None = None, **select: object
) -> Axes:
    """The forecast from each origin, with its 50% and 90% bands, over the values that followed.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.backtest``.
    data : Dataset, default None
        The case data, to draw all of them. None draws those that were forecast.
    ax : Axes, default None
        Where to draw. None makes a new figure.
    **select
        Labels that pick one series, such as ``series="cases"``.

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
    >>> result = epiuq.backtest(model, data, origins=[3], horizon=2, seed=1)
    >>> ax = epiuq.plots.backtest(result, data)
    """
    ax = prepared(ax)
    result = picked(result, "forecast", select, ("origin", "horizon", "quantile"))
    name = result["series"].item()
    time_axis(ax, xr.Dataset(coords={"time": result["origin"].values}, attrs=result.attrs))
    for origin in result["origin"].values:
        one = result.sel(origin=origin)
        one = one.dropna("horizon", subset=["forecast"])
        times = one["target_time"].values
        for tail, shade in ((0.05, 0.25), (0.25, 0.55)):
            low, high = (
                one["forecast"].sel(quantile=q, method="nearest") for q in (tail, 1 - tail)
            )
            style: Keys = {"color": COLOURS[0], "alpha": shade, "label": f"{1 - 2 * tail:.0%}"}
            if len(times) > 1:
                ax.fill_between(times, low, high, linewidth=0, **style)
            else:
                ax.vlines(times, low, high, linewidth=4, **style)
        ax.plot(times, one["forecast"].sel(quantile=0.5), ".-", color=DARK, lw=1, label="median")
    if data is None:
        draw_data(ax, result["target_time"].values.ravel(), result["observed"].values.ravel())
    else:
        if "location" in data.dims:
            data = data.sel(location=result["location"].item())
        with collecting([]):
            data = by_stratum(restored(result.attrs["model"]), data)
        column = column_in(data, Glossary.of(result).column(name))
        draw_data(ax, data["time"].values, as_last_known(data)[column].values)
    value_axis(ax.yaxis, result, name)
    legend(ax)
    return ax


def coverage(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """How often the bands held the later values, against how often they should have.

    Origins, horizons and locations are pooled. A curve below the diagonal is overconfident.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.backtest``.
    ax : Axes, default None
        Where to draw. None makes a new figure.
    **select
        Labels that pick one series, such as ``series="cases"``.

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
    >>> result = epiuq.backtest(model, data, origins=[3], horizon=2, seed=1)
    >>> ax = epiuq.plots.coverage(result)
    """
    ax = prepared(ax)
    result = picked(
        result, "coverage", select, ("location", "origin", "horizon", "forecaster", "level")
    )
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="ideal")
    observed = result["observed"]
    tails = result["quantile"].values[result["quantile"].values < 0.5]
    low, high = (
        result["forecast"].sel(quantile=q, method="nearest").drop_vars("quantile")
        for q in (tails, 1 - tails)
    )
    inside = ((low <= observed) & (observed <= high)).where(observed.notnull() & low.notnull())
    ax.plot(
        1 - 2 * tails,
        inside.mean(observed.dims),
        "o-",
        color=COLOURS[0],
        markersize=3,
        label="model",
    )
    naive = result["coverage"].sel(forecaster="baseline").mean(observed.dims)
    ax.plot(naive["level"], naive, "D", color=COLOURS[4], markersize=4, label="baseline")
    ax.set(
        xlabel="nominal level of the band",
        ylabel="share of values inside",
        xlim=(0, 1),
        ylim=(0, 1.03),
    )
    in_percent(ax.xaxis)
    in_percent(ax.yaxis)
    legend(ax)
    return ax
