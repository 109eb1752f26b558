"""Shapley effects, which share out an output's variance even among dependent parameters."""

from __future__ import annotations

import itertools
import math
from typing import Unpack

import numpy as np
import xarray as xr
from scipy import stats

from epiuq.aliases import Priors, Times
from epiuq.errors import warn
from epiuq.inference.locations import over_locations
from epiuq.model.model import Model
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, Response, ResponseOptions
from epiuq.uq.sensitivity.conditioning import BATCHES, Conditioning
from epiuq.uq.sensitivity.sampled_runs import SampledRuns, SampleSizes

DEFAULT_DRAWS = 16_384
_SIZES = SampleSizes(default=DEFAULT_DRAWS, least=2 * BATCHES)
_DRAWS_FOR_A_PARAMETER = 50
_ALL_SUBSETS_UP_TO = 10  # parameters
_SUBSETS_DRAWN = 1500
_POOR_FIT = 0.1


def _weights(size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return subsets, and each one's weight in each effect, as (repeat, parameter, subset).

    With many parameters, each repeat is one random order and its reverse.
    """
    if size <= _ALL_SUBSETS_UP_TO:
        subsets = np.array(list(itertools.product([False, True], repeat=size)))
        joining = np.array([1 / (size * math.comb(size - 1, k)) for k in range(size)] + [0])
        members = subsets.sum(axis=1)
        return subsets, np.where(subsets.T, joining[members - 1], -joining[members])[None]
    generator = np.random.default_rng(seed)
    places = np.argsort(generator.random((max(8, _SUBSETS_DRAWN // (2 * size)), size)), axis=1)
    places = np.stack([places, size - 1 - places], axis=1)
    chains = places[:, :, None] < np.arange(size + 1)[:, None]
    subsets, index = np.unique(chains.reshape(-1, size), axis=0, return_inverse=True)
    index = index.reshape(chains.shape[:3])
    weights = np.zeros((len(places), size, len(subsets)))
    repeat, _, parameter = np.indices(places.shape)
    for step, sign in ((1, 0.5), (0, -0.5)):
        np.add.at(weights, (repeat, parameter, np.take_along_axis(index, places + step, 2)), sign)
    return subsets, weights


def _mean_and_variance(by_batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return by_batch.mean(axis=-1), by_batch.var(axis=-1, ddof=1) / BATCHES


def _estimates(conditioning: Conditioning, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each estimate with its variance, over (parameter, cell) or over cell."""
    subsets, weights = _weights(conditioning.size, seed)
    shares, overfitted = map(np.array, zip(*map(conditioning.explained, subsets)))
    alone, own = map(
        np.array, zip(*map(conditioning.explained, np.eye(conditioning.size, dtype=bool)))
    )
    first_order, first_variance = _mean_and_variance(alone)
    whole = np.maximum(shares[-1].mean(axis=-1, keepdims=True), 1e-9)
    parts = np.tensordot(weights.mean(axis=0), shares, 1)
    relative = parts.mean(axis=-1, keepdims=True) / whole
    effect, variance = _mean_and_variance(relative + (parts - relative * parts.sum(axis=0)) / whole)
    extra = np.abs(weights.mean(axis=0)) @ overfitted / 2
    if len(weights) > 1:
        extra += (weights @ shares.mean(axis=-1)).var(axis=0, ddof=1) / len(weights)
    explained, noise_variance = _mean_and_variance(shares[-1])
    # Where the parameters explain nothing for certain, there is nothing to divide among them.
    blank = np.where(explained > 2 * np.sqrt(noise_variance) + 1e-9, 0, np.nan)
    return {
        "effect": (effect + blank, variance + extra / whole.T**2 + blank),
        "first_order": (first_order.clip(0, 1), first_variance + own),
        "noise": ((1 - explained).clip(0, 1), noise_variance + overfitted[-1]),
    }


def _check(conditioning: Conditioning, response: Response, missed: np.ndarray) -> None:
    wanted = _DRAWS_FOR_A_PARAMETER * conditioning.size
    if conditioning.effective_count < wanted:
        warn(
            f"about {conditioning.effective_count:,.0f} independent samples are too few for "
            f"{conditioning.size} parameters, so the effects may be biased. Use at least "
            f"{wanted:,}."
        )
    elif not response.is_random and (is_poor := missed > _POOR_FIT).any():
        warn(
            f"the regressions miss up to {missed.max():.0%} of the variance of "
            f"{response.describe(is_poor)}, so its effects are rough. Use more samples, or a "
            "smoother output such as its logarithm."
        )


@over_locations
def shapley(
    model: Model,
    output: OutputChoice,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    priors: Priors | None = None,
    n: int | None = None,
    times: Times | None = None,
    method: str | None = None,
    seed: int | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.Dataset:
    """Shapley effects and first-order shares, for priors or for dependent samples.

    The parameter with the largest ``first_order`` is the one to measure next: that is the share
    of the output's variance that knowing its value would remove, on average.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws, which may be dependent. For times after a posterior's data, the output is that of its
        ``forecast``. None draws from the priors.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None means ``"fit"`` for a run whose times are all after the data.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    n : int, default None
        The number of draws. None means all of the samples, or 16,384 from the priors.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default None
        The solver, as for ``simulate``. None means that of a posterior's fit, or else the ODE.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        ``replicates`` for a stochastic method; ``at`` and ``time``, as for ``r0``; ``dispersion``,
        as for ``extinction``; ``versus``, a scenario whose output is subtracted, where ``""`` is
        none; and the options of ``simulate``.

    Returns
    -------
    Dataset
        ``effect``, which sums to 1, and ``first_order``, over ``parameter`` and the output's
        dimensions. For a random output, ``noise`` is the share of its variance that no parameter
        explains; where that is all of it, ``effect`` is NaN. Each has a ``_conf``, the half-width
        of its 95% interval.

    References
    ----------
    Owen (2014), SIAM/ASA Journal on Uncertainty Quantification 2, 245-251.
    Strong, Oakley and Brennan (2014), Medical Decision Making 34, 311-326.

    Examples
    --------
    >>> found = epiuq.shapley(epiuq.load("sir"), "R0", seed=1)
    >>> round(found["effect"].sum().item(), 6)
    1.0
    """
    runs = SampledRuns.of(
        model, output, samples, origin, priors, n, times, method, seed, options, _SIZES
    )
    response = runs.checked.response
    checked = runs.checked
    varied = runs.varied
    cells = ~checked.undefined
    shapes = {"effect": varied.shape, "first_order": varied.shape, "noise": ()}
    found = {name: np.zeros((2, *shape, len(cells))) for name, shape in shapes.items()}
    if cells.any():
        conditioning = Conditioning(runs.parameters[:, varied], runs.values[:, cells])
        for name, pair in _estimates(conditioning, response.seed).items():
            where = (*[np.flatnonzero(varied)[:, None]] * len(shapes[name]), np.flatnonzero(cells))
            found[name][0][where], found[name][1][where] = pair
        _check(conditioning, response, found["noise"][0])
    # With no chance in the output, what the regressions miss is a bias of unknown sign.
    missed = 0 if response.is_random else found.pop("noise")[0]
    variables = {}
    for name, (estimate, variance) in found.items():
        margin = np.hypot(stats.t.ppf(0.975, BATCHES - 1) * np.sqrt(variance), missed / 2)
        for label, each in ((name, estimate), (f"{name}_conf", margin)):
            variables[label] = response.variable(
                checked.blank(each), *["parameter"] * len(shapes[name])
            )
    return runs.dataset("shapley", variables)
