"""Plots of extinction, bifurcations, thresholds and control."""

from __future__ import annotations

import itertools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from epiuq.errors import EpiuqError
from epiuq.model.glossary import Glossary
from epiuq.plots.style import (
    COLOURS,
    GREY,
    colour,
    dashes,
    in_percent,
    legend,
    named,
    picked,
    prepared,
    text,
    time_axis,
    value_axis,
)


def _central(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Draw the probability with its interval: over any samples, else from simulation."""
    probability = result["probability"]
    if "sample" in probability.dims:
        return (
            probability.mean("sample"),
            probability.quantile(0.025, "sample"),
            probability.quantile(0.975, "sample"),
        )
    return probability, result.get("lower", probability), result.get("upper", probability)


def _pathogens(result: xr.Dataset) -> list[str]:
    return [text(Glossary.of(result).label(name)) for name in result["pathogen"].values]


def _curves(ax: Axes, result: xr.Dataset, is_theory: bool) -> None:
    times = time_axis(ax, result)
    names = _pathogens(result)
    for index, name in enumerate(names):
        middle, lower, upper = (each.isel(pathogen=index) for each in _central(result))
        if is_theory:
            shade = "black" if len(names) == 1 else colour(index)
            ax.plot(times, middle, color=shade, linestyle="--", label=f"{name}, theory")
        else:
            ax.plot(times, middle, color=colour(index), label=name)
            ax.fill_between(times, lower, upper, color=colour(index), alpha=0.2, linewidth=0)
    ax.set(ylabel="probability of extinction", ylim=(0, 1.04))
    in_percent(ax.yaxis)


def _bars(ax: Axes, result: xr.Dataset, is_theory: bool, has_both: bool) -> None:
    middle, *ends = (each.values.ravel() for each in _central(result))
    rows = np.arange(len(middle))
    ax.barh(
        rows + 0.36 * is_theory - 0.18 * has_both,
        middle,
        0.34,
        xerr=np.abs(np.array(ends) - middle),
        color=COLOURS[4 * is_theory],
        label="theory" if is_theory else "estimate",
        error_kw={"lw": 0.8},
    )
    ax.set_yticks(rows, _pathogens(result))
    ax.set(xlabel="probability of extinction", xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6))
    in_percent(ax.xaxis)


def extinction(
    result: xr.Dataset,
    theory: xr.Dataset | None = None,
    *,
    ax: Axes | None = None,
    **select: object,
) -> Axes:
    """The probability of extinction, with its interval.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.extinction``.
    theory : Dataset, default None
        A second such result, to draw beside it.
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
    >>> model = epiuq.load("sir", scenario="small")
    >>> ax = epiuq.plots.extinction(epiuq.extinction(model, [10, 20, 30]))
    """
    ax = prepared(ax)
    for each in [result] if theory is None else [result, theory]:
        is_theory = each is not result
        each = picked(each, "probability", select, ("pathogen", "time", "sample"))
        each = each if "pathogen" in each.dims else each.expand_dims("pathogen")
        if each.sizes.get("time", 1) > 1:
            _curves(ax, each, is_theory)
        else:
            _bars(ax, each, is_theory, theory is not None)
    legend(ax)
    return ax


def bifurcation(
    result: xr.Dataset, output: str = "prevalence", *, ax: Axes | None = None, **select: object
) -> Axes:
    """Equilibria against the parameter: solid where stable, dashed where not, with folds marked.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.bifurcation``.
    output : str, default "prevalence"
        The variable to draw.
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
    >>> model = epiuq.Model(
    ...     flows=["S -> I : beta * S * I / 20", "I -> S : I"],
    ...     compartments={"S": 19, "I": 1},
    ...     parameters={"beta": 2},
    ...     pathogens={"flu": ["I"]},
    ... )
    >>> ax = epiuq.plots.bifurcation(epiuq.bifurcation(model, "beta", (0.5, 3)))
    """
    ax = prepared(ax)
    result = picked(result, output, select, ("point",))
    x = result["value"].values
    y = result[output].values
    labelled = set()
    kinds = list(dict.fromkeys(result["kind"].values))
    pieces = zip(result["branch"].values, result["kind"].values, result["stable"].values)
    for (branch, kind, stable), group in itertools.groupby(enumerate(pieces), lambda each: each[1]):
        at = [index for index, _ in group]
        at += [at[-1] + 1] * bool(
            at[-1] + 1 < len(x) and result["branch"].values[at[-1] + 1] == branch
        )
        label = f"{text(Glossary.of(result).in_text(kind))}, {'stable' if stable else 'unstable'}"
        ax.plot(
            x[at],
            y[at],
            color=colour(kinds.index(kind)),
            linestyle="-" if stable else "--",
            label=None if label in labelled else label,
        )
        labelled.add(label)
    if (folds := result["fold"].values).any():
        ax.plot(x[folds], y[folds], "o", color="black", markersize=4, label="fold")
    value_axis(ax.xaxis, result, result.attrs["parameter"])
    value_axis(ax.yaxis, result, output)
    ax.set_ylabel(f"{ax.get_ylabel()} at equilibrium")
    legend(ax)
    return ax


def r0_grid(result: xr.DataArray, *, ax: Axes | None = None, **select: object) -> Axes:
    """R0 along one parameter, or as contours over two, with the threshold R0 = 1 marked.

    Parameters
    ----------
    result : DataArray
        The result of ``epiuq.r0_grid``.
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
    >>> ax = epiuq.plots.r0_grid(epiuq.r0_grid(epiuq.load("sir"), {"beta": [0.05, 0.2]}))
    """
    ax = prepared(ax)
    grid = picked(
        result, "R0", select, [dim for dim in getattr(result, "dims", ()) if dim != "pathogen"]
    )["R0"]
    if grid.ndim not in (1, 2):
        raise EpiuqError(
            f"a grid over one or two parameters can be drawn, not {grid.ndim}. Select values of "
            "the others."
        )
    axes = [grid[dim].values for dim in grid.dims]
    values = np.ma.masked_invalid(grid.values)
    ax.set_xlabel(named(result, grid.dims[0]))
    ax.set_ylabel(named(result, grid.dims[1]) if grid.ndim == 2 else "R0")
    if grid.ndim == 1:
        ax.plot(axes[0], values, color=COLOURS[0])
        ax.axhline(1, color=GREY, linestyle="--")
        return ax
    shades = ax.contourf(
        *axes,
        values.T,
        12,
        cmap="RdBu_r",
        norm=TwoSlopeNorm(1, min(0.99, values.min()), max(1.01, values.max())),
    )
    ax.figure.colorbar(shades, ax=ax, label="R0")
    if values.min() < 1 < values.max():
        ax.clabel(ax.contour(*axes, values.T, [1], colors="black"), fmt="R0 = %g")
    return ax


def schedule(plan: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The controls of an optimal schedule over time.

    Parameters
    ----------
    plan : Dataset
        The result of ``epiuq.optimal_control``.
    ax : Axes, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> model = epiuq.Model(flows=["X -> : u * X"], compartments={"X": 1}, parameters={"u": 0})
    >>> plan = epiuq.optimal_control(model, {"u": (0, 1)}, "X + u^2", [0, 1, 2])
    >>> ax = epiuq.plots.schedule(plan)
    """
    if "controls" not in getattr(plan, "attrs", {}):
        raise EpiuqError("schedule takes the result of optimal_control().")
    ax = prepared(ax)
    for index, name in enumerate(plan.attrs["controls"].split()):
        label = named(plan, name)
        ax.plot(time_axis(ax, plan), plan[name], color=colour(index), ls=dashes(index), label=label)
    ax.set_ylabel("control")
    legend(ax)
    return ax
