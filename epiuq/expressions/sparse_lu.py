"""Sparse Gaussian elimination on graphs, for matrices that need no pivoting."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from epiuq.expressions import graph
from epiuq.expressions.graph import ZERO, Node

Place = tuple[int, int]


@dataclass(frozen=True)
class Pivot:
    index: int
    rows: list[int]  # below it
    columns: list[int]  # to its right


def pivots_for(places: Iterable[Place], size: int, most_work: int) -> list[Pivot] | None:
    """Return an order with little fill, by Markowitz's rule; None if it takes too many
    operations.
    """
    rows: list[set[int]] = [set() for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]
    for row, column in places:
        if row != column:
            rows[column].add(row)
            columns[row].add(column)

    def work_of(index: int) -> int:
        return len(rows[index]) * len(columns[index])

    queue = sorted((work_of(index), index) for index in range(size))
    pivots: dict[int, Pivot] = {}
    while queue:
        work, index = heapq.heappop(queue)
        if index in pivots or work != work_of(index):
            continue
        if (most_work := most_work - work) < 0:
            return None
        pivots[index] = Pivot(index, sorted(rows[index]), sorted(columns[index]))
        for row in rows[index]:
            columns[row] = (columns[row] | columns[index]) - {row, index}
        for column in columns[index]:
            rows[column] = (rows[column] | rows[index]) - {column, index}
        for other in rows[index] | columns[index]:
            heapq.heappush(queue, (work_of(other), other))
    return list(pivots.values())


def factorised(matrix: Mapping[Place, Node], pivots: Sequence[Pivot]) -> dict[Place, Node]:
    """Return L and U in one matrix, with the reciprocal of each pivot on the diagonal."""
    entries = dict(matrix)
    for pivot in pivots:
        k = pivot.index
        entries[k, k] = 1 / entries[k, k]
        for row in pivot.rows:
            entries[row, k] = entries[row, k] * entries[k, k]
            for column in pivot.columns:
                known = entries.get((row, column), ZERO)
                entries[row, column] = known - entries[row, k] * entries[k, column]
    return entries


def solved(
    factors: Mapping[Place, Node], pivots: Sequence[Pivot], side: Sequence[Node]
) -> list[Node]:
    values = list(side)
    for pivot in pivots:
        for row in pivot.rows:
            values[row] = values[row] - factors[row, pivot.index] * values[pivot.index]
    for pivot in reversed(pivots):
        k = pivot.index
        rest = graph.total(factors[k, column] * values[column] for column in pivot.columns)
        values[k] = (values[k] - rest) * factors[k, k]
    return values
