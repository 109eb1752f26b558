"""Refuse work that cannot fit in memory, before any of it is done."""

from __future__ import annotations

from pathlib import Path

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
