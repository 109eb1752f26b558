"""Metropolis-Hastings moves for a population of walkers, all evaluated as one batch.

Each half of the population takes its proposals from where the other half has been, so no walker's
proposal depends on itself. A walker's likelihood is never estimated again, which makes a noisy,
unbiased estimate as good as the truth (Andrieu and Roberts 2009).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiuq.inference.samplers.density import LogDensity, Population
from epiuq.inference.samplers.mixture import Mixture
from epiuq.inference.samplers.settings import SETTINGS


@dataclass(frozen=True)
class Transition:
    population: Population
    accepted: np.ndarray
    # The log of the posterior over the mixture's density, where a walker was and where the
    # mixture proposed, as (2, proposal).
    log_ratios: np.ndarray


class Proposals:
    """Draws from a fitted mixture, and differential evolution (ter Braak 2006) where that fails."""

    def __init__(self, density: LogDensity, generator: np.random.Generator) -> None:
        self.density = density
        self.generator = generator
        self.mixture_share = SETTINGS.first_mixture_share

    def learn(self, visited: np.ndarray) -> None:
        """Fit the proposals to the points visited, given as (step, walker, parameter)."""
        halves = np.split(visited, 2, axis=1)[::-1]
        self.clouds = [half.reshape(-1, visited.shape[2]) for half in halves]
        self.mixtures = [Mixture.fitted(cloud, self.generator) for cloud in self.clouds]
        self.bounds = np.abs(visited).max(axis=(0, 1)) + SETTINGS.reach

    def _differences(self, cloud: np.ndarray, count: int) -> np.ndarray:
        """Draw steps that are a multiple of the difference of two other walkers' points."""
        generator = self.generator
        usual = 2.38 / np.sqrt(2 * cloud.shape[1])
        scales = [1, usual, usual / 3, usual / 10]
        a, b = cloud[generator.integers(len(cloud), size=(2, count))]
        scale = generator.choice(scales, (count, 1), p=SETTINGS.scale_shares)
        return scale * (a - b) + 1e-9 * generator.standard_normal(a.shape)

    def step(self, population: Population, inverse_temperature: float) -> Transition:
        """Accept each proposal y for x with the probability min(1, p(y) q(x) / (p(x) q(y))).

        Here q is the mixture's density. A difference is symmetric, so its q cancels.
        """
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
        log_ratios = (
            np.array([each.log_posterior(inverse_temperature) for each in (population, proposed)])
            - densities
        )
        log_ratios[1, ~is_within] = -np.inf
        accepted = log_ratios[0] - generator.exponential(size=count) < log_ratios[1]
        self._share_out(population.z, z, accepted, is_fresh)
        after = Population.joined([population, proposed])[np.arange(count) + count * accepted]
        return Transition(after, accepted, log_ratios[:, is_fresh])

    def _share_out(
        self, before: np.ndarray, after: np.ndarray, accepted: np.ndarray, is_fresh: np.ndarray
    ) -> None:
        """Favour the kind of move that has been carrying walkers further."""
        jumps = accepted * ((after - before) ** 2 / (before.var(axis=0) + 1e-30)).sum(axis=1)
        fresh, local = (
            jumps[own].sum() / max(1, own.sum()) + 1e-12 for own in (is_fresh, ~is_fresh)
        )
        wanted = np.clip(fresh / (fresh + local), *SETTINGS.mixture_share_limits)
        self.mixture_share += SETTINGS.share_learning_rate * (wanted - self.mixture_share)
