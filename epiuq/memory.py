"""Keep work within memory: do it in parts, or refuse it before any of it is done."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from epiuq.errors import EpiuqError

ALWAYS_FITS = 2**28


def _free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    try:  # a container or a batch job may be allowed less than the machine has
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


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
