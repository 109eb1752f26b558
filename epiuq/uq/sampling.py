"""Draws from the priors."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Priors
from epiuq.engine.streams import (
    Purpose,
    open_streams,
    read_seed,
    subseed,
    uniforms,
)
from epiuq.errors import whole_number
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.model.priors.joint import JointPrior
from epiuq.results import recorded_priors
from epiuq.simulation.draws import Draws, priors_of


def draws_at(model: Model, priors: JointPrior, levels: np.ndarray) -> Draws:
    """Return the draws at points of the unit cube, given as (point, parameter)."""
    return Draws.of(model, priors.from_uniform(levels))


def random_levels(seed: int, count: int, dimensions: int) -> np.ndarray:
    """Return independent points of the unit cube. Point k is the same however many are asked
    for.
    """
    require_memory(40 * count * dimensions, "Ask for fewer samples.")
    streams = open_streams(
        subseed(seed, Purpose.PRIOR_DRAWS), np.arange(count), np.zeros(count, int)
    )
    return uniforms(streams, np.arange(dimensions))


def sample(
    model: Model, n: int, *, priors: Priors | None = None, seed: int | None = None
) -> xr.Dataset:
    """Independent draws from the priors, for use as ``samples``.

    Parameters
    ----------
    model : Model
        The model.
    n : int
        How many.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.

    Returns
    -------
    Dataset
        Each uncertain parameter over ``sample``.

    Examples
    --------
    >>> dict(epiuq.sample(epiuq.load("sir"), 100, seed=1).sizes)
    {'sample': 100}
    """
    found = priors_of(model, priors)
    seed = read_seed(seed)
    draws = draws_at(model, found, random_levels(seed, whole_number("n", n), len(found)))
    attrs = results.attributes(model, "sample", {"n": n}, seed) | recorded_priors(found)
    return xr.Dataset(
        {label: ("sample", values) for label, values in draws.columns.items()},
        {"sample": draws.ids},
        attrs,
    )
