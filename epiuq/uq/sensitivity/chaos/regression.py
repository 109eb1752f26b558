"""Least squares on a polynomial basis: with all of its terms, or with only the useful ones."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from epiuq.uq.sensitivity.chaos.polynomials import Basis

MAX_FITTED_TERMS = 2000
MAX_ENTRIES = 10**8  # of a design matrix, at 8 bytes each
_SCREENED_AT_ONCE = 2**22  # entries


@dataclass(frozen=True)
class PolynomialFit:
    degrees: np.ndarray  # (term, parameter)
    coefficients: np.ndarray  # (term, cell)
    error: np.ndarray  # the mean square of the residuals at runs that the fit did not see
    variances: np.ndarray  # of the coefficients, for each unit of noise in the values


def nested_fit(
    degrees: np.ndarray, matrix: np.ndarray, values: np.ndarray, sizes: Sequence[int]
) -> PolynomialFit:
    """For each cell, return the best of the fits on the first so many terms. One QR serves them
    all.

    A residual over 1 less its leverage is what leaving that run out would have given.
    """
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
    coefficients = inverse @ (projected * kept)
    return PolynomialFit(degrees[: len(r)], coefficients, np.min(errors, axis=0), inverse**2 @ kept)


def _gains(matrix: np.ndarray, residuals: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return how much of the residuals each term would explain alone."""
    return ((matrix.T @ residuals) ** 2).sum(axis=1) / norms


def _squared_norms(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("pt,pt->t", matrix, matrix)


def _scales(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values - values.mean(axis=0), axis=0) + 1e-300


def _matching_pursuit(matrix: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """Return terms in the order that orthogonal matching pursuit takes them, for all cells
    together.
    """
    residuals = (values - values.mean(axis=0)) / _scales(values)
    norms = _squared_norms(matrix)
    chosen = [0]
    spanned = np.full((len(matrix), 1), len(matrix) ** -0.5)
    while len(chosen) < most and np.abs(residuals).max() > 1e-13:
        gains = _gains(matrix, residuals, norms)
        gains[chosen] = -1
        new = np.argsort(-gains)[: min(1 + len(chosen) // 8, most - len(chosen))]
        fresh = np.linalg.qr(matrix[:, new] - spanned @ (spanned.T @ matrix[:, new]))[0]
        residuals -= fresh @ (fresh.T @ residuals)
        spanned = np.hstack([spanned, fresh])
        chosen = [*chosen, *new]
    return np.array(chosen)


def _validated_fit(
    basis: Basis, degrees: np.ndarray, values: np.ndarray, train: int
) -> PolynomialFit:
    """Return the useful terms, fitted to the first ``train`` runs.

    The other runs say how many to keep.
    """
    matrix = basis.matrix(degrees)
    most = min(len(degrees), train // 3, MAX_FITTED_TERMS)
    terms = _matching_pursuit(matrix[:train], values[:train], most)
    degrees = degrees[terms]
    matrix = matrix[:, terms]
    fits = []
    for size in np.unique(np.geomspace(1, len(terms), 12).round().astype(int)).tolist():
        fit = nested_fit(degrees, matrix[:train], values[:train], [size])
        misses = values[train:] - matrix[train:, :size] @ fit.coefficients
        fits.append(replace(fit, error=(misses**2).mean(axis=0)))
    return min(fits, key=lambda fit: (fit.error / (values.var(axis=0) + 1e-300)).sum())


def _screened(basis: Basis, degrees: np.ndarray, values: np.ndarray, train: int) -> np.ndarray:
    """Return as many terms as one matrix can hold: the lowest, and the others that best mend their
    fit.
    """
    orders = degrees.sum(axis=1)
    room = MAX_ENTRIES // 2 // basis.points
    is_low = orders < max(2, np.sort(orders)[room // 2])
    fit = _validated_fit(basis, degrees[is_low], values, train)
    residuals = (values - basis.matrix(fit.degrees) @ fit.coefficients) / _scales(values)
    others = degrees[~is_low]
    gains = []
    for part in np.array_split(others, 1 + len(others) * basis.points // _SCREENED_AT_ONCE):
        matrix = basis.matrix(part)[:train]
        gains.append(_gains(matrix, residuals[:train], _squared_norms(matrix)))
    best = np.argsort(-np.concatenate(gains))[: min(room // 2, MAX_FITTED_TERMS)]
    return np.vstack([degrees[is_low], others[best]])


def sparse_fit(basis: Basis, degrees: np.ndarray, values: np.ndarray) -> PolynomialFit:
    """Choosing terms flatters the leave-one-out error, so a quarter of the runs judge the fit."""
    train = 3 * len(values) // 4
    if len(degrees) * basis.points > MAX_ENTRIES:
        degrees = _screened(basis, degrees, values, train)
    chosen = _validated_fit(basis, degrees, values, train)
    fit = nested_fit(chosen.degrees, basis.matrix(chosen.degrees), values, [len(chosen.degrees)])
    return replace(fit, error=chosen.error)
