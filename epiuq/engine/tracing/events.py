"""What happens between steps, whatever the solver: events fire, and the next switch is found."""

from __future__ import annotations

from collections.abc import Sequence

from epiuq.compiler.random.splitmix import GOLDEN, hashed, unit_interval
from epiuq.compiler.tape import Routine
from epiuq.engine.running import driver
from epiuq.engine.streams import KEY
from epiuq.engine.tracing.dynamics import (
    END,
    FLAG,
    FOUND_CHANGE,
    HALT,
    STOP,
    Dynamics,
    only_if,
    was_true,
)
from epiuq.engine.tracing.switches import SINCE, spacing
from epiuq.expressions import graph
from epiuq.expressions.graph import INFINITY, ZERO, Node, T, apply, greatest, least, select

_ROUNDINGS, FRACTIONAL = graph.symbols("rounding", 2)
_CLEAR_TO, _REACH, _CREEP, _CROWDED = graph.symbols("search", 4)
_MAX_CROWDED = 1000  # switches in a row that are only round-off apart
_ONWARDS = select(T >= STOP, driver.OUTPUT, driver.RUNNING)

# Expressions of parameters are worked out when a run starts, and again after an event.
_IS_PREPARED, STALE = graph.symbols("preparation", 2)
MEMORY = (_ROUNDINGS, _CROWDED, _IS_PREPARED)
MARK_CHANGE: Routine = {
    **only_if(FLAG.equals(driver.CHANGED), {SINCE: T, _IS_PREPARED: graph.ONE}),
    STALE: FLAG.equals(driver.CHANGED) & ~_IS_PREPARED,
}


def _rounded(states: Sequence[Node]) -> list[Node]:
    """This is systematic rounding: each state keeps its mean, and a whole total is kept exactly.

    It draws beside the stream, not from it, so an event that changes nothing changes no path.
    """
    salt = hashed(apply("iadd", _ROUNDINGS, graph.word(GOLDEN)))
    position = unit_interval(hashed(apply("ixor", KEY, salt)))
    passed = ZERO
    rounded = []
    for state in states:
        whole = apply("floor", state)
        position = position + (state - whole)
        reached = apply("floor", position)
        rounded.append(whole + (reached - passed))
        passed = reached
    return rounded


def rounding(dynamics: Dynamics) -> tuple[Routine, Routine]:
    """Note in FRACTIONAL the runs that were left with part of a person, and then round those."""
    states = dynamics.states
    has_fraction = graph.any_of(apply("floor", state) < state for state in states)
    rounded = {**dict(zip(states, _rounded(states))), _ROUNDINGS: _ROUNDINGS + 1, FRACTIONAL: ZERO}
    return {FRACTIONAL: FLAG.equals(driver.CHANGED) & has_fraction}, only_if(FRACTIONAL, rounded)


def fire(dynamics: Dynamics, is_discrete: bool) -> Routine:
    """Fire the first event that is due. The driver repeats this until none is."""
    network = dynamics.network
    routine: dict[Node, Node] = {}
    fired = halts = broken = ZERO
    for event, holds, was in zip(network.events, dynamics.conditions, was_true(network)):
        fires = holds & ~was & ~fired
        routine[was] = holds & (was | fires)
        fired |= fires
        for target, value in event.assignments.items():
            if target is HALT:
                halts |= fires
                continue
            if target.kinds & graph.STATE and (is_discrete or target not in network.signed):
                value = select(value < -1e-9, value, greatest(0, value))  # forgive round-off
                broken |= fires & (value < 0)
            broken |= fires & ~(apply("abs", value) < INFINITY)
            routine[target] = select(fires, value, routine.get(target, target))
    if network.events:
        routine[_IS_PREPARED] = ~fired
    settled = driver.SEEKING if dynamics.schedule.searched else _ONWARDS
    going_on = select(halts, driver.DONE, select(fired, driver.CHANGED, settled))
    routine[FLAG] = select(broken, driver.BAD_STATE, going_on)
    if dynamics.schedule.searched:
        routine |= {_CLEAR_TO: T, _REACH: INFINITY, _CREEP: ZERO}
    return only_if(FLAG.equals(driver.CHANGED), routine)


def seek(dynamics: Dynamics) -> Routine:
    """Extend the stretch that is proved free of switches, until one floating-point step fails."""
    schedule = dynamics.schedule
    limit = least(schedule.next_known, END)
    guess = schedule.time_to_switch(_CLEAR_TO) * (1 - 1e-9)
    smallest = spacing(_CLEAR_TO)
    stop = least(_CLEAR_TO + greatest(least(greatest(guess, _CREEP), _REACH), smallest), limit)
    step = stop - _CLEAR_TO
    clear = schedule.unchanged(_CLEAR_TO, stop)
    none_left = (clear & (stop >= limit)) | (limit <= _CLEAR_TO)
    located = ~clear & (stop <= _CLEAR_TO + smallest)
    routine = {
        _CLEAR_TO: select(clear, stop, _CLEAR_TO),
        _REACH: select(clear, 2 * step, step / 2),
        # Where round-off flattens an expression, the guess stays at zero and must be outgrown.
        _CREEP: select(clear & (guess <= greatest(_CREEP, smallest)), 2 * step, 0),
        FOUND_CHANGE: select(none_left, schedule.next_known, stop),
        _CROWDED: select(located, select(stop - T <= 1e5 * smallest, _CROWDED + 1, 0), _CROWDED),
        FLAG: select(
            _CROWDED > _MAX_CROWDED,
            driver.UNLOCATED,
            select(none_left | located, _ONWARDS, driver.SEEKING),
        ),
    }
    return only_if(FLAG.equals(driver.SEEKING), routine)
