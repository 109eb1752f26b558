"""How closely the ODE is followed: what the explicit and the implicit solver both keep to."""

from __future__ import annotations

from collections.abc import Sequence

from epiuq.engine.tracing.dynamics import Dynamics
from epiuq.engine.tracing.totals import formulas_of
from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds
from epiuq.expressions.graph import PARAMETER, STATE, TIME, Node
from epiuq.model.network import Network

RTOL = graph.symbol("relative tolerance", PARAMETER)
ATOL = graph.symbol("absolute tolerance", PARAMETER)
NEGLIGIBLE = 1e-50


def absolute_tolerances(network: Network, states: Sequence[Node]) -> list[Node]:
    """The tolerance of the infected shrinks with their total: a deep trough sets the next wave."""
    scales = [graph.ONE] * len(states)
    for members in network.carriers.values():
        carrying = graph.total(
            states[i] for i in members if network.states[i] not in network.signed
        )
        for index in members if carrying is not graph.ZERO else ():
            scales[index] = graph.least(scales[index], carrying)
    return [ATOL if scale is graph.ONE else graph.fma(ATOL, scale, NEGLIGIBLE) for scale in scales]


def skips_detail(dynamics: Dynamics, start: Node, stop: Node) -> Node:
    """Return whether a wave or a bell in time could pass between the points that a step samples."""
    formulas = [*dynamics.rates, *dynamics.conditions, *formulas_of(dynamics.totals.totals)]
    nodes = graph.ordered(formulas, lambda node: node.kinds & TIME)
    waves = [n for n in nodes if n.op in ("sin", "cos", "exp") and n.kinds & (TIME | STATE) == TIME]
    limits = bounds([wave.args[0] for wave in waves], start, stop)
    return graph.any_of(
        (high - low > 2) & (high > -40) & (low < 40) if wave.op == "exp" else high - low > 1
        for wave, (low, high) in zip(waves, limits)
        if wave.args[0].kinds & TIME
    )
