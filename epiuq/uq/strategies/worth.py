"""Cost-effectiveness, and the value of information."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.errors import EpiuqError, listing, one_of, shorten, warn
from epiuq.inference.locations import has_locations
from epiuq.uq.forecasting.comparison import is_stochastic
from epiuq.uq.sensitivity.conditioning import conditional_means

_TOLERABLE_NOISE = 0.1  # of the variance of the differences between strategies


def read_thresholds(thresholds: object) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(thresholds, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise EpiuqError(
            f"thresholds needs what a unit of effect is worth, as [0, 500, 1000]; got "
            f"{shorten(thresholds)}."
        )
    return np.unique(values)


def _outcome(runs: xr.Dataset, name: str) -> np.ndarray:
    """Return an output at the last time, as (strategy, sample, replicate)."""
    array = runs[one_of("output", name, map(str, runs.data_vars))]
    if "time" in array.dims:
        if array.attrs.get("counts_events") and array.sizes["time"] > 1:
            warn(f"'{name}' covers only the last period. For the whole run, ask for total(...).")
        array = array.isel(time=-1)
    dims = ("strategy", "sample", "replicate")
    if others := [dim for dim in array.dims if dim not in dims and array.sizes[dim] > 1]:
        raise EpiuqError(f"'{name}' has a value for each {listing(others)}. Pick one, or sum them.")
    array = array.squeeze([dim for dim in array.dims if dim not in dims])
    values = (
        array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims).values
    )
    if not np.isfinite(values).all():
        strategy = runs["strategy"].values[np.argwhere(~np.isfinite(values))[0, 0]]
        raise EpiuqError(f"'{name}' is not finite in some runs of {strategy}. Mend its formula.")
    return values.astype(float)


def frontier(costs: np.ndarray, effects: np.ndarray) -> list[int]:
    """Return the strategies that neither another nor a mixture of two beats, cheapest first."""
    kept: list[int] = []
    for at in np.lexsort((-effects, costs)).tolist():
        if kept and effects[at] <= effects[kept[-1]]:
            continue
        while len(kept) > 1:
            steps = [*kept[-2:], at]
            before, after = np.diff(costs[steps]) / np.diff(effects[steps])
            if before <= after * (1 + 1e-12):
                break
            kept.pop()
        kept.append(at)
    return kept


def _gain_from_knowing(benefits: np.ndarray) -> np.ndarray:
    """Return E max - max E of the net benefits, which are (threshold, strategy, sample)."""
    return np.maximum(benefits.max(axis=1).mean(axis=-1) - benefits.mean(axis=-1).max(axis=1), 0)


def _warn_of_noise(
    runs: xr.Dataset, costs: np.ndarray, effects: np.ndarray, prices: np.ndarray
) -> None:
    """Chance that replicates have not averaged out would pass for something one could learn."""
    count = costs.shape[-1]
    if count == 1 and not is_stochastic(runs):
        return
    share = 1.0
    if count > 1:
        benefits = prices[[0, -1], None, None, None] * effects - costs
        gains = benefits[:, 1:] - benefits[:, :1]
        noise = gains.var(axis=-1, ddof=1).mean(axis=-1) / count
        share = (noise / np.maximum(gains.mean(axis=-1).var(axis=-1), 1e-300)).max(initial=0)
    if share > _TOLERABLE_NOISE and costs.shape[1] > 1:
        amount = f"about {min(share, 1):.0%}" if count > 1 else "an unknown part"
        warn(
            f"chance makes {amount} of the variance between samples, so evpi is too high and "
            "probability too even. Raise replicates."
        )


def cost_effectiveness(
    runs: xr.Dataset, *, cost: str, effect: str, thresholds: float | Sequence[float]
) -> xr.Dataset:
    """The frontier, ICERs, acceptability and the value of information.

    Replicates are averaged first, since no study could foretell chance.

    Parameters
    ----------
    runs : Dataset
        The result of ``compare``, whose last time is used. Any Dataset over ``strategy`` and
        ``sample`` will do, with its parameters as coordinates.
    cost : str
        The output that is the cost.
    effect : str
        The output that is the effect. More of it is better.
    thresholds : float or list
        What a unit of effect might be worth, in the units of cost.

    Returns
    -------
    Dataset
        Over ``strategy``, the mean ``cost`` and ``effect`` less those of the first strategy,
        ``on_frontier``, and ``icer`` against the previous strategy on the frontier. Over
        ``threshold``, the ``probability`` that each strategy has the highest net benefit, the
        value of perfect information ``evpi``, and ``evppi`` for each ``parameter``.

    References
    ----------
    Strong, Oakley and Brennan (2014), Medical Decision Making 34, 311-326.

    Examples
    --------
    >>> runs = xr.Dataset(
    ...     {"c": (("strategy", "sample"), [[0, 0], [90, 110]]), "e": ("strategy", [0, 2])},
    ...     {"strategy": ["baseline", "new"]},
    ... )
    >>> epiuq.cost_effectiveness(runs, cost="c", effect="e", thresholds=[60])["icer"].values
    array([nan, 50.])
    """
    if not isinstance(runs, xr.Dataset) or "strategy" not in runs.dims:
        raise EpiuqError(f"cost_effectiveness takes the result of compare(); got {shorten(runs)}.")
    prices = read_thresholds(thresholds)
    asked = {"cost": cost, "effect": effect, "thresholds": prices}
    if has_locations(runs):
        places = [
            cost_effectiveness(
                runs.sel(location=each), cost=cost, effect=effect, thresholds=thresholds
            )
            for each in runs["location"].values
        ]
        return xr.concat(places, runs["location"].to_index(), join="outer")
    by_run = np.broadcast_arrays(_outcome(runs, cost), _outcome(runs, effect))
    _warn_of_noise(runs, by_run[0], by_run[1], prices)
    costs, effects = (each.mean(axis=-1) - each[0].mean(axis=-1) for each in by_run)
    mean_cost, mean_effect = costs.mean(axis=1), effects.mean(axis=1)
    efficient = frontier(mean_cost, mean_effect)
    icer = np.full(len(costs), np.nan)
    icer[efficient[1:]] = np.diff(mean_cost[efficient]) / np.diff(mean_effect[efficient])
    benefits = prices[:, None, None] * effects - costs
    is_best = benefits == benefits.max(axis=1, keepdims=True)
    parameters = {
        str(name): each.values.astype(float)
        for name, each in runs.coords.items()
        if each.dims == ("sample",) and name != "sample" and each.dtype.kind in "biuf"
        if np.isfinite(each).all() and np.ptp(each.values.astype(float)) > 0
    }
    evppi = np.zeros((len(prices), len(parameters)))
    for at, values in enumerate(parameters.values()):
        cost_given, effect_given = (conditional_means(values, x.T).T for x in (costs, effects))
        evppi[:, at] = _gain_from_knowing(prices[:, None, None] * effect_given - cost_given)
    evpi = _gain_from_knowing(benefits)
    variables = {
        "cost": ("strategy", mean_cost),
        "effect": ("strategy", mean_effect),
        "on_frontier": ("strategy", np.isin(np.arange(len(costs)), efficient)),
        "icer": ("strategy", icer),
        "probability": (
            ("threshold", "strategy"),
            (is_best / is_best.sum(axis=1, keepdims=True)).mean(axis=-1),
        ),
        "evpi": ("threshold", evpi),
        "evppi": (("threshold", "parameter"), np.minimum(evppi, evpi[:, None])),
    }
    coords = {
        "strategy": runs["strategy"].values,
        "threshold": prices,
        "parameter": np.array(list(parameters), str),
    }
    return xr.Dataset(variables, coords, results.derived(runs, "cost_effectiveness", asked))
