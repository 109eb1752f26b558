"""What runs have recorded, and its value over any periods. Only this lines the two up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, BY_PERIOD, Node
from epiuq.model.outputs import Output
from epiuq.simulation.draws import Draws


def intervals_of(
    times: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last of the intervals in each period. Interval k ends at time k."""
    last = np.searchsorted(times, ends, "right") - 1
    return np.minimum(np.searchsorted(times, starts, "right"), last), last


@dataclass(frozen=True)
class History:
    """The parts of some formulas at ``times``, which is the last axis of each array.

    A count covers the interval since the time before. A stock may hold only the latest times.
    """

    times: np.ndarray
    values: dict[Node, np.ndarray]
    opens: float  # where the first interval starts

    @property
    def edges(self) -> np.ndarray:
        return np.append(self.opens, self.times)

    def over(
        self,
        formulas: Sequence[Node],
        starts: np.ndarray,
        ends: np.ndarray,
        given: Mapping[Node, np.ndarray] | None = None,
    ) -> list[np.ndarray]:
        """Work out formulas for these periods, from their total counts and the stocks at the ends.

        The periods do not overlap, and each end is one of the times. What is ``given`` has a value
        for each period already.
        """
        first, last = intervals_of(self.times, starts, ends)
        is_one_interval = bool((first == last).all())
        known = dict(given or {})
        for part in (each for each in graph.leaves(formulas, BY_PERIOD) if each not in known):
            values = self.values[part]
            if is_one_interval or not part.kinds & ACCUMULATOR:
                known[part] = _columns(values, last - len(self.times))
            else:
                known[part] = _sums(values, first, last)
        return graph.evaluate(formulas, known)

    def followed_by(self, later: History) -> History:
        if not self.times.size:
            return later
        counts = {}
        for node, values in later.values.items():
            if node.kinds & ACCUMULATOR:  # one that no report needs from earlier on is padded
                earlier = self.values.get(node, np.zeros((*values.shape[:-1], len(self.times))))
                counts[node] = np.concatenate([earlier, values], axis=-1)
        return History(np.append(self.times, later.times), later.values | counts, self.opens)

    def counts_since(self, time: float, runs: np.ndarray) -> History:
        """Return the counts after ``time``, of these runs, as (run, time)."""
        first = int(np.searchsorted(self.times, time, "right"))
        if first == len(self.times):
            return EMPTY
        counts = {
            node: values[..., first:].reshape(-1, len(self.times) - first)[runs]
            for node, values in self.values.items()
            if node.kinds & ACCUMULATOR
        }
        return History(self.times[first:], counts, self.edges[first])


EMPTY = History(np.empty(0), {}, 0.0)


def history_before(draws: Draws, counted: Output, replicates: int = 1) -> History:
    """Return the counts from before the runs begin, whose reports may still be on their way."""
    past = draws.initial.counts_before(draws, counted)
    if past is None:
        return EMPTY
    counts = {node: each.repeat(replicates, axis=0) for node, each in past.counts.items()}
    return History(past.edges[1:], counts, past.edges[0])


def _columns(values: np.ndarray, from_the_end: np.ndarray) -> np.ndarray:
    """Pick increasing columns, without a copy if they are all of the last ones."""
    if from_the_end[0] == -len(from_the_end):
        return values[..., from_the_end[0] :]
    return values[..., from_the_end]


def _sums(counts: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Sum each stretch of columns. ``reduceat`` also sums the gaps between them, at odd places."""
    edges = np.column_stack([first, last + 1]).ravel()
    return np.add.reduceat(counts, edges[edges < counts.shape[-1]], axis=-1)[..., ::2]
