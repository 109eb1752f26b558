"""Tapes in LLVM's text form.

Writing the vectors out, rather than leaving loops to the vectoriser, compiles several times
faster, and cannot quietly fall back to scalar code.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from epiuq.compiler.llvm.cpu import has_wide_vectors
from epiuq.compiler.loops import Body
from epiuq.compiler.tape import LANES, OPERATIONS, UNGUARDED, LaidStage, Subroutine, Tape

# LLVM's time grows faster than a function's length, so a long tape becomes several functions.
PIECE_LENGTH = 400
LONGEST_UNCUT = 1000  # a cut slows the code down, and saves nothing on a tape this short
# AVX2's registers hold only four rows. Half a row at a time spills less, which is a fifth faster on
# a tape this long; a shorter one needs all its lanes to hide latency.
_HALVED_FROM = 160
ROW = f"<{LANES} x double>"
_SINGLE_ROW = f"<{LANES} x float>"
_INSTRUCTIONS = {
    **{name: (f"f{name}", "real", "real") for name in ("add", "sub", "mul", "div")},
    **{name: (f"fcmp o{name}", "real", "truth") for name in ("lt", "le", "eq")},
    **{name: (name, "truth", "truth") for name in ("and", "or")},
    **{f"i{name}": (name, "word", "word") for name in ("add", "mul", "xor", "or", "and")},
    "shr": ("lshr", "word", "word"),
}
_INTRINSICS = {name: (name, 1) for name in ("floor", "sqrt", "log", "sin", "cos")} | {
    "abs": ("fabs", 1),
    "pow": ("pow", 2),
    "fma": ("fma", 3),
}


class Writer:
    """A row is loaded once, and kept in each type that it is used as.

    The rows in ``narrow`` hold single precision, whatever the precision of the arithmetic.
    """

    def __init__(
        self, tape: Tape, lanes: int = LANES, single: bool = False, narrow: Collection[int] = ()
    ) -> None:
        self.tape = tape
        self.lanes = lanes
        self.narrow = narrow
        # One lane alone has its rows side by side.
        self.row = ROW if lanes > 1 else "<1 x double>"
        self.aligned = f"align {64 if lanes > 1 else 8}"
        self.bits = 32 if single else 64
        self.element = "float" if single else "double"
        self.real = f"<{lanes} x {self.element}>"
        self.types = {
            "real": self.real,
            "word": f"<{lanes} x i{self.bits}>",
            "truth": f"<{lanes} x i1>",
        }
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.values: dict[int, dict[str, str]] = {}

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def splat(self, element: str) -> str:
        return "<" + ", ".join([element] * self.lanes) + ">"

    def select(self, condition: str, then: str, otherwise: str) -> str:
        real = self.real
        return f"select {self.types['truth']} {condition}, {real} {then}, {real} {otherwise}"

    def position(self, row: int) -> str:
        return str(row)

    def place(self, row: int) -> tuple[str, str]:
        """Return the type that a row has in memory, and a pointer to it."""
        held = _SINGLE_ROW if row in self.narrow else f"<{self.lanes} x double>"
        first = self.emit(f"bitcast {ROW}* %work to {self.row}*")
        place = f"{self.row}, {self.row}* {first}, i64 {self.position(row)}"
        pointer = self.emit(f"getelementptr {place}")
        return held, self.emit(f"bitcast {self.row}* {pointer} to {held}*")

    def converted(self, value: str, source: str, target: str) -> str:
        if source == target:
            return value
        return self.emit(
            f"{'fpext' if 'float' in source else 'fptrunc'} {source} {value} to {target}"
        )

    def constant(self, bits: int) -> dict[str, str]:
        word = bits % 2**self.bits
        if self.bits == 32:
            rounded = np.uint64(bits).view(float).astype(np.float32)
            bits = int(np.float64(rounded).view(np.uint64))
        return {
            "real": self.splat(f"{self.element} 0x{bits:016X}"),
            "word": self.splat(f"i{self.bits} {word}"),
        }

    def get(self, row: int, kind: str = "real") -> str:
        real = self.real
        if row not in self.values and row in self.tape.constants:
            self.values[row] = self.constant(self.tape.constants[row])
        elif row not in self.values:
            held, pointer = self.place(row)
            loaded = self.emit(f"load {held}, {held}* {pointer}, {self.aligned}")
            self.values[row] = {"real": self.converted(loaded, held, real)}
        forms = self.values[row]
        if kind in forms:
            return forms[kind]
        if kind == "truth":
            conversion = f"fcmp une {real} {self.get(row)}, zeroinitializer"
        elif kind == "word":
            conversion = f"bitcast {real} {self.get(row)} to {self.types['word']}"
        elif "word" in forms:
            conversion = f"bitcast {self.types['word']} {forms['word']} to {real}"
        else:
            ones = self.splat(f"{self.element} 1.0")
            conversion = self.select(forms["truth"], ones, "zeroinitializer")
        forms[kind] = self.emit(conversion)
        return forms[kind]

    def operation(self, name: str, a: int, b: int, c: int) -> tuple[str, str]:
        """Return the type of the result, and the instruction that gives it."""
        real = self.real
        if name in _INSTRUCTIONS:
            instruction, takes, gives = _INSTRUCTIONS[name]
            operands = f"{self.get(a, takes)}, {self.get(b, takes)}"
            return gives, f"{instruction} {self.types[takes]} {operands}"
        if name in _INTRINSICS:
            function, arity = _INTRINSICS[name]
            arguments = [self.get(row) for row in (a, b, c)[:arity]]
            return "real", self.intrinsic(function, arguments, self.bits)
        if name == "single_sqrt":
            return "real", self.single_root(self.get(a))
        if name == "load":
            return "real", self.gathered(self.get(a, "word"))
        if name == "not":
            truth = self.types["truth"]
            return "truth", f"xor {truth} {self.get(a, 'truth')}, {self.splat('i1 true')}"
        if name == "select":
            return "real", self.select(self.get(a, "truth"), self.get(b), self.get(c))
        x = self.get(a)
        y = self.get(b)
        if name == "ratio":
            quotient = self.emit(f"fdiv {real} {x}, {y}")
            return "real", self.select(self.get(a, "truth"), quotient, "zeroinitializer")
        first = self.emit(f"fcmp {'olt' if name == 'min' else 'ogt'} {real} {x}, {y}")
        return "real", self.select(first, x, y)

    def intrinsic(self, function: str, arguments: list[str], bits: int) -> str:
        """Return the call of one of LLVM's own functions, on numbers of so many bits."""
        vector = f"<{self.lanes} x {'float' if bits == 32 else 'double'}>"
        callee = f"{vector} @llvm.{function}.v{self.lanes}f{bits}"
        self.declarations.add(f"declare {callee}({', '.join([vector] * len(arguments))})")
        typed = ", ".join(f"{vector} {argument}" for argument in arguments)
        return f"call {callee}({typed})"

    def single_root(self, value: str) -> str:
        """Return a square root in single precision, which is several times as fast."""
        narrow = f"<{self.lanes} x float>"
        rounded = self.converted(value, self.real, narrow)
        root = self.emit(self.intrinsic("sqrt", [rounded], 32))
        return f"fpext {narrow} {root} to {self.real}"

    def gathered(self, addresses: str) -> str:
        """Work lane by lane, which is no slower than a gather instruction."""
        instruction = f"bitcast {self.real} zeroinitializer to {self.real}"
        for lane in range(self.lanes):
            vector = self.emit(instruction)
            address = self.emit(f"extractelement {self.types['word']} {addresses}, i32 {lane}")
            pointer = self.emit(f"inttoptr i64 {address} to double*")
            value = self.emit(f"load double, double* {pointer}")
            instruction = f"insertelement {self.real} {vector}, double {value}, i32 {lane}"
        return instruction

    def compute(self, name: str, row: int, a: int, b: int, c: int) -> None:
        if name == "copy":
            self.get(a)
            self.values[row] = self.values[a]
        else:
            kind, instruction = self.operation(name, a, b, c)
            self.values[row] = {kind: self.emit(instruction)}

    def store(self, row: int) -> None:
        held, pointer = self.place(row)
        value = self.converted(self.get(row), self.real, held)
        self.lines.append(f"store {held} {value}, {held}* {pointer}, {self.aligned}")

    def statements(self, code: list[list[int]], read_later: Collection[int] = ()) -> None:
        self.values = {}
        last_written = {row: at for at, (_, row, *_) in enumerate(code)}
        for at, (opcode, row, a, b, c) in enumerate(code):
            self.compute(OPERATIONS[opcode], row, a, b, c)
            if at == last_written[row] and (row in self.tape.stored or row in read_later):
                self.store(row)


