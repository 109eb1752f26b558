"""The clock, and the rows of the table."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

ROUNDS = 5
# ru_maxrss would include this process's own peak, which a child inherits.
PEAK = "print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024)"


@dataclass(frozen=True)
class Row:
    workload: str
    ours: str
    peer: str = ""
    ratio: str = ""
    check: str = ""

    def __str__(self) -> str:
        return "| " + " | ".join(vars(self).values()) + " |"


def cpu_time() -> float:
    """Of this process and its finished children, since GillesPy2 runs its solver as one."""
    return time.process_time() + os.times().children_user + os.times().children_system


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def best_of(
    *calls: Callable[[], Any], clock: Callable[[], float] = cpu_time, rounds: int = ROUNDS
) -> tuple[list[float], list[Any]]:
    """Each call's least time after a warm-up, and its result. They take turns, as load varies."""
    results = [call() for call in calls]
    times = np.empty((rounds, len(calls)))
    for row in times:
        for column, call in enumerate(calls):
            began = clock()
            call()
            row[column] = clock() - began
    return times.min(axis=0).tolist(), results


def duration(seconds: float) -> str:
    scale, unit = next(
        (s, u)
        for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
        if seconds >= s or u == "ns"
    )
    return f"{seconds / scale:.3g} {unit}"


def paths(runs: xr.Dataset, names: Any) -> np.ndarray:
    return np.stack([runs[name].values for name in names], axis=-1)


def require(condition: Any, check: str) -> str:
    if not condition:
        raise SystemExit(f"A timed result is wrong: {check}")
    return check


def same_means(ours: np.ndarray, theirs: np.ndarray) -> str:
    variance = ours.var(axis=0) * (1 / len(ours) + 1 / len(theirs))
    common = (ours != np.median(ours, axis=0)).mean(axis=0) > 0.05
    z = (np.abs(ours.mean(axis=0) - theirs.mean(axis=0))[common] / np.sqrt(variance[common])).max()
    return require(z < 5, f"means within {z:.1f} standard errors")


def in_new_process(code: str, **environment: str) -> tuple[float, str]:
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    )
    return time.perf_counter() - began, done.stdout.strip()
