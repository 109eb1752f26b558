"""The moves of Hamiltonian Monte Carlo (Neal 2011), for walkers that keep in step.

Each mode has a region, where its normal approximation is the highest, and a walker takes that
normal as its metric. A trajectory that ends in another region is rejected, since the way back would
have another metric. Walkers change regions by jumps: the linear map from one normal to another is
proposed, and accepted by Metropolis-Hastings with its Jacobian. So each mode gets its true weight.

A trajectory that diverges is tried again with shorter steps, as in delayed rejection (Modi, Barnett
and Carpenter 2024). It is then accepted only if the way back would have diverged just as often. So
a narrow place is explored with short steps, and the rest need not pay for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epiuq.engine.running import workers
from epiuq.inference.samplers.density import Population, SmoothDensity
from epiuq.inference.samplers.normal import Normal
from epiuq.inference.samplers.settings import HMC

_FAR = 1e6  # in u: only a trajectory that has diverged gets there


class Walkers(NamedTuple):
    u: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    z: np.ndarray
    log_likelihood: np.ndarray

    @classmethod
    def at(
        cls, smooth: SmoothDensity, u: np.ndarray, gradient: np.ndarray | None = None
    ) -> Walkers:
        log_density, population = smooth.exact(u)
        gradient = smooth(u, with_value=False)[1] if gradient is None else gradient
        return cls(u, log_density, gradient, population.z, population.log_likelihood)

    def taken(self, which: np.ndarray) -> Walkers:
        return Walkers(*(each[which] for each in self))

    def replaced(self, which: np.ndarray, others: Walkers) -> Walkers:
        """``others`` take the places of those picked."""
        changed = Walkers(*(each.copy() for each in self))
        for old, new in zip(changed, others):
            old[which] = new
        return changed

    @property
    def population(self) -> Population:
        return Population(self.z, self.log_likelihood, np.empty((len(self.z), 0)))


class Transition(NamedTuple):
    walkers: Walkers
    chances: np.ndarray  # at the first try, or NaN where only a limit of the model was in the way
    smooth_chances: np.ndarray  # what those would be, if the density were normal along the way
    accepted: np.ndarray
    diverged: np.ndarray  # even with the shortest steps
    crossed: np.ndarray  # whether it would have been accepted, but for ending in another region


class _Path(NamedTuple):
    ends: Walkers
    momentum: np.ndarray
    chances: np.ndarray
    diverged: np.ndarray


@dataclass(frozen=True)
class Mover:
    smooth: SmoothDensity
    modes: Sequence[Normal]
    generator: np.random.Generator

    def regions(self, u: np.ndarray) -> np.ndarray:
        if len(self.modes) == 1:
            return np.zeros(len(u), int)
        return np.argmax([mode.log_density(u) for mode in self.modes], axis=0)

    def _scaled(self, vectors: np.ndarray, regions: np.ndarray) -> np.ndarray:
        scaled = np.empty(vectors.shape)
        for region, mode in enumerate(self.modes):
            scaled[regions == region] = vectors[regions == region] @ mode.root
        return scaled

    def _path(
        self, walkers: Walkers, first: np.ndarray, steps: np.ndarray, leapfrogs: int, tries: int
    ) -> _Path:
        """Follow the leapfrog method from this momentum, after so many tries have diverged."""
        regions = self.regions(walkers.u)
        steps = steps / HMC.shortening**tries
        u, gradient, momentum = walkers.u, walkers.gradient, first
        with np.errstate(all="ignore"):
            for leapfrog in range(leapfrogs * HMC.shortening**tries):
                workers.stop_if_cancelled()
                kick = steps if leapfrog else steps / 2
                momentum = momentum + kick * self._scaled(gradient, regions)
                u = u + steps * self._scaled(momentum, regions)
                gradient = self.smooth(u, with_value=False)[1]
            momentum = momentum + steps / 2 * self._scaled(gradient, regions)
            heating = ((momentum**2).sum(axis=1) - (first**2).sum(axis=1)) / 2
            ends = Walkers.at(self.smooth, np.where(np.abs(u) < _FAR, u, _FAR), gradient)
            is_possible = (ends.log_density > -np.inf) & (ends.u == u).all(axis=1)
            errors = heating + np.where(is_possible, walkers.log_density - ends.log_density, 0)
            diverged = ~(np.abs(errors) < HMC.divergence)
            chances = np.where(is_possible, np.exp(-errors.clip(0)), np.nan)
        return _Path(ends, momentum, np.where(diverged, 0, chances), diverged)

    def _chances_if_normal(self, starts: Walkers, ends: Walkers, steps: np.ndarray) -> np.ndarray:
        """Under a normal density, the error in the energy is step² / 8 times the gain in the
        squared gradient (Leimkuhler and Reich 2004).
        """
        regions = self.regions(starts.u)
        with np.errstate(all="ignore"):
            first, last = (self._scaled(each.gradient, regions) ** 2 for each in (starts, ends))
            return np.nan_to_num(np.exp(-(steps**2 / 8 * (last - first)).sum(axis=1).clip(0)))

    def trajectory(self, walkers: Walkers, step: float, leapfrogs: int, tries: int) -> Transition:
        """Each walker's step is a little different, so that none can resonate."""
        count = len(walkers.u)
        steps = step * self.generator.uniform(0.7, 1.2, (count, 1))
        momentum = self.generator.standard_normal(walkers.u.shape)
        levels = self.generator.random(count)
        ends, _, chances, diverged = self._path(walkers, momentum, steps, leapfrogs, 0)
        passes = levels < chances
        smooth_chances = np.where(diverged, 0, self._chances_if_normal(walkers, ends, steps))
        for tried in range(1, tries):
            if not (at := np.flatnonzero(diverged)).size:
                break
            path = self._path(walkers.taken(at), momentum[at], steps[at], leapfrogs, tried)
            ends = ends.replaced(at, path.ends)
            diverged[at] = path.diverged
            is_open = levels[at] < path.chances
            for earlier in range(tried):
                if is_open.any():
                    back = path.ends.taken(is_open), -path.momentum[is_open], steps[at[is_open]]
                    is_open[is_open] = self._path(*back, leapfrogs, earlier).diverged
            passes[at] = is_open
        accepted = passes & (self.regions(ends.u) == self.regions(walkers.u))
        moved = walkers.replaced(accepted, ends.taken(accepted))
        return Transition(moved, chances, smooth_chances, accepted, diverged, passes & ~accepted)

    def jump(self, walkers: Walkers) -> Walkers:
        if len(self.modes) == 1:
            return walkers
        sources = self.regions(walkers.u)
        targets = self.generator.integers(len(self.modes), size=len(sources))
        each = np.arange(len(sources))
        whitened = np.array([mode.whitened(walkers.u) for mode in self.modes])[sources, each]
        u = np.array([mode.placed(whitened) for mode in self.modes])[targets, each]
        ends = Walkers.at(self.smooth, u)
        volumes = np.array([mode.log_volume for mode in self.modes])
        gains = ends.log_density - walkers.log_density + volumes[targets] - volumes[sources]
        passes = -self.generator.exponential(size=len(sources)) < gains
        accepted = passes & (self.regions(u) == targets)
        return walkers.replaced(accepted, ends.taken(accepted))
