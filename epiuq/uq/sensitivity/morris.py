"""Morris's elementary effects, on SALib's design: a cheap screen of many parameters."""

from __future__ import annotations

import json
import math
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import PriorEntry, Priors, Times
from epiuq.engine.streams import Purpose, subseed
from epiuq.errors import EpiuqError, between, warn, whole_number
from epiuq.inference.locations import over_locations
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.model.priors.prior import Prior
from epiuq.results import recorded_priors
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, ResponseOptions
from epiuq.uq.sensitivity.after_fit import response_under
from epiuq.uq.sensitivity.inputs import Inputs
from epiuq.uq.sensitivity.output_checks import OutputCheck

DEFAULT_REPLICATES = 32
TRIMMED_TAIL = 0.01
_LONG_TAIL = 0.15  # of the width that holds the rest


def _has_long_tail(prior: Prior) -> bool:
    """The grid includes the ends of each prior, which mislead if they are far from its mass."""
    low, high = prior.distribution.quantile(np.array([TRIMMED_TAIL, 1 - TRIMMED_TAIL]))
    return max(low - prior.support[0], prior.support[1] - high) > _LONG_TAIL * (high - low)


def _trajectories(joined: list[str], n: int, grid: int, seed: int) -> np.ndarray:
    """Return SALib's design, in which the parameters of one input all move in the same step."""
    from SALib.sample import morris as design

    size = len(joined)
    problem = {"num_vars": size, "names": list(map(str, range(size))), "bounds": [[0, 1]] * size}
    if 1 < len(set(joined)) < size:
        problem["groups"] = joined
    levels = design.sample(problem, n, num_levels=grid, seed=seed)
    if len(set(joined)) == 1:  # SALib would ignore it. A trajectory's two ends differ in them all.
        levels = levels.reshape(n, -1, size)[:, [0, -1]].reshape(-1, size)
    return levels


