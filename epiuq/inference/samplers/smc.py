"""Carry a population of draws from the prior to the posterior."""

from __future__ import annotations

import numpy as np

from epiuq.engine.running import workers
from epiuq.errors import EpiuqError, warn
from epiuq.inference.likelihood.resampling import Resampling
from epiuq.inference.posterior import Population, Posterior
from epiuq.inference.samplers.proposals import Proposals

N_CHAINS = 4
_MAX_TEMPERATURES = 200
_MAX_TRIES = 6  # batches from the priors, in search of draws that are possible


def population_size(density: Posterior, ess: int = 1000) -> int:
    """Proposals learn the posterior's shape from the walkers, so more parameters need more."""
    size = len(density.priors)
    wanted = max(1024, 32 * size) if density.is_exact else np.clip(ess // 2, 96 + 16 * size, 2048)
    return int(wanted) // (2 * N_CHAINS) * (2 * N_CHAINS)


def from_priors(density: Posterior, count: int, generator: np.random.Generator) -> Population:
    """Draws from the priors under which the data are possible."""
    found = []
    failure = ""
    for _ in range(_MAX_TRIES):
        population = density(generator.standard_normal((count, len(density.priors))))
        failure = failure or population.failure
        found.append(population[population.log_likelihood > -np.inf])
        if sum(map(len, found)) >= count // 2:
            break
        if len(found[-1]) < count // 50:
            density.increase_particles()
    possible = Population.joined(found)
    if not len(possible):
        raise EpiuqError(
            f"under every draw from the priors, {density.why_impossible(population.z)}"
        )
    if failure:
        warn(f"some draws from the priors cannot be run, and are ruled out. The first: {failure}")
    return possible[np.arange(count) * min(count, len(possible)) // count]


def next_temperature_step(log_likelihood: np.ndarray, most: float) -> float:
    """The power of the likelihood at which the weights keep half of the effective points."""
    log_likelihood = log_likelihood[log_likelihood > -np.inf] - log_likelihood.max()
    rise = most
    while (weights := np.exp(rise * log_likelihood)).sum() ** 2 < 0.5 * len(log_likelihood) * (
        weights**2
    ).sum():
        rise *= 0.9
    return rise


def smc_sample(density: Posterior, count: int, generator: np.random.Generator) -> Population:
    """Carry draws from the prior to near the posterior, by raising the likelihood's power."""
    proposals = Proposals(density, generator)
    # A filter is dear, so its walkers make do with fewer moves at each heat.
    enough, most_steps = (2.5, 16) if density.is_exact else (0.8, 5)
    inverse_temperature = 0.0
    with workers.progress(100, "% of tempering") as advance:
        population = from_priors(density, count, generator)
        for number in range(_MAX_TEMPERATURES):
            rise = (
                1 - inverse_temperature
                if number == _MAX_TEMPERATURES - 1
                else next_temperature_step(population.log_likelihood, 1 - inverse_temperature)
            )
            log_likelihood = (rise * population.log_likelihood).reshape(N_CHAINS, -1)
            weights = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
            population = population[Resampling(weights, generator.random(N_CHAINS)).ancestors]
            before = inverse_temperature
            inverse_temperature = (
                1.0 if rise == 1 - inverse_temperature else inverse_temperature + rise
            )
            population = density.tuned(population, inverse_temperature)
            if population.log_likelihood.max() == -np.inf:
                raise EpiuqError(f"under every draw, {density.why_impossible(population.z)}")
            proposals.learn(population.z[None])
            accepted = 0.0
            for _ in range(most_steps):
                transition = proposals.step(population, inverse_temperature)
                population = transition.population
                accepted += transition.accepted.mean()
                if accepted >= enough:
                    break
            advance(round(100 * inverse_temperature**0.25) - round(100 * before**0.25))
            if inverse_temperature == 1:
                break
    return population
