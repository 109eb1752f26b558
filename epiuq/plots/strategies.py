"""Plots of strategies: their outcomes, their costs and effects, and what is still to learn."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epiuq.model.glossary import Glossary
from epiuq.plots.style import (
    GREY,
    colour,
    dashes,
    in_percent,
    in_plain_numbers,
    legend,
    picked,
    prepared,
    text,
    value_axis,
    wrapped,
)
from epiuq.uq.strategies.worth import frontier

_RUNS = ("strategy", "sample", "replicate", "time")
_MOST_POINTS = 400
_MOST_PARAMETERS = 4


def _last(runs: xr.Dataset, output: str, select: dict[str, object]) -> xr.DataArray:
    array = picked(runs, output, select, _RUNS)[output]
    return array.isel(time=-1) if "time" in array.dims else array


def _labels(result: xr.Dataset) -> list[str]:
    return [Glossary.of(result).label(each) for each in result["strategy"].values.tolist()]


def _threshold_axis(ax: Axes) -> None:
    ax.set_xlabel("what a unit of effect is worth")
    in_plain_numbers(ax.xaxis)
    ax.locator_params(axis="x", nbins=5)


def outcomes(runs: xr.Dataset, output: str, *, ax: Axes | None = None, **select: object) -> Axes:
    """An output at the last time under each strategy, with its 50% and 95% intervals.

    A condition is drawn as its probability.

    Parameters
    ----------
    runs : Dataset
        The result of ``epiuq.compare``.
    output : str
        The output to draw.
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
    >>> model = epiuq.load("sir").replace(scenarios={"masks": {"parameters": {"beta": "beta / 2"}}})
    >>> outputs = {"cost": "1000 / beta", "spared": "S"}
    >>> runs = epiuq.compare(model, "masks", outputs, times=[100], seed=1)
    >>> ax = epiuq.plots.outcomes(runs, "spared")
    """
    ax = prepared(ax)
    array = _last(runs, output, select)
    values = array.transpose("strategy", ...).values.reshape(array.sizes["strategy"], -1)
    for row, each in enumerate(values):
        if array.attrs.get("is_condition"):
            ax.barh(row, each.mean(), 0.5, color=colour(row))
            continue
        low, lower, middle, upper, high = np.quantile(each, [0.025, 0.25, 0.5, 0.75, 0.975])
        ax.hlines([row, row], [low, lower], [high, upper], color=colour(row), linewidth=[1.2, 5])
        ax.plot(middle, row, "o", color="white", markeredgecolor=colour(row))
    ax.set_yticks(range(len(values)), [wrapped(each, 18) for each in _labels(runs)])
    ax.set_ylim(len(values) - 0.5, -0.5)
    value_axis(ax.xaxis, runs, output)
    ax.locator_params(axis="x", nbins=3)
    if array.attrs.get("is_condition"):
        ax.set(xlim=(0, 1), xlabel=f"probability of {wrapped(Glossary.of(runs).label(output))}")
        in_percent(ax.xaxis)
    return ax


def cost_plane(
    runs: xr.Dataset, cost: str, effect: str, *, ax: Axes | None = None, **select: object
) -> Axes:
    """The cost-effectiveness plane: each draw's differences from the baseline, and the frontier.

    Parameters
    ----------
    runs : Dataset
        The result of ``epiuq.compare``.
    cost : str
        The output that is the cost.
    effect : str
        The output that is the effect.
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
    >>> model = epiuq.load("sir").replace(scenarios={"masks": {"parameters": {"beta": "beta / 2"}}})
    >>> outputs = {"cost": "1000 / beta", "spared": "S"}
    >>> runs = epiuq.compare(model, "masks", outputs, times=[100], seed=1)
    >>> ax = epiuq.plots.cost_plane(runs, "cost", "spared")
    """
    ax = prepared(ax)
    arrays = xr.broadcast(*(_last(runs, name, select) for name in (cost, effect)))
    means = (each.mean("replicate") if "replicate" in each.dims else each for each in arrays)
    costs, effects = (x.values - x.values[0] for x in (k.transpose("strategy", ...) for k in means))
    for at, label in enumerate(_labels(runs)):
        ax.plot(
            effects[at, :_MOST_POINTS],
            costs[at, :_MOST_POINTS],
            ".",
            color=colour(at),
            ms=2,
            alpha=0.4,
        )
        ax.plot(
            effects[at].mean(),
            costs[at].mean(),
            "osD^v"[at % 5],
            color=colour(at),
            mec="black",
            label=text(label),
            zorder=4,
        )
    efficient = frontier(costs.mean(axis=1), effects.mean(axis=1))
    ax.plot(
        effects.mean(axis=1)[efficient],
        costs.mean(axis=1)[efficient],
        color="black",
        lw=1,
        label="frontier",
    )
    ax.axhline(0, color=GREY, lw=0.5)
    ax.axvline(0, color=GREY, lw=0.5)
    for axis, name in ((ax.xaxis, effect), (ax.yaxis, cost)):
        axis.set_label_text(
            f"gain in {text(Glossary.of(runs).label(name))}"
            if name == effect
            else f"added {text(Glossary.of(runs).label(name))}"
        )
        in_plain_numbers(axis)
    ax.locator_params(axis="x", nbins=3)
    legend(ax)
    return ax


def acceptability(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """The probability that each strategy is the best, against the threshold.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.cost_effectiveness``.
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
    >>> model = epiuq.load("sir").replace(scenarios={"masks": {"parameters": {"beta": "beta / 2"}}})
    >>> outputs = {"cost": "1000 / beta", "spared": "S"}
    >>> runs = epiuq.compare(model, "masks", outputs, times=[100], seed=1)
    >>> worth = epiuq.cost_effectiveness(runs, cost="cost", effect="spared", thresholds=[0, 5, 10])
    >>> ax = epiuq.plots.acceptability(worth)
    """
    ax = prepared(ax)
    result = picked(result, "probability", select, ("threshold", "strategy"))
    for at, label in enumerate(_labels(result)):
        curve = result["probability"].isel(strategy=at)
        ax.plot(
            result["threshold"],
            curve,
            color=colour(at),
            ls=dashes(at),
            marker=".",
            label=text(label),
        )
    ax.set(ylim=(-0.02, 1.02), ylabel="probability of being best")
    in_percent(ax.yaxis)
    _threshold_axis(ax)
    legend(ax)
    return ax


def information(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """What it would be worth to know everything before choosing, or any one parameter.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.cost_effectiveness``.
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
    >>> model = epiuq.load("sir").replace(scenarios={"masks": {"parameters": {"beta": "beta / 2"}}})
    >>> outputs = {"cost": "1000 / beta", "spared": "S"}
    >>> runs = epiuq.compare(model, "masks", outputs, times=[100], seed=1)
    >>> worth = epiuq.cost_effectiveness(runs, cost="cost", effect="spared", thresholds=[0, 5, 10])
    >>> ax = epiuq.plots.information(worth)
    """
    ax = prepared(ax)
    result = picked(result, "evppi", select, ("threshold", "parameter"))
    ax.plot(result["threshold"], result["evpi"], ".-", color="black", label="everything")
    highest = result["evppi"].max("threshold").values
    for at, index in enumerate(np.argsort(-highest)[: min(_MOST_PARAMETERS, (highest > 0).sum())]):
        curve = result["evppi"].isel(parameter=index)
        label = text(Glossary.of(result).explained(curve["parameter"].item()))
        ax.plot(
            result["threshold"], curve, color=colour(at), ls=dashes(at), marker=".", label=label
        )
    ax.set_ylabel("value of perfect information")
    ax.set_ylim(bottom=0)
    in_plain_numbers(ax.yaxis)
    _threshold_axis(ax)
    legend(ax)
    return ax
