"""Jumps and kinks in time: hold them constant during a step, and find when the next one is due.

A switch is a comparison, a floor or a rank that depends on time but not on the state. Solvers see
it evaluated at SINCE, the time of the last change, and must stop at the next. So none is ever
stepped over, and the rates that a step sees are smooth in time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds, jacobian
from epiuq.expressions.graph import INFINITY, PARAMETER, STATE, TIME, ZERO, Node, T, apply, select

SINCE = graph.symbol("last change", PARAMETER)


def spacing(time: Node) -> Node:
    """Return what must be added to ``time`` to give the next floating-point number."""
    return graph.greatest(apply("abs", time), 1e-30) * (2.0**-53 * 1.001)


def freeze(roots: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Return the roots with their switches held, and those switches as smooth tests of time."""
    switches: dict[Node, None] = {}

    def held(node: Node) -> Node:
        if node.kinds & STATE or not node.kinds & TIME:
            return node
        if node.op in ("lt", "le", "eq", "floor", "rank"):
            switches[node] = None
            return graph.substitute([node], {T: SINCE})[0]
        if node.op in ("min", "max"):
            a, b = node.args
            return select(held(a < b if node.op == "min" else a > b), a, b)
        if node.op == "abs":
            return select(held(node.args[0] < 0), -node.args[0], node.args[0])
        return node

    return graph.rewrite(roots, held, TIME), list(switches)


def _knot(rank: Node, reached: Node) -> Node:
    """Return where a rank turns to ``reached``."""
    return apply("lookup", graph.column([-math.inf, *rank.args[0].value, math.inf]), reached)


def _instants(switch: Node) -> list[Node] | None:
    """When ``t`` is compared with a constant: the first times at which the result is new."""
    if switch.op == "floor" or T not in switch.args:
        return None
    if switch.op == "rank":
        return [_knot(switch, apply("rank", switch.args[0], SINCE) + 1)]
    t_first = switch.args[0] is T
    limit = switch.args[t_first]
    if limit.kinds & TIME:
        return None
    after = limit + spacing(limit)
    return (
        [limit, after]
        if switch.op == "eq"
        else [limit if t_first == (switch.op == "lt") else after]
    )


@dataclass(frozen=True)
class Schedule:
    next_known: Node  # the first switch after SINCE, among those that can be read off
    searched: list[Node]  # the switches that have to be searched for

    @classmethod
    def of(cls, switches: Sequence[Node]) -> Schedule:
        instants = {switch: _instants(switch) for switch in switches}
        known = [time for times in instants.values() for time in times or ()]
        upcoming = graph.least(*(select(time > SINCE, time, INFINITY) for time in known))
        return cls(upcoming, [switch for switch, times in instants.items() if times is None])

    def unchanged(self, start: Node, stop: Node) -> Node:
        """Return whether every searched switch provably keeps its value from ``start`` to
        ``stop``.
        """
        held = graph.substitute(self.searched, {T: SINCE})
        limits = bounds(self.searched, start, stop)
        return graph.all_of(lo.equals(v) & hi.equals(v) for (lo, hi), v in zip(limits, held))

    def time_to_switch(self, start: Node) -> Node:
        """Return a guess by linear extrapolation.

        It only speeds the search, which proves each step.
        """
        gaps = [
            each.args[-1] if each.op in ("floor", "rank") else each.args[0] - each.args[1]
            for each in self.searched
        ]
        slopes = jacobian(gaps, [T])
        soonest = INFINITY
        for index, (switch, gap) in enumerate(zip(self.searched, gaps)):
            slope = slopes.get((index, 0), ZERO)
            level = switch + (slope > 0) if switch.op in ("floor", "rank") else ZERO
            level = _knot(switch, level) if switch.op == "rank" else level
            wait = (level - gap) / slope
            soonest = graph.least(select(wait >= 0, wait, INFINITY), soonest)
        return graph.substitute([soonest], {T: start})[0]
