"""All that epiuq takes from numba's private names. If one changes, epiuq goes on more slowly.

numba's own cache fails on a damaged file, misses changes to helpers in other files, and takes half
a second to load. llvmlite is used through its public names alone.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import numba

from epiuq.compiler.llvm.cache import fetch, store
from epiuq.errors import warn

# Nothing that is compiled allocates, so nothing need be counted, and helpers need no wrappers.
_ENTRY_OPTIONS = ("_nrt", "no_cfunc_wrapper")
_HELPER_OPTIONS = (*_ENTRY_OPTIONS, "no_cpython_wrapper", "forceinline")
_compiling = threading.Lock()


@cache
def _report(what: str) -> None:
    warn(
        f"numba {numba.__version__} has changed {what}, so epiuq starts or runs more slowly. Its "
        "results are the same. Upgrade epiuq, or use an earlier numba."
    )


def _options(names: Sequence[str]) -> dict[str, Any]:
    try:
        known = dir(import_module("numba.core.cpu").CPUTargetOptions)
    except (ImportError, AttributeError):
        known = []
    if not set(names) <= set(known):
        _report("its compiler's options")
    return {"error_model": "numpy"} | {name: name != "_nrt" for name in names if name in known}


class _Cache:
    """It stands in for numba's own, to which it passes on all but loading and saving."""

    def __init__(self, name: str, usual: object) -> None:
        self.name = name
        self.usual = usual

    def __getattr__(self, name: str) -> object:
        return getattr(self.usual, name)

    def load_overload(self, signature: object, context: object) -> object:
        payload = fetch(f"{self.name}{signature}".encode())
        if payload is None:
            return None
        try:
            import_module("numba.core.runtime").rtsys.initialize(context)
            results = import_module("numba.core.compiler").CompileResult
            return results._rebuild(context, *pickle.loads(payload))
        except Exception:  # whatever has changed, compiling afresh is right
            _report("how it loads compiled code")
            return None

    def save_overload(self, signature: object, result: Any) -> None:
        try:
            payload = import_module("numba.core.serialize").dumps(result._reduce())
        except Exception:
            _report("how it saves compiled code")
        else:
            store(f"{self.name}{signature}".encode(), payload)


def _keep_on_disk(compiled: Any, name: str) -> None:
    if hasattr(getattr(compiled, "_cache", None), "load_overload"):
        compiled._cache = _Cache(name, compiled._cache)
    else:
        _report("its cache")


def helper(function: Callable[..., object]) -> Any:
    """Compile for use inside other compiled code."""
    return numba.njit(**_options(_HELPER_OPTIONS))(function)


def entry_point(function: Callable[..., object]) -> Any:
    """Compile on first use, keep on disk, and run without the interpreter lock."""
    dispatcher = numba.njit(nogil=True, **_options(_ENTRY_OPTIONS))(function)
    _keep_on_disk(dispatcher, function.__name__)
    return dispatcher


@cache
def _callback(function: Callable[..., None]) -> Any:
    signature = numba.void(*[numba.int64] * 4)
    options = _options(["_nrt"])
    try:
        # The public decorator compiles at once, before any cache of ours could be given to it.
        untried = import_module("numba.core.ccallback").CFunc
        callback = untried(function, (signature.args, signature.return_type), {}, options)
        _keep_on_disk(callback, function.__name__)
        callback.compile()
    except (ImportError, AttributeError, TypeError):
        _report("its callbacks")
        callback = numba.cfunc(signature, **options)(function)
    return callback


def routine_address(function: Callable[..., None]) -> int:
    """Return the address of a function of four integers, compiled so that a program can call it as
    it calls a tape.
    """
    with _compiling:
        return _callback(function).address
