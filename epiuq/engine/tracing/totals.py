"""What a step adds to each total, under any solver.

The ODE integrates a total as one more state. A stochastic solver says how its state moved, and the
integral along that path is taken by Gauss's rule. It is exact between the events of an exact
solver, unless the integrand itself varies smoothly in time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import PARAMETER, STATE, TIME, ZERO, Node, T, apply, select
from epiuq.model.network import Network, Total, combine

TOTALS_BEGAN = graph.symbol("totals began", PARAMETER)
# The three-point rule on (0, 1), which is exact for polynomials of degree 5.
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
_MIN_PIECES = 256  # of a run, for an integrand that varies smoothly in time
_MAX_PIECES = 1e6
_RADIANS_IN_A_PIECE = 0.5


def formulas_of(totals: Sequence[Total]) -> list[Node]:
    return [node for total in totals for node in (total.rate, *total.weights.values())]


def _discount(total: Total, time: Node) -> Node:
    return apply("exp", -(total.decay * (time - TOTALS_BEGAN)))


def _mean_discount(total: Total, start: Node, length: Node) -> Node:
    """Return the discount's exact mean over a step, with a series where it would lose digits."""
    x = total.decay * length
    shortfall = select(apply("abs", x) < 1e-4, 1 - x / 2 + x * x / 6, (1 - apply("exp", -x)) / x)
    return _discount(total, start) * shortfall


@dataclass(frozen=True)
class Totals:
    network: Network
    totals: Sequence[Total]

    @classmethod
    def holding(cls, network: Network, formulas: Sequence[Node]) -> Totals:
        """Return the network's totals, with these in place of ``formulas_of`` them."""
        held = iter(formulas)
        totals = [
            replace(total, rate=next(held), weights={count: next(held) for count in total.weights})
            for total in network.totals
        ]
        return cls(network, totals)

    @property
    def rows(self) -> list[Node]:
        return [total.node for total in self.totals]

    def _counted(self, total: Total, amounts: Sequence[Node], weights: Sequence[Node]) -> Node:
        counts = (combine(self.network.accumulators[each], amounts) for each in total.weights)
        # A weight need not be finite where its event cannot happen.
        return graph.total(select(n.equals(0), 0, n * weight) for n, weight in zip(counts, weights))

    def _added(
        self,
        total: Total,
        states: Sequence[Node],
        time: Node,
        length: Node,
        amounts: Sequence[Node],
    ) -> Node:
        """Return what a step would add, undiscounted, if it stayed at this state and time."""
        moved = dict(zip((*self.network.states, T), (*states, time)))
        rate, *weights = graph.substitute(formulas_of([total]), moved)
        return rate * length + self._counted(total, amounts, weights)

    def slopes(self, rates: Sequence[Node]) -> list[Node]:
        """Return each total's rate of change under the ODE."""
        return [
            _discount(total, T) * self._added(total, self.network.states, T, graph.ONE, rates)
            for total in self.totals
        ]

    def along(
        self, start: Node, stop: Node, ends: Sequence[Node], amounts: Sequence[Node]
    ) -> list[Node]:
        """Return what is added as the state goes straight to ``ends``, by these amounts of flow."""
        length = stop - start
        states = self.network.states
        is_moving = any(end is not state for end, state in zip(ends, states))
        added = []
        for total in self.totals:
            varies = any(node.kinds & (TIME | STATE * is_moving) for node in formulas_of([total]))
            mean = self._added(total, states, start, length, amounts)
            if varies:
                masses = [mass * apply("exp", -(total.decay * length * at)) for at, mass in _GAUSS]
                values = [
                    self._added(
                        total, _between(states, ends, at), start + at * length, length, amounts
                    )
                    for at, _ in _GAUSS
                ]
                mean = graph.total(m * x for m, x in zip(masses, values)) / graph.total(masses)
            added.append(select(length > 0, _mean_discount(total, start, length) * mean, 0))
        return added

    def at_event(self, time: Node, states: Sequence[Node], amounts: Sequence[Node]) -> list[Node]:
        """Return what is added by events at one instant, which found these states."""
        return [
            _discount(total, time) * self._added(total, states, time, ZERO, amounts)
            for total in self.totals
        ]

    def increased(self, *parts: Sequence[Node]) -> dict[Node, Node]:
        return {row: row + graph.total(added) for row, *added in zip(self.rows, *parts)}

    def next_pause(self, since: Node, end: Node) -> Node | None:
        """Return when a stochastic run must next stop, for Gauss's rule to follow smooth change."""
        timed = [node for node in formulas_of(self.totals) if node.kinds & TIME]
        if not timed:
            return None
        nodes = graph.ordered(timed, lambda node: node.kinds & TIME)
        waves = [n.args[0] for n in nodes if n.op in ("sin", "cos") and not n.kinds & STATE]
        speeds = graph.substitute(list(jacobian(waves, [T]).values()), {T: since})
        span = end - TOTALS_BEGAN
        lengths = (_RADIANS_IN_A_PIECE / apply("abs", speed) for speed in speeds)
        return since + graph.greatest(graph.least(span / _MIN_PIECES, *lengths), span / _MAX_PIECES)


def _between(starts: Sequence[Node], ends: Sequence[Node], share: float) -> list[Node]:
    return [a if a is b else a + share * (b - a) for a, b in zip(starts, ends)]
