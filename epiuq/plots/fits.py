"""Plots of a fit: over its data, its parameters against their priors, and its chains."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from epiuq.errors import EpiuqError, as_list, one_of
from epiuq.inference.data import Series
from epiuq.inference.fit import Fit, priors_behind
from epiuq.model.glossary import Glossary
from epiuq.model.observations import reporting_priors
from epiuq.plots.ensembles import distribution, draw_data, fan
from epiuq.plots.style import (
    COLOURS,
    GREY,
    colour,
    in_percent,
    in_plain_numbers,
    legend,
    picked,
    prepared,
    text,
    wrapped,
)
from epiuq.simulation.samples import record_of
from epiuq.uq.forecasting.reconstruction import replicated_data

MAX_PAIRED = 6
_MAX_DRAWS = 600
MAX_ROWS = 20


def one_fit(result: xr.Dataset, select: Mapping[str, object], needs: str) -> xr.Dataset:
    """Return the fit of one location, with that location's own attributes."""
    if isinstance(result, xr.Dataset) and result.data_vars:
        result = picked(result, str(next(iter(result))), select, ("chain", "draw", "sample"))
        if needs in (attrs := record_of(result)):
            return result.assign_attrs(attrs)
    raise EpiuqError("this plot takes the result of calibrate(), with its attributes.")


