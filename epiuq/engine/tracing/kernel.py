"""A solver's step for one model structure, assembled with the parts that all solvers share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiuq.compiler.program import Part, Program
from epiuq.compiler.tape import Layout, Redirected, RolledTape, Routine, Tape
from epiuq.engine.running.blocks import Kernel
from epiuq.engine.running.driver import Rows
from epiuq.engine.solver import Solver, StepPart
from epiuq.engine.streams import GAMMA, KEY
from epiuq.engine.tracing import events
from epiuq.engine.tracing.dynamics import FLAG, STOP, Dynamics, Form, inputs_of
from epiuq.engine.tracing.noise_jumps import jumps
from epiuq.engine.tracing.switches import SINCE
from epiuq.expressions import graph
from epiuq.expressions.graph import Node, T
from epiuq.model.network import Network

MAX_FIRINGS = 100  # in a row at one instant, beyond one for each event


@dataclass(frozen=True, eq=False)
class _Core:
    layout: Layout
    phases: tuple[tuple[Part, ...], ...]
    cleared: list[Node]


def dynamics_of(network: Network, form: Form) -> Dynamics:
    return network.remember(("dynamics", form), lambda: Dynamics(network, form))


def _laid_out(routines: Sequence[StepPart], layout: Layout, hoist: bool) -> tuple[Part, ...]:
    """A routine that is listed several times gets one tape."""
    placed = {
        id(each): each.placed(layout)
        for each in routines
        if not isinstance(each, Mapping | Redirected)
    }
    tapes: dict[int, Tape | RolledTape] = {}

    def tape_of(routine: Routine) -> Tape | RolledTape:
        if id(routine) not in tapes:
            tapes[id(routine)] = layout.tape(routine, hoist)
        return tapes[id(routine)]

    parts: list[Part] = []
    for each in routines:
        if isinstance(each, Redirected):
            parts += layout.redirected(tape_of(each.routine), each.rows)
        else:
            parts.append(tape_of(each) if isinstance(each, Mapping) else placed[id(each)])
    return tuple(parts)


def _hoisted(network: Network, layout: Layout) -> list[Part]:
    """Return the tapes for expressions of parameters. Only some need redoing at a switch or a
    jump.
    """
    moving = {SINCE, *network.noise_centres}
    for node in graph.ordered(layout.hoisted):
        if not moving.isdisjoint(node.args):
            moving.add(node)
    steady = {row: node for row, node in layout.hoisted.items() if node not in moving}
    others = {row: node for row, node in layout.hoisted.items() if node in moving}
    tapes: list[Part] = (
        [layout.tape({**steady, events.STALE: 0}, guard=events.STALE)] if steady else []
    )
    return [*tapes, layout.tape(others)] if others else tapes


def _core(network: Network, solver: Solver) -> _Core:
    dynamics = dynamics_of(network, solver.form)
    layout = Layout()
    for node in (FLAG, STOP, KEY, GAMMA, *inputs_of(network)):
        layout.row(node)
    step = solver.trace(dynamics)
    steps = _laid_out(step.routines, layout, hoist=True)
    fire = layout.tape(events.fire(dynamics, solver.is_discrete), hoist=True)
    seek = (layout.tape(events.seek(dynamics), hoist=True),) if dynamics.schedule.searched else ()
    note, rounded = events.rounding(dynamics) if solver.is_discrete else ({}, {})
    prepare = _laid_out([{**events.MARK_CHANGE, **note}, *jumps(network)], layout, hoist=False)
    if rounded:
        prepare += (layout.tape(rounded, guard=events.FRACTIONAL),)
    phases = (steps, (*prepare, *_hoisted(network, layout), fire), seek)
    return _Core(layout, phases, [*step.memory, *events.MEMORY])


def kernel_for(
    network: Network, solver: Solver, outputs: Sequence[Node], kept: Sequence[Node]
) -> Kernel:
    """``outputs`` are recorded at each output time, and the rows ``kept`` when a run ends."""

    def assemble() -> Kernel:
        core = network.remember(("core", solver.kernel_key), lambda: _core(network, solver))
        layout = core.layout.copy()
        # An exact solver pauses for an output without moving its clock.
        at_output = graph.substitute(outputs, {T: STOP})
        computed = [node for node in dict.fromkeys(at_output) if node.op != "symbol"]
        results = dict(zip(computed, graph.symbols("output", len(computed))))
        observe = (layout.tape({row: node for node, row in results.items()}),) if results else ()

        def rows(nodes: Sequence[Node]) -> np.ndarray:
            return np.array([layout.row(node) for node in nodes], np.uint32)

        recorded = rows([results.get(node, node) for node in at_output])
        most = MAX_FIRINGS + len(network.events)
        table = Rows(
            rows(core.cleared), recorded, rows(list(network.accumulators)), rows(kept), most
        )
        return Kernel(Program((*core.phases, observe), layout.size), table, layout.rows)

    return network.remember(("kernel", solver.kernel_key, tuple(outputs), tuple(kept)), assemble)
