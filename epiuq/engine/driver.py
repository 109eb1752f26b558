"""The one loop behind every solver: step all lanes, and attend to those that raise a flag."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epiuq.compiler.cache import entry_point, helper
from epiuq.compiler.intrinsics import as_real, lanes_at_least, lanes_spanned, lowest_lane
from epiuq.compiler.program import Code, address, perform
from epiuq.compiler.tape import LANES

# Rows that every kernel has; the inputs follow them, starting with the time.
FLAG_ROW, STOP_ROW, KEY_ROW, GAMMA_ROW, INPUT_ROW = range(5)
STEP, FIRE, SEEK, OBSERVE = range(4)
# Flags. From DONE on, a run has ended, and the flag is its status.
RUNNING, OUTPUT, SEEKING, CHANGED, DONE, STIFF = range(6)
BAD_RATE, BAD_STATE, EXPLODED, OVER_BUDGET, CASCADE, UNLOCATED, UNBOUNDED, STALLED = range(6, 14)
MOST_SEEKS = 50_000
# What a lane is doing, and what a block has done so far.
RUN, CURSOR, BORN = range(3)
NEXT_RUN, CLOCK, FAILED_RUN, ALIVE = range(4)


class Rows(NamedTuple):
    cleared: np.ndarray  # set to zero when a run starts
    recorded: np.ndarray  # written out at each output time
    tallies: np.ndarray  # set to zero after each output but the last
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
def _flagged(work: np.ndarray, group: int, flag: int) -> int:
    flags = address(work, group, FLAG_ROW)
    return lanes_at_least(flags, flag) & ~lanes_at_least(flags, flag + 1)


@helper
def _run_phase(code: Code, phase: int, work: np.ndarray, group: int, alive: int) -> None:
    for routine in range(code.phases[phase], code.phases[phase + 1]):
        perform(code, routine, work, group, lanes_spanned(alive))


@helper
def _repeat(
    code: Code,
    phase: int,
    work: np.ndarray,
    group: int,
    alive: int,
    flag: int,
    most: int,
    failure: int,
) -> int:
    """Count the rounds of a phase until no lane has ``flag``; after ``most``, fail those lanes."""
    for rounds in range(most):
        if not _flagged(work, group, flag) & alive:
            return rounds
        _run_phase(code, phase, work, group, alive)
    for lane in range(LANES):
        if work[group, FLAG_ROW, lane] == flag:
            work[group, FLAG_ROW, lane] = failure
    return most


@helper
def _retire(
    rows: Rows,
    block: Block,
    results: Results,
    work: np.ndarray,
    lane: int,
    doing: np.ndarray,
    progress: np.ndarray,
) -> None:
    status = int(work[FLAG_ROW, lane])
    run = results.offset + doing[RUN]
    if status == DONE and progress[CLOCK] - doing[BORN] > block.budget:
        status = OVER_BUDGET
    results.status[run] = status
    for k in range(len(rows.kept)):
        results.finals[k, run] = work[rows.kept[k], lane]
    if status > STIFF and progress[FAILED_RUN] < 0:
        progress[FAILED_RUN] = doing[RUN]
        for k in range(len(results.failed_inputs)):
            results.failed_inputs[k] = work[INPUT_ROW + k, lane]


@helper
def _load(rows: Rows, block: Block, work: np.ndarray, lane: int, run: int) -> None:
    for k in range(len(rows.cleared)):
        work[rows.cleared[k], lane] = 0.0
    for k in range(block.starts.shape[0]):
        work[INPUT_ROW + k, lane] = block.starts[k, block.columns[run]]
    work[KEY_ROW, lane] = as_real(block.streams[0, run])
    work[GAMMA_ROW, lane] = as_real(block.streams[1, run])
    work[STOP_ROW, lane] = block.times[0]
    work[FLAG_ROW, lane] = CHANGED


@entry_point
def drive(
    code: Code,
    rows: Rows,
    block: Block,
    results: Results,
    work: np.ndarray,
    lanes: np.ndarray,
    progress: np.ndarray,
    passes: int,
) -> bool:
    """Take up to ``passes`` steps; true once the block has ended. Call again to go on."""
    groups = work.shape[0]
    times = block.times
    values = results.values
    while True:
        anyone = 0
        for group in range(groups):
            flags = address(work, group, FLAG_ROW)
            alive = progress[ALIVE + group]
            while lanes_at_least(flags, OUTPUT) & alive:
                due = _flagged(work, group, OUTPUT) & alive
                if due:
                    _run_phase(code, OBSERVE, work, group, alive)
                while due:
                    lane = np.uint64(lowest_lane(due))
                    due &= due - 1
                    run = np.uint64(results.offset + lanes[group, lane, RUN])
                    cursor = lanes[group, lane, CURSOR]
                    for k in range(len(rows.recorded)):
                        values[k, run, np.uint64(cursor)] = work[group, rows.recorded[k], lane]
                    if cursor + 1 == len(times):
                        # An exact solver's clock is still at its last event.
                        work[group, INPUT_ROW, lane] = times[cursor]
                        work[group, FLAG_ROW, lane] = DONE
                        continue
                    for k in range(len(rows.tallies)):
                        work[group, rows.tallies[k], lane] = 0.0
                    lanes[group, lane, CURSOR] = cursor + 1
                    work[group, STOP_ROW, lane] = times[cursor + 1]
                    work[group, FLAG_ROW, lane] = RUNNING
                if not lanes_at_least(flags, SEEKING) & alive:
                    break
                alive = _replace_ended(rows, block, results, work, group, lanes, progress)
                if block.halts and progress[FAILED_RUN] >= 0:
                    return True
                _repeat(code, FIRE, work, group, alive, CHANGED, rows.most_firings, CASCADE)
                passes -= _repeat(code, SEEK, work, group, alive, SEEKING, MOST_SEEKS, UNLOCATED)
            anyone |= alive
        if not anyone or passes <= 0:
            return not anyone
        passes -= 1
        progress[CLOCK] += 1
        # Groups take turns at each routine, so that one's work hides the other's latency.
        for routine in range(code.phases[STEP], code.phases[STEP + 1]):
            for group in range(groups):
                if progress[ALIVE + group]:
                    perform(code, routine, work, group, lanes_spanned(progress[ALIVE + group]))
        if progress[CLOCK] % 256 == 0:
            _enforce_budget(block.budget, work, lanes, progress[CLOCK])


@helper
def _replace_ended(
    rows: Rows,
    block: Block,
    results: Results,
    work: np.ndarray,
    group: int,
    lanes: np.ndarray,
    progress: np.ndarray,
) -> int:
    """Give each lane whose run has ended the next run; return the lanes that are in use."""
    ended = lanes_at_least(address(work, group, FLAG_ROW), DONE) & progress[ALIVE + group]
    while ended:
        lane = lowest_lane(ended)
        ended &= ended - 1
        doing = lanes[group, lane]
        if doing[RUN] >= 0:
            _retire(rows, block, results, work[group], lane, doing, progress)
        if progress[NEXT_RUN] < len(block.columns):
            doing[RUN] = progress[NEXT_RUN]
            doing[CURSOR] = 0
            doing[BORN] = progress[CLOCK]
            progress[NEXT_RUN] += 1
            _load(rows, block, work[group], lane, doing[RUN])
        else:
            progress[ALIVE + group] &= ~(1 << lane)
    return progress[ALIVE + group]


@helper
def _enforce_budget(budget: int, work: np.ndarray, lanes: np.ndarray, clock: int) -> None:
    for group in range(work.shape[0]):
        for lane in range(LANES):
            if clock - lanes[group, lane, BORN] > budget and work[group, FLAG_ROW, lane] < DONE:
                work[group, FLAG_ROW, lane] = OVER_BUDGET
