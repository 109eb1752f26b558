"""Orthonormal polynomial bases, and least squares on them.

Each parameter is mapped to a uniform or a normal variable first. Polynomials in a skewed variable,
such as a lognormal one, need not converge to the output at all.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from epiuq.model.priors import Prior


def _univariate(family: str, order: int, levels: np.ndarray) -> np.ndarray:
    """As (degree, point)."""
    degrees = np.arange(order + 1)
    if family == "legendre":
        return (
            np.polynomial.legendre.legvander(2 * levels - 1, order) * np.sqrt(2 * degrees + 1)
        ).T
    germ = special.ndtri(np.clip(levels, 1e-16, 1 - 1e-16))
    return (
        np.polynomial.hermite_e.hermevander(germ, order) / np.sqrt(special.factorial(degrees))
    ).T


def family_for(prior: Prior) -> str:
    """The family in which a cubic comes nearer to the parameter itself."""
    levels = (np.arange(400) + 0.5) / 400
    germs = {"legendre": levels, "hermite": special.ndtri(levels)}
    return min(
        germs,
        key=lambda family: np.polyfit(germs[family], prior.quantile(levels), 3, full=True)[1].sum(),
    )


def all_degrees(count: int, order: int) -> np.ndarray:
    """The degree of each parameter in each term, as (term, parameter), lowest orders first."""
    terms = [
        c
        for total in range(order + 1)
        for c in itertools.combinations_with_replacement(range(count), total)
    ]
    return np.array([np.bincount(term, minlength=count) for term in terms], np.int8)


def basis(families: Sequence[str], degrees: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each term at each point of the unit cube, as (point, term)."""
    matrix = np.ones((len(degrees), len(levels)))
    order = max(1, int(degrees.max()))
    for family, powers, column in zip(families, degrees.T, levels.T):
        used = np.flatnonzero(powers)
        matrix[used] *= _univariate(family, order, column)[powers[used]]
    return matrix.T


@dataclass(frozen=True)
class LeastSquares:
    coefficients: np.ndarray  # (term, cell)
    error: np.ndarray  # the mean square of the leave-one-out residuals
    variances: np.ndarray  # of the coefficients, for each unit of noise in the values


def best_nested_fit(matrix: np.ndarray, values: np.ndarray, sizes: Sequence[int]) -> LeastSquares:
    """For each cell, the best of the fits on the first so many terms. One QR serves them all."""
    q, r = linalg.qr(matrix[:, : max(sizes)], mode="economic")
    projected = q.T @ values
    residuals = values.copy()
    leverage = np.zeros(len(values))
    errors = []
    for first, last in itertools.pairwise([0, *sizes]):
        residuals -= q[:, first:last] @ projected[first:last]
        leverage += (q[:, first:last] ** 2).sum(axis=1)
        errors.append(((residuals / np.maximum(1 - leverage, 1e-9)[:, None]) ** 2).mean(axis=0))
    kept = np.arange(len(r))[:, None] < np.array(sizes)[np.argmin(errors, axis=0)]
    inverse = linalg.solve_triangular(r, np.eye(len(r)))
    return LeastSquares(inverse @ (projected * kept), np.min(errors, axis=0), inverse**2 @ kept)


def useful_terms(matrix: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """Terms in the order that orthogonal matching pursuit takes them, for all cells together."""
    residuals = values - values.mean(axis=0)
    residuals /= np.linalg.norm(residuals, axis=0) + 1e-300
    norms = np.einsum("pt,pt->t", matrix, matrix)
    chosen = [0]
    spanned = np.full((len(matrix), 1), len(matrix) ** -0.5)
    while len(chosen) < most and np.abs(residuals).max() > 1e-13:
        gain = ((matrix.T @ residuals) ** 2).sum(axis=1) / norms
        gain[chosen] = -1
        new = np.argsort(-gain)[: min(1 + len(chosen) // 8, most - len(chosen))]
        fresh = np.linalg.qr(matrix[:, new] - spanned @ (spanned.T @ matrix[:, new]))[0]
        residuals -= fresh @ (fresh.T @ residuals)
        spanned = np.hstack([spanned, fresh])
        chosen = [*chosen, *new]
    return np.array(chosen)
