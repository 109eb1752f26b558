"""The inner loop of exact simulation with a tree of rates. ``sum_tree`` makes its table.

A run's values lie together, in a stretch of the workspace that belongs to its lane. They begin with
the tree: the children of node k are 4k to 4k + 3, the root is node 1, and the rates are its leaves.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epiuq.compiler.llvm.intrinsics import (
    as_real,
    as_word,
    call,
    integers_at,
    lanes_at_least,
    lowest_lane,
    reals_at,
)
from epiuq.compiler.llvm.numba_compat import helper
from epiuq.compiler.random.splitmix import MULTIPLIERS, ONE_BITS
from epiuq.compiler.tape import LANES
from epiuq.engine.running import driver
from epiuq.engine.tracing.dynamics import LARGEST_RATE

EVENTS_IN_A_CALL = 2048
# The table's first entries. The first line has the positions of its lists.
(
    INPUTS, OUTPUTS, CONSTANTS, CHANGES, UPDATES, PROBES, LINES,
    FIRST_OWN_ROW, VALUE_COUNT, LEAVES, ALL_LINES, IS_FORCED,
    TIME, OPENS, CLOSES, TRIGGER, VALID, FLOOR,
    BOUNDARY_ROW, BUDGET_ROW, SPENT_ROW, WIDTH_ROW, OPENS_ROW, USED_ROW, READY_ROW,
) = HEADER = range(25)  # fmt: skip
_FLAG, _STOP, _KEY, _GAMMA, _CLOCK = range(0, (driver.INPUT_ROW + 1) * LANES, LANES)
_TOGETHER = 4
_LINE_BYTES = 20
_MAX_WASTED = 4.0  # candidate events in a window, as in the direct method
_FIRST, _SECOND = (np.uint64(each) for each in MULTIPLIERS)


@helper
def _uniforms(key: Any) -> tuple[float, float]:
    """Return the two numbers that ``Stream.uniform`` makes of one word."""
    word = (key ^ (key >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    word ^= word >> np.uint64(31)
    swapped = (word >> np.uint64(32)) | (word << np.uint64(32))
    first = as_real((word >> np.uint64(12)) | np.uint64(ONE_BITS))
    second = as_real((swapped >> np.uint64(12)) | np.uint64(ONE_BITS))
    return first - (1 - 2.0**-53), second - (1 - 2.0**-53)


@helper
def _run_lines(table_at: int, interpreter: int, values_at: int, first: int, last: int) -> None:
    lines_at = table_at + 4 * integers_at(table_at)[LINES] + _LINE_BYTES * first
    call(interpreter, values_at, lines_at, last - first, 1)


@helper
def _add_children(values: Any, node: int) -> float:
    """It also returns the lowest of them. A sum is never adjusted, so no error builds up."""
    a, b, c, d = values[4 * node], values[4 * node + 1], values[4 * node + 2], values[4 * node + 3]
    values[node] = (a + b) + (c + d)
    return min(min(a, b), min(c, d))


@helper
def _rebuild(table_at: int, interpreter: int, values_at: int, rows: Any) -> None:
    """Work out every rate afresh from the lane's rows, which are LANES apart."""
    table = integers_at(table_at)
    values = reals_at(values_at)
    halves = integers_at(values_at)
    for at in range(table[CONSTANTS], table[CHANGES], 3):
        halves[2 * table[at]] = table[at + 1]
        halves[2 * table[at] + 1] = table[at + 2]
    for at in range(table[INPUTS], table[OUTPUTS], 2):
        values[table[at]] = rows[table[at + 1] * LANES]
    values[table[OPENS]] = rows[table[OPENS_ROW] * LANES]
    values[table[CLOSES]] = values[table[OPENS]] + rows[table[WIDTH_ROW] * LANES]
    _run_lines(table_at, interpreter, values_at, np.int32(0), table[ALL_LINES])
    level = table[LEAVES] // 4
    while level:
        for node in range(level, 2 * level):
            _add_children(values, node)
        level //= 4


@helper
def _prepare(table_at: int, interpreter: int, values_at: int, rows: Any) -> int:
    """Rebuild, and under forcing halve the window until its bound is tight. Return the flag."""
    table = integers_at(table_at)
    values = reals_at(values_at)
    now = rows[_CLOCK]
    width = table[WIDTH_ROW] * LANES
    if rows[width] == 0:
        rows[width] = 1.0 if table[IS_FORCED] else np.inf
        rows[table[OPENS_ROW] * LANES] = now
    while True:
        _rebuild(table_at, interpreter, values_at, rows)
        if not values[table[VALID]]:
            return driver.BAD_RATE
        ceiling = values[1]
        floor = values[table[FLOOR]]
        is_tight = (ceiling - floor) * rows[width] <= _MAX_WASTED or ceiling <= 1.2 * floor
        if not table[IS_FORCED] or (is_tight and ceiling < np.inf):
            return driver.RUNNING
        rows[width] /= 2
        rows[table[OPENS_ROW] * LANES] = now
        if now + rows[width] <= now:
            return driver.UNBOUNDED


@helper
def _chosen(values: Any, leaves: int, position: float) -> tuple[int, float]:
    """Return the flow whose share of the total holds ``position``, and the position within that
    share.
    """
    node = 1
    while node < leaves:
        node *= 4
        one = values[node]
        two = one + values[node + 1]
        three = two + values[node + 2]
        node += (position >= one) + (position >= two) + (position >= three)
        below = one if position >= one else 0.0
        below = two if position >= two else below
        position -= three if position >= three else below
    return node - leaves, position


