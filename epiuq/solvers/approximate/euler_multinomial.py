"""The Euler-multinomial method: the fixed step that models in pomp and odin take.

Rates are those at the start of a step. Each person leaves a compartment with probability
1 - exp(-step * total rate per head), by an exit chosen in proportion to the rates. A flow that
takes nobody away is Poisson. Steps lie on a grid from the model's start, and are cut short only
by an output, a timed event or a jump of the noise that falls between its points.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from types import MappingProxyType

from epiuq.compiler.math.float64 import power, probability_within
from epiuq.compiler.procedures import Invocation
from epiuq.compiler.random.discrete import BINOMIAL, POISSON
from epiuq.compiler.tape import Routine
from epiuq.engine.running import driver
from epiuq.engine.solver import Option, Solver, Step
from epiuq.engine.streams import KEY, Stream
from epiuq.engine.tracing.dynamics import FLAG, Dynamics
from epiuq.engine.tracing.time_grids import SAME_TIME, grid_time, intervals_begun
from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, STATE, Node, Operand, T, greatest, select
from epiuq.model.network import Network
from epiuq.solvers.approximate.tau_leap import LARGEST_COUNT

_STEP = graph.symbol("fixed step", PARAMETER)
_TARGET, _VALID = graph.symbols("multinomial step", 2)


def _exits(network: Network) -> dict[Node | None, list[int]]:
    """Return the flows that take one person out of each compartment, and under None those that take
    none.
    """
    exits: dict[Node | None, list[int]] = {None: []}
    for index, flow in enumerate(network.flows):
        taken = [
            network.states[source] for source, n in flow.stoichiometry for _ in range(min(-n, 2))
        ]
        if len(taken) > 1:
            raise EpiuqError(
                f"flow {flow.label} takes more than one person at a time, which euler-multinomial "
                'does not define. Use method="tau-leap" or "gillespie".'
            )
        exits.setdefault(taken[0] if taken else None, []).append(index)
    return exits


def _shares(people: Node, rates: Sequence[Node], step: Node) -> list[Node]:
    """Return the probability of each exit, for a person who has taken none of those before it."""
    remaining = list(itertools.accumulate(rates[::-1]))[::-1]
    leaving = probability_within(remaining[0] * step / greatest(people, 1))
    if len(rates) == 1:
        return [leaving]
    staying = remaining[0] * (1 - leaving)
    return [
        graph.ratio(leaving * rate, graph.fma(leaving, rest, staying))
        for rate, rest in zip(rates, remaining)
    ]


def _on_lanes(node: Node) -> Node:
    """A mixing exponent, as in I^0.97, would otherwise take a tenth of the step's time."""
    return power(*node.args) if node.op == "pow" and not node.args[1].kinds & STATE else node


def _finish(dynamics: Dynamics, counts: Sequence[Node]) -> Routine:
    states = dynamics.moved(counts)
    (turned,) = dynamics.at([dynamics.is_triggered], states, _TARGET)
    flag = dynamics.flag_after(_TARGET.equals(dynamics.horizon), turned)
    flag = select(greatest(*states) > LARGEST_COUNT, driver.EXPLODED, flag)
    return {
        **dict(zip(dynamics.states, states)),
        **{
            accumulator: accumulator + count
            for accumulator, count in dynamics.counted(counts).items()
        },
        **dynamics.totals.increased(dynamics.totals.along(T, _TARGET, states, counts)),
        T: _TARGET,
        FLAG: select(_VALID, flag, driver.BAD_RATE),
    }


def _multinomial_step(dynamics: Dynamics) -> Step:
    network = dynamics.network
    stream = Stream()
    valid = dynamics.is_valid(graph.total(dynamics.rates))
    valid, *given = graph.rewrite([valid, *dynamics.rates], _on_lanes, STATE)
    on_grid = grid_time(network, _STEP, intervals_begun(network, _STEP, T))
    arrives = dynamics.horizon <= on_grid + SAME_TIME * _STEP
    target = select(valid, select(arrives, dynamics.horizon, on_grid), T)
    rates = [select(valid, greatest(rate, 0), 0) for rate in given]
    # The exits of a compartment take turns: each draws from those whom the one before it left.
    orders: dict[int, dict[Node, Operand]] = defaultdict(dict)
    turns: dict[int, list[Invocation]] = defaultdict(list)
    counts: dict[int, Node] = {}
    for source, flows in _exits(network).items():
        draws = [
            (POISSON if source is None else BINOMIAL).call(f"count of flow {flow}:")
            for flow in flows
        ]
        counts |= {flow: draw.result for flow, draw in zip(flows, draws)}
        if source is None:
            for flow, draw in zip(flows, draws):
                orders[0] |= draw.given(stream.uniform(), rates[flow] * (target - T))
            turns[0] += draws
            continue
        people = source
        shares = _shares(source, [rates[flow] for flow in flows], target - T)
        for turn, (draw, share) in enumerate(zip(draws, shares)):
            level_row, size_row, share_row = draw.arguments
            orders[0] |= {level_row: stream.uniform(), share_row: share}
            orders[turn][size_row] = people
            turns[turn].append(draw)
            people = size_row - draw.result
    orders[0] |= {_TARGET: target, _VALID: valid, KEY: stream.key}
    routines: list[Routine | Invocation] = []
    for turn in sorted(orders):
        routines += [orders[turn], *turns[turn]]
    return Step([*routines, _finish(dynamics, [counts[flow] for flow in sorted(counts)])])


class EulerMultinomial(Solver):
    name = "euler-multinomial"
    title = "the Euler-multinomial method"
    form = "stepped"
    options = MappingProxyType({"step": Option(_STEP, example="step=0.25")})

    def trace(self, dynamics: Dynamics) -> Step:
        return _multinomial_step(dynamics)
