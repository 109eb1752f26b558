"""Metropolis-Hastings moves for a population of walkers, all evaluated as one batch.

Each half of the population takes its proposals from where the other half has been, so no walker's
proposal depends on itself. A walker's likelihood is never estimated again, which makes a noisy,
unbiased estimate as good as the truth (Andrieu and Roberts 2009).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiuq.inference.posterior import Population, Posterior
from epiuq.inference.samplers.mixture import Mixture

_REACH = 4.0  # scores beyond all that have been visited; further out, runs only waste time


@dataclass(frozen=True)
class Transition:
    population: Population
    accepted: np.ndarray
    # The log of the posterior over the mixture's density, where a walker was and where the
    # mixture proposed, as (2, proposal).
    ratios: np.ndarray


class Proposals:
    """Draws from a fitted mixture, and differential evolution (ter Braak 2006) where that fails."""

    def __init__(self, density: Posterior, generator: np.random.Generator) -> None:
        self.density = density
        self.generator = generator
        self.mixture_share = 0.6

    def learn(self, visited: np.ndarray) -> None:
        """From scores as (step, walker, parameter)."""
        halves = np.split(visited, 2, axis=1)[::-1]
        self.clouds = [half.reshape(-1, visited.shape[2]) for half in halves]
        self.mixtures = [Mixture.fitted(cloud, self.generator) for cloud in self.clouds]
        self.bounds = np.abs(visited).max(axis=(0, 1)) + _REACH

    def _differences(self, cloud: np.ndarray, count: int) -> np.ndarray:
        """At mixed scales, for ridges and for separate modes."""
        generator = self.generator
        usual = 2.38 / np.sqrt(2 * cloud.shape[1])
        scales = [1, usual, usual / 3, usual / 10]
        a, b = cloud[generator.integers(len(cloud), size=(2, count))]
        scale = generator.choice(scales, (count, 1), p=[0.1, 0.5, 0.25, 0.15])
        return scale * (a - b) + 1e-9 * generator.standard_normal(a.shape)

    def step(self, population: Population, inverse_temperature: float) -> Transition:
        generator = self.generator
        count = len(population)
        is_fresh = generator.random(count) < self.mixture_share
        z = population.z.copy()
        densities = np.zeros((2, count))
        for half, cloud, mixture in zip(np.split(np.arange(count), 2), self.clouds, self.mixtures):
            fresh = half[is_fresh[half]]
            local = half[~is_fresh[half]]
            z[local] += self._differences(cloud, len(local))
            z[fresh] = mixture.draw(len(fresh), generator)
            densities[:, fresh] = [mixture.log_density(x[fresh]) for x in (population.z, z)]
        is_within = (np.abs(z) <= self.bounds).all(axis=1)
        proposed = self.density(np.where(is_within[:, None], z, population.z))
        ratios = (
            np.array([each.log_posterior(inverse_temperature) for each in (population, proposed)])
            - densities
        )
        ratios[1, ~is_within] = -np.inf
        accepted = ratios[0] - generator.exponential(size=count) < ratios[1]
        self._share_out(population.z, z, accepted, is_fresh)
        after = Population.joined([population, proposed])[np.arange(count) + count * accepted]
        return Transition(after, accepted, ratios[:, is_fresh])

    def _share_out(
        self, before: np.ndarray, after: np.ndarray, accepted: np.ndarray, is_fresh: np.ndarray
    ) -> None:
        """Favour the kind of move that has been carrying walkers further."""
        jumps = accepted * ((after - before) ** 2 / (before.var(axis=0) + 1e-30)).sum(axis=1)
        fresh, local = (
            jumps[own].sum() / max(1, own.sum()) + 1e-12 for own in (is_fresh, ~is_fresh)
        )
        wanted = np.clip(fresh / (fresh + local), 0.15, 0.9)
        self.mixture_share += 0.3 * (wanted - self.mixture_share)
