"""Compiled code on disk. A missing, damaged or unwritable cache only ever costs time."""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding as llvm
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError
from epiuq.files.text import replacing

_CHECKSUM_BYTES = 32
_COMPILED_PARTS = ("compiler", "engine")  # all that numba compiles is in these folders


@cache
def processor() -> tuple[str, str]:
    """The name and features of the processor that code is made for."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of some processors
        return llvm.get_host_cpu_name(), ""


@cache
def _toolchain() -> bytes:
    package = Path(__file__).parents[1]
    paths = sorted(path for part in _COMPILED_PARTS for path in (package / part).glob("*.py"))
    sources = [path.read_bytes() for path in paths]
    tools = (
        sys.version,
        numba.__version__,
        llvmlite.__version__,
        processor(),
        os.environ.get("NUMBA_CPU_NAME"),
    )
    return hashlib.sha256(b"".join([repr(tools).encode(), *sources])).digest()


@cache
def folder() -> Path | None:
    """The first usable of $EPIUQ_CACHE, the user's cache folder and a private temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else 0
    candidates: list[Callable[[], Path]] = [
        lambda: Path(os.environ["EPIUQ_CACHE"]),
        lambda: Path(home, "epiuq"),
        lambda: Path(tempfile.gettempdir(), f"epiuq-{user}"),
    ]
    for candidate in candidates:
        with suppress(OSError, KeyError):
            path = candidate()
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            # What is in the cache gets executed, so it must be nobody else's.
            if path.stat().st_uid == user and os.access(path, os.W_OK):
                return path
    return None


def _path(key: bytes) -> Path | None:
    where = folder()
    return where and where / hashlib.sha256(_toolchain() + key).hexdigest()[:40]


def fetch(key: bytes) -> bytes | None:
    path = _path(key)
    try:
        stored = path.read_bytes() if path else b""
    except OSError:
        return None
    checksum = stored[:_CHECKSUM_BYTES]
    payload = stored[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


def store(key: bytes, payload: bytes) -> None:
    if path := _path(key):
        with suppress(EpiuqError), replacing(path) as partial:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)


class _NumbaCache(caching.NullCache):
    """numba's own cache fails on a damaged file, and misses changes to helpers in other files."""

    def __init__(self, name: str) -> None:
        self.name = name

    def load_overload(self, signature: object, context: object) -> compiler.CompileResult | None:
        payload = fetch(f"{self.name}{signature}".encode())
        if payload is None:
            return None
        # numba's own cache loads every extension here, for half a second. We need only this.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: object, result: compiler.CompileResult) -> None:
        store(f"{self.name}{signature}".encode(), serialize.dumps(result._reduce()))


def helper(function: Callable[..., object]) -> Any:
    """Compile for use inside other compiled code. Nothing allocates, so nothing is counted."""
    options: Keys = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", **options)(function)


def entry_point(function: Callable[..., object]) -> Any:
    """Compile on first use, keep on disk, and run without the interpreter lock."""
    options: Keys = {"_nrt": False, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    dispatcher._cache = _NumbaCache(function.__name__)
    return dispatcher
