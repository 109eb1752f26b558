"""Compile to vector machine code, with the LLVM that numba brings, and load it."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from functools import cache, partial

from llvmlite import binding as llvm

from epiuq.compiler.interpreter import interpreter_module, scalar_module
from epiuq.compiler.llvm.cache import fetch, store
from epiuq.compiler.llvm.codegen import loop_module, sequence_module, subroutine_module, tape_module
from epiuq.compiler.llvm.cpu import processor
from epiuq.compiler.loops import Body
from epiuq.compiler.tape import Subroutine, Tape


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


def _loaded(key: bytes, text_of: Callable[[str], str]) -> int:
    """Return where a function's machine code is.

    It is compiled, or read from the cache, on first use.
    """
    name = "routine_" + hashlib.sha256(key).hexdigest()[:32]
    with _lock:
        if name not in _addresses:
            code = fetch(key)
            if code is None:
                module = llvm.parse_assembly(text_of(name))
                module.triple = llvm.get_process_triple()
                code = _machine().emit_object(module)
                store(key, code)
            _loader().add_object_file(llvm.ObjectFileRef.from_data(code))
            _loader().finalize_object()
            _addresses[name] = _loader().get_function_address(name)
        return _addresses[name]


def address_of(source: Tape | Body | Subroutine) -> int:
    if isinstance(source, Body):
        return _loaded(source.fingerprint, partial(loop_module, source))
    if isinstance(source, Tape):
        return _loaded(source.fingerprint, partial(tape_module, source))
    return _loaded(source.fingerprint, partial(subroutine_module, source))


def sequence_address() -> int:
    return _loaded(b"sequence of loops", sequence_module)


def interpreter_address() -> int:
    return _loaded(b"interpreter", interpreter_module)


def scalar_interpreter_address() -> int:
    return _loaded(b"scalar interpreter", scalar_module)