def thinned(posterior: xr.Dataset) -> xr.Dataset:
    """Return enough draws for a picture."""
    if "draw" not in posterior.dims:
        return posterior
    count = posterior.sizes["draw"] * posterior.sizes.get("chain", 1)
    return posterior.isel(draw=slice(None, None, -(-count // _MAX_DRAWS)))


def fit(
    result: xr.Dataset, series: str | None = None, *, ax: Axes | None = None, **select: object
) -> Axes:
    """The data, over the bands of what the fitted model would have reported.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.calibrate`` or ``epiuq.best_fit``.
    series : str, default None
        The observation to draw. None means the first.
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
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> result = epiuq.calibrate(model, data, seed=1)
    >>> ax = epiuq.plots.fit(result)
    """
    result = one_fit(result, select, "data")
    replicated = {pair[0].observation.name: pair for pair in replicated_data(thinned(result), 0)}
    name = one_of("observation", next(iter(replicated)) if series is None else series, replicated)
    return fit_over_data(result, *replicated[name], prepared(ax))


def fit_over_data(posterior: xr.Dataset, series: Series, reports: np.ndarray, ax: Axes) -> Axes:
    """Draw a series over what the fit would report for it, which is (datum, draw)."""
    record = Fit.read(posterior)
    assert record is not None
    name = series.observation.variable
    times = series.times
    times = record.model.inner.calendar.to_dates(times) if record.is_dated else times
    reported = xr.Dataset(
        {name: (("time", "sample"), reports)}, {"time": times}, record_of(posterior)
    )
    draw_data(ax, times, series.values)
    return fan(reported.squeeze([] if reported.sizes["sample"] > 1 else "sample"), name, ax=ax)


def _draw_prior(ax: Axes, result: xr.Dataset, parameter: str) -> None:
    prior = priors_behind(result).marginal(parameter)
    low, high = np.quantile(result[parameter], [0, 1])
    # Wide enough to show the prior's shape, unless that would squeeze the posterior to a line.
    first, last = prior.quantile(np.array([0.01, 0.99]))
    room = high - low
    edges = np.linspace(np.clip(first, low - room, low), np.clip(last, high, high + room), 200)
    density = np.diff(prior.level(edges)) / np.diff(edges)
    ax.plot((edges[1:] + edges[:-1]) / 2, density, color="black", ls="--", lw=1, label="prior")


def posterior(
    result: xr.Dataset, parameter: str, *, ax: Axes | None = None, **select: object
) -> Axes:
    """One parameter's posterior against its prior.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.calibrate``.
    parameter : str
        The parameter to draw.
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
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> ax = epiuq.plots.posterior(epiuq.calibrate(model, data, seed=1), "rate")
    """
    result = one_fit(result, select, "prior_limits")
    ax = distribution(result, parameter, ax=ax)
    _draw_prior(ax, result, parameter)
    ax.containers[-1][0].set_label("posterior")
    legend(ax)
    return ax


def by_array(result: xr.Dataset) -> dict[str, list[str]]:
    """Return the labels of the fitted parameters that have strata, by their name."""
    arrays: dict[str, list[str]] = {}
    for label in map(str, result.data_vars):
        if label.endswith("]"):
            arrays.setdefault(label.partition("[")[0], []).append(label)
    return arrays


def most_informed(result: xr.Dataset, count: int = MAX_PAIRED) -> list[str]:
    """Return the parameters whose posteriors are narrowest against their priors, in the model's
    order.
    """
    priors = priors_behind(result)
    widths = {
        name: priors.marginal(str(name)).level(draws.values.ravel()).std()
        for name, draws in result.data_vars.items()
    }
    fit = Fit.read(result)
    reporting = {
        k for each in (fit.series if fit else ()) for k in reporting_priors(each.observation)
    }
    # Parameters by stratum have the forest plot, and would crowd out those that all strata share.
    last = reporting | {name for name, own in by_array(result).items() if len(own) > MAX_PAIRED}
    chosen = sorted(widths, key=lambda k: (str(k).partition("[")[0] in last, widths[k]))[:count]
    return [str(name) for name in widths if name in chosen]


def pairs(
    result: xr.Dataset,
    parameters: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    **select: object,
) -> Axes:
    """Each pair of parameters as a cloud of draws, and each parameter against its prior.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.calibrate``.
    parameters : list of str, default None
        Those to draw. None means all, or the six that the data inform most, with those by stratum
        last.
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
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> result = epiuq.calibrate(model, data, seed=1)
    >>> ax = epiuq.plots.pairs(result)
    """
    result = one_fit(result, select, "prior_limits")
    asked = most_informed(result) if parameters is None else as_list(parameters)
    names = [one_of("parameter", name, map(str, result.data_vars)) for name in asked]
    ax = prepared(ax, (1.5 + 1.1 * len(names),) * 2)
    ax.set_axis_off()
    few = thinned(result)
    glossary = Glossary.of(result)
    side = 1 / len(names)
    limits = {}
    for column, row in itertools.combinations_with_replacement(range(len(names)), 2):
        x, y = names[column], names[row]
        cell = prepared(
            ax.inset_axes((column * side, 1 - (row + 1) * side, 0.9 * side, 0.9 * side))
        )
        if row == column:
            draws = result[x].values.ravel()
            cell.hist(draws, 25, density=True, histtype="stepfilled", alpha=0.7, label="posterior")
            _draw_prior(cell, result, x)
            limits[x] = cell.get_xlim()
        else:
            cell.plot(
                few[x].values.ravel(),
                few[y].values.ravel(),
                ".",
                color=COLOURS[0],
                markersize=2,
                alpha=0.3,
                rasterized=True,
            )
        cell.set_xlim(limits[x])
        cell.locator_params(nbins=3)
        cell.tick_params(labelsize="x-small")
        for axis, name, is_shown in (
            (cell.xaxis, x, row == len(names) - 1),
            (cell.yaxis, y, column == 0 < row),
        ):
            if is_shown:
                in_plain_numbers(axis)
                axis.set_label_text(wrapped(glossary.label(name), 14), fontsize="small")
            else:
                axis.set_ticks([])
        cell.tick_params("x", rotation=45)
    ax.legend(handles=[cell.patches[0], cell.lines[0]], loc="upper right", frameon=False)
    return ax


def diagnostics(result: xr.Dataset, *, ax: Axes | None = None, **select: object) -> Axes:
    """Where each chain's draws rank among all the draws, with R-hat and the effective sample size.

    Chains that agree have their medians at 50% and their quartiles at 25% and 75%. With more than
    20 parameters, those with the highest R-hat are drawn.

    Parameters
    ----------
    result : Dataset
        The result of ``epiuq.calibrate``.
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
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> result = epiuq.calibrate(model, data, seed=1)
    >>> ax = epiuq.plots.diagnostics(result)
    """
    result = one_fit(result, select, "r_hat")
    r_hat, ess = (json.loads(result.attrs[key]) for key in ("r_hat", "ess"))
    worst = sorted(r_hat, key=r_hat.get)[-MAX_ROWS:]
    names = [name for name in r_hat if name in worst]
    ax = prepared(ax)
    rows = np.arange(len(names))
    draws = result[names].to_dataarray().transpose("variable", "chain", "draw").values
    ranks = stats.rankdata(draws.reshape(len(names), -1), axis=1).reshape(draws.shape)
    quartiles = np.quantile(ranks / draws[0].size, [0.25, 0.5, 0.75], axis=2)
    for chain, shift in enumerate(np.linspace(-0.27, 0.27, draws.shape[1])):
        low, middle, high = quartiles[:, :, chain]
        ax.hlines(rows + shift, low, high, color=colour(chain), linewidth=1)
        ax.plot(
            middle,
            rows + shift,
            "osD^"[chain % 4],
            color=colour(chain),
            markersize=3,
            label=f"chain {chain}",
        )
    for share in (0.25, 0.5, 0.75):
        ax.axvline(share, color=GREY, linewidth=0.6, linestyle=":")
    glossary = Glossary.of(result)
    ax.set_yticks(rows, [text(glossary.label(name)) for name in names])
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6), xticks=np.linspace(0, 1, 5))
    ax.set_xlabel("rank among all draws: median and quartiles")
    in_percent(ax.xaxis)
    margin = ax.secondary_yaxis("right")
    margin.set_yticks(rows, [f"R-hat {r_hat[name]:.3f}, ESS {ess[name]:,.0f}" for name in names])
    margin.tick_params(length=0, labelsize="small")
    legend(ax)
    return ax
