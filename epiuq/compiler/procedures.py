"""Procedures: routines with loops, compiled once and called from any kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiuq.aliases import Numbers
from epiuq.compiler.program import Program
from epiuq.compiler.tape import LaidStage, Layout, Routine, Subroutine, SubroutineCall
from epiuq.expressions import graph
from epiuq.expressions.graph import Node, Operand


@dataclass(frozen=True)
class Stage:
    """A routine that runs if ``guard`` is true in any lane."""

    routine: Routine
    guard: Node | None = None
    repeats: bool = False  # for as long as the guard holds
    is_single: bool = False  # in single precision, which the rows that it writes then have too
    is_gate: bool = False  # if it does not run, the procedure ends


@dataclass(frozen=True, eq=False)
class Procedure:
    """A stage must leave alone the lanes in which its guard is false, or lanes would interact."""

    arguments: Sequence[Node]
    results: Sequence[Node]
    stages: Callable[[], Sequence[Stage]]

    @cached_property
    def subroutine(self) -> Subroutine:
        layout = Layout()
        for node in (*self.arguments, *self.results):
            layout.row(node)
        stages = tuple(
            LaidStage(
                layout.flat_tape(each.routine, guard=each.guard),
                each.repeats,
                each.is_single,
                each.is_gate,
            )
            for each in self.stages()
        )
        return Subroutine(stages, len(self.arguments), len(self.results), layout.size)

    def call(self, name: str) -> Invocation:
        """Return a call with rows of its own."""
        rows = tuple(graph.symbols(name, len(self.arguments) + len(self.results)))
        return Invocation(self, rows[: len(self.arguments)], rows[len(self.arguments) :])

    def __call__(self, *arguments: Numbers) -> np.ndarray:
        """Return the first result, for arrays that broadcast together."""
        arrays = np.broadcast_arrays(*arguments)
        count = len(arrays)
        program = Program(((SubroutineCall(self.subroutine, 0),),), count + len(self.results))
        reads = np.repeat(np.arange(count), 2).reshape(-1, 2)
        table = np.array(arrays, float).reshape(count, -1)
        found = program.mapped(program.compiled, table, reads, np.array([count]))
        return found.reshape(arrays[0].shape)


@dataclass(frozen=True, eq=False)
class Invocation:
    """An earlier routine fills ``arguments``, and a later one reads ``result``."""

    procedure: Procedure
    arguments: tuple[Node, ...]
    results: tuple[Node, ...]

    @property
    def result(self) -> Node:
        return self.results[0]

    def given(self, *values: Operand) -> dict[Node, Operand]:
        return dict(zip(self.arguments, values, strict=True))

    def placed(self, layout: Layout) -> SubroutineCall:
        """Its rows must lie together, so it is placed before any routine that names them."""
        first, *others = map(layout.row, (*self.arguments, *self.results))
        assert others[-1] == first + len(others)
        return SubroutineCall(self.procedure.subroutine, first)