@over_locations
def morris(
    model: Model,
    output: OutputChoice,
    *,
    n: int = 128,
    priors: Priors | None = None,
    times: Times | None = None,
    method: str = "ode",
    seed: int | None = None,
    grid: int = 4,
    level: float = 0.95,
    samples: Samples | None = None,
    origin: str | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.Dataset:
    """Morris's elementary effects: a cheap screen of many parameters.

    An effect is the change in the output across a parameter's whole prior. ``influential`` then
    gives the priors that are worth a Sobol study.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    n : int, default 128
        The number of trajectories.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default "ode"
        The solver, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.
    grid : int, default 4
        The number of levels of each parameter; it must be even.
    level : float, default 0.95
        The coverage of the intervals.
    samples : Dataset, default None
        A best fit, about which the ``priors`` vary. For a posterior, use ``sobol`` or ``shapley``.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None means ``"fit"`` for a run whose times are all after the data.
    **options
        ``replicates`` for a stochastic method; ``at`` and ``time``, as for ``r0``; ``dispersion``,
        as for ``extinction``; ``versus``, a scenario whose output is subtracted, where ``""`` is
        none; and the options of ``simulate``.

    Returns
    -------
    Dataset
        ``mu``, ``mu_star`` with its half-width ``mu_star_conf``, and ``sigma``, over ``parameter``
        and the output's dimensions.

    References
    ----------
    Morris (1991), Technometrics 33, 161-174.
    Campolongo, Cariboni and Saltelli (2007), Environmental Modelling and Software 22, 1509-1518.

    Examples
    --------
    >>> effects = epiuq.morris(epiuq.load("sir"), "R0", seed=1)
    >>> effects["mu_star"].idxmax("parameter").item()
    'beta'
    """
    from scipy.stats import t as student

    response, fitted = response_under(
        model, output, samples, origin, times, method, seed, options, DEFAULT_REPLICATES
    )
    inputs = Inputs.of(response, fitted, samples, priors)
    found = inputs.one_by_one("morris")
    n = whole_number("n", n, 2)
    joined = inputs.joined
    names = list(dict.fromkeys(joined))
    count = len(names)
    if whole_number("grid", grid, 2) % 2:
        raise EpiuqError(f"grid needs an even number of levels; got {grid}.")
    require_memory(
        8
        * n
        * (count + 1)
        * (3 * len(found) + 2 * response.replicates * math.prod(response.sizes.values())),
        "Use a smaller n, or fewer times.",
    )
    levels = _trajectories(joined, n, grid, subseed(response.seed, Purpose.PRIOR_DRAWS))
    is_trimmed = [not found.is_independent(k) or _has_long_tail(found[k]) for k in found]
    tails = TRIMMED_TAIL * np.array(is_trimmed)
    draws = inputs.draws_at(tails + levels * (1 - 2 * tails))
    checked = OutputCheck(response)
    response.check(draws)
    values = checked(draws, np.arange(len(draws)) // (count + 1)).reshape(
        n, count + 1, response.replicates, -1
    )
    moves = np.diff(levels[:, list(map(joined.index, names))].reshape(n, count + 1, count), axis=1)
    each = np.arange(n)[:, None]
    step = np.abs(moves).argmax(axis=1)
    by_replicate = np.diff(values, axis=1)[each, step] / moves.sum(axis=1)[..., None, None]
    effects = by_replicate.mean(axis=2)
    quantile = student.ppf((1 + between("level", level, 0, 1)) / 2, n - 1)
    measures = {
        "mu": effects.mean(axis=0),
        "mu_star": np.abs(effects).mean(axis=0),
        "mu_star_conf": quantile * np.abs(effects).std(axis=0, ddof=1) / math.sqrt(n),
        "sigma": effects.std(axis=0, ddof=1),
    }
    for name in ("mu", "sigma"):  # parameters that move together have no direction
        measures[name][[each not in found for each in names]] = np.nan
    attrs = checked.report()
    largest = checked.blank(measures["mu_star"].max(axis=0))
    if (vague := measures["mu_star_conf"].max(axis=0) > 0.5 * largest).any():
        warn(
            f"the Morris effects on {response.describe(vague)} have not converged at n = {n}. "
            "Raise n."
        )
    if response.is_random:
        noise = by_replicate.std(axis=2).mean(axis=0).max(axis=0) / math.sqrt(
            max(response.replicates - 1, 1)
        )
        if (noisy := (noise > 0.2 * largest) | (response.replicates == 1)).any():
            warn(
                f"chance inflates mu_star for {response.describe(noisy)}. Raise replicates, or "
                "use sobol()."
            )
    variables = {
        name: response.variable(checked.blank(values), "parameter")
        for name, values in measures.items()
    }
    dataset = response.dataset("morris", variables, {"parameter": names}, {"n": n, "grid": grid})
    if len(names) < len(found):
        first_of = {key: model.inner.values.targets(key)[0].value for key in found.entries()}
        attrs["inputs"] = json.dumps({key: found.input_of[each] for key, each in first_of.items()})
    return dataset.assign_attrs(attrs | recorded_priors(found), level=level)


def influential(screening: xr.Dataset, share: float = 0.05) -> dict[str, PriorEntry]:
    """The priors of the parameters that a Morris screening cannot rule out.

    Parameters
    ----------
    screening : Dataset
        The result of ``morris``.
    share : float, default 0.05
        Keep a parameter if its ``mu_star`` may reach this share of the largest, anywhere.

    Returns
    -------
    dict
        Priors for ``sobol``, the most influential first.

    Examples
    --------
    >>> list(epiuq.influential(epiuq.morris(epiuq.load("sir"), "R0", seed=1)))
    ['beta', 'gamma']
    """
    if not isinstance(screening, xr.Dataset) or "mu_star" not in screening:
        raise EpiuqError("influential takes the result of morris().")
    reach = (screening["mu_star"] + screening["mu_star_conf"]) / screening["mu_star"].max(
        "parameter"
    )
    highest = (
        reach.fillna(0)
        .transpose("parameter", ...)
        .values.reshape(screening.sizes["parameter"], -1)
        .max(axis=1)
    )
    priors = json.loads(screening.attrs["priors"])
    labels = screening["parameter"].values.tolist()
    inputs = json.loads(screening.attrs.get("inputs", "{}"))
    return {
        key: entry
        for at in np.argsort(-highest)
        if highest[at] >= between("share", share, 0, 1)
        for key, entry in priors.items()
        if inputs.get(key, key) == labels[at]
    }
