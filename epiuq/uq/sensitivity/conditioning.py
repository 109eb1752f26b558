"""How much of an output's variance each subset of some dependent parameters explains.

The conditional mean is fitted by least squares. One set of polynomial terms serves all subsets,
each of which takes those that involve no other parameter. Nearest neighbours would need no such
set, but are badly biased beyond a few dimensions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import stats

BATCHES = 32  # of successive draws, whose spread gives the errors even for a Markov chain
_HIGHEST_DEGREE = 12
_MAX_TERMS = 200
_DRAWS_FOR_A_TERM = 20
_ALL_PAIRS_UP_TO = 12  # parameters
_TRIED_AT_ONCE = 1500  # terms
Term = tuple[tuple[int, int], ...]  # (parameter, degree) pairs


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / np.where((spread := centred.std(axis=0)) > 0, spread, 1)


def _polynomials(values: np.ndarray) -> np.ndarray:
    """Return the polynomials as (degree, draw). The lowest are of the value itself, or its
    logarithm if that is less skew.

    They keep the narrow ridges of a posterior straight. The others are of its rank, and so bounded.
    """
    if values.min() > 0 and abs(stats.skew(np.log(values))) < abs(stats.skew(values)) - 0.3:
        values = np.log(values)
    ranks = 2 * (stats.rankdata(values) - 0.5) / len(values) - 1
    smooth = _standardised(values)
    is_bounded = np.abs(smooth).max() < 2.2
    germ = 2 * (smooth - smooth.min()) / np.ptp(smooth) - 1 if is_bounded else ranks
    found = np.polynomial.legendre.legvander(germ, _HIGHEST_DEGREE).T
    found[1:3] = smooth, smooth**2
    return np.vstack([found[0], _standardised(found[1:].T).T]).astype(np.float32)


def conditional_means(parameter: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return E[values | parameter] at each draw, where ``values`` are (draw, cell).

    Each cell takes the degree with the best Bayesian information criterion, so a parameter that
    explains nothing gives a constant.
    """
    count = len(parameter)
    highest = min(
        _HIGHEST_DEGREE, len(np.unique(parameter)) - 1, max(1, count // _DRAWS_FOR_A_TERM)
    )
    basis = np.linalg.qr(_polynomials(parameter)[: highest + 1].T.astype(float))[0]
    centred = values - values.mean(axis=0)
    weights = basis.T @ centred
    whole = (centred**2).sum(axis=0)
    left = np.maximum(whole - (weights**2).cumsum(axis=0), 1e-12 * whole + 1e-300)
    degrees = np.arange(highest + 1)[:, None]
    best = (count * np.log(left) + degrees * math.log(count)).argmin(axis=0)
    return values.mean(axis=0) + basis @ np.where(degrees <= best, weights, 0)


class Conditioning:
    """``parameters`` are (draw, parameter), and ``values`` are (draw, cell). None is constant."""

    def __init__(self, parameters: np.ndarray, values: np.ndarray) -> None:
        self.count, self.size = parameters.shape
        self.values = _standardised(values)
        self.firsts = np.linspace(0, self.count, BATCHES + 1).astype(int)[:-1]
        self.inflation = self._inflation(_standardised(stats.rankdata(parameters, axis=0)))
        self.polynomials = np.array([_polynomials(each) for each in parameters.T])
        self.terms = self._chosen_terms()
        matrix = _standardised(self._columns(self.terms).T.astype(float)).T
        self.gram = matrix @ matrix.T + 1e-10 * self.count * np.eye(len(matrix))
        self.moments = matrix @ self.values
        self.matrix = matrix.astype(np.float32)
        self.targets = np.ascontiguousarray(self.values.T, np.float32)
        self.squares = self._by_batch(self.targets**2)

    def _by_batch(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts, axis=-1).astype(float)

    def _inflation(self, scores: np.ndarray) -> float:
        """Return how many draws are worth one independent draw, where that is clearly more than
        one.
        """
        ratio = float((self._by_batch(scores.T) ** 2).sum(axis=1).mean() / self.count)
        return ratio if ratio > 1 + 3 * math.sqrt(2 / (BATCHES * self.size)) else 1.0

    @property
    def effective_count(self) -> float:
        return self.count / self.inflation

    def _columns(self, terms: Sequence[Term]) -> np.ndarray:
        return np.array([math.prod(self.polynomials[factor] for factor in term) for term in terms])

    def _neighbours(self, terms: Sequence[Term]) -> list[Term]:
        """Return the terms with one degree changed or added, those from the latest first."""
        found: dict[Term, None] = {
            ((at, degree),): None
            for at in range(self.size)
            for degree in range(1, _HIGHEST_DEGREE + 1)
        }
        for term in reversed(terms):
            degrees = dict(term)
            for at, rise in itertools.product(range(self.size), (1, 2)):
                raised = degrees | {at: degrees.get(at, 0) + rise}
                if raised[at] <= _HIGHEST_DEGREE and len(raised) <= 4:
                    found[tuple(sorted(raised.items()))] = None
        known = set(terms)
        return [term for term in found if term not in known]

    def _chosen_terms(self) -> list[Term]:
        """Return low terms for all, and then those that clearly explain more of the output."""
        most = max(self.size, int(self.effective_count / _DRAWS_FOR_A_TERM))
        every = range(self.size)
        terms: list[Term] = [((at, 1),) for at in every]
        groups: list[list[Term]] = [[((at, degree),) for at in every] for degree in (2, 3, 4)]
        if self.size <= _ALL_PAIRS_UP_TO:
            groups.insert(1, [((a, 1), (b, 1)) for a, b in itertools.combinations(every, 2)])
        for group in groups:
            terms += group if len(terms) + len(group) <= most else []
        most = min(most, max(_MAX_TERMS, 2 * len(terms)))
        spanned = np.linalg.qr(np.vstack([np.ones(self.count), self._columns(terms)]).T)[0]
        by_use = list(terms)
        while len(terms) < most:
            residuals = self.values - spanned @ (spanned.T @ self.values)
            left = (residuals**2).sum(axis=0)
            if left.max() < 1e-4 * self.count:
                break
            tried = self._neighbours(by_use)[: _TRIED_AT_ONCE + _HIGHEST_DEGREE * self.size]
            columns = self._columns(tried)
            sizes = np.einsum("ij,ij->i", columns, columns)
            own = sizes - ((columns @ spanned.astype(np.float32)) ** 2).sum(axis=1)
            gains = (columns @ residuals.astype(np.float32)) ** 2 / np.maximum(own, 1e-3 * sizes)[
                :, None
            ]
            # What chance alone could give the best of so many terms, in so many cells.
            chance = (2 * math.log(gains.size) + 4) * left / self.effective_count
            is_clear = (gains > np.maximum(chance, 2e-5 * self.count)).any(axis=1)
            order = np.argsort(-gains.sum(axis=1))
            new = order[is_clear[order]][: min(most - len(terms), 4 + len(terms) // 5)]
            if not new.size:
                break
            fresh = columns[new].T.astype(float)
            spanned = np.hstack([spanned, np.linalg.qr(fresh - spanned @ (spanned.T @ fresh))[0]])
            terms += [tried[at] for at in new]
            by_use += [tried[at] for at in new[::-1]]
        return terms

    @cached_property
    def _involved(self) -> np.ndarray:
        return np.array([[at in dict(term) for at in range(self.size)] for term in self.terms])

    def _straightened(self, fitted: np.ndarray) -> np.ndarray:
        """Return the residuals from the best cubic in the fitted values, since outputs often
        saturate.
        """
        residuals = self.targets - fitted
        square = fitted * fitted
        square -= square.mean(axis=1, keepdims=True)
        done = [fitted]
        for bend in (square, square * fitted):
            bend -= bend.mean(axis=1, keepdims=True)
            for other in done:
                bend -= _slopes(other, bend) * other
            residuals -= _slopes(bend, residuals) * bend
            done.append(bend)
        return residuals

    def explained(self, subset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the share for these parameters, as (cell, batch), and the variance that
        overfitting adds.

        The batches' mean is the estimate, and their spread is that of its first-order error.
        """
        if not subset.any():
            return np.zeros_like(self.squares), np.zeros(len(self.squares))
        used = np.flatnonzero(~self._involved[:, ~subset].any(axis=1))
        weights = np.linalg.solve(self.gram[np.ix_(used, used)], self.moments[used])
        residuals = self._straightened(weights.T.astype(np.float32) @ self.matrix[used])
        freedom = (len(used) + 2) / self.effective_count
        left = self._by_batch(np.square(residuals, out=residuals)) / (1 - min(freedom, 0.5))
        share = left.sum(axis=1, keepdims=True) / self.count
        by_batch = 1 - share - (left - share * self.squares) * BATCHES / self.count
        return by_batch, 2 * freedom / self.effective_count * share[:, 0] ** 2


def _slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (np.vecdot(x, y) / (np.vecdot(x, x) + np.float32(1e-6)))[:, None]
