"""The forest plot of a fit's parameters by stratum."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epiuq.errors import EpiuqError, as_list, one_of
from epiuq.model.glossary import Glossary
from epiuq.plots.fits import by_array, one_fit
from epiuq.plots.style import COLOURS, GREY, in_plain_numbers, legend, named, prepared, text

_COLUMNS = 3
_NAMED_ROWS = 110  # with more, rows are squeezed, and only some have their names
_ROW_INCHES = 0.17
_AXIS_INCHES = 0.85
_WIDTH_INCHES = 6.4

Band = tuple[tuple[str, ...], list[str]]  # some strata, and parameters that are drawn over them


def _bands(result: xr.Dataset, names: Sequence[str]) -> list[Band]:
    arrays = by_array(result)
    by_strata: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        strata = tuple(label[len(name) + 1 : -1] for label in arrays[name])
        by_strata.setdefault(strata, []).append(name)
    return [
        (strata, own[at : at + _COLUMNS])
        for strata, own in by_strata.items()
        for at in range(0, len(own), _COLUMNS)
    ]


def _heights(bands: Sequence[Band]) -> np.ndarray:
    rows = np.array([min(len(strata), _NAMED_ROWS) + 1 for strata, _ in bands])
    return _AXIS_INCHES + _ROW_INCHES * rows


def forest_inches(result: xr.Dataset, names: Sequence[str]) -> tuple[float, float]:
    return _WIDTH_INCHES, 0.4 + float(_heights(_bands(result, names)).sum())


def _draw_intervals(ax: Axes, draws: np.ndarray) -> None:
    lowest, low, median, high, highest = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=1)
    rows = np.arange(len(draws))
    ax.axvline(np.median(median), color=GREY, linewidth=0.6, linestyle=":")
    ax.hlines(rows, lowest, highest, color=COLOURS[0], linewidth=0.8, label="95%")
    ax.hlines(rows, low, high, color=COLOURS[0], linewidth=2.6, label="50%")
    ax.plot(median, rows, "o", color="black", markersize=2.5, label="median")
    ax.set_ylim(len(rows) - 0.3, -0.7)
    ax.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    in_plain_numbers(ax.xaxis)


def forest(
    result: xr.Dataset,
    parameters: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    **select: object,
) -> Axes:
    """The median and intervals of parameters that have strata, with a row for each stratum.

    A dotted line marks the middle one of the medians.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.calibrate``.
    parameters : str or list of str, default None
        Those to draw, by their names without brackets. None means all that have strata.
    ax : Axes, default None
        Where to draw. None makes a new figure.
    **select
        Labels that pick one series, such as ``location="06"``.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["new = -> X[town] : rate[town]"],
    ...     strata={"town": ["north", "south"]},
    ...     compartments={"X[town]": 0},
    ...     parameters={"rate[town]": 10},
    ...     priors={"rate[town]": "uniform(1, 30)"},
    ...     observations={"cases[town]": "poisson(new[town])"},
    ... )
    >>> counts = (("town", "time"), [[9, 12, 8], [15, 19, 14]])
    >>> data = xr.Dataset({"cases": counts}, {"town": ["north", "south"], "time": [1, 2, 3]})
    >>> ax = epiuq.plots.forest(epiuq.calibrate(model, data, seed=1))
    """
    result = one_fit(result, select, "prior_limits")
    arrays = by_array(result)
    if not arrays:
        raise EpiuqError("no fitted parameter has strata. Use plots.pairs or plots.posterior.")
    asked = arrays if parameters is None else as_list(parameters)
    names = [one_of("parameter with strata", name, arrays) for name in asked]
    bands = _bands(result, names)
    ax = prepared(ax, forest_inches(result, names))
    ax.set_axis_off()
    glossary = Glossary.of(result)
    heights = _heights(bands)
    width = 1 / max(len(own) for _, own in bands)
    gaps = np.append(np.full(len(bands) - 1, _AXIS_INCHES), 0)
    heights = heights - _AXIS_INCHES + gaps
    bottoms = 1 - (heights.cumsum() - gaps) / heights.sum()
    cells = []
    for (strata, own), bottom, height in zip(bands, bottoms, (heights - gaps) / heights.sum()):
        shown = range(0, len(strata), math.ceil(len(strata) / _NAMED_ROWS))
        for column, name in enumerate(own):
            cell = prepared(ax.inset_axes((column * width, bottom, 0.9 * width, height)))
            cells.append(cell)
            _draw_intervals(cell, np.array([result[each].values.ravel() for each in arrays[name]]))
            cell.set_xlabel(named(result, name), fontsize="small")
            labels = [text(glossary.label(strata[at])) * (column == 0) for at in shown]
            cell.set_yticks(shown, labels)
            cell.tick_params(labelsize="small")
    legend(cells[0], loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax
