"""The inner loop of exact simulation with a tree of rates. ``sum_tree`` makes its table.

A run's values lie together, in a stretch of the workspace that belongs to its lane. They begin with
the tree: the children of node k are 4k to 4k + 3, the root is node 1, and the rates are its leaves.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from epiuq.compiler.llvm.intrinsics import (
    call,
    integers_at,
    lanes_at_least,
    lowest_lane,
    reals_at,
)
from epiuq.compiler.llvm.numba_compat import helper
from epiuq.compiler.program import ROW_BYTES
from epiuq.compiler.tape import LANES
from epiuq.engine.running import driver
from epiuq.engine.tracing.dynamics import LARGEST_RATE

# The table's first entries. The first line has the positions of its lists.
(
    INPUTS, OUTPUTS, CONSTANTS, CHANGES, UPDATES, PROBES, LINES,
    FIRST_OWN_ROW, VALUE_COUNT, LEAVES, ALL_LINES, IS_FORCED,
    TIME, OPENS, CLOSES, TRIGGER, VALID, FLOOR,
    BOUNDARY_ROW, SPENT_ROW, WIDTH_ROW, OPENS_ROW, READY_ROW,
    TOTAL_ROW, HAPPENS_ROW, POSITION_ROW, NODE_ROW, SPARE_ROW,
) = HEADER = range(28)  # fmt: skip
_FLAG, _STOP, _CLOCK = (row * LANES for row in (driver.FLAG_ROW, driver.STOP_ROW, driver.INPUT_ROW))
_NO_EVENT, _INVALID = -1, -2  # in place of an update
_TURN = LANES  # where it is counted: after the lanes' nodes, which fill half of their row
_TURNS_BETWEEN_COPIES = 4096
_LINE_BYTES = 20
_MAX_WASTED = 4.0  # candidate events in a window, as in the direct method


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
    for at in range(table[OUTPUTS], table[CONSTANTS], 3):
        if table[at + 2]:  # a run that was stopped may have left its counts
            values[table[at]] = 0.0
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
def _descend(values: Any, node: int, position: float, below: Any) -> tuple[int, float]:
    """Return the child whose share of a node holds ``position``, and the position within that
    share. ``below`` is a spare row, which begins with a zero.

    The sums go through memory, or LLVM would choose one by branches that cannot be predicted.
    """
    below[1] = one = values[4 * node]
    below[2] = two = one + values[4 * node + 1]
    below[3] = three = two + values[4 * node + 2]
    child = (position >= one) + (position >= two) + (position >= three)
    return 4 * node + child, position - below[child]


@helper
def _happen(table: Any, values: Any, flow: int) -> int:
    """Make a flow's changes. Return its update, which lists what must be worked out again."""
    entry = table[CHANGES] + 2 * flow
    at, end = table[entry], table[entry + 2]
    while at < end:
        values[table[at]] += table[at + 1]
        at += 2
    return table[UPDATES] + 2 * table[entry + 1]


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
    rows[table[READY_ROW] * LANES] = 0
    rows[_CLOCK] = boundary
    if closes <= change:
        rows[table[OPENS_ROW] * LANES] = boundary
        rows[table[WIDTH_ROW] * LANES] *= 2
    if change <= closes:
        return driver.CHANGED
    return driver.RUNNING if boundary < stop else driver.OUTPUT


@helper
def _try_flow(table_at: int, interpreter: int, values_at: int, rows: Any, leaf: int) -> int:
    """Let the flow at a leaf happen, unless it is thinned out. Return its update, or why not."""
    table = integers_at(table_at)
    values = reals_at(values_at)
    flow = leaf - table[LEAVES]
    position = rows[table[POSITION_ROW] * LANES]
    rate = values[leaf]
    if table[IS_FORCED] and position < rate:
        probe = table[PROBES] + 2 * flow
        values[table[TIME]] = rows[_CLOCK]
        _run_lines(table_at, interpreter, values_at, table[probe], table[probe + 2])
        rate = values[table[probe + 1]]
    # Even with no forcing, round-off can take the position past the last flow that has a rate.
    if position < rate:
        return _happen(table, values, flow)
    return _NO_EVENT if rate >= 0 else _INVALID


