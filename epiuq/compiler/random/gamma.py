"""Gamma variables on the vector lanes, by the rejection method of Marsaglia and Tsang (2000)."""

from __future__ import annotations

from epiuq.compiler.math.float64 import exponential, minus_log, normal_quantile, polynomial
from epiuq.compiler.procedures import Procedure, Stage
from epiuq.compiler.random.splitmix import GOLDEN, hashed, unit_interval
from epiuq.compiler.tape import Routine
from epiuq.expressions import graph
from epiuq.expressions.graph import INFINITY, apply, greatest, select, word

_KEY, _SHAPE, _VALUE = graph.symbols("gamma", 3)
_PENDING, _BOOSTED, _COUNTER = graph.symbols("gamma state", 3)


def _begin() -> Routine:
    is_valid = (_SHAPE > 0) & (_SHAPE < INFINITY)
    return {_VALUE: 0, _PENDING: is_valid, _BOOSTED: is_valid & (_SHAPE < 1), _COUNTER: _KEY}


def _propose() -> Routine:
    first = apply("iadd", _COUNTER, word(GOLDEN))
    second = apply("iadd", first, word(GOLDEN))
    size = _SHAPE + _BOOSTED - 1 / 3
    z = normal_quantile(unit_interval(hashed(first)))
    step = z / apply("sqrt", 9 * size)
    root = 1 + step
    # log(v) + 1 - v + z^2 / (2 size), for v = root^3. Its first three orders cancel, so a small
    # step takes the series of the rest.
    whole = -3 * (minus_log(greatest(root, 1e-100)) + step * polynomial(step, [1, -1 / 2, 1 / 3]))
    series = step**4 * polynomial(step, [3 * (-1) ** (k + 1) / k for k in range(4, 11)])
    log_ratio = size * select(apply("abs", step) < 0.01, series, whole)
    is_accepted = (root > 0) & (-minus_log(unit_interval(hashed(second))) < log_ratio)
    return {
        _VALUE: select(_PENDING, size * root**3, _VALUE),
        _PENDING: _PENDING & ~is_accepted,
        _COUNTER: second,
    }


def _shrink() -> Routine:
    """A shape below 1 was drawn with 1 added, which a power of a uniform number takes away."""
    factor = exponential(-minus_log(unit_interval(hashed(_KEY))) / _SHAPE)
    return {_VALUE: select(_BOOSTED, _VALUE * factor, _VALUE)}


def _stages() -> list[Stage]:
    return [Stage(_begin()), Stage(_propose(), _PENDING, repeats=True), Stage(_shrink(), _BOOSTED)]


# Its arguments are 64 random bits and the shape; the scale is 1. An invalid shape gives 0.
STANDARD_GAMMA = Procedure((_KEY, _SHAPE), [_VALUE], _stages)
