"""The one loop behind every solver: step all lanes, and attend to those that raise a flag."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epiuq.compiler.llvm.intrinsics import as_real, lanes_at_least, lowest_lane
from epiuq.compiler.llvm.numba_compat import entry_point, helper
from epiuq.compiler.program import ROW_BYTES, Code, perform
from epiuq.compiler.tape import LANES

# Rows that every kernel has; the inputs follow them, starting with the time.
FLAG_ROW, STOP_ROW, KEY_ROW, GAMMA_ROW, INPUT_ROW = range(5)
STEP, FIRE, SEEK, OBSERVE = range(4)
# Flags. From DONE on, a run has ended, and the flag is its status.
RUNNING, OUTPUT, SEEKING, CHANGED, DONE, STIFF = range(6)
BAD_RATE, BAD_STATE, EXPLODED, OVER_BUDGET, CASCADE, UNLOCATED, UNBOUNDED, STALLED = range(6, 14)
MAX_SEEKS = 50_000
# What a lane is doing, and what a block has done so far.
RUN, CURSOR, BORN = range(3)
NEXT_RUN, CLOCK, FAILED_RUN, ALIVE = range(4)


class Rows(NamedTuple):
    cleared: np.ndarray  # set to zero when a run starts
    recorded: np.ndarray  # written out at each output time
    accumulators: np.ndarray  # set to zero after each output but the last
    kept: np.ndarray  # written out when a run ends
    most_firings: int


class Block(NamedTuple):
    starts: np.ndarray  # (input, column)
    columns: np.ndarray  # each run's column of `starts`
    streams: np.ndarray  # (2, run)
    times: np.ndarray
    budget: int
    halts: bool  # whether a failed run ends the block


class Results(NamedTuple):
    values: np.ndarray  # (recorded row, run, time)
    finals: np.ndarray  # (kept row, run)
    status: np.ndarray
    offset: int  # of this block's runs in the three arrays above
    failed_inputs: np.ndarray  # the inputs of the first run to fail, as they stood then


@helper
def _flagged(flags: int, flag: int) -> int:
    return lanes_at_least(flags, flag) & ~lanes_at_least(flags, flag + 1)


@helper
def _run_phase(code: Code, phase: int, rows: int, alive: int) -> None:
    for routine in range(code.phases[phase], code.phases[phase + 1]):
        perform(code.routines, routine, rows, alive)


@helper
def _settle(code: Code, most_firings: int, work: np.ndarray, alive: int) -> int:
    """Fire a group's events, and find its next switches. Return the rounds that this took."""
    rows = np.int64(work.ctypes.data)
    rounds = 0
    for phase in range(FIRE, SEEK + 1):
        flag = CHANGED if phase == FIRE else SEEKING
        most = rounds + (most_firings if phase == FIRE else MAX_SEEKS)
        while _flagged(rows, flag) & alive:
            if rounds == most:
                lane = lowest_lane(_flagged(rows, flag) & alive)
                work[FLAG_ROW, lane] = CASCADE if phase == FIRE else UNLOCATED
            else:
                _run_phase(code, phase, rows, alive)
                rounds += 1
    return rounds


