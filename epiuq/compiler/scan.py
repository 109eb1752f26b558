"""Apply one routine step after step, with no choice between the steps, for many draws at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from epiuq.compiler.llvm.numba_compat import entry_point
from epiuq.compiler.program import Code, Program, perform
from epiuq.compiler.tape import LANES, Layout, Routine
from epiuq.expressions.graph import Node


@entry_point
def _scan(
    code: Code,
    work: np.ndarray,
    ledger: np.ndarray,
    steps: np.ndarray,
    reads: np.ndarray,
    writes: np.ndarray,
) -> None:
    for step in steps:
        before = ledger[step]
        after = ledger[step + 1]
        for read in range(len(reads)):
            row, entry = np.uint64(reads[read, 0]), np.uint64(reads[read, 1])
            for lane in range(LANES):
                work[row, lane] = before[entry, lane]
        perform(code.routines, np.int64(0), np.int64(work.ctypes.data), 2**LANES - 1)
        for write in range(len(writes)):
            row, entry = np.uint64(writes[write, 0]), np.uint64(writes[write, 1])
            for lane in range(LANES):
                after[entry, lane] = work[row, lane]


def in_groups(table: np.ndarray) -> np.ndarray:
    """Return (..., draw) as (group, ..., lane). Copies of the last draw fill the last group."""
    if spare := -table.shape[-1] % LANES:
        table = np.concatenate([table, table[..., -1:].repeat(spare, axis=-1)], axis=-1)
    return np.moveaxis(table.reshape(*table.shape[:-1], table.shape[-1] // LANES, LANES), -2, 0)


def ungrouped(groups: np.ndarray, count: int) -> np.ndarray:
    """This is the inverse of ``in_groups``."""
    table = np.moveaxis(groups, 0, -2)
    return table.reshape(*table.shape[:-2], len(groups) * LANES)[..., :count]


class Scan:
    """A ledger is (group, step, entry, lane). Step k fills some rows from the entries at k, runs
    the routine, and leaves some rows in the entries at k + 1. The other rows carry over.
    """

    def __init__(
        self,
        routine: Routine,
        given: Sequence[Node],
        reads: Mapping[Node, int],
        writes: Mapping[Node, int],
        kept: Sequence[Node] = (),
    ) -> None:
        layout = Layout()
        tape = layout.tape(routine)
        self._reads, self._writes = (
            np.array([(layout.row(k), at) for k, at in each.items()], np.int64).reshape(-1, 2)
            for each in (reads, writes)
        )
        self._given, self._kept = (np.array([*map(layout.row, x)], int) for x in (given, kept))
        self._program = Program(((tape,),), layout.size)

    def __call__(self, given: np.ndarray, ledger: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the rows ``kept``. They and those ``given`` are (group, row, lane)."""
        code = self._program.compiled
        workspace = self._program.workspace(len(ledger), code)
        workspace[:, self._given] = given
        for work, own in zip(workspace, ledger):
            _scan(code, work, own, steps, self._reads, self._writes)
        return workspace[:, self._kept]
