"""Tapes gathered into phases, with the workspace that they run in."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from epiuq.compiler.llvm.intrinsics import call, lanes_at_least, lanes_spanned
from epiuq.compiler.llvm.jit import (
    address_of,
    interpreter_address,
    scalar_interpreter_address,
    sequence_address,
)
from epiuq.compiler.llvm.numba_compat import entry_point, helper, routine_address
from epiuq.compiler.tape import (
    LANES,
    UNGUARDED,
    Layout,
    NumbaRoutine,
    RolledTape,
    SubroutineCall,
    Tape,
)
from epiuq.expressions import graph
from epiuq.expressions.graph import Node

ALIGNMENT = 64
ROW_BYTES = 8 * LANES
COMPILE_FROM = 20_000  # draws; below this the interpreter finishes before the compiler would
MAX_COMPILED = 25_000  # operations, which take about five seconds
_ROUTINE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)

Part: TypeAlias = Tape | RolledTape | SubroutineCall | NumbaRoutine


class Code(NamedTuple):
    routines: np.ndarray  # a line for each, with the five columns below
    phases: np.ndarray  # where in `routines` each phase starts
    is_interpreted: bool


# The last two are for the lines of an interpreted tape, or the loops of a rolled one: where they
# are, and how many.
ADDRESS, FIRST_ROW, GUARD, LINES, LINE_COUNT = range(5)


@dataclass(frozen=True, eq=False)
class Program:
    phases: tuple[tuple[Part, ...], ...]
    size: int

    @cached_property
    def _tapes(self) -> list[Tape]:
        parts = dict.fromkeys(part for phase in self.phases for part in phase)
        return [part for part in parts if isinstance(part, Tape)]

    @cached_property
    def operations(self) -> int:
        """Return roughly how many it takes to run each phase once."""
        parts = [part for phase in self.phases for part in phase]
        own = sum(part.operations for part in parts if isinstance(part, NumbaRoutine | RolledTape))
        return own + sum(len(part.code) if isinstance(part, Tape) else 200 for part in parts)

    @cached_property
    def _sequences(self) -> dict[RolledTape, np.ndarray]:
        """Loops are short, and most models share them, so they are always compiled."""
        parts = dict.fromkeys(part for phase in self.phases for part in phase)
        return {
            part: np.array(
                [
                    (address_of(loop.body), table.ctypes.data, len(table))
                    for loop, table in zip(part.loops, part.tables)
                ],
                np.int64,
            )
            for part in parts
            if isinstance(part, RolledTape)
        }

    def _assemble(self, native: bool) -> Code:
        def place(part: Part) -> tuple[int, ...]:
            if isinstance(part, RolledTape):
                loops = self._sequences[part]
                return sequence_address(), 0, part.guard, loops.ctypes.data, len(loops)
            if isinstance(part, SubroutineCall):
                return address_of(part.subroutine), part.first_row, UNGUARDED, 0, 0
            if isinstance(part, NumbaRoutine):
                table = part.table.ctypes.data
                return (
                    routine_address(part.function),
                    0,
                    UNGUARDED,
                    table,
                    scalar_interpreter_address(),
                )
            address = address_of(part) if native else interpreter_address()
            return address, 0, part.guard, part.code.ctypes.data, len(part.code)

        return Code(
            np.array([place(part) for phase in self.phases for part in phase], np.int64),
            np.cumsum([0, *map(len, self.phases)], dtype=np.int64),
            not native,
        )

    @cached_property
    def compiled(self) -> Code:
        return self._assemble(native=sum(len(tape.code) for tape in self._tapes) <= MAX_COMPILED)

    @cached_property
    def interpreted(self) -> Code:
        return self._assemble(native=False)

    @cached_property
    def _constants(self) -> tuple[np.ndarray, np.ndarray]:
        found = {row: bits for tape in self._tapes for row, bits in tape.constants.items()}
        return np.array(list(found), int), np.array(list(found.values()), np.uint64).view(float)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        parts = [
            part for phase in self.phases for part in phase if not isinstance(part, SubroutineCall)
        ]
        found = {row: each.ctypes.data for part in parts for row, each in part.columns.items()}
        return np.array(list(found), int), np.array(list(found.values()), np.uint64)

    def workspace(self, groups: int, code: Code) -> np.ndarray:
        """Return zeroed rows for ``code``, as (group, row, lane), aligned for the vector unit."""
        count = groups * self.size * LANES
        memory = np.zeros(count + ALIGNMENT // 8)
        skip = -memory.ctypes.data % ALIGNMENT // 8
        work = memory[skip : skip + count].reshape(groups, self.size, LANES)
        if code.is_interpreted:  # machine code holds its own constants
            rows, values = self._constants
            work[:, rows] = values[:, None]
        rows, addresses = self._columns
        work.view(np.uint64)[:, rows] = addresses[:, None]
        return work

    def mapped(
        self, code: Code, table: np.ndarray, reads: np.ndarray, writes: np.ndarray
    ) -> np.ndarray:
        """Run the first routine on each column. ``reads`` pairs rows of the table with its own."""
        if 0 < table.shape[1] <= LANES:
            return self._mapped_once(code, table, reads, writes)
        out = np.empty((len(writes), table.shape[1]))
        _map(
            code, self.workspace(1, code), np.require(table, float, ("C", "W")), reads, writes, out
        )
        return out

    def _mapped_once(
        self, code: Code, table: np.ndarray, reads: np.ndarray, writes: np.ndarray
    ) -> np.ndarray:
        """One group of lanes needs no loop, and so spares numba a second of compiling."""
        (work,) = self.workspace(1, code)
        width = table.shape[1]
        work[reads[:, 1], :width] = table[reads[:, 0]]
        address, _, _, lines, count = code.routines[0].tolist()
        _ROUTINE(address)(work.ctypes.data, lines, count, width)
        return work[writes, :width]

    def __reduce__(self) -> tuple[object, ...]:
        return Program, (self.phases, self.size)  # each process compiles for itself


@helper
def perform(routines: np.ndarray, routine: int, work: int, alive: int) -> None:
    """``work`` is the address of a group's rows, and ``alive`` has a bit for each lane in use."""
    at = np.uint64(routine)
    guard = routines[at, GUARD]
    while guard == UNGUARDED or lanes_at_least(work + guard * ROW_BYTES, 1) & alive:
        call(
            routines[at, ADDRESS],
            work + routines[at, FIRST_ROW] * ROW_BYTES,
            routines[at, LINES],
            routines[at, LINE_COUNT],
            lanes_spanned(alive),
        )
        if guard == UNGUARDED:
            break


