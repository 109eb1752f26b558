"""Compiled code on disk. A missing, damaged, full or unwritable cache only ever costs time."""

from __future__ import annotations

import hashlib
import itertools
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np

from epiuq.compiler.llvm.cpu import host, numba_settings, processor
from epiuq.errors import EpiuqError
from epiuq.files.text import replacing

MAX_BYTES = 500_000_000
_CHECKSUM_BYTES = 32
_COMPILED_PARTS = ("compiler", "engine", "solvers/exact")  # all that numba compiles is in these
_ENTRY = re.compile(r"[0-9a-f]{40}|\.[0-9a-f]{32}\.partial")  # nothing else is ever deleted
_STORES_BETWEEN_PRUNINGS = 100
_stores = itertools.count()


def compiled_sources() -> list[Path]:
    """Return the files whose code may end up in the cache, in subfolders too."""
    package = next(path for path in Path(__file__).parents if path.name == "epiuq")
    return sorted(path for part in _COMPILED_PARTS for path in (package / part).rglob("*.py"))


@cache
def _toolchain() -> bytes:
    """Machines that share a folder share only the entries that suit them both."""
    sources = [path.read_bytes() for path in compiled_sources()]
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    machine = (sys.platform, platform.machine(), host(), processor(), numba_settings())
    return hashlib.sha256(b"".join([repr((versions, machine)).encode(), *sources])).digest()


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("EPIUQ_CACHE", "").strip():
        yield Path(os.path.expandvars(os.path.expanduser(chosen))).absolute()
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    for home in (os.environ.get(variable, ""), usual):
        if os.path.isabs(home := os.path.expanduser(home)):
            yield Path(home, "epiuq")
            break
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f"epiuq-{_user()}")


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


@cache
def folders() -> tuple[Path, ...]:
    """Return the folders that are read, up to the first that can also be written."""
    found = []
    for path in _candidates():
        with suppress(OSError):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            # What is in the cache gets executed, so it must be the user's or the system's.
            if path.stat().st_uid in (_user(), 0):
                found.append(path)
                tempfile.TemporaryFile(dir=path).close()
                break
    return tuple(found)


def _name(key: bytes) -> str:
    return hashlib.sha256(_toolchain() + key).hexdigest()[:40]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def fetch(key: bytes) -> bytes | None:
    name = _name(key)
    for folder in folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            is_trusted = (folder / name).stat().st_uid in (_user(), 0)
            if is_trusted and _checksum(name, stored[_CHECKSUM_BYTES:]) == stored[:_CHECKSUM_BYTES]:
                with suppress(OSError):
                    os.utime(folder / name)  # the entries unused for longest go first
                return stored[_CHECKSUM_BYTES:]
    return None


def entries(folder: Path) -> list[tuple[float, int, Path]]:
    """Return when each was last used, its size and its path."""
    found = []
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):  # another process may be pruning too
                if _ENTRY.fullmatch(path.name):
                    found.append((path.stat().st_mtime, path.stat().st_size, path))
    return found


def _prune(folder: Path) -> None:
    total = 0
    for _, size, path in sorted(entries(folder), reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                path.unlink()


def store(key: bytes, payload: bytes) -> None:
    for folder in folders()[-1:]:
        name = _name(key)
        # The checksum would show a write that a crash cut short, so there is no need to wait.
        with suppress(EpiuqError), replacing(folder / name, is_durable=False) as partial:
            partial.write_bytes(_checksum(name, payload) + payload)
        if next(_stores) % _STORES_BETWEEN_PRUNINGS == 0:
            _prune(folder)