@helper
def _happen(table_at: int, interpreter: int, values_at: int, flow: int) -> bool:
    """Make a flow's changes, and redo what depends on them. False if a rate turns negative."""
    table = integers_at(table_at)
    values = reals_at(values_at)
    entry = table[CHANGES] + 2 * flow
    for at in range(table[entry], table[entry + 2], 2):
        values[table[at]] += table[at + 1]
    update = table[UPDATES] + 2 * table[entry + 1]
    _run_lines(table_at, interpreter, values_at, table[update], table[update + 2])
    lowest = 0.0
    for at in range(table[update + 1], table[update + 3]):
        lowest = min(lowest, _add_children(values, table[at]))
    return lowest >= 0


@helper
def _pause(table: Any, values: Any, rows: Any) -> int:
    """No event comes before the next output, change or end of a window. Return the flag."""
    stop = rows[_STOP]
    change = rows[table[BOUNDARY_ROW] * LANES]
    closes = values[table[CLOSES]]
    boundary = min(change, closes)
    if boundary > stop:
        return driver.OUTPUT
    rows[table[SPENT_ROW] * LANES] += values[1] * (boundary - rows[_CLOCK])
    rows[table[USED_ROW] * LANES] += 1
    rows[table[READY_ROW] * LANES] = 0
    rows[_CLOCK] = boundary
    if closes <= change:
        rows[table[OPENS_ROW] * LANES] = boundary
        rows[table[WIDTH_ROW] * LANES] *= 2
    if change <= closes:
        return driver.CHANGED
    return driver.RUNNING if boundary < stop else driver.OUTPUT


@helper
def _next_event(table_at: int, interpreter: int, values_at: int, rows: Any) -> int:
    """Return the flag. As in the direct method, a pause uses up no random number."""
    table = integers_at(table_at)
    values = reals_at(values_at)
    spent = table[SPENT_ROW] * LANES
    total = values[1]
    key = as_word(rows[_KEY]) + as_word(rows[_GAMMA])
    level, share = _uniforms(key)
    due = rows[_CLOCK] + max(-math.log(level) - rows[spent], 1e-300) / abs(total)
    if not due <= min(rows[_STOP], rows[table[BOUNDARY_ROW] * LANES], values[table[CLOSES]]):
        return _pause(table, values, rows)
    rows[_KEY] = as_real(key)
    rows[_CLOCK] = due
    rows[spent] = 0.0
    rows[table[USED_ROW] * LANES] += 1
    flow, position = _chosen(values, table[LEAVES], share * total)
    rate = values[table[LEAVES] + flow]
    if table[IS_FORCED] and position < rate:
        probe = table[PROBES] + 2 * flow
        values[table[TIME]] = due
        _run_lines(table_at, interpreter, values_at, table[probe], table[probe + 2])
        rate = values[table[probe + 1]]
    # Even with no forcing, round-off can take the position past the last flow that has a rate.
    is_valid = _happen(table_at, interpreter, values_at, flow) if position < rate else rate >= 0
    if values[table[TRIGGER]] or not (is_valid and values[1] < LARGEST_RATE):
        rows[table[READY_ROW] * LANES] = 0
        if values[table[TRIGGER]]:
            return driver.CHANGED
        # Under forcing it may be the bound that is at fault, which a shorter window mends.
        return driver.RUNNING if is_valid and table[IS_FORCED] else driver.BAD_RATE
    return driver.RUNNING


@helper
def _copy_back(table: Any, values: Any, rows: Any) -> None:
    """A compartment replaces its row. An accumulator, which an output may clear, is added to."""
    for at in range(table[OUTPUTS], table[CONSTANTS], 3):
        row = table[at + 1] * LANES
        rows[row] = values[table[at]] + (rows[row] if table[at + 2] else 0.0)
        if table[at + 2]:
            values[table[at]] = 0.0
    if rows[table[USED_ROW] * LANES] > rows[table[BUDGET_ROW] * LANES]:
        rows[_FLAG] = driver.OVER_BUDGET


def advance_lanes(work_at: int, table_at: int, interpreter: int, width: int) -> None:
    """A few lanes take turns at their events, so that one's work hides another's latency."""
    table = integers_at(table_at)
    own_at = work_at + 8 * LANES * table[FIRST_OWN_ROW]
    own_bytes = 8 * table[VALUE_COUNT]
    for first in range(0, width, _TOGETHER):
        running = ~lanes_at_least(work_at, driver.OUTPUT) & (2**_TOGETHER - 1) << first
        for turn in range(EVENTS_IN_A_CALL):
            waiting = running
            while waiting:
                lane = lowest_lane(waiting)
                waiting &= waiting - 1
                rows = reals_at(work_at + 8 * lane)
                values_at = own_at + lane * own_bytes
                flag = driver.RUNNING
                if not rows[table[READY_ROW] * LANES]:
                    flag = _prepare(table_at, interpreter, values_at, rows)
                    rows[table[READY_ROW] * LANES] = 1
                if flag == driver.RUNNING:
                    flag = _next_event(table_at, interpreter, values_at, rows)
                is_ready = rows[table[READY_ROW] * LANES] != 0
                if flag != driver.RUNNING or not is_ready or turn == EVENTS_IN_A_CALL - 1:
                    rows[_FLAG] = flag
                    _copy_back(table, reals_at(values_at), rows)
                    running &= ~(1 << lane)
            if not running:
                break
