"""A table of values over time, as an expression."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from epiuq.expressions import graph
from epiuq.expressions.graph import STATE, Node, apply, number, select

_LONGEST_TREE = 12  # rows; up to here, comparing with every time is faster than looking one up


@dataclass(frozen=True)
class Table:
    """Values at increasing times, held constant beyond the first and the last."""

    times: Sequence[float]
    values: Sequence[Node | float]
    linear: bool
    is_by_period: bool = False  # whether each value is for the period that begins at its time

    def at(self, time: Node) -> Node:
        level = self._piece(time, [self.values[0], *self.values])
        if not self.linear:
            return level
        points = itertools.pairwise(zip(self.times, self.values))
        slopes = [(v1 - v0) / (t1 - t0) for (t0, v0), (t1, v1) in points]
        since = time - self._piece(time, [self.times[0], *self.times])
        return level + self._piece(time, [0.0, *slopes, 0.0]) * since

    def _piece(self, time: Node, choices: Sequence[Node | float]) -> Node:
        """Return the choice for the stretch that ``time`` is in; the first is for before the
        table.
        """
        numbers = [each for each in choices if not isinstance(each, Node)]
        # A threshold on the state must stay a comparison, for the solvers to find it.
        if len(numbers) == len(choices) > _LONGEST_TREE and not time.kinds & STATE:
            stretch = apply("rank", graph.column(self.times), time)
            return apply("lookup", graph.column(numbers), stretch)

        def pick(low: int, high: int) -> Node:
            if high - low == 1:
                return number(choices[low])
            middle = (low + high) // 2
            return select(time < self.times[middle - 1], pick(low, middle), pick(middle, high))

        return pick(0, len(choices))
