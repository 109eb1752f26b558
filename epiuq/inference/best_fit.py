"""The values of the parameters under which the data are most likely."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr
from scipy.special import ndtri

from epiuq.aliases import Attributes, Priors
from epiuq.engine.running import workers
from epiuq.engine.streams import read_seed
from epiuq.errors import listing, warn
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.particle_filter import standard_errors
from epiuq.inference.likelihood.resampling import Resampling
from epiuq.inference.locations import has_locations, on_each_locations_data
from epiuq.inference.posterior import (
    OdePosterior,
    Posterior,
    PseudoMarginalPosterior,
    posterior_for,
    with_gradients_if_apt,
)
from epiuq.inference.samplers.climbing import climbed
from epiuq.inference.samplers.density import NoGradient
from epiuq.inference.samplers.mixture import Mixture
from epiuq.inference.samplers.modes import starting_points
from epiuq.inference.samplers.normal import Normal
from epiuq.inference.samplers.smc import next_temperature_step, population_size, smc_sample
from epiuq.model.model import Model
from epiuq.solvers.options import RunOptions, recorded

_SEARCH_LIMIT = 8.0
_POPULATION_SIZE = 256
_N_CANDIDATES = 64
_MAX_RACING_PARTICLES = 100_000
_PRIOR_WEIGHTS = (1e-2, 1e-5)  # and in each round, the least gain that is worth a step
_WALL = 1e3  # the curvature beyond the search's limit
_ROUNDS = 25
_KEPT_SUMMITS = 8
_NOT_CONVERGED = "the search for the best fit has not converged. Fit fewer parameters."


def _by_evolution(
    density: Posterior, generator: np.random.Generator
) -> tuple[np.ndarray, Attributes]:
    from scipy.optimize import differential_evolution

    size = density.size
    near = smc_sample(density, population_size(density), generator).z
    found = differential_evolution(
        lambda z: -density(np.atleast_2d(z.T)).log_likelihood,
        [(-_SEARCH_LIMIT, _SEARCH_LIMIT)] * size,
        init=generator.permutation(near)[: max(64, 8 * size)],
        rng=generator,
        tol=0,
        atol=1e-8,
        maxiter=2000,
        recombination=0.9,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    if np.ptp(found.population_energies) > 1e-3:
        warn(_NOT_CONVERGED)
    return found.x, {"log_likelihood": -found.fun}


def _by_gradients(
    density: OdePosterior, generator: np.random.Generator
) -> tuple[np.ndarray, Attributes]:
    """Climb the likelihood, with a trace of the prior to hold what the data leave free."""
    smooth = density.smooth()

    def objective(weight: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = smooth(z)
        beyond = z - z.clip(-_SEARCH_LIMIT, _SEARCH_LIMIT)
        pull = (1 - weight) * z - _WALL * beyond
        values = values + ((1 - weight) * z**2 - _WALL * beyond**2).sum(axis=1) / 2
        return values, gradients + pull

    with workers.progress(1 + len(_PRIOR_WEIGHTS), "rounds") as advance:
        z = starting_points(density, smooth, generator)
        for weight in _PRIOR_WEIGHTS:
            advance(1)
            smooth.settle_at(z[:1], tolerance=max(weight / 10, 1e-7))
            weighted = partial(objective, weight)
            laplace = partial(Normal.at, weighted, smooth.scores, max(weight, 1e-4))
            found = climbed(weighted, laplace, z, _ROUNDS, weight)
            z = found.points[:_KEPT_SUMMITS]
    best = density(z.clip(-_SEARCH_LIMIT, _SEARCH_LIMIT))
    if best.log_likelihood.max() == -np.inf:
        raise NoGradient("the gradient leads to values that the model cannot run")
    at = best.log_likelihood.argmax()
    if not found.is_done[at]:
        warn(_NOT_CONVERGED)
    return best.z[at], {"log_likelihood": best.log_likelihood[at]}


def _by_iterated_filters(
    density: PseudoMarginalPosterior, generator: np.random.Generator
) -> tuple[np.ndarray, Attributes]:
    """Weigh a cloud by the likelihood again and again, as iterated filtering does, then race.

    Each weight is a fresh, unbiased estimate, so luck is never kept. The cloud is widened at first,
    which lets it travel away from where the priors held it.
    """
    size = density.size
    count = max(_POPULATION_SIZE, population_size(density, 0))
    cloud = smc_sample(density, count, generator).z
    rounds = 16 + 2 * size
    with workers.progress(rounds, "rounds") as advance:
        for number in range(rounds):
            mixture = Mixture.fitted(cloud, generator, tail=30)
            if number < rounds // 2:
                mixture = replace(mixture, roots=1.15 * mixture.roots)
            z = mixture.draw(count, generator).clip(-_SEARCH_LIMIT, _SEARCH_LIMIT)
            log_likelihood = density(z).log_likelihood
            if log_likelihood.max() > -np.inf:
                weights = np.exp(
                    next_temperature_step(log_likelihood, 1.0)
                    * (log_likelihood - log_likelihood.max())
                )
                cloud = z[Resampling(weights[None], generator.random(1)).ancestors]
            advance(1)
    others = generator.permutation(cloud)[: _N_CANDIDATES - len(mixture.centres)]
    candidates = np.vstack([mixture.centres, others])
    particles = density.particles
    while len(candidates) > 1:
        particles = min(4 * particles, max(density.particles, _MAX_RACING_PARTICLES))
        order = np.argsort(-density.filtered(candidates, particles).totals)
        candidates = candidates[order[: len(candidates) // 4]]
    # The winner was partly lucky, so its likelihood is estimated afresh.
    final = density.filtered(candidates, particles, with_variance=True)
    if final.why_impossible[0]:
        warn(f"at the best fit, {final.why_impossible[0]}")
    error = standard_errors(final).item()
    return candidates[0], {"log_likelihood": final.totals.item(), "log_likelihood_error": error}


def best_fit(
    model: Model,
    data: xr.Dataset,
    *,
    priors: Priors | None = None,
    seed: int | None = None,
    method: str = "ode",
    particles: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The values with the highest likelihood.

    The priors only choose the parameters and bound them. With ``normal`` observations of a fixed sd
    this is least squares. With more than 20 parameters, the search follows gradients if it can.

    Parameters
    ----------
    model : Model
        The model.
    data : Dataset or DataFrame
        Case data over ``time``, as ``read_cases`` gives them. Each ``location`` is taken apart.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.
    method : str, default "ode"
        The solver, as for ``simulate``. The model is fitted as this method runs it.
    particles : int, default None
        The size of each particle filter, for a stochastic method or a model with noise. None
        chooses it.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        Each parameter, for use as ``samples``. The attribute ``log_likelihood`` has the maximum.
        After a stochastic fit it comes from a fresh filter, with ``log_likelihood_error``.

    References
    ----------
    Ionides and others (2015), PNAS 112, 719-724.
    Storn and Price (1997), Journal of Global Optimization 11, 341-359.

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
    >>> round(epiuq.best_fit(model, data, seed=1)["rate"].item(), 2)
    10.0
    """
    asked = {"method": method, "particles": particles}
    if has_locations(data):
        arguments = {"priors": priors, "seed": seed, **asked, **options}
        return on_each_locations_data(best_fit, model, data, **arguments)
    fit = Fit.of(model, data, method, options, read_seed(seed))
    precise = options if fit.is_random else {"rtol": 1e-9, **options}
    density = posterior_for(fit, priors, particles, precise)
    generator = np.random.default_rng(fit.seed)
    if isinstance(density, PseudoMarginalPosterior):
        z, attrs = _by_iterated_filters(density, generator)
    else:
        z, attrs = with_gradients_if_apt(
            density,
            None,
            partial(_by_gradients, density, np.random.default_rng(fit.seed)),
            partial(_by_evolution, density, generator),
        )
    values = {label: column[0] for label, column in density.draws(z[None]).columns.items()}
    joint = density.priors
    if parents := list(dict.fromkeys(each for prior in joint.values() for each in prior.parents)):
        warn(
            f"the likelihood takes no account of a hierarchy, so nothing is pooled, and the best "
            f"fit of {listing(parents)} may be arbitrary. Use calibrate()."
        )
    for label, prior in joint.items():
        if not joint.has_own_distribution(label) or label in parents:
            continue
        if abs(ndtri(prior.distribution.level(values[label]))) > 4:
            warn(
                f"the best fit of {label}, {values[label]:.6g}, is at the edge of {prior}. Widen "
                "it, or doubt the model."
            )
    return density.result("best_fit", asked | recorded(options), values, {}).assign_attrs(attrs)
