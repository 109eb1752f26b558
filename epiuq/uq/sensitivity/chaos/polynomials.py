"""Orthonormal polynomial bases and sparse grids, from chaospy.

Each parameter is mapped to a germ first: a uniform or a normal variable with the same quantile.
Polynomials in a skewed variable, such as a lognormal one, need not converge to the output at all.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from epiuq.libraries import load_chaospy
from epiuq.model.priors.prior import Prior

FAMILIES = ("legendre", "hermite")
_ROUND_OFF = 1e-9
_EVEN_LEVELS = (np.arange(400) + 0.5) / 400


def new_germ(family: str) -> Any:
    """Return the distribution under which a family is orthonormal.

    Each variable needs its own object.
    """
    chaospy = load_chaospy()
    return chaospy.Uniform(-1, 1) if family == "legendre" else chaospy.Normal(0, 1)


_germ = cache(new_germ)


def joint_germ(families: Sequence[str]) -> Any:
    return load_chaospy().J(*map(new_germ, families))


@cache
def _cubics(family: str) -> np.ndarray:
    """Return orthonormal columns that span the cubics in a germ, at some evenly spaced levels."""
    return np.linalg.qr(np.vander(_germ(family).inv(_EVEN_LEVELS), 4))[0]


def family_for(prior: Prior) -> str:
    """Return the family in which a cubic comes nearer to the parameter itself."""
    values = prior.distribution.quantile(_EVEN_LEVELS)

    def misfit(family: str) -> float:
        cubics = _cubics(family)
        return float(np.linalg.norm(values - cubics @ (cubics.T @ values)))

    return min(FAMILIES, key=misfit)


@cache
def _recurrence(family: str, order: int) -> np.ndarray:
    return _germ(family).ttr(np.arange(order + 1))


def univariate(family: str, order: int, x: Any) -> list[Any]:
    """Return the orthonormal polynomials up to ``order``, at an array or a numpy Polynomial ``x``.

    chaospy gives the coefficients of the three-term recurrence
    sqrt(b[k+1]) p[k+1] = (x - a[k]) p[k] - sqrt(b[k]) p[k-1].
    """
    a, b = _recurrence(family, order)
    norms = np.sqrt(b)
    before = 0 * x
    polynomials = [before + 1]
    for k in range(order):
        following = ((x - a[k]) * polynomials[k] - before * norms[k]) / norms[k + 1]
        before = polynomials[k]
        polynomials.append(following)
    return polynomials


class Basis:
    """The polynomials at some points of the unit cube, which are given as (point, parameter).

    Multiplying them out here is hundreds of times faster than evaluating chaospy's expansion.
    """

    def __init__(self, families: Sequence[str], order: int, levels: np.ndarray) -> None:
        self.points = len(levels)
        self._factors = np.empty((len(families), order + 1, self.points))
        for family in set(families):
            own = np.array(families) == family
            germs = _germ(family).inv(levels.T[own])
            self._factors[own] = np.stack(univariate(family, order, germs), axis=1)

    def matrix(self, degrees: np.ndarray) -> np.ndarray:
        """Return each term at each point, as (point, term)."""
        matrix = np.ones((len(degrees), self.points))
        for factor, powers in zip(self._factors, degrees.T):
            used = np.flatnonzero(powers)
            matrix[used] *= factor[powers[used]]
        return matrix.T


def _partitions(room: float, highest: int, truncation: float) -> Iterator[tuple[int, ...]]:
    """Return each falling list of degrees up to ``highest``, whose powers add up to at most
    ``room``.
    """
    yield ()
    for degree in range(1, highest + 1):
        left = room - degree**truncation
        if left > -_ROUND_OFF:
            yield from ((degree, *rest) for rest in _partitions(left, degree, truncation))


@cache
def term_count(parameters: int, order: int, truncation: float) -> int:
    """Return how many terms ``term_degrees`` would give, which may be too many to list."""
    return sum(
        math.perm(parameters, len(degrees))
        // math.prod(map(math.factorial, Counter(degrees).values()))
        for degrees in _partitions(order**truncation, order, truncation)
    )


def term_degrees(parameters: int, order: int, truncation: float) -> np.ndarray:
    """Return the degree of each parameter in each term, as (term, parameter).

    Hyperbolic truncation (Blatman and Sudret 2011) keeps the terms whose degrees have a q-norm of
    at most ``order``. They are sorted by that norm, so the terms of each lower order come first.
    """
    degrees = load_chaospy().glexindex(
        0, order + 1, parameters, cross_truncation=truncation, graded=True, reverse=True
    )
    degrees = degrees.astype(np.int8)
    norms = (np.arange(order + 1) ** truncation)[degrees].sum(axis=1)
    return degrees[np.argsort(norms.round(9), kind="stable")]


def grid_size(parameters: int, order: int) -> int:
    """Return how many nodes ``sparse_grid`` has at most."""
    return math.comb(2 * parameters + order, order) if parameters > 1 else order + 1


def sparse_grid(families: Sequence[str], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Smolyak's grid of Gauss rules, as points of the unit cube and their weights.

    It integrates polynomials of degree 2 order + 1 exactly, so the basis is orthonormal on it.
    """
    nodes, weights = load_chaospy().generate_quadrature(
        order, joint_germ(families), rule="gaussian", sparse=True
    )
    # Rules of different orders share the node 0 only to round-off, and one run should serve them.
    nodes = np.where(np.abs(nodes) < _ROUND_OFF, 0.0, nodes)
    nodes, merged = np.unique(nodes, axis=1, return_inverse=True)
    levels = [_germ(family).fwd(row) for family, row in zip(families, nodes)]
    return np.transpose(levels), np.bincount(merged.ravel(), weights)
