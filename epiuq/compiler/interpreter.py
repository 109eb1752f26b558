"""Run a tape without compiling it. Each operation is the very instruction that it compiles to."""

from __future__ import annotations

import numpy as np

from epiuq.compiler.llvm.codegen import ROW, Writer, counted_loop, function
from epiuq.compiler.tape import LANES, OPERATIONS, Tape

_FEW_LANES = 2  # a single run of a large model need not pay for all the lanes
_ARGUMENTS = ", i32* %lines, i64 %count, i64 %width"
_FIELDS = ("opcode", "to", "a", "b", "c")
_NO_TAPE = Tape(np.empty((0, len(_FIELDS)), np.int32), {}, frozenset())


class _LineWriter(Writer):
    """Its rows 1 to 4 stand for those that the current line names."""

    def position(self, row: int) -> str:
        return f"%{_FIELDS[row]}"


def _loop(writer: _LineWriter) -> list[str]:
    lines = writer.lines
    lines.append(f"%first = mul i64 %at, {len(_FIELDS)}")
    for offset, field in enumerate(_FIELDS):
        index = writer.emit(f"add i64 %first, {offset}")
        pointer = writer.emit(f"getelementptr i32, i32* %lines, i64 {index}")
        value = writer.emit(f"load i32, i32* {pointer}")
        lines.append(f"%{field} = zext i32 {value} to i64")
    cases = " ".join(f"i64 {code}, label %do.{name}" for code, name in enumerate(OPERATIONS))
    lines.append(f"switch i64 %opcode, label %done [{cases}]")
    for name in OPERATIONS:
        lines.append(f"do.{name}:")
        writer.values = {}
        writer.compute(name, 1, 2, 3, 4)
        writer.store(1)
        lines.append("br label %onward")
    return counted_loop(lines[:-1])


def interpreter_module(name: str) -> str:
    """Return a function of a workspace, a tape's lines, their number, and how many lanes are in
    use.
    """
    parts = []
    choice = [
        f"%few = icmp sle i64 %width, {_FEW_LANES}",
        f"br i1 %few, label %on{_FEW_LANES}, label %on{LANES}",
    ]
    for lanes in (_FEW_LANES, LANES):
        writer = _LineWriter(_NO_TAPE, lanes)
        parts.append(function(f"{name}_{lanes}", _loop(writer), _ARGUMENTS))
        parts += sorted(writer.declarations)
        call = f"call void @{name}_{lanes}({ROW}* %work{_ARGUMENTS})"
        choice += [f"on{lanes}:", call, "br label %done"]
    return "\n".join([*parts, function(name, [*choice, "done:"], _ARGUMENTS)])


def scalar_module(name: str) -> str:
    """Return the same for one run, whose values are a plain array."""
    writer = _LineWriter(_NO_TAPE, 1)
    body = function(name, _loop(writer), _ARGUMENTS)
    return "\n".join([*sorted(writer.declarations), body])
