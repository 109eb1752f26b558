"""A normal approximation to one mode of a density. Its covariance is the sampler's metric."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values and gradients

_DIFFERENCE = 1e-4


def _power(matrix: np.ndarray, power: float, least: float = 1e-300) -> np.ndarray:
    """Raise a symmetric matrix to a power, as if its eigenvalues were positive."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.abs(values).clip(least) ** power) @ vectors.T


@dataclass(frozen=True)
class Normal:
    """Its points are ``centre`` plus standard normal ones times ``root``, which is symmetric."""

    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    log_volume: float

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray) -> Normal:
        return cls(centre, root, np.linalg.inv(root), float(np.linalg.slogdet(root)[1]))

    @classmethod
    def at(
        cls,
        objective: Objective,
        scores: Callable[[np.ndarray], np.ndarray],
        least_curvature: float,
        point: np.ndarray,
    ) -> Normal:
        """This is Laplace's approximation. The Hessian comes from differences of the gradient.

        Its floor is set in the prior's normal ``scores``, where the prior's own curvature is 1.
        """
        steps = _DIFFERENCE * np.eye(len(point))
        around = point + np.vstack([steps, -steps])
        hessian, stretch = (
            np.subtract(*np.split(each, 2)) / (2 * _DIFFERENCE)
            for each in (-objective(around)[1], scores(around))
        )
        back = np.linalg.inv(stretch) if np.isfinite(stretch).all() else np.eye(len(point))
        covariance = back.T @ _power(back @ hessian @ back.T, -1, least_curvature) @ back
        return cls.of(point, _power(covariance, 0.5))

    @property
    def curvature(self) -> np.ndarray:
        return (self.inverse_root**2).sum(axis=0)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.inverse_root

    def placed(self, whitened: np.ndarray) -> np.ndarray:
        return self.centre + whitened @ self.root

    def log_density(self, points: np.ndarray) -> np.ndarray:
        constant = self.log_volume + len(self.centre) * math.log(2 * math.pi) / 2
        return -(self.whitened(points) ** 2).sum(axis=1) / 2 - constant

    def stretched(self, factors: np.ndarray, centre: np.ndarray) -> Normal:
        root = self.root * np.nan_to_num(factors, nan=1)
        return Normal.of(centre, _power(root.T @ root, 0.5))

    def refitted(self, points: np.ndarray, gradients: np.ndarray) -> Normal:
        """Return the normal with the least Fisher divergence from draws and their gradients.

        Its covariance S solves S cov(gradients) S = cov(draws) (Seyboldt, Carlson and Carpenter
        2026). For a normal density that is exact as soon as there are more draws than dimensions.
        This normal counts as some further draws.
        """
        size = len(self.centre)
        weight = 5 + size / 8
        spread, steepness = (
            (len(points) * np.atleast_2d(np.cov(each.T, bias=True)) + weight * np.eye(size))
            for each in (self.whitened(points), gradients @ self.root)
        )
        half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
        whitened = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
        return Normal.of(points.mean(axis=0), _power(self.root @ whitened @ self.root, 0.5))
