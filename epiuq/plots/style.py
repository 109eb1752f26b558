"""What all the plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epiuq.errors import EpiuqError, shorten, unknown
from epiuq.files.stores import as_dataset
from epiuq.model.glossary import Glossary

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
DARK = "#003B5C"
_LEGEND_WIDTH = 62  # characters
_LEGEND_STYLE: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "borderaxespad": 0.1,
    "columnspacing": 1.2,
    "handlelength": 1.6,
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dashes(index: int) -> str:
    """Lines differ in more than their colour."""
    return ("-", "--", "-.", ":")[index % 4]


def text(value: object) -> str:
    """Return a user's name as plain text: matplotlib reads $ as mathematics, and hides a leading
    _.
    """
    return "\u200b" * str(value).startswith("_") + shorten(value, 60).replace("$", r"\$")


def prepared(ax: Axes | None, inches: tuple[float, float] = (6, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=inches, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def picked(
    result: xr.Dataset | xr.DataArray,
    needs: str,
    select: Mapping[str, object],
    keeps: Collection[str],
) -> xr.Dataset:
    """Return the selection of ``result``, which must have the variable ``needs`` over ``keeps``
    alone.
    """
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
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        formatter = dates.ConciseDateFormatter(locator)
        formatter.formats[2] = formatter.zero_formats[2] = "%d %b"  # a day is never bare
        formatter.offset_formats[2] = "%Y"
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    else:
        unit = result.attrs.get("time_unit")
        ax.set_xlabel(f"time ({text(unit).removesuffix('s')}s)" if unit else "time")
    return times


def legend(ax: Axes, **placing: Any) -> None:
    """Show each label once. By default it stands above the axes, where it can hide nothing."""
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1]))
    if not placing:
        longest = max(map(len, entries), default=0)
        columns = max(1, _LEGEND_WIDTH // (longest + 6))
        placing = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns}
    ax.legend(entries.values(), entries, **_LEGEND_STYLE, **placing)


def wrapped(label: object, width: int = 34) -> str:
    return "\n".join(map(text, textwrap.wrap(shorten(label, 4 * width), width)))


def named(result: object, name: object) -> str:
    """Return a name as its model's author would write it, with any meaning and unit, for an
    axis.
    """
    glossary = Glossary.of(result)
    unit = glossary.unit(name)
    return wrapped(glossary.explained(name) + (f", {unit}" if unit else ""))


def in_percent(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.4g}%"))


def in_plain_numbers(axis: Axis) -> None:
    """Label an axis with thousands separators, and no exponent to overlook in a corner."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 14):,.10g}"))


def value_axis(axis: Axis, result: object, name: object) -> None:
    axis.set_label_text(named(result, name))
    (in_percent if Glossary.of(result).is_share(name) else in_plain_numbers)(axis)
    if isinstance(axis, XAxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
