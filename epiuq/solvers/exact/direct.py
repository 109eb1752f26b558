"""Exact simulation: Gillespie's (1977) direct method, with thinning where rates vary in time.

With a total rate A, the next event comes after E / A, where E is exponential with mean 1, and is
flow j with probability a_j / A. Where the rates vary smoothly, A is replaced by a bound B that
holds over a window of time. A candidate at time s is then flow j with probability a_j(s) / B, and
otherwise nothing happens (Lewis and Shedler 1979).

The textbook draws E again after every pause. Here a pause for an output uses up nothing, and the
hazard spent before a switch or the end of a window is taken off the same E. So a path depends
neither on the output times nor on a switch that changes no rate, and scenarios stay paired. A lane
cannot branch, so each pass works out the event and the pause, and selects one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from epiuq.engine.running import driver
from epiuq.engine.solver import Solver, Step
from epiuq.engine.streams import KEY, Stream
from epiuq.engine.tracing.dynamics import FLAG, STOP, Dynamics
from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds
from epiuq.expressions.graph import INFINITY, ONE, TIME, ZERO, Node, T, greatest, least, select
from epiuq.solvers.exact.sum_tree import sparse_step

_SPENT, _OPENS, _WIDTH = MEMORY = graph.symbols("gillespie memory", 3)
_AHEAD = graph.symbol("totals ahead")  # how far past the last event the totals have been taken
# A window is halved while it would waste more than this many candidate events.
_MAX_WASTED = 4.0


def choose(running_totals: Sequence[Node], position: Node) -> list[Node]:
    """For each flow, return whether ``position`` falls within its share of the total."""
    beyond = [ONE, *(position >= total for total in running_totals)]
    return [after & ~past for after, past in itertools.pairwise(beyond)]


def _applied(dynamics: Dynamics, fired: Sequence[Node]) -> dict[Node, Node]:
    network = dynamics.network
    routine = {}
    for row, effects in (*zip(network.states, network.effects), *network.accumulators.items()):
        value = row
        for flow, change in effects:
            value = select(fired[flow], value + change, value)
        routine[row] = value
    return routine


def _refuse_moving_thresholds(dynamics: Dynamics) -> None:
    for event, condition in zip(dynamics.network.events, dynamics.conditions):
        if condition.kinds & TIME:
            raise EpiuqError(
                f"{event.label} compares the state with a smooth function of time, which "
                "Gillespie's method cannot time exactly. Make that function a step table, or use "
                'method="tau-leap".'
            )


def _direct_step(dynamics: Dynamics) -> Step:
    stream = Stream()
    hazard = stream.exponential()
    share = stream.uniform()
    running_rates = list(itertools.accumulate(dynamics.rates))
    ceiling = total = running_rates[-1] if running_rates else ZERO
    valid = dynamics.is_valid(total)
    boundary = dynamics.next_change
    loose = ZERO
    if dynamics.is_forced:
        # The window is fixed in absolute time, so that a switch does not move it.
        fresh = _WIDTH.equals(0)
        opens = select(fresh, T, _OPENS)
        width = select(fresh, 1, _WIDTH)
        ((floor, ceiling),) = bounds([total], opens, opens + width)
        ceiling = greatest(0, ceiling)
        boundary = least(boundary, opens + width)
        # Candidates are wasted at a rate of at most ceiling - floor. A loose window is halved.
        tight = ((ceiling - floor) * width <= _MAX_WASTED) | (ceiling <= 1.2 * floor)
        loose = ~(tight & (ceiling < INFINITY))
    # Hazard is carried over only where the total rate can change without an event.
    carries = dynamics.is_forced or dynamics.has_switches
    due = T + (greatest(hazard - _SPENT, 1e-300) if carries else hazard) / graph.apply(
        "abs", ceiling
    )
    horizon = least(boundary, STOP) if carries else STOP
    if dynamics.is_forced:
        # Thinning: a position beyond the true total, but under the ceiling, chooses no flow.
        probed = select(loose, T, least(due, horizon))
        *running_rates, valid = dynamics.at([*running_rates, valid], dynamics.states, probed)
    happens = (due <= horizon) & valid & ~loose
    fired = choose(running_rates, select(happens, share * ceiling, INFINITY))
    routine = _applied(dynamics, fired)
    (turned,) = dynamics.at([dynamics.is_triggered], [routine[s] for s in dynamics.states], T)
    pauses = ~happens & ~loose
    # The stream moves on only with an event, so after a pause the same hazard is drawn again.
    routine |= {KEY: select(happens, stream.key, KEY), T: select(happens, due, T)}
    flag = dynamics.flag_after(pauses, turned)
    if carries:
        crosses = pauses & (boundary <= STOP) & valid
        spent = select(crosses, _SPENT + ceiling * (boundary - T), _SPENT)
        routine |= {_SPENT: select(happens, 0, spent), T: select(crosses, boundary, routine[T])}
    if dynamics.is_forced:
        # The next window is tried at twice the width.
        renews = crosses & (opens + width <= boundary)
        routine[_OPENS] = select(loose | renews, routine[T], opens)
        routine[_WIDTH] = select(loose, width / 2, select(renews, 2 * width, width))
        routine[T] = select(valid, routine[T], probed)
        flag = select(renews & (boundary < dynamics.next_change), driver.RUNNING, flag)
        flag = select(loose & (T + width / 2 <= T), driver.UNBOUNDED, flag)
    routine[FLAG] = select(valid, flag, driver.BAD_RATE)
    if not dynamics.totals.rows:
        return Step([routine], MEMORY)
    start = T + _AHEAD
    stop = select(happens, due, select(loose, start, horizon))
    waiting = dynamics.totals.along(start, stop, dynamics.states, [ZERO] * len(fired))
    routine |= dynamics.totals.increased(
        waiting, dynamics.totals.at_event(stop, dynamics.states, fired)
    )
    routine[_AHEAD] = stop - routine[T]
    return Step([routine], [*MEMORY, _AHEAD])


class Gillespie(Solver):
    name = "gillespie"
    title = "Gillespie's exact method"
    form = "discrete"

    def trace(self, dynamics: Dynamics) -> Step:
        _refuse_moving_thresholds(dynamics)
        return sparse_step(dynamics) or _direct_step(dynamics)
