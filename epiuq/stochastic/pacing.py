"""Step sizes for tau-leaping and Euler-Maruyama.

A step is judged by where the mean path would go, before any number is drawn for it. Rejecting
steps for what was drawn would bias the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from epiuq.engine.dynamics import Dynamics
from epiuq.engine.switches import spacing
from epiuq.model import graph
from epiuq.model.calculus import bounds
from epiuq.model.graph import INFINITY, PARAMETER, TIME, Node, T, apply, greatest, least, select

TOLERANCE = graph.symbol("rate tolerance", PARAMETER)
PROPOSED = graph.symbol("proposed step")


@dataclass(frozen=True)
class Pace:
    step: Node
    arrives: Node  # whether the step ends at the horizon
    passes: Node  # whether it is short enough; if not, nothing may move
    next_step: Node
    predicted: list[Node]  # the rates at its end


def pace(dynamics: Dynamics, moving: Sequence[Node], longest: Node, negligible: float) -> Pace:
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
    shortest, gap = 4 * spacing(T), dynamics.horizon - T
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
    return Pace(step, arrives, passes, next_step, predicted)
