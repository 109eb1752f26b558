"""Solve one sparse linear system for many draws at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiuq.compiler.llvm.numba_compat import entry_point

LARGEST_DENSE = 150
_CROWDED = 50  # entries in a row, from which factors would fill in, and iterating is faster
TINY_PIVOT = 1e-30  # stands in for zero, so that a singular system gives a huge solution


@entry_point
def _eliminate(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, sides: np.ndarray, matrix: np.ndarray
) -> None:
    """This is Gaussian elimination that skips zeros: five times LAPACK's speed on these small
    systems.
    """
    size, width = matrix.shape
    for draw in range(values.shape[1]):
        for i in range(size):
            for j in range(size):
                matrix[i, j] = 0.0
            for j in range(size, width):
                matrix[i, j] = sides[i, j - size, draw]
        for entry in range(len(rows)):
            matrix[rows[entry], columns[entry]] += values[entry, draw]
        for k in range(size):
            pivot = k
            for i in range(k + 1, size):
                if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                    pivot = i
            if pivot != k:
                for j in range(k, width):
                    matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
            if matrix[k, k] == 0:
                matrix[k, k] = TINY_PIVOT
            for i in range(k + 1, size):
                if matrix[i, k] != 0:
                    factor = matrix[i, k] / matrix[k, k]
                    for j in range(k + 1, width):
                        matrix[i, j] -= factor * matrix[k, j]
        for j in range(size, width):
            for i in range(size - 1, -1, -1):
                rest = matrix[i, j]
                for k in range(i + 1, size):
                    if matrix[i, k] != 0:
                        rest -= matrix[i, k] * matrix[k, j]
                matrix[i, j] = sides[i, j - size, draw] = rest / matrix[i, i]


def adding(places: np.ndarray, size: int) -> Any:
    """Return the sparse matrix that adds each row of an array to its place."""
    from scipy import sparse

    count = len(places)
    return sparse.csc_array((np.ones(count), places, np.arange(count + 1)), (size, count))


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a square matrix are. Repeated places add up."""

    rows: np.ndarray
    columns: np.ndarray
    size: int

    @classmethod
    def of(cls, places: Iterable[tuple[int, int]], size: int) -> Pattern:
        rows, columns = np.array(list(places), np.uint32).reshape(-1, 2).T.copy()
        return cls(rows, columns, size)

    def with_diagonal(self) -> Pattern:
        """Return the same pattern with the diagonal's entries after the others."""
        diagonal = np.arange(self.size, dtype=np.uint32)
        return Pattern(np.append(self.rows, diagonal), np.append(self.columns, diagonal), self.size)

    def dense(self, values: np.ndarray) -> np.ndarray:
        """Return (entry, draw) values as (draw, row, column); no place may repeat."""
        matrices = np.zeros((values.shape[1], self.size, self.size))
        matrices[:, self.rows, self.columns] = values.T
        return matrices

    def sparse(self, values: np.ndarray) -> Any:
        from scipy import sparse

        matrix = sparse.csc_array((values, (self.rows, self.columns)), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def factorised(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that solves with one draw's matrix; it gives NaN if that is
        singular.
        """
        from scipy.sparse.linalg import splu

        try:
            return splu(
                self.with_diagonal().sparse(np.append(values, [TINY_PIVOT] * self.size))
            ).solve
        except RuntimeError:
            return lambda side: np.full(side.shape, np.nan)

    def solve(self, values: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """``values`` are (entry, draw); ``sides`` and the result are (row, side, draw)."""
        solution = np.array(sides, float, order="C")
        if self.size <= LARGEST_DENSE:
            scratch = np.empty((self.size, self.size + sides.shape[1]))
            _eliminate(
                self.rows, self.columns, np.require(values, float, ("C", "W")), solution, scratch
            )
            return solution
        for draw in range(values.shape[1]):
            own, side = values[:, draw], solution[..., draw]
            is_crowded = len(own) > _CROWDED * self.size and side.shape[1] == 1
            found = self._iterated(own, side[:, 0]) if is_crowded else None
            side[:] = self.factorised(own)(side) if found is None else found[:, None]
        return solution

    def _iterated(self, values: np.ndarray, side: np.ndarray) -> np.ndarray | None:
        """Solve by GMRES (Saad and Schultz 1986), or return None if that does not converge."""
        from scipy import sparse
        from scipy.sparse.linalg import gmres

        matrix = sparse.coo_array((values, (self.rows, self.columns)), (self.size, self.size))
        diagonal = matrix.diagonal()
        if not (np.isfinite(values).all() and np.isfinite(side).all() and diagonal.all()):
            return None
        scaling = sparse.diags_array(1 / diagonal)
        found, status = gmres(matrix, side, rtol=1e-12, restart=100, maxiter=3, M=scaling)
        return None if status else found
