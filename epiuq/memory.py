"""Keep work within memory: do it in parts, or refuse it before any of it is done."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from epiuq.errors import EpiuqError

ALWAYS_FITS = 2**28
_CGROUP_FILES = {  # of version 2, and of version 1
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Return the limits of the process's control group and those above it, as a batch job has."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers not in _CGROUP_FILES:
            continue
        mount, name = _CGROUP_FILES[controllers]
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield int((root / mount / folder / name).read_text())


def _free_memory() -> int:
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(each - used.rss for each in _cgroup_limits())]
    if sys.platform == "linux":
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            room += [] if limit == psutil.RLIM_INFINITY else [limit - taken]
    return max(0, min(room))


def require_memory(size: int, remedy: str = "") -> None:
    if size > ALWAYS_FITS and size > 0.8 * (free := _free_memory()):
        remedy = remedy or (
            'Pass store="runs.zarr" to simulate, which writes it to disk part by part, or ask for '
            "fewer outputs or times."
        )
        raise EpiuqError(
            f"the result needs {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            f"{remedy}"
        )


TABLE_ENTRIES = 2**19  # values held at once, however many draws there are


def joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Return results for successive parts of the draws, along the last axis."""
    return np.concatenate(list(parts), axis=-1)
