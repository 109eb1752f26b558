"""Elementary functions for stages in single precision, whose words have 32 bits."""

from __future__ import annotations

import math

from epiuq.compiler.math.float64 import polynomial
from epiuq.expressions.graph import Node, apply, fma, word

_ONE_BITS = 0x3F800000
_ROOT_HALF_BITS = 0x3F3504F3
_LOG_2_HIGH = 0.693359375  # short enough that its multiples are exact
# A least-squares fit to z / (2 level - 1), in powers of sqrt(2 - log(4 level (1 - level))) - 2.5.
_QUANTILE = (
    2.70880419, 1.58897012, 0.0585711644, -0.120579457, 0.0679905903, 0.00517517496,
    -0.0269049033, 0.0072501977, 0.00679117916, -0.00331159236, -0.00088220703, 0.000553700104,
)  # fmt: skip
FURTHEST_TAIL = 5e-7  # of that fit


def minus_log(x: Node) -> Node:
    shifted = apply("iadd", x, word(_ONE_BITS - _ROOT_HALF_BITS))
    exponent = apply("ior", apply("shr", shifted, word(23)), word(150 << 23)) - (2.0**23 + 127)
    mantissa = apply("iadd", apply("iand", shifted, word(2**23 - 1)), word(_ROOT_HALF_BITS))
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial(s * s, [-2 / (2 * k + 1) for k in range(4)])
    return fma(s, series, exponent * -math.log(2))


def decay(x: Node) -> Node:
    """Return exp(-x), for x from 0 to 80."""
    k = apply("floor", fma(x, -1 / math.log(2), 0.5))
    rest = fma(k, math.log(2) - _LOG_2_HIGH, fma(k, _LOG_2_HIGH, x))
    series = polynomial(rest, [(-1) ** n / math.factorial(n) for n in range(7)])
    return series * apply("imul", k + (2.0**23 + 127), word(2**23))


def normal_quantile(level: Node, tail: Node) -> Node:
    """Return it to two parts in a million. ``tail`` is 1 - level, with its own digits."""
    depth = apply("sqrt", minus_log(level * tail) + (2 - math.log(4)))
    return (level - tail) * polynomial(depth - 2.5, _QUANTILE)
