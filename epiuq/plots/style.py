"""What all the plots share."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from epiuq.errors import EpiuqError, shorten, unknown
from epiuq.files.stores import as_dataset

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def text(value: object) -> str:
    """A user's name as plain text: matplotlib reads $ as mathematics, and hides a leading _."""
    return "\u200b" * str(value).startswith("_") + shorten(value, 60).replace("$", r"\$")


def prepared(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def picked(
    result: xr.Dataset | xr.DataArray,
    needs: str,
    select: Mapping[str, object],
    keeps: Collection[str],
) -> xr.Dataset:
    """The selection of ``result``, which must have the variable ``needs`` over ``keeps`` alone."""
    if isinstance(result, xr.DataArray):
        result = as_dataset(result, needs)
    if not isinstance(result, xr.Dataset):
        raise EpiuqError(f"expected a result to plot; got {shorten(result)}.")
    if needs not in result:
        raise unknown("variable", needs, result.data_vars)
    try:
        result = result.sel(select)
    except (KeyError, ValueError):
        raise EpiuqError(
            f"the result has nothing at {dict(select)}. Its dimensions are {dict(result.sizes)}."
        ) from None
    for dim, size in result[needs].sizes.items():
        if dim not in keeps and size > 1:
            raise EpiuqError(
                f"there is a value for each {dim}. Pick one, as in "
                f"{dim}={result[dim].values.tolist()[0]!r}."
            )
    return result.squeeze([dim for dim in result[needs].dims if dim not in keeps])


def time_axis(ax: Axes, result: xr.Dataset | xr.DataArray, as_dates: bool = False) -> np.ndarray:
    """Label the horizontal axis, and return the times to draw at."""
    times = result["date" if as_dates and "date" in result.coords else "time"].values
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        unit = result.attrs.get("time_unit")
        ax.set_xlabel(f"time ({text(unit).removesuffix('s')}s)" if unit else "time")
    return times


def legend(ax: Axes, **placing: Any) -> None:
    ax.legend(edgecolor="none", fontsize="small", **placing)