def function(name: str, lines: list[str], arguments: str = "") -> str:
    header = f"define void @{name}({ROW}* noalias %work{arguments}) nounwind {{"
    return "\n".join([header, *lines, "ret void", "}"])


def _in_halves(name: str, calls: list[str]) -> str:
    """Return a function that makes the calls on the first half of the lanes, and then the rest."""
    lines = [
        f"%numbers = bitcast {ROW}* %work to double*",
        f"%middle = getelementptr double, double* %numbers, i64 {LANES // 2}",
        f"%rest = bitcast double* %middle to {ROW}*",
    ]
    return function(name, [*lines, *calls, *(call.replace("%work", "%rest") for call in calls)])


def tape_module(tape: Tape, name: str) -> str:
    code = tape.code.tolist()
    is_halved = len(code) >= _HALVED_FROM and not has_wide_vectors()
    writer = Writer(tape, LANES // 2 if is_halved else LANES)
    if len(code) <= LONGEST_UNCUT and not is_halved:
        writer.statements(code)
        return "\n".join([*sorted(writer.declarations), function(name, writer.lines)])
    length = PIECE_LENGTH if len(code) > LONGEST_UNCUT else len(code)
    functions = []
    calls = list[str]()
    read_later = set[int]()
    for first in reversed(range(0, len(code), length)):
        part = code[first : first + length]
        writer.lines = []
        writer.statements(part, read_later)
        functions.append(function(f"{name}_{first}", writer.lines))
        calls.insert(0, f"call void @{name}_{first}({ROW}* %work)")
        for _, row, *operands in reversed(part):
            read_later.discard(row)
            read_later.update(operands)
    whole = _in_halves(name, calls) if is_halved else function(name, calls)
    return "\n".join([*sorted(writer.declarations), *functions, whole])


def counted_loop(body: list[str]) -> list[str]:
    """Return lines that run ``body`` for each ``%at`` below ``%count``."""
    return [
        *("entry:", "br label %test", "test:"),
        "%at = phi i64 [0, %entry], [%next, %onward]",
        "%more = icmp slt i64 %at, %count",
        "br i1 %more, label %line, label %done",
        *("line:", *body, "br label %onward"),
        *("onward:", "%next = add i64 %at, 1", "br label %test", "done:"),
    ]


class _TurnWriter(Writer):
    """Its rows and some of its constants are those in the current line of a loop's table."""

    def __init__(self, body: Body) -> None:
        super().__init__(Tape(body.code, body.constants, frozenset([body.reads])))
        self.body = body
        first = self.emit(f"mul i64 %at, {body.reads + 1 + 2 * body.tabled}")
        self.line = self.emit(f"getelementptr i32, i32* %lines, i64 {first}")

    def entry(self, position: int) -> str:
        return self.emit(f"getelementptr i32, i32* {self.line}, i64 {position}")

    def place(self, row: int) -> tuple[str, str]:
        value = self.emit(f"load i32, i32* {self.entry(row)}")
        offset = self.emit(f"zext i32 {value} to i64")
        numbers = self.emit(f"bitcast {ROW}* %work to double*")
        pointer = self.emit(f"getelementptr double, double* {numbers}, i64 {offset}")
        return ROW, self.emit(f"bitcast double* {pointer} to {ROW}*")

    def get(self, row: int, kind: str = "real") -> str:
        tabled = row - self.body.reads - 1
        if row not in self.values and 0 <= tabled < self.body.tabled:
            pointer = self.emit(f"bitcast i32* {self.entry(row + tabled)} to double*")
            value = self.emit(f"load double, double* {pointer}, align 4")
            one = self.emit(f"insertelement {ROW} zeroinitializer, double {value}, i32 0")
            spread = f"shufflevector {ROW} {one}, {ROW} {one}, <{LANES} x i32> zeroinitializer"
            self.values[row] = {"real": self.emit(spread)}
        return super().get(row, kind)


def loop_module(body: Body, name: str) -> str:
    """Return a function of a workspace, a loop's table, and its number of turns."""
    writer = _TurnWriter(body)
    writer.statements(body.code.tolist())
    loop = function(name, counted_loop(writer.lines), ", i32* noalias %lines, i64 %count")
    return "\n".join([*sorted(writer.declarations), loop])


def sequence_module(name: str) -> str:
    """Return a function that runs loops, given the address, the table and the length of each."""
    lines = ["%first = mul i64 %at, 3"]
    for offset, field in enumerate(("address", "table", "turns")):
        lines += [
            f"%{field}.at = add i64 %first, {offset}",
            f"%{field}.pointer = getelementptr i64, i64* %loops, i64 %{field}.at",
            f"%{field} = load i64, i64* %{field}.pointer",
        ]
    lines += [
        f"%loop = inttoptr i64 %address to void ({ROW}*, i64, i64)*",
        f"call void %loop({ROW}* %work, i64 %table, i64 %turns)",
    ]
    return function(name, counted_loop(lines), ", i64* %loops, i64 %count")


def _copied(row: int, source: str, target: str) -> list[str]:
    name = f"%{source}{row}"
    return [
        f"{name}.from = getelementptr {ROW}, {ROW}* %{source}, i64 {row}",
        f"{name}.to = getelementptr {ROW}, {ROW}* %{target}, i64 {row}",
        f"{name} = load {ROW}, {ROW}* {name}.from, align 64",
        f"store {ROW} {name}, {ROW}* {name}.to, align 64",
    ]


def _write_stage(writer: Writer, stage: LaidStage, label: str) -> None:
    lines = writer.lines
    if stage.tape.guard != UNGUARDED:
        lines += [f"br label %{label}.test", f"{label}.test:"]
        held, pointer = writer.place(stage.tape.guard)
        guard = writer.emit(f"load {held}, {held}* {pointer}, align 64")
        lanes = writer.emit(f"fcmp une {held} {guard}, zeroinitializer")
        bits = writer.emit(f"bitcast <{LANES} x i1> {lanes} to i{LANES}")
        some = writer.emit(f"icmp ne i{LANES} {bits}, 0")
        otherwise = "done" if stage.is_gate else f"{label}.end"
        lines += [f"br i1 {some}, label %{label}.body, label %{otherwise}", f"{label}.body:"]
    writer.statements(stage.tape.code.tolist())
    lines += [f"br label %{label}.{'test' if stage.repeats else 'end'}", f"{label}.end:"]


def subroutine_module(subroutine: Subroutine, name: str) -> str:
    """Its stages work on a frame of their own."""
    stages = subroutine.stages
    narrow = {row for stage in stages if stage.is_single for row in stage.tape.stored}
    declarations = set()
    lines = [f"%work = alloca {ROW}, i32 {subroutine.size}, align 64"]
    for row in range(subroutine.arguments):
        lines += _copied(row, "caller", "work")
    for number, stage in enumerate(stages):
        writer = Writer(stage.tape, single=stage.is_single, narrow=narrow)
        writer.lines = lines
        _write_stage(writer, stage, f"stage{number}")
        declarations |= writer.declarations
    lines += ["br label %done", "done:"]
    for row in range(subroutine.arguments, subroutine.arguments + subroutine.results):
        lines += _copied(row, "work", "caller")
    body = function(name, lines).replace("noalias %work", "noalias %caller")
    return "\n".join([*sorted(declarations), body])
