"""Elementary functions as graphs, with no library call to leave the vector lanes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from epiuq.compiler.hashing import ONE_BITS
from epiuq.expressions.graph import Node, apply, fma, number, word

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA = 2**52 - 1


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """By Estrin's scheme, whose chain of dependent operations is short."""
    terms = [number(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [fma(high, x, low) for low, high in zip(terms[::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def minus_log(x: Node) -> Node:
    """-log(x) for a positive normal number, to 1e-15."""
    shifted = apply("iadd", x, word(ONE_BITS - _ROOT_HALF_BITS))
    exponent = apply("ior", apply("shr", shifted, word(52)), word(0x433 << 52)) - (2.0**52 + 1023)
    mantissa = apply("iadd", apply("iand", shifted, word(_MANTISSA)), word(_ROOT_HALF_BITS))
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial(s * s, [-2 / (2 * k + 1) for k in range(9)])
    return fma(s, series, exponent * -math.log(2))
