"""The ODE's posterior with its gradient, as a sampler sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from epiuq.inference.fit import Fit
from epiuq.inference.gradient.coordinates import Coordinates
from epiuq.inference.gradient.likelihood import GridLikelihood
from epiuq.inference.samplers.density import NoGradient, Population, SmoothDensity
from epiuq.model.priors.joint import JointPrior
from epiuq.model.priors.libraries import frozen

_SETTLED = 0.1  # how much the grid's error in the log-likelihood may vary over the posterior
_ROUGHLY = 0.01  # far from the posterior: that error, as a share of the log-likelihood
_MOST_POINTS = 0.9
_ROOM = 2  # times as many steps, at one time
_MOST_FOR_ROOM = 1000  # steps


class SmoothPosterior(SmoothDensity):
    def __init__(
        self, fit: Fit, priors: JointPrior, exact: Callable[[np.ndarray], Population]
    ) -> None:
        for label, prior in priors.items():
            if not isinstance(prior.family, str) and hasattr(frozen(prior.family), "pmf"):
                raise NoGradient(f"the prior of {label} is discrete")
        self.size = len(priors)
        self.likelihood = GridLikelihood(fit, list(priors))
        self.coordinates = Coordinates.of(priors)
        self._exact = exact
        self._constant = -self.size * math.log(2 * math.pi) / 2

    def __call__(self, u: np.ndarray, with_value: bool = True) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            placed = self.coordinates.place(u.T)
            log_likelihood, by_values = self.likelihood(placed.values, with_value)
            value = log_likelihood + placed.log_prior + self._constant
            gradient = placed.pulled_back(by_values).T
        # Where a run fails, the prior alone leads back.
        is_finite = np.isfinite(gradient).all(axis=1, keepdims=True)
        value = np.where(is_finite[:, 0] & (value < np.inf), value, -np.inf)
        return value, np.where(is_finite, gradient, -u)

    def exact(self, u: np.ndarray) -> tuple[np.ndarray, Population]:
        with np.errstate(all="ignore"):
            placed = self.coordinates.place(u.T)
            population = self._exact(np.nan_to_num(placed.z.T))
            value = population.log_likelihood + placed.log_prior + self._constant
        return np.where(value < np.inf, value, -np.inf), population

    def scores(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.coordinates.place(u.T).z.T

    def _shares_near(self, u: np.ndarray, is_rough: bool) -> Iterator[float]:
        """Give the share of the points at which the grid is good, and refine it each time."""
        exact, population = self.exact(u)
        u, exact, sizes = (x[exact > -np.inf] for x in (u, exact, population.log_likelihood))
        while len(u):
            errors = np.clip(self(u)[0] - exact, -1e100, 1e100)
            if is_rough:
                yield np.mean(np.abs(errors) < 1 + _ROUGHLY * np.abs(sizes))
            else:
                yield np.mean(
                    (np.abs(errors - np.median(errors)) < _SETTLED) & (np.abs(errors) < 10)
                )
            self.likelihood.refine()

    def settle(self, u: np.ndarray, is_rough: bool = False) -> None:
        for share in self._shares_near(u, is_rough):
            if share >= _MOST_POINTS:
                return

    def settle_at(self, u: np.ndarray, tolerance: float) -> None:
        """Refine until the error at these points is small, for an optimiser."""
        exact = self.exact(u)[0]
        while np.abs(self(u)[0] - exact).max() > tolerance * max(1, np.abs(exact).max()):
            self.likelihood.refine()

    def leave_room(self, u: np.ndarray) -> None:
        """A rate of a few times 1 / step makes the grid unstable, which is a wall to a sampler."""
        most = _ROOM * self.likelihood.steps
        for share in self._shares_near(u, is_rough=True):
            if share == 1 or self.likelihood.steps >= min(most, _MOST_FOR_ROOM):
                return

    def recentre(self, judged: np.ndarray, curvature: np.ndarray, u: np.ndarray) -> np.ndarray:
        before = self.coordinates
        if not before.families:
            return u
        with np.errstate(all="ignore"):
            self.coordinates = before.recentred(before.place(judged.T), curvature)
            return self.coordinates.of_placed(before.place(u.T)).T