@helper
def _add_up(table: Any, values: Any, rows: Any, update: int) -> int:
    """Redo the sums above the rates that have changed. Return the flag."""
    lowest = -1.0 if update == _INVALID else 0.0
    if update >= 0:
        at, end = table[update + 1], table[update + 3]
        while at < end:
            lowest = min(lowest, _add_children(values, table[at]))
            at += 1
    if values[table[TRIGGER]] or not (lowest >= 0 and values[1] < LARGEST_RATE):
        rows[table[READY_ROW] * LANES] = 0
        if values[table[TRIGGER]]:
            return driver.CHANGED
        # Under forcing it may be the bound that is at fault, which a shorter window mends.
        return driver.RUNNING if lowest >= 0 and table[IS_FORCED] else driver.BAD_RATE
    return driver.RUNNING


@helper
def _leave(table: Any, values: Any, rows: Any, flag: int) -> None:
    """A compartment replaces its row. An accumulator, which an output may clear, is added to."""
    rows[_FLAG] = flag
    for at in range(table[OUTPUTS], table[CONSTANTS], 3):
        row = table[at + 1] * LANES
        rows[row] = values[table[at]] + (rows[row] if table[at + 2] else 0.0)
        if table[at + 2]:
            values[table[at]] = 0.0


def advance_lanes(work_at: int, table_at: int, interpreter: int, width: int) -> None:
    """Make the event that each lane has waited for, or else pause it, or prepare its tree.

    Each part of an event is a chain of dependent steps. So the lanes take turns at each part, and
    at each level of the tree, and one's work hides another's latency.
    """
    table = integers_at(table_at)
    own_at = work_at + ROW_BYTES * table[FIRST_OWN_ROW]
    own_bytes = 8 * table[VALUE_COUNT]
    nodes = integers_at(work_at + ROW_BYTES * table[NODE_ROW])
    positions = reals_at(work_at + ROW_BYTES * table[POSITION_ROW])
    totals = reals_at(work_at + ROW_BYTES * table[TOTAL_ROW])
    ready = reals_at(work_at + ROW_BYTES * table[READY_ROW])
    spare = reals_at(work_at + ROW_BYTES * table[SPARE_ROW])
    # Now and then the rows are brought up to date, for the message if a run's budget ends.
    nodes[_TURN] = (nodes[_TURN] + 1) % _TURNS_BETWEEN_COPIES
    is_due = nodes[_TURN] == 0
    happening = lanes_at_least(work_at + ROW_BYTES * table[HAPPENS_ROW], 1) & (1 << width) - 1

    others = ~lanes_at_least(work_at, driver.OUTPUT) & ~happening & (1 << width) - 1
    while others:
        lane = lowest_lane(others)
        others &= others - 1
        values_at, rows = own_at + lane * own_bytes, reals_at(work_at + 8 * lane)
        if ready[lane]:
            flag = _pause(table, reals_at(values_at), rows)
        else:
            flag = _prepare(table_at, interpreter, values_at, rows)
            ready[lane] = 1
            totals[lane] = reals_at(values_at)[1]
        _leave(table, reals_at(values_at), rows, flag)

    for lane in range(LANES):
        nodes[lane] = 1
    level = table[LEAVES]
    while level > 1:
        level //= 4
        for lane in range(width):
            values = reals_at(own_at + lane * own_bytes)
            nodes[lane], positions[lane] = _descend(values, nodes[lane], positions[lane], spare)

    for lane in range(width):
        if happening >> lane & 1:
            values_at, rows = own_at + lane * own_bytes, reals_at(work_at + 8 * lane)
            nodes[lane] = _try_flow(table_at, interpreter, values_at, rows, nodes[lane])

    for lane in range(width):
        update = nodes[lane]
        if happening >> lane & 1 and update >= 0:
            values_at = own_at + lane * own_bytes
            _run_lines(table_at, interpreter, values_at, table[update], table[update + 2])

    for lane in range(width):
        if happening >> lane & 1:
            values, rows = reals_at(own_at + lane * own_bytes), reals_at(work_at + 8 * lane)
            flag = _add_up(table, values, rows, nodes[lane])
            totals[lane] = values[1]
            if is_due or not ready[lane]:
                _leave(table, values, rows, flag)
