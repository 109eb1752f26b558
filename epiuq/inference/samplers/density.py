"""What a sampler may ask of a posterior, and what it gives back. Neither knows the other's kind.

A density is a function of z, the normal scores of the priors. In those every prior is a standard
normal with no edges, so the log posterior is the log-likelihood less |z|^2 / 2.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from epiuq.inference.samplers.diagnostics import Convergence


class NoGradient(Exception):
    """Gradients cannot serve for this fit. The message says why, to follow "since"."""


@dataclass(frozen=True)
class Population:
    """Points at which a density has been evaluated."""

    z: np.ndarray  # (point, parameter)
    log_likelihood: np.ndarray
    filter_state: np.ndarray  # (point, number): what a filter left, which stays with its point
    failure: str = ""  # why the first run that failed did so, if they were just evaluated

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __getitem__(self, which: np.ndarray | slice) -> Population:
        return Population(self.z[which], self.log_likelihood[which], self.filter_state[which])

    @classmethod
    def joined(cls, parts: Sequence[Population]) -> Population:
        return cls(
            np.concatenate([each.z for each in parts]),
            np.concatenate([each.log_likelihood for each in parts]),
            np.concatenate([each.filter_state for each in parts]),
        )

    def log_posterior(self, inverse_temperature: float = 1.0) -> np.ndarray:
        """Return the log of the prior times the likelihood to this power, with every constant."""
        squares = np.einsum("ij,ij->i", self.z, self.z)
        log_prior = -(squares + self.z.shape[1] * math.log(2 * math.pi)) / 2
        return inverse_temperature * self.log_likelihood + log_prior


def by_walker(snapshots: Sequence[Population]) -> Population:
    """Join snapshots into chains, in which each walker's draws follow its nearest kin's."""
    by_step = Population.joined(snapshots)
    return by_step[np.arange(len(by_step)).reshape(len(snapshots), -1).T.ravel()]


class SmoothDensity(ABC):
    """A density with a gradient, in coordinates u of its own choice. Points are (point, parameter).

    The gradient belongs to an approximation, which only steers. What is sampled is ``exact``.
    """

    size: int

    @abstractmethod
    def __call__(self, u: np.ndarray, with_value: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the approximate log density, and its gradient, which is finite."""

    @abstractmethod
    def exact(self, u: np.ndarray) -> tuple[np.ndarray, Population]:
        """Return the log density with all its constants, and the points as z."""

    @abstractmethod
    def scores(self, u: np.ndarray) -> np.ndarray:
        """Return the points as z."""

    @abstractmethod
    def settle(self, u: np.ndarray, is_rough: bool = False) -> None:
        """Make the approximation good at these points, or raise ``NoGradient``."""

    @abstractmethod
    def leave_room(self, u: np.ndarray) -> None:
        """Make it roughly right at these outlying points too, if that is cheap."""

    @abstractmethod
    def recentre(self, judged: np.ndarray, curvature: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Choose coordinates that suit the points ``judged``, and return ``u`` in them."""


class LogDensity(ABC):
    # Whether each evaluation is a fresh, unbiased estimate of the likelihood.
    is_stochastic: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """Return the number of normal scores."""

    @abstractmethod
    def __call__(self, z: np.ndarray) -> Population:
        """Evaluate a batch of points, given as (point, parameter)."""

    @abstractmethod
    def why_impossible(self, z: np.ndarray) -> str:
        """Say why the likelihood is zero at these points."""

    def smooth(self) -> SmoothDensity:
        raise NoGradient("the likelihood is estimated by a particle filter")

    def parameters(self, z: np.ndarray) -> np.ndarray:
        """Return the values by which to judge convergence, as (point, parameter)."""
        return z

    def adapt(self, population: Population, inverse_temperature: float) -> Population:
        """Make estimates precise enough for this temperature, and return the points with them."""
        return population

    def increase_precision(self) -> None:
        """Spend more on each estimate, if that could make an impossible point possible."""
        return

    @property
    def is_too_noisy(self) -> bool:
        """Return whether no affordable estimate is precise enough to sample with."""
        return False


@dataclass(frozen=True)
class Chains:
    population: Population  # by chain, and then by draw
    convergence: Convergence
    steps: int
    log_evidence: float = math.nan
    evidence_doubt: str = ""  # why it is NaN
    divergences: int | None = None  # for a sampler that can have them, after its warm-up
    diverging: np.ndarray | None = None  # for each draw: whether one came since the draw before


class Sampler(ABC):
    """A way to draw from a density. A new one is a subclass, in a file beside this."""

    name: ClassVar[str]  # what ``sampler=`` calls it

    @abstractmethod
    def sample(
        self, density: LogDensity, ess: int, max_steps: int, generator: np.random.Generator
    ) -> Chains:
        """Run until the chains have converged with ``ess`` effective draws, or ``max_steps``."""
