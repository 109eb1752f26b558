"""Tapes gathered into phases, with the workspace that they run in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epiuq.compiler.cache import entry_point, helper
from epiuq.compiler.interpreter import interpret
from epiuq.compiler.intrinsics import call
from epiuq.compiler.native import address_of
from epiuq.compiler.tape import LANES, Layout, Tape
from epiuq.expressions import graph
from epiuq.expressions.graph import Node

ALIGNMENT = 64
ROW_BYTES = 8 * LANES
COMPILE_FROM = 20_000  # draws; below this the interpreter finishes before the compiler would
MOST_COMPILED = 25_000  # operations, which take about five seconds


class Code(NamedTuple):
    lines: np.ndarray  # all the tapes, end to end
    routines: np.ndarray  # for each: the address of its machine code or 0, first line, last line
    phases: np.ndarray  # where in `routines` each phase starts


@dataclass(frozen=True, eq=False)
class Program:
    phases: tuple[tuple[Tape, ...], ...]
    size: int

    def _assemble(self, native: bool) -> Code:
        tapes = [tape for phase in self.phases for tape in phase]
        places: dict[Tape, tuple[int, int, int]] = {}
        end = 0
        for tape in dict.fromkeys(tapes):
            places[tape] = (address_of(tape) if native else 0, end, end + len(tape.code))
            end += len(tape.code)
        return Code(
            np.concatenate([tape.code for tape in places]),
            np.array([places[tape] for tape in tapes], np.int64),
            np.cumsum([0, *map(len, self.phases)], dtype=np.int64),
        )

    @cached_property
    def compiled(self) -> Code:
        tapes = {tape for phase in self.phases for tape in phase}
        return self._assemble(native=sum(len(tape.code) for tape in tapes) <= MOST_COMPILED)

    @cached_property
    def interpreted(self) -> Code:
        return self._assemble(native=False)

    @cached_property
    def _constants(self) -> tuple[np.ndarray, np.ndarray]:
        found = {row: bits for p in self.phases for t in p for row, bits in t.constants.items()}
        return np.array(list(found), int), np.array(list(found.values()), np.uint64).view(float)

    def workspace(self, groups: int) -> np.ndarray:
        """Zeroed rows, as (group, row, lane), aligned for the vector unit and with constants in."""
        count = groups * self.size * LANES
        memory = np.zeros(count + ALIGNMENT // 8)
        skip = -memory.ctypes.data % ALIGNMENT // 8
        work = memory[skip : skip + count].reshape(groups, self.size, LANES)
        rows, values = self._constants
        work[:, rows] = values[:, None]
        return work

    def __reduce__(self) -> tuple[object, ...]:
        return Program, (self.phases, self.size)  # each process compiles for itself


@helper
def address(work: np.ndarray, group: int, row: int) -> int:
    return np.int64(work.ctypes.data) + (group * work.shape[1] + row) * ROW_BYTES


@helper
def perform(code: Code, routine: int, work: np.ndarray, group: int, width: int) -> None:
    if code.routines[routine, 0]:
        call(code.routines[routine, 0], address(work, group, 0))
    else:
        interpret(
            code.lines, code.routines[routine, 1], code.routines[routine, 2], work[group], width
        )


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
        perform(code, 0, work, 0, width)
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
        assert len(reads) + len(results) == len(layout.rows), "an input is missing"
        self._reads = np.array(reads, np.int64).reshape(-1, 2)
        self._writes = np.array([layout.rows[results[node]] for node in outputs], np.int64)
        self._program = Program(((tape,),), max(1, layout.size))
        self._evaluated = 0

    def __call__(self, table: np.ndarray) -> np.ndarray:
        table = np.require(table, float, ("C", "W"))
        self._evaluated += table.shape[1]
        program = self._program
        out = np.empty((len(self._writes), table.shape[1]))
        code = program.compiled if self._evaluated > COMPILE_FROM else program.interpreted
        _map(code, program.workspace(1), table, self._reads, self._writes, out)
        return out
