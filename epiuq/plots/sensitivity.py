"""Plots of sensitivity indices."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.container import BarContainer

from epiuq.model.glossary import Glossary
from epiuq.plots.style import (
    COLOURS,
    GREY,
    colour,
    dashes,
    in_percent,
    legend,
    picked,
    prepared,
    text,
    time_axis,
    wrapped,
)

MAX_BARS = 8
MAX_LINES = 6
_LABEL_WIDTH = 25


def _leading(result: xr.Dataset, name: str, most: int) -> xr.Dataset:
    sizes = abs(result[name]).fillna(0)
    sizes = sizes.mean("time") if "time" in sizes.dims else sizes
    return result.isel(parameter=np.argsort(-sizes.values, kind="stable")[:most])


def _labels(result: xr.Dataset) -> list[str]:
    """Return each parameter with its meaning, if that fits on two lines."""
    glossary = Glossary.of(result)
    names = result["parameter"].values
    full = [wrapped(glossary.explained(name), _LABEL_WIDTH) for name in names]
    return [each if each.count("\n") < 2 else text(name) for each, name in zip(full, names)]


def _ranked_axis(ax: Axes, result: xr.Dataset, label: str) -> np.ndarray:
    places = np.arange(result.sizes["parameter"])
    ax.set_yticks(places, _labels(result), fontsize="small")
    ax.set(xlabel=label, ylim=(len(places) - 0.4, -0.6))
    ax.axvline(0, color=GREY, linewidth=0.8)
    return places


def _lines(
    ax: Axes,
    result: xr.Dataset,
    name: str,
    label: str,
    ends: Callable[[xr.Dataset], tuple[xr.DataArray, xr.DataArray]] | None = None,
) -> Axes:
    times = time_axis(ax, result)
    result = _leading(result, name, MAX_LINES)
    sizes = abs(result[name]).max("time").fillna(0).values
    result = result.isel(parameter=sizes >= 0.01 * sizes.max())
    for index, parameter in enumerate(_labels(result)):
        one = result.isel(parameter=index)
        ax.plot(
            times,
            one[name],
            color=colour(index),
            linestyle=dashes(index),
            label=parameter.replace("\n", " "),
        )
        if ends:
            ax.fill_between(times, *ends(one), color=colour(index), alpha=0.15, linewidth=0)
    ax.set_ylabel(label)
    legend(ax)
    return ax


def _interval_of(name: str) -> Callable[[xr.Dataset], tuple[xr.DataArray, xr.DataArray]]:
    return lambda one: (one[name] - one[f"{name}_conf"], one[name] + one[f"{name}_conf"])


def _one_or_many_times(
    result: xr.Dataset | xr.DataArray, needs: str, select: dict[str, object]
) -> xr.Dataset:
    result = picked(result, needs, select, ("parameter", "time"))
    return result.squeeze("time") if result[needs].sizes.get("time") == 1 else result


def _shares(ax: Axes, result: xr.Dataset, labels: Mapping[str, str]) -> Axes:
    """Draw two kinds of share as bars, ranked by the first; over time, the first alone as lines."""
    main = next(iter(labels))
    widths = result.get(f"{main}_conf")
    if widths is not None and not (result[main] > widths).any():
        note = "No parameter's share can be told from noise here.\nUse more draws or replicates."
        ax.text(0.5, 0.5, note, ha="center", va="center", transform=ax.transAxes, color=GREY)
        ax.set_axis_off()
        return ax
    if "time" in result[main].dims:
        label = f"share of variance ({labels[main]})"
        _lines(ax, result, main, label, _interval_of(main) if f"{main}_conf" in result else None)
        in_percent(ax.yaxis)
        return ax
    result = _leading(result, main, MAX_BARS)
    places = _ranked_axis(ax, result, "share of variance")
    for (name, label), shift, shade in zip(labels.items(), (-0.2, 0.2), (COLOURS[0], COLOURS[5])):
        ax.barh(
            places + shift,
            result[name],
            0.4,
            xerr=result.get(f"{name}_conf"),
            color=shade,
            label=label,
            error_kw={"lw": 0.8},
        )
    in_percent(ax.xaxis)
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return ax


def sobol(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """First-order and total indices as bars; over time, the leading total indices as lines.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.sobol``.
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
    >>> ax = epiuq.plots.sobol(epiuq.sobol(epiuq.load("sir"), "R0", seed=1))
    """
    result = _one_or_many_times(result, "ST", select)
    return _shares(prepared(ax), result, {"ST": "total", "S1": "first order"})


def shapley(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """First-order shares and Shapley effects as bars; over time, the leading shares as lines.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.shapley``.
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
    >>> ax = epiuq.plots.shapley(epiuq.shapley(epiuq.load("sir"), "R0", seed=1))
    """
    result = _one_or_many_times(result, "effect", select)
    effect = "Shapley effect"
    if "noise" in result and "time" not in result["effect"].dims:
        effect = f"Shapley effect, within the {1 - result['noise'].item():.0%} explained"
    return _shares(prepared(ax), result, {"first_order": "first order", "effect": effect})


def pce(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """The indices from polynomial chaos, drawn as ``sobol`` draws them.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.pce``.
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
    >>> ax = epiuq.plots.pce(epiuq.pce(epiuq.load("sir"), "R0", order=4, seed=1))
    """
    return sobol(result, ax=ax, **select)


def morris(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """mu* with its interval, and sigma beside it; over time, the leading mu* as lines.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.morris``.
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
    >>> ax = epiuq.plots.morris(epiuq.morris(epiuq.load("sir"), "R0", seed=1))
    """
    ax = prepared(ax)
    result = _one_or_many_times(result, "mu_star", select)
    if "time" in result["mu_star"].dims:
        return _lines(ax, result, "mu_star", "mean absolute effect, μ*")
    result = _leading(result, "mu_star", MAX_BARS)
    places = _ranked_axis(ax, result, "elementary effect")
    ax.barh(
        places,
        result["mu_star"],
        0.7,
        xerr=result["mu_star_conf"],
        color=COLOURS[0],
        label="μ*",
        error_kw={"lw": 0.8},
    )
    ax.plot(result["sigma"], places, "D", color=COLOURS[4], markersize=4, label="σ")
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return ax


def delta(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """Borgonovo's delta with its interval, as bars; over time, the leading ones as lines.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.delta``.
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
    >>> ax = epiuq.plots.delta(epiuq.delta(epiuq.load("sir"), "R0", seed=1))
    """
    ax = prepared(ax)
    result = _one_or_many_times(result, "delta", select)
    label = "shift in the distribution, δ"
    if "time" in result["delta"].dims:
        _lines(ax, result, "delta", label, _interval_of("delta"))
        ax.set_ylim(bottom=0)
        return ax
    result = _leading(result, "delta", MAX_BARS)
    places = _ranked_axis(ax, result, label)
    ax.barh(
        places,
        result["delta"],
        0.7,
        xerr=result["delta_conf"],
        color=COLOURS[0],
        error_kw={"lw": 0.8},
    )
    ax.set_xlim(left=0)
    return ax


def _signed_bars(
    ax: Axes, result: xr.Dataset, name: str, label: str
) -> tuple[xr.Dataset, BarContainer]:
    result = _leading(result, name, MAX_BARS)
    shades = [COLOURS[1] if value > 0 else COLOURS[0] for value in result[name].values]
    return result, ax.barh(_ranked_axis(ax, result, label), result[name], 0.7, color=shades)


def prcc(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """Coefficients with their intervals. A hatched bar marks a response that is not monotone.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.prcc``.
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
    >>> ax = epiuq.plots.prcc(epiuq.prcc(epiuq.load("sir"), "R0", seed=1))
    """
    ax = prepared(ax)
    result = _one_or_many_times(result, "prcc", select)
    if "time" in result["prcc"].dims:
        return _lines(
            ax, result, "prcc", "partial rank correlation", lambda one: (one["lower"], one["upper"])
        )
    result, bars = _signed_bars(ax, result, "prcc", "partial rank correlation")
    ax.hlines(range(len(bars)), result["lower"], result["upper"], color="black", linewidth=0.8)
    for bar, monotone in zip(bars, result["monotone"].values):
        bar.set_hatch("" if monotone else "///")
    ax.set_xlim(-1, 1)
    return ax


def elasticities(result: xr.DataArray, *, ax: Axes | None = None, **select: object) -> Axes:
    """The largest local indices, as signed bars.

    Parameters
    ----------
    result : DataArray
        The result of ``epiuq.elasticities``.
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
    >>> ax = epiuq.plots.elasticities(epiuq.elasticities(epiuq.load("sir"), "R0"))
    """
    ax = prepared(ax)
    chosen = _one_or_many_times(result, "elasticity", select)
    if "time" in chosen["elasticity"].dims:
        return _lines(ax, chosen, "elasticity", "elasticity")
    _signed_bars(ax, chosen, "elasticity", "elasticity")
    return ax