@entry_point
def _map(
    code: Code,
    work: np.ndarray,
    table: np.ndarray,
    reads: np.ndarray,
    writes: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(0, out.shape[1], LANES):
        width = min(LANES, out.shape[1] - first)
        for read in range(len(reads)):
            for lane in range(width):
                work[0, reads[read, 1], lane] = table[reads[read, 0], first + lane]
        perform(code.routines, np.int64(0), np.int64(work.ctypes.data), (1 << width) - 1)
        for write in range(len(writes)):
            for lane in range(width):
                out[write, first + lane] = work[0, writes[write], lane]


class Function:
    """Graphs as a function of a table: (input, draw) in, (output, draw) out."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        layout = Layout()
        results = {
            node: graph.symbol(f"result {k}") for k, node in enumerate(dict.fromkeys(outputs))
        }
        tape = layout.tape({result: node for node, result in results.items()})
        reads = [(at, layout.rows[node]) for at, node in enumerate(inputs) if node in layout.rows]
        known = len(reads) + len(results) + len(tape.columns)
        assert known == len(layout.rows), "an input is missing"
        self._reads = np.array(reads, np.int64).reshape(-1, 2)
        self._writes = np.array([layout.rows[results[node]] for node in outputs], np.int64)
        self._program = Program(((tape,),), max(1, layout.size))
        self._evaluated = 0

    def __call__(self, table: np.ndarray) -> np.ndarray:
        self._evaluated += table.shape[1]
        program = self._program
        code = program.compiled if self._evaluated > COMPILE_FROM else program.interpreted
        return program.mapped(code, table, self._reads, self._writes)
