"""One block of runs: the unit of work that a thread or a cluster's worker takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiuq.compiler.program import Program
from epiuq.compiler.tape import LANES
from epiuq.engine.running import driver
from epiuq.engine.running.driver import Block, Results, Rows
from epiuq.expressions.graph import Node

GROUPS = 2
_ROWS_IN_CACHE = 1000  # with more, a second group only drives the first out of the cache
OPERATIONS_PER_CALL = 20_000_000  # a tenth of a second or so, after which Ctrl-C is heard


@dataclass(frozen=True, eq=False)
class Kernel:
    """A solver's program for one model, and the row in which it keeps each quantity."""

    program: Program
    rows: Rows
    row_of: dict[Node, int]


@dataclass(frozen=True, eq=False)
class Job:
    """What all the blocks of an ensemble share. It holds no graphs, so it can travel."""

    program: Program
    rows: Rows
    options: dict[int, float]  # by row

    def results(self, runs: int, times: int) -> Results:
        values = np.empty((len(self.rows.recorded), runs, times))
        finals = np.empty((len(self.rows.kept), runs))
        return Results(values, finals, np.zeros(runs, np.int8), 0, np.empty(0))


@dataclass(frozen=True)
class FailedRun:
    """A failed run's position in its ensemble, its status, and its inputs when it failed."""

    run: int
    status: int
    inputs: np.ndarray


class Runner:
    def __init__(self, job: Job, block: Block, results: Results) -> None:
        most = GROUPS if job.program.size < _ROWS_IN_CACHE else 1
        groups = min(most, -(-len(block.columns) // LANES))
        self.job = job
        self.block = block
        self.results = results._replace(failed_inputs=np.empty(len(block.starts)))
        self.work = job.program.workspace(groups, job.program.compiled)
        for row, value in job.options.items():
            self.work[:, row] = value
        self.work[:, driver.FLAG_ROW] = driver.DONE
        self.lanes = np.full((groups, LANES, 3), -1, np.int64)
        self.progress = np.array([0, 0, -1, *[2**LANES - 1] * groups], np.int64)

    def advance(self, passes: int) -> bool:
        """Take up to ``passes`` steps; true once the block has ended."""
        code = self.job.program.compiled
        rows = self.job.rows
        return driver.drive(
            code, rows, self.block, self.results, self.work, self.lanes, self.progress, passes
        )

    def finish(self, pause: Callable[[], None] = lambda: None) -> FailedRun | None:
        """``pause`` is called now and then, and may raise to stop the work."""
        passes = max(1, OPERATIONS_PER_CALL // (self.job.program.operations + 50))
        pause()
        while not self.advance(passes):
            pause()
        return self.failure()

    def failure(self) -> FailedRun | None:
        if self.progress[driver.FAILED_RUN] < 0:
            return None
        run = self.results.offset + int(self.progress[driver.FAILED_RUN])
        return FailedRun(run, int(self.results.status[run]), self.results.failed_inputs)


def _writable(fields: Any) -> Any:
    """Arrays may arrive read-only, which would make numba compile the driver again."""
    return type(fields)(*(np.array(each) if np.ndim(each) else each for each in fields))


def run_alone(job: Job, block: Block) -> tuple[Results, FailedRun | None]:
    """Run a block into arrays of its own, for a worker to send back."""
    job = replace(job, rows=_writable(job.rows))
    block = _writable(block)
    results = job.results(len(block.columns), len(block.times))
    return results, Runner(job, block, results).finish()
