"""Looking numbers up in a column, written out as loads from memory.

A column's row of the workspace holds the address of its numbers. Every position is clamped, so
even a lane that holds rubbish reads only within the column.
"""

from __future__ import annotations

import math

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.graph import Node, apply, greatest, least, select, word

_BUCKETS_PER_VALUE = 3


def _entry(column: Node, position: Node) -> Node:
    within = least(greatest(position, 0), len(column.value) - 1)  # NaN loses to the last operand
    whole = apply("iand", within + 2.0**52, word(2**52 - 1))
    return apply("load", apply("iadd", column, apply("imul", whole, word(8))))


def _rank(values: np.ndarray, x: Node) -> Node:
    """Even buckets give the rank to within a few values, and a binary search does the rest."""
    count = _BUCKETS_PER_VALUE * len(values)
    scale = count / (values[-1] - values[0])
    # The values are put in their buckets by the very arithmetic that x goes through.
    buckets = np.floor((values - values[0]) * scale).clip(0, count)
    before = np.searchsorted(buckets, np.arange(count + 1))
    rank = _entry(graph.column(before), apply("floor", (x - values[0]) * scale))
    padded = graph.column([-math.inf, *values, math.nan])
    for power in reversed(range(int(np.bincount(buckets.astype(int)).max()).bit_length())):
        rank = select(_entry(padded, rank + 2**power) <= x, rank + 2**power, rank)
    return rank


def looked_up(node: Node) -> Node:
    column, argument = node.args
    return _entry(column, argument) if node.op == "lookup" else _rank(column.value, argument)