@entry_point
def drive(
    code: Code,
    rows: Rows,
    block: Block,
    results: Results,
    workspace: np.ndarray,
    lanes: np.ndarray,
    progress: np.ndarray,
    passes: int,
) -> bool:
    """Take up to ``passes`` steps; true once the block has ended. Call again to go on.

    It is one long function because numba's time to compile, and the cost of a call, both grow
    with every helper that takes these tuples. Indices are unsigned to spare a test for each.
    """
    groups = len(workspace)
    first_group = np.int64(workspace.ctypes.data)
    group_bytes = workspace.shape[1] * ROW_BYTES
    times = block.times
    while True:
        anyone = 0
        for group in range(groups):
            flags = first_group + group * group_bytes  # they are the first row
            alive = progress[ALIVE + group]
            while lanes_at_least(flags, OUTPUT) & alive:
                work = workspace[group]
                doing = lanes[group]

                # Record the lanes that have reached an output time.
                due = _flagged(flags, np.int64(OUTPUT)) & alive
                if due:
                    _run_phase(code, np.int64(OBSERVE), flags, alive)
                while due:
                    lane = np.uint64(lowest_lane(due))
                    due &= due - 1
                    run = np.uint64(results.offset + doing[lane, RUN])
                    cursor = np.uint64(doing[lane, CURSOR])
                    for k in range(len(rows.recorded)):
                        results.values[k, run, cursor] = work[rows.recorded[k], lane]
                    doing[lane, CURSOR] += 1
                    if doing[lane, CURSOR] == len(times):
                        # An exact solver's clock is still at its last event.
                        work[INPUT_ROW, lane] = times[cursor]
                        work[FLAG_ROW, lane] = DONE
                        continue
                    for k in range(len(rows.accumulators)):
                        work[rows.accumulators[k], lane] = 0.0
                    work[STOP_ROW, lane] = times[cursor + np.uint64(1)]
                    work[FLAG_ROW, lane] = RUNNING
                if not lanes_at_least(flags, SEEKING) & alive:
                    break

                # Give each lane whose run has ended the next run.
                ended = lanes_at_least(flags, DONE) & alive
                while ended:
                    lane = np.uint64(lowest_lane(ended))
                    ended &= ended - 1
                    if doing[lane, RUN] >= 0:
                        status = int(work[FLAG_ROW, lane])
                        if status == DONE and progress[CLOCK] - doing[lane, BORN] > block.budget:
                            status = OVER_BUDGET
                        run = np.uint64(results.offset + doing[lane, RUN])
                        results.status[run] = status
                        for k in range(len(rows.kept)):
                            results.finals[k, run] = work[rows.kept[k], lane]
                        if status > STIFF and progress[FAILED_RUN] < 0:
                            progress[FAILED_RUN] = doing[lane, RUN]
                            for k in range(len(results.failed_inputs)):
                                results.failed_inputs[k] = work[INPUT_ROW + k, lane]
                    if progress[NEXT_RUN] == len(block.columns):
                        alive &= ~(1 << np.int64(lane))
                        continue
                    run = np.uint64(progress[NEXT_RUN])
                    progress[NEXT_RUN] += 1
                    doing[lane, RUN] = run
                    doing[lane, CURSOR] = 0
                    doing[lane, BORN] = progress[CLOCK]
                    for k in range(len(rows.cleared)):
                        work[rows.cleared[k], lane] = 0.0
                    column = np.uint64(block.columns[run])
                    for k in range(len(block.starts)):
                        work[INPUT_ROW + k, lane] = block.starts[k, column]
                    work[KEY_ROW, lane] = as_real(block.streams[0, run])
                    work[GAMMA_ROW, lane] = as_real(block.streams[1, run])
                    work[STOP_ROW, lane] = times[0]
                    work[FLAG_ROW, lane] = CHANGED
                progress[ALIVE + group] = alive
                if block.halts and progress[FAILED_RUN] >= 0:
                    return True
                passes -= _settle(code, rows.most_firings, work, alive)
            anyone |= alive
        if not anyone or passes <= 0:
            return not anyone
        passes -= 1
        progress[CLOCK] += 1

        # Groups take turns at each routine, so that one's work hides the other's latency.
        for routine in range(code.phases[STEP], code.phases[STEP + 1]):
            for group in range(groups):
                alive = progress[ALIVE + group]
                if alive:
                    perform(code.routines, routine, first_group + group * group_bytes, alive)
        if progress[CLOCK] % 256 == 0:
            _enforce_budget(block.budget, workspace, lanes, progress[CLOCK])


@helper
def _enforce_budget(budget: int, work: np.ndarray, lanes: np.ndarray, clock: int) -> None:
    for group in range(work.shape[0]):
        for lane in range(LANES):
            if clock - lanes[group, lane, BORN] > budget and work[group, FLAG_ROW, lane] < DONE:
                work[group, FLAG_ROW, lane] = OVER_BUDGET
