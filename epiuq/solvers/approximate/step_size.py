"""Step sizes for tau-leaping and Euler-Maruyama.

A step is judged by where the mean path would go, before any number is drawn for it. Rejecting
steps for what was drawn would bias the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from epiuq.engine.tracing.dynamics import Dynamics
from epiuq.engine.tracing.switches import spacing
from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds, jacobian
from epiuq.expressions.graph import (
    INFINITY,
    PARAMETER,
    STATE,
    TIME,
    ZERO,
    Node,
    Operand,
    T,
    apply,
    greatest,
    least,
    select,
)

TOLERANCE = graph.symbol("rate tolerance", PARAMETER)
PROPOSED = graph.symbol("proposed step")
_TESTS = ("lt", "le", "eq")


@dataclass(frozen=True)
class StepSize:
    step: Node
    arrives: Node  # whether the step ends at the horizon
    passes: Node  # whether it is short enough; if not, nothing may move
    next_step: Node
    predicted: list[Node]  # the rates at its end


def step_size(
    dynamics: Dynamics, moving: Sequence[Node], longest: Node, negligible: float
) -> StepSize:
    """No rate may change by more than the tolerance, nor twice that share leave a compartment.

    ``moving`` are the rates of the flows that the step leaps over. A flow that is expected to
    happen fewer than ``negligible`` times has no say.
    """
    network = dynamics.network
    turnover = greatest(
        0,
        *(
            graph.total(-change * moving[flow] for flow, change in effects if change < 0)
            / greatest(1, state)
            for state, effects in zip(network.states, network.effects)
        ),
    )
    proposed = select(PROPOSED.equals(0), INFINITY, PROPOSED)
    shortest = 4 * spacing(T)
    gap = dynamics.horizon - T
    allowed = greatest(least(proposed, longest, 2 * TOLERANCE / turnover), shortest)
    arrives = allowed >= gap
    step = select(arrives, gap, least(allowed, gap / 2))
    ahead = [
        greatest(0, graph.fma(step, d, x)) for x, d in zip(network.states, network.drift(moving))
    ]
    predicted = dynamics.at(dynamics.rates, ahead, T + step)
    strains = []
    for now, then, (low, high) in zip(
        dynamics.rates, predicted, bounds(dynamics.rates, T, T + step)
    ):
        change = apply("abs", then - now)
        if now.kinds & TIME:  # a rate can rise and fall again between the ends of a step
            change = greatest(change, 2 * (high - low))
        strain = change / (greatest(now, then) + negligible / step)
        strains.append(least(strain, 1e3))
    strain = greatest(1e-9, *strains) / TOLERANCE
    passes = (strain <= 1) | (step <= shortest)
    next_step = step * least(0.85 / strain, 4)
    next_step = select(
        passes & arrives, greatest(next_step, least(proposed, step / strain)), next_step
    )
    return StepSize(step, arrives, passes, next_step, predicted)


class Threshold:
    """A comparison or a difference: how far it is from zero, and what each flow does to it."""

    def __init__(self, dynamics: Dynamics, node: Node, overshoot: Operand = 1e-9) -> None:
        left, right = node.args
        self.distance = apply("abs", left - right) + overshoot * (apply("abs", left) + 1)
        variables = graph.symbols_in([node], STATE | TIME)
        slopes = {variables[at]: s for (_, at), s in jacobian([left - right], variables).items()}
        self.time_slope = slopes.pop(T, ZERO)
        self.jumps: dict[int, Node] = {}
        for state, slope in slopes.items():
            for flow, change in dynamics.network.effects[dynamics.network.positions[state]]:
                self.jumps[flow] = self.jumps.get(flow, ZERO) + change * slope

    def is_within(self, events: int, flow: int) -> Node:
        return self.distance < events * apply("abs", self.jumps[flow])

    def longest_step(self, rates: Sequence[Node]) -> Node:
        """Return a step short enough that four standard deviations do not reach it, nor four times
        the drift.
        """
        speed = self.time_slope + graph.total(j * rates[flow] for flow, j in self.jumps.items())
        variance = graph.total(j * j * rates[flow] for flow, j in self.jumps.items())
        limits = self.distance / (4 * apply("abs", speed)), self.distance**2 / (16 * variance)
        return least(*(select(limit > 0, limit, INFINITY) for limit in limits))


def event_thresholds(dynamics: Dynamics, overshoot: Operand = 1e-9) -> list[Threshold]:
    """``overshoot`` is how far past a threshold a step may go, as a share of it."""
    nodes = graph.ordered(dynamics.conditions, lambda node: node.kinds & (STATE | TIME))
    tests = [node for node in nodes if node.op in _TESTS and node.kinds & (STATE | TIME)]
    return [Threshold(dynamics, test, overshoot) for test in tests]


def rate_thresholds(dynamics: Dynamics) -> list[Threshold]:
    """In a rate such as K - X, the gap can be a small count even when X is not."""
    nodes = graph.ordered(dynamics.network.rates, lambda node: node.kinds & STATE)
    gaps = [n for n in nodes if n.op in (*_TESTS, "sub") and n.kinds & (STATE | TIME) == STATE]
    return [Threshold(dynamics, gap) for gap in gaps if ZERO not in gap.args]
