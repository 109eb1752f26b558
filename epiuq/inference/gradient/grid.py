"""Where the steps of a run with derivatives end: at each stop, timed event and switch in time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds, jacobian
from epiuq.expressions.graph import PARAMETER, STATE, TIME, ZERO, Node, T
from epiuq.inference.samplers.density import NoGradient
from epiuq.model.network import Network, is_scheduled
from epiuq.solvers.ode.adjoint import JUMPS, NO_EVENT, Grid

_KINKS = ("min", "max", "abs")
_MAX_NESTED = 4  # kinks inside one switch
_MAX_KNOTS = 20_000
_HALVINGS = 38  # of the whole span, in the search for a switch
_EDGES = graph.symbols("searched span", 2)


class Knot(NamedTuple):
    time: Node
    event: int = NO_EVENT
    is_late: bool = False  # whether it comes after a stop at the same time
    fires_at_start: bool = True


def _changes(switch: Node, start: float, end: float) -> np.ndarray:
    """Return the short spans in which a switch may change, as (edge, span), by halving every span
    over which interval arithmetic cannot show it to be constant.
    """
    (limits,) = bounds([switch], *_EDGES)
    spans = np.array([[start], [end]])
    for _ in range(_HALVINGS):
        middles = spans.mean(axis=0)
        spans = np.hstack([[spans[0], middles], [middles, spans[1]]])
        low, high = graph.evaluate(limits, dict(zip(_EDGES, spans)))
        spans = spans[:, np.broadcast_to(low != high, spans[0].shape)]
        if spans.shape[1] > _MAX_KNOTS:
            raise NoGradient("the rates switch too often")
    return spans[:, np.argsort(spans[0])]


def _branches(gap: Node) -> Iterator[Node]:
    """Give each formula that holds somewhere between the kinks in time."""
    nodes = graph.ordered([gap], lambda node: node.kinds & TIME)
    kinks = [node for node in nodes if node.op in _KINKS and node.kinds & TIME]
    if not kinks or len(kinks) > _MAX_NESTED:
        yield gap
        return
    kink = kinks[-1]
    for side in (kink.args[0], -kink.args[0]) if kink.op == "abs" else kink.args:
        yield from _branches(graph.substitute([gap], {kink: side})[0])


def _crossings(switch: Node) -> list[Node] | None:
    """Return the times at which a switch may turn, if what it tests is piecewise linear in time."""
    if switch.op == "floor":
        return None
    gap = switch.args[1] if switch.op == "rank" else switch.args[0] - switch.args[1]
    levels = switch.args[0].value if switch.op == "rank" else [0.0]
    times: list[Node] = []
    for line in _branches(gap):
        slope = jacobian([line], [T]).get((0, 0), ZERO)
        if slope.kinds & TIME or graph.holding(*JUMPS, kinds=TIME)(line):
            return None
        (at_zero,) = graph.substitute([line], {T: 0.0})
        times += [(level - at_zero) / slope for level in levels if slope is not ZERO]
    return times


def _switch_knots(rates: Sequence[Node], start: float, end: float) -> list[Knot]:
    times: list[Node] = []
    for node in graph.ordered(rates, lambda node: node.kinds & (STATE | TIME)):
        if node.op in JUMPS and node.kinds & STATE:
            raise NoGradient("a rate has a threshold on the state")
        if node.op not in (*JUMPS, *_KINKS) or node.kinds & STATE or not node.kinds & TIME:
            continue
        switch = node
        if node.op in _KINKS:
            switch = node.args[0] < (0 if node.op == "abs" else node.args[1])
        if (found := _crossings(switch)) is not None:
            times += found
        elif not switch.kinds & PARAMETER:
            times += map(graph.number, _changes(switch, start, end)[1])
        elif node.op in JUMPS:
            raise NoGradient("a rate jumps at times that parameters set, and not linearly")
    return [Knot(time) for time in dict.fromkeys(times)]


def _event_knots(
    network: Network, values: Mapping[Node, Node], start: float, end: float
) -> list[Knot]:
    knots = []
    for number, event in enumerate(network.events):
        (condition,) = graph.substitute([event.condition], values)
        if is_scheduled(event) and not condition.kinds & STATE:
            knots.append(
                Knot(condition.args[0], number, condition.op == "lt", event.fires_at_start)
            )
            continue
        if condition.kinds & ~TIME:
            raise NoGradient(f"{event.label} has no set time")
        times = np.unique([start, *_changes(condition, start, end).ravel()])
        holds = np.broadcast_to(graph.evaluate([condition], {T: times})[0], times.shape)
        for at in np.flatnonzero(np.diff(holds, prepend=not event.fires_at_start) > 0):
            knots.append(Knot(graph.number(times[at]), number))
    return knots


@dataclass(frozen=True)
class Knots:
    """The times that a grid must hold. Those of ``knots`` are formulas of uncertain parameters."""

    start: float
    stops: np.ndarray
    knots: list[Knot]
    fixed: np.ndarray  # the start, the stops, and the switches that no parameter moves

    @classmethod
    def of(
        cls, network: Network, values: Mapping[Node, Node], start: float, stops: np.ndarray
    ) -> Knots:
        # A parameter that events set is state, so no time that is known beforehand may use it.
        changing = {node: graph.symbol(node.value, STATE) for node in network.changing_parameters}
        values = {node: changing.get(node, values[node]) for node in network.parameters}
        end = float(stops[-1])
        switches = _switch_knots(graph.substitute(network.rates, values), start, end)
        known = np.array([each.time.value for each in switches if each.time.op == "number"])
        fixed = np.union1d(np.append(start, stops), known[(known > start) & (known < end)])
        moving = [each for each in switches if each.time.op != "number"]
        return cls(start, stops, [*_event_knots(network, values, start, end), *moving], fixed)

    def spaced(self, longest: float) -> np.ndarray:
        """Return the fixed times, with even steps between them that are no longer than this."""
        counts = np.ceil(np.diff(self.fixed) / longest - 1e-9).clip(1)
        edges = np.append(0, counts.cumsum())
        return np.interp(np.arange(edges[-1] + 1), edges, self.fixed)

    def grid(self, spaced: np.ndarray, times: np.ndarray) -> tuple[Grid, np.ndarray]:
        """Sort each draw's knots in among the fixed times. Also return each knot's position.

        Every stop and knot ends a step of its own, even if that has no length.
        """
        count = times.shape[1]
        events = np.array([each.event for each in self.knots], int)[:, None]
        is_late = np.array([each.is_late for each in self.knots], bool)[:, None]
        fires_at_start = np.array([each.fires_at_start for each in self.knots], bool)[:, None]
        is_early = (times < self.start) | ((times == self.start) & ~is_late)
        fires = (times <= spaced[-1]) & (fires_at_start | ~is_early)
        spaced = spaced if self.stops[0] == self.start else spaced[1:]
        plain = np.ones((len(spaced), count), int)
        ends = np.vstack([spaced[:, None] * plain, np.fmin(np.fmax(times, self.start), spaced[-1])])
        # At one time come the events, then the stop, and then the events that are late.
        ties = np.vstack([plain, np.broadcast_to(2 * is_late, times.shape)])
        order = np.lexsort([ties, ends], axis=0)
        positions = 1 + np.argsort(order, axis=0)
        firing = np.vstack([NO_EVENT * plain, np.where(fires, events, NO_EVENT)])
        grid = Grid(
            np.vstack([np.full(count, self.start), np.take_along_axis(ends, order, axis=0)]),
            np.take_along_axis(firing, order, axis=0),
            positions[np.searchsorted(spaced, self.stops)],
        )
        return grid, positions[len(spaced) :]

    def pulled_back(
        self, times: np.ndarray, positions: np.ndarray, by_grid: np.ndarray
    ) -> np.ndarray:
        """A knot outside the run is held at its end, and moves nothing."""
        is_inside = (times > self.start) & (times < self.stops[-1])
        return np.where(is_inside, np.take_along_axis(by_grid, positions, axis=0), 0)
