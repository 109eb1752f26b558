"""Compile a tape to vector machine code, with the LLVM that numba brings.

Writing the vectors out, rather than leaving loops to the vectoriser, compiles several times
faster, and cannot quietly fall back to scalar code.
"""

from __future__ import annotations

import hashlib
import threading
from functools import cache

from llvmlite import binding as llvm

from epiuq.compiler.cache import fetch, processor, store
from epiuq.compiler.tape import LANES, OPERATIONS, UNGUARDED, Subroutine, Tape

# LLVM's time grows faster than a function's length, so a long tape becomes several functions.
PIECE_LENGTH = 400

_TYPES = {"real": f"<{LANES} x double>", "word": f"<{LANES} x i64>", "truth": f"<{LANES} x i1>"}
_REAL = _TYPES["real"]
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


def _splat(element: str) -> str:
    return "<" + ", ".join([element] * LANES) + ">"


_ONES = _splat("double 1.0")
_TRUE = _splat("i1 true")


class _Writer:
    """LLVM's text form of one tape. A row is loaded once, and kept in each type it is used as."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.values: dict[int, dict[str, str]] = {}

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def pointer(self, row: int) -> str:
        return self.emit(f"getelementptr {_REAL}, {_REAL}* %work, i64 {row}")

    def get(self, row: int, kind: str = "real") -> str:
        if row not in self.values and row in self.tape.constants:
            bits = self.tape.constants[row]
            self.values[row] = {
                "real": _splat(f"double 0x{bits:016X}"),
                "word": _splat(f"i64 {bits}"),
            }
        elif row not in self.values:
            loaded = self.emit(f"load {_REAL}, {_REAL}* {self.pointer(row)}, align 64")
            self.values[row] = {"real": loaded}
        forms = self.values[row]
        if kind in forms:
            return forms[kind]
        if kind == "truth":
            conversion = f"fcmp une {_REAL} {self.get(row)}, zeroinitializer"
        elif kind == "word":
            conversion = f"bitcast {_REAL} {self.get(row)} to {_TYPES['word']}"
        elif "word" in forms:
            conversion = f"bitcast {_TYPES['word']} {forms['word']} to {_REAL}"
        else:
            conversion = _select(forms["truth"], _ONES, "zeroinitializer")
        forms[kind] = self.emit(conversion)
        return forms[kind]

    def operation(self, name: str, a: int, b: int, c: int) -> tuple[str, str]:
        """The type of the result, and the instruction that gives it."""
        if name in _INSTRUCTIONS:
            instruction, takes, gives = _INSTRUCTIONS[name]
            return (
                gives,
                f"{instruction} {_TYPES[takes]} {self.get(a, takes)}, {self.get(b, takes)}",
            )
        if name in _INTRINSICS:
            function, arity = _INTRINSICS[name]
            callee = f"{_REAL} @llvm.{function}.v{LANES}f64"
            self.declarations.add(f"declare {callee}({', '.join([_REAL] * arity)})")
            arguments = ", ".join(f"{_REAL} {self.get(row)}" for row in (a, b, c)[:arity])
            return "real", f"call {callee}({arguments})"
        if name == "load":
            return "real", self.gathered(self.get(a, "word"))
        if name == "not":
            return "truth", f"xor {_TYPES['truth']} {self.get(a, 'truth')}, {_TRUE}"
        if name == "select":
            return "real", _select(self.get(a, "truth"), self.get(b), self.get(c))
        x = self.get(a)
        y = self.get(b)
        if name == "ratio":
            quotient = self.emit(f"fdiv {_REAL} {x}, {y}")
            return "real", _select(self.get(a, "truth"), quotient, "zeroinitializer")
        first = self.emit(f"fcmp {'olt' if name == 'min' else 'ogt'} {_REAL} {x}, {y}")
        return "real", _select(first, x, y)

    def gathered(self, addresses: str) -> str:
        """Lane by lane, which is no slower than a gather instruction."""
        instruction = f"bitcast {_REAL} zeroinitializer to {_REAL}"
        for lane in range(LANES):
            vector = self.emit(instruction)
            address = self.emit(f"extractelement {_TYPES['word']} {addresses}, i32 {lane}")
            pointer = self.emit(f"inttoptr i64 {address} to double*")
            value = self.emit(f"load double, double* {pointer}")
            instruction = f"insertelement {_REAL} {vector}, double {value}, i32 {lane}"
        return instruction

    def store(self, row: int) -> None:
        value = self.get(row)
        pointer = self.pointer(row)
        self.lines.append(f"store {_REAL} {value}, {_REAL}* {pointer}, align 64")

    def piece(self, name: str, code: list[list[int]], read_later: set[int]) -> str:
        self.lines = []
        self.values = {}
        last_written = {row: at for at, (_, row, *_) in enumerate(code)}
        for at, (opcode, row, a, b, c) in enumerate(code):
            if OPERATIONS[opcode] == "copy":
                self.get(a)
                self.values[row] = self.values[a]
            else:
                kind, instruction = self.operation(OPERATIONS[opcode], a, b, c)
                self.values[row] = {kind: self.emit(instruction)}
            if at == last_written[row] and (row in self.tape.stored or row in read_later):
                self.store(row)
        return _function(name, self.lines)

    def functions(self, function: str) -> list[str]:
        """The functions that run the tape once, ending with ``function`` itself."""
        code = self.tape.code.tolist()
        if len(code) <= PIECE_LENGTH:
            return [self.piece(function, code, set())]
        functions = []
        calls = list[str]()
        read_later = set[int]()
        for first in reversed(range(0, len(code), PIECE_LENGTH)):
            part = code[first : first + PIECE_LENGTH]
            functions.append(self.piece(f"{function}_{first}", part, read_later))
            calls.insert(0, f"call void @{function}_{first}({_REAL}* %work)")
            for _, row, *operands in reversed(part):
                read_later.discard(row)
                read_later.update(operands)
        return [*functions, _function(function, calls)]


def _pointer(name: str, base: str, row: int) -> str:
    return f"%{name} = getelementptr {_REAL}, {_REAL}* %{base}, i64 {row}"


def _copied(row: int, source: str, target: str) -> list[str]:
    name = f"{source}{row}"
    return [
        _pointer(f"{name}.from", source, row),
        _pointer(f"{name}.to", target, row),
        f"%{name} = load {_REAL}, {_REAL}* %{name}.from, align 64",
        f"store {_REAL} %{name}, {_REAL}* %{name}.to, align 64",
    ]


def _stage(function: str, guard: int) -> list[str]:
    """Call a function on the frame, once or for as long as its guard is true in any lane."""
    call = f"call void @{function}({_REAL}* %frame)"
    if guard == UNGUARDED:
        return [call]
    return [
        f"br label %{function}.test",
        f"{function}.test:",
        _pointer(f"{function}.row", "frame", guard),
        f"%{function}.guard = load {_REAL}, {_REAL}* %{function}.row, align 64",
        f"%{function}.lanes = fcmp une {_REAL} %{function}.guard, zeroinitializer",
        f"%{function}.bits = bitcast {_TYPES['truth']} %{function}.lanes to i{LANES}",
        f"%{function}.any = icmp ne i{LANES} %{function}.bits, 0",
        f"br i1 %{function}.any, label %{function}.body, label %{function}.end",
        f"{function}.body:",
        call,
        f"br label %{function}.test",
        f"{function}.end:",
    ]


def _module(code: Tape | Subroutine, function: str) -> str:
    if isinstance(code, Tape):
        writer = _Writer(code)
        functions = writer.functions(function)
        return "\n".join([*sorted(writer.declarations), *functions])
    functions = []
    declarations = set()
    lines = [f"%frame = alloca {_REAL}, i32 {code.size}, align 64"]
    for row in range(code.arguments):
        lines += _copied(row, "work", "frame")
    for number, tape in enumerate(code.tapes):
        writer = _Writer(tape)
        functions += writer.functions(f"{function}_{number}s")
        declarations |= writer.declarations
        lines += _stage(f"{function}_{number}s", tape.guard)
    lines += _copied(code.arguments, "frame", "work")
    return "\n".join([*sorted(declarations), *functions, _function(function, lines)])


def _function(name: str, lines: list[str]) -> str:
    header = f"define void @{name}({_REAL}* noalias %work) nounwind {{"
    return "\n".join([header, *lines, "ret void", "}"])


def _select(condition: str, then: str, otherwise: str) -> str:
    return f"select {_TYPES['truth']} {condition}, {_REAL} {then}, {_REAL} {otherwise}"


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


@cache
def _loader() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


_addresses: dict[str, int] = {}
_lock = threading.Lock()


def address_of(source: Tape | Subroutine) -> int:
    """Where the machine code is. It is compiled, or read from the cache, on first use."""
    key = source.fingerprint
    function = "routine_" + hashlib.sha256(key).hexdigest()[:32]
    with _lock:
        if function not in _addresses:
            code = fetch(key)
            if code is None:
                module = llvm.parse_assembly(_module(source, function))
                module.triple = llvm.get_process_triple()
                code = _machine().emit_object(module)
                store(key, code)
            _loader().add_object_file(llvm.ObjectFileRef.from_data(code))
            _loader().finalize_object()
            _addresses[function] = _loader().get_function_address(function)
        return _addresses[function]
