"""Lay graphs out as tapes: flat lists of operations on the rows of a workspace.

A row holds one quantity for LANES runs side by side, so every operation is a vector operation.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epiuq.compiler.loops import Loop, Operations, rolled
from epiuq.compiler.math.float64 import exponential
from epiuq.compiler.math.lookup import looked_up
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, Node, Operand

LANES = 16
OPERATIONS = (
    *("copy", "add", "sub", "mul", "fma", "div", "ratio", "min", "max", "select"),
    *("lt", "le", "eq", "and", "or", "not", "abs", "floor", "sqrt", "single_sqrt"),
    *("log", "sin", "cos", "pow", "iadd", "imul", "ixor", "ior", "iand", "shr", "load"),
)
OPCODES = {name: code for code, name in enumerate(OPERATIONS)}

UNGUARDED = -1
ROLL_FROM = 500  # values and stores; a shorter tape compiles quickly as it is
_WRITTEN_OUT: dict[str, Callable[[Node], Node]] = {
    "exp": lambda node: exponential(node.args[0]),
    "rank": looked_up,
    "lookup": looked_up,
}
# What to store in which rows. Every value is computed before any row is written.
Routine = Mapping[Node, Operand]


@dataclass(frozen=True, eq=False)
class Redirected:
    """A routine that is laid out once, and here leaves some of its results in other rows."""

    routine: Routine
    rows: Mapping[Node, Node]


@dataclass(frozen=True, eq=False)
class Guarded:
    """A routine that runs while ``guard`` is true in any lane, and so must clear it."""

    routine: Routine
    guard: Node

    def placed(self, layout: Layout) -> Tape | RolledTape:
        return layout.tape(self.routine, hoist=True, guard=self.guard)


@dataclass(frozen=True, eq=False)
class Tape:
    code: np.ndarray  # a line for each operation: opcode, result, three operands
    constants: dict[int, int]  # row -> bits
    stored: frozenset[int]  # the rows whose values outlive the tape
    guard: int = UNGUARDED  # a row: the tape is repeated for as long as any lane of it is true
    columns: dict[int, np.ndarray] = field(default_factory=dict)  # by the row of their address

    @cached_property
    def fingerprint(self) -> bytes:
        rest = (self.constants, sorted(self.stored), self.guard)
        return self.code.tobytes() + repr(rest).encode()


@dataclass(frozen=True, eq=False)
class RolledTape:
    """A tape as loops, which run one after another."""

    loops: tuple[Loop, ...]
    guard: int
    columns: dict[int, np.ndarray]

    @cached_property
    def tables(self) -> list[np.ndarray]:
        return [loop.with_offsets(LANES) for loop in self.loops]

    @cached_property
    def operations(self) -> int:
        return sum(len(loop.body.code) * len(loop.table) for loop in self.loops)


@dataclass(frozen=True, eq=False)
class LaidStage:
    """A tape of a subroutine; ``procedures.Stage`` says what the rest means."""

    tape: Tape
    repeats: bool
    is_single: bool
    is_gate: bool


@dataclass(frozen=True, eq=False)
class Subroutine:
    """Tapes on rows of their own. The first rows are the arguments, and the next its results."""

    stages: tuple[LaidStage, ...]
    arguments: int
    results: int
    size: int

    @cached_property
    def fingerprint(self) -> bytes:
        parts = (
            each.tape.fingerprint + bytes([each.repeats, each.is_single, each.is_gate])
            for each in self.stages
        )
        return b"".join([b"subroutine", *parts])


@dataclass(frozen=True)
class SubroutineCall:
    """A subroutine, and the row of a workspace from which its arguments and result lie."""

    subroutine: Subroutine
    first_row: int


@dataclass(frozen=True, eq=False)
class NumbaRoutine:
    """A routine written in numba, which takes the lanes one by one.

    It is called with the addresses of the workspace, of ``table`` and of the scalar interpreter,
    and with the number of lanes in use.
    """

    function: Callable[..., None]
    table: np.ndarray
    operations: int  # about how many a call takes
    columns: dict[int, np.ndarray]


@dataclass
class Layout:
    """Gives each symbol a row, and turns routines into tapes over those rows."""

    rows: dict[Node, int] = field(default_factory=dict)
    hoisted: dict[Node, Node] = field(default_factory=dict)
    size: int = 0
    scratch: list[int] = field(default_factory=list)  # rows that all rolled tapes share

    def copy(self) -> Layout:
        return Layout(dict(self.rows), dict(self.hoisted), self.size, list(self.scratch))

    def _new_row(self) -> int:
        self.size += 1
        return self.size - 1

    def reserve(self, count: int) -> int:
        """Return the first of so many rows, for a routine's own use."""
        self.size += count
        return self.size - count

    def row(self, node: Node) -> int:
        if node not in self.rows:
            self.rows[node] = self._new_row()
        return self.rows[node]

    def _scratch_rows(self, count: int) -> np.ndarray:
        more = max(0, count - len(self.scratch))
        self.scratch += range(self.reserve(more), self.size)
        return np.array(self.scratch[:count], int)

    def _input_row(self, node: Node) -> int:
        return self.row(self.hoisted.setdefault(node, node) if node.args else node)

    def tape(
        self, routine: Routine, hoist: bool = False, guard: Node | None = None
    ) -> Tape | RolledTape:
        """With ``hoist``, expressions of parameters alone are read from rows of their own.

        They collect in ``hoisted``, which is itself the routine that fills those rows.
        """
        values, order = lowered([graph.number(value) for value in routine.values()], hoist)
        is_long = len(order) + len(values) > ROLL_FROM
        if is_long and (loops := self._loops(routine, values, order, hoist)):
            columns = {self.row(node): node.value for node in order if node.op == "column"}
            return RolledTape(tuple(loops), self._guard_row(guard), columns)
        return self._flat(routine, values, order, hoist, guard)

    def flat_tape(self, routine: Routine, guard: Node | None = None) -> Tape:
        """Return a tape that is not rolled, however long it is."""
        values, order = lowered([graph.number(value) for value in routine.values()], False)
        return self._flat(routine, values, order, False, guard)

    def redirected(
        self, tape: Tape | RolledTape, rows: Mapping[Node, Node]
    ) -> tuple[Tape | RolledTape, ...]:
        """Return tapes that leave these results in other rows. Loops need only other tables."""
        if isinstance(tape, Tape):
            return tape, self.tape({new: old for old, new in rows.items()})
        places = {self.row(old): self.row(new) for old, new in rows.items()}
        moved = np.arange(self.size, dtype=np.int32)
        moved[list(places)] = list(places.values())
        return (replace(tape, loops=tuple(loop.writing(moved) for loop in tape.loops)),)

    def _guard_row(self, guard: Node | None) -> int:
        return UNGUARDED if guard is None else self.row(guard)

    def _loops(
        self, routine: Routine, values: list[Node], order: list[Node], hoist: bool
    ) -> list[Loop] | None:
        given = PARAMETER if hoist else None
        inputs = [node for node in order if not node.args or node.kinds == given]
        computed = [node for node in order if node.args and node.kinds != given]
        place = dict(zip([*inputs, *computed], itertools.count()))
        arguments = [node.args for node in computed]
        operands = [
            [*(place[args[0]] for args in arguments), *map(place.get, values)],
            [*(place[args[len(args) // 2]] for args in arguments), *map(place.get, values)],
            [*(place[args[-1]] for args in arguments), *map(place.get, values)],
        ]
        is_constant = [node.op in ("number", "word") for node in inputs]
        operations = Operations(
            np.array([-1 if c else self._input_row(n) for n, c in zip(inputs, is_constant)]),
            np.array([bits_of(n) if c else 0 for n, c in zip(inputs, is_constant)], np.uint64),
            np.array([OPCODES[node.op] for node in computed] + [OPCODES["copy"]] * len(values)),
            np.array(operands).T,
            np.array([self.row(node) for node in routine]),
            OPCODES["mul"],
        )
        return rolled(operations, self._scratch_rows)

    def _flat(
        self,
        routine: Routine,
        values: list[Node],
        order: list[Node],
        hoist: bool,
        guard: Node | None,
    ) -> Tape:
        targets = dict(zip(map(self.row, routine), values))
        places: dict[Node, int] = {}
        constants: dict[int, int] = {}
        columns: dict[int, np.ndarray] = {}
        computed = []
        for node in order:
            if node.op in ("number", "word"):
                places[node] = self._new_row()
                constants[places[node]] = bits_of(node)
            elif node.op == "column":
                places[node] = self.row(node)
                columns[places[node]] = node.value
            elif node.op == "symbol" or (hoist and node.kinds == PARAMETER):
                places[node] = self._input_row(node)
            else:
                computed.append(node)
        lines = self._lines(computed, targets, places)
        code = np.array(lines, np.int32).reshape(-1, 5)
        return Tape(code, constants, frozenset(targets), self._guard_row(guard), columns)

    def _lines(
        self, computed: list[Node], targets: dict[int, Node], places: dict[Node, int]
    ) -> list[int]:
        lines: list[int] = []

        def copy(target: int, source: int) -> None:
            lines.extend((OPCODES["copy"], target, source, source, source))

        read = set(places.values())
        # A row that nothing here reads can take its value at once; the others wait for the end.
        direct = {node: row for row, node in targets.items() if row not in read}
        for node in dict.fromkeys(targets.values()):
            if places.get(node) in targets:
                source = places[node]
                places[node] = self._new_row()
                copy(places[node], source)
        last_use = {arg: at for at, node in enumerate(computed) for arg in node.args}
        temporary = set(computed).difference(targets.values())
        spare: list[int] = []
        for at, node in enumerate(computed):
            if node in direct:
                places[node] = direct[node]
            else:
                places[node] = spare.pop() if spare else self._new_row()
            args = node.args
            middle = args[len(args) // 2]
            lines += (
                OPCODES[node.op],
                places[node],
                places[args[0]],
                places[middle],
                places[args[-1]],
            )
            for arg in args:
                if last_use[arg] == at and arg in temporary:
                    temporary.remove(arg)
                    spare.append(places[arg])
        for row, node in targets.items():
            if places[node] != row:
                copy(row, places[node])
        return lines


def lowered(values: list[Node], hoist: bool) -> tuple[list[Node], list[Node]]:
    """Return the values in operations that stay on the lanes, and their nodes in order."""

    def is_computed(node: Node) -> bool:
        return node.kinds != PARAMETER

    def written_out(node: Node) -> Node:
        return _WRITTEN_OUT[node.op](node) if node.op in _WRITTEN_OUT else node

    values = graph.rewrite(values, written_out, ~PARAMETER if hoist else -1, list(_WRITTEN_OUT))
    return values, graph.ordered(values, is_computed if hoist else None)


def bits_of(node: Node) -> int:
    return node.value if node.op == "word" else struct.unpack("Q", struct.pack("d", node.value))[0]
