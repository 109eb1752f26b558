"""An adaptive sequential Monte Carlo sampler (Del Moral, Doucet and Jasra 2006).

A population is carried from the prior to the posterior through the densities

    prior(z) * likelihood(z)^b,    0 = b_0 < b_1 < ... = 1.

At each step the points are weighted by likelihood^(b_k - b_k-1), resampled, and moved by
Metropolis-Hastings. Each b is as large as leaves half of the effective points (Jasra and others
2011). It departs from them in two ways. The population is resampled in separate parts, which
become the chains, so that chains that agree have descended apart. And it only supplies starting
points, so its moves are few and its weights are not used for the evidence.
"""

from __future__ import annotations

import numpy as np

from epiuq.engine.running import workers
from epiuq.errors import EpiuqError, warn
from epiuq.inference.likelihood.resampling import Resampling
from epiuq.inference.samplers.density import LogDensity, Population
from epiuq.inference.samplers.proposals import Proposals
from epiuq.inference.samplers.settings import SETTINGS


def population_size(density: LogDensity, ess: int = 1000) -> int:
    """Return the number of walkers. Each chain has two equal halves."""
    if density.is_stochastic:
        least = SETTINGS.min_filtered_walkers
        least += SETTINGS.filtered_walkers_per_parameter * density.size
        wanted = min(max(ess // 2, least), SETTINGS.max_filtered_walkers)
    else:
        wanted = max(SETTINGS.min_walkers, SETTINGS.walkers_per_parameter * density.size)
    return wanted - wanted % (2 * SETTINGS.chains)


def from_priors(density: LogDensity, count: int, generator: np.random.Generator) -> Population:
    """Draw from the priors, and keep the draws under which the data are possible."""
    found = []
    failure = ""
    for _ in range(SETTINGS.max_prior_batches):
        batch = density(generator.standard_normal((count, density.size)))
        failure = failure or batch.failure
        found.append(batch[batch.log_likelihood > -np.inf])
        if sum(map(len, found)) >= count // 2:
            break
        if len(found[-1]) < count // SETTINGS.rare_possible:
            density.increase_precision()
    possible = Population.joined(found)
    if not len(possible):
        raise EpiuqError(f"under every draw from the priors, {density.why_impossible(batch.z)}")
    if failure:
        warn(f"some draws from the priors cannot be run, and are ruled out. The first: {failure}")
    return possible[np.arange(count) * min(count, len(possible)) // count]


def next_temperature_step(log_likelihood: np.ndarray, most: float) -> float:
    """Return the power of the likelihood whose weights w keep enough effective points, (Σw)² /
    Σw².
    """
    logs = log_likelihood[log_likelihood > -np.inf] - log_likelihood.max()
    step = most
    while True:
        weights = np.exp(step * logs)
        if weights.sum() ** 2 >= SETTINGS.kept_ess * len(logs) * (weights**2).sum():
            return step
        step *= 0.9


def _resampled(population: Population, step: float, generator: np.random.Generator) -> Population:
    logs = (step * population.log_likelihood).reshape(SETTINGS.chains, -1)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return population[Resampling(weights, generator.random(SETTINGS.chains)).ancestors]


def _moved(proposals: Proposals, population: Population, inverse_temperature: float) -> Population:
    """Take Metropolis-Hastings steps until the copies that resampling made have parted."""
    is_stochastic = proposals.density.is_stochastic
    wanted = SETTINGS.filtered_accepted_moves if is_stochastic else SETTINGS.accepted_moves
    proposals.learn(population.z[None])
    accepted = 0.0
    for _ in range(SETTINGS.filtered_max_moves if is_stochastic else SETTINGS.max_moves):
        transition = proposals.step(population, inverse_temperature)
        population = transition.population
        accepted += transition.accepted.mean()
        if accepted >= wanted:
            break
    return population


def smc_sample(density: LogDensity, count: int, generator: np.random.Generator) -> Population:
    """Return ``count`` points that are near the posterior, in order of their chains."""
    proposals = Proposals(density, generator)
    inverse_temperature = 0.0
    with workers.progress(100, "% of tempering") as advance:
        population = from_priors(density, count, generator)
        for number in range(1, SETTINGS.max_temperatures + 1):
            before = inverse_temperature
            step = 1 - before
            if number < SETTINGS.max_temperatures:
                step = next_temperature_step(population.log_likelihood, step)
            inverse_temperature = 1.0 if step == 1 - before else before + step
            population = density.adapt(_resampled(population, step, generator), inverse_temperature)
            if population.log_likelihood.max() == -np.inf:
                raise EpiuqError(f"under every draw, {density.why_impossible(population.z)}")
            population = _moved(proposals, population, inverse_temperature)
            # The steps grow about geometrically, so a root of the temperature moves evenly.
            advance(round(100 * inverse_temperature**0.25) - round(100 * before**0.25))
            if inverse_temperature == 1:
                break
    return population
