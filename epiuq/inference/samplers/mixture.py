"""A mixture of t distributions, fitted to a cloud of points, from which to propose new ones."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiuq.inference.samplers.settings import SETTINGS


def _root(covariance: np.ndarray) -> np.ndarray:
    jitter = 1e-12 * np.diag(covariance) + 1e-24
    return np.linalg.cholesky(covariance + np.diag(jitter))


def _squared_distances(points: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    whitened = (points - centre) @ np.linalg.inv(root).T
    return np.einsum("ij,ij->i", whitened, whitened)


def _first_split(points: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Return each point's share in each component, by the seeding of k-means++."""
    root = _root(np.atleast_2d(np.cov(points.T)))
    distances = [_squared_distances(points, points[generator.integers(len(points))], root)]
    for _ in range(count - 1):
        nearest = np.min(distances, axis=0) + 1e-12
        seed = points[generator.choice(len(points), p=nearest / nearest.sum())]
        distances.append(_squared_distances(points, seed, root))
    return np.eye(count)[np.argmin(distances, axis=0)].T


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # the Cholesky factor of each component's scale
    tail: float  # degrees of freedom

    @classmethod
    def fitted(
        cls, points: np.ndarray, generator: np.random.Generator, tail: float | None = None
    ) -> Mixture:
        """Fit by expectation-maximisation, with as many components as the points can bear."""
        if len(points) > SETTINGS.max_fitted_points:
            points = points[
                generator.choice(len(points), SETTINGS.max_fitted_points, replace=False)
            ]
        size = points.shape[1]
        tail = tail or SETTINGS.tail + SETTINGS.tail_per_parameter * size
        distinct = len(np.unique(points[:, 0]))
        # A component has size (size + 3) / 2 numbers to fit, and needs three points for each.
        count = int(np.clip(distinct // (16 + 1.5 * size * (size + 3)), 1, SETTINGS.max_components))
        whole = np.atleast_2d(np.cov(points.T))
        if distinct <= 2 * size:  # too few to span the space
            whole = whole + np.diag(0.1 * np.diag(whole) + 1e-4)
        members = _first_split(points, count, generator)
        for _ in range(SETTINGS.em_rounds if count > 1 else 1):
            sizes = members.sum(axis=1)
            members = members[sizes >= min(size + 2, sizes.max())]
            sizes = members.sum(axis=1)
            centres = members @ points / sizes[:, None]
            scatters = [
                ((points - centre).T * member) @ (points - centre) + SETTINGS.shrinkage * whole
                for centre, member in zip(centres, members)
            ]
            roots = np.array([_root(scatter / n) for scatter, n in zip(scatters, sizes)])
            mixture = cls(sizes / sizes.sum(), centres, roots, tail)
            members = special.softmax(mixture._log_parts(points), axis=0)
        return cls(
            np.append((1 - SETTINGS.broad_share) * mixture.shares, SETTINGS.broad_share),
            np.vstack([centres, points.mean(axis=0)]),
            np.concatenate([roots, [SETTINGS.broad_scale * _root(whole)]]),
            tail,
        )

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        size = points.shape[1]
        power = (self.tail + size) / 2
        constant = math.lgamma(power) - math.lgamma(self.tail / 2)
        constant -= size / 2 * math.log(self.tail * math.pi)
        return np.array(
            [
                math.log(share)
                + constant
                - np.log(np.diag(root)).sum()
                - power * np.log1p(_squared_distances(points, centre, root) / self.tail)
                for share, centre, root in zip(self.shares, self.centres, self.roots)
            ]
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._log_parts(points), axis=0)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        components = generator.choice(len(self.shares), count, p=self.shares)
        points = generator.standard_normal((count, self.centres.shape[1]))
        points *= np.sqrt(self.tail / generator.chisquare(self.tail, (count, 1)))
        for component, (centre, root) in enumerate(zip(self.centres, self.roots)):
            own = components == component
            points[own] = centre + points[own] @ root.T
        return points
