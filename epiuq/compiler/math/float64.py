"""Elementary functions as graphs, with no library call to leave the vector lanes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from epiuq.compiler.random.splitmix import ONE_BITS
from epiuq.expressions.graph import Node, apply, fma, greatest, least, number, select, word

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA = 2**52 - 1

_LOG_2_LOW = 2.3190468138462996e-17  # what rounding leaves out of log(2)
# A Chebyshev fit to -2 atanh(s) / s in powers of s^2. Taylor's series needs two more terms.
_LOG_SERIES = (
    -2.0,
    -0.6666666666655292,
    -0.40000000061741614,
    -0.2857141602110767,
    -0.22223434547517906,
    -0.18121934431215214,
    -0.16837659970680488,
)
# The numerator and the denominator of each of the normal quantile's three rational functions.
_CENTRE = (
    (
        3.3871328727963665,
        133.14166789178438,
        1971.5909503065513,
        13731.69376550946,
        45921.95393154987,
        67265.7709270087,
        33430.57558358813,
        2509.0809287301227,
    ),
    (
        1.0,
        42.31333070160091,
        687.1870074920579,
        5394.196021424751,
        21213.794301586597,
        39307.89580009271,
        28729.085735721943,
        5226.495278852854,
    ),
)
_NEAR_TAIL = (
    (
        1.4234371107496835,
        4.630337846156546,
        5.769497221460691,
        3.6478483247632045,
        1.2704582524523684,
        0.2417807251774506,
        0.022723844989269184,
        0.0007745450142783414,
    ),
    (
        1.0,
        2.053191626637759,
        1.6763848301838038,
        0.6897673349851,
        0.14810397642748008,
        0.015198666563616457,
        0.0005475938084995345,
        1.0507500716444169e-09,
    ),
)
_FAR_TAIL = (
    (
        6.657904643501103,
        5.463784911164114,
        1.7848265399172913,
        0.29656057182850487,
        0.026532189526576124,
        0.0012426609473880784,
        2.7115555687434876e-05,
        2.0103343992922881e-07,
    ),
    (
        1.0,
        0.599832206555888,
        0.1369298809227358,
        0.014875361290850615,
        0.0007868691311456133,
        1.8463183175100548e-05,
        1.421511758316446e-07,
        2.0442631033899397e-15,
    ),
)


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Evaluate it by Estrin's scheme, whose chain of dependent operations is short."""
    terms = [number(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [fma(high, x, low) for low, high in zip(terms[::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def minus_log(x: Node) -> Node:
    """Return -log(x) for a positive normal number, to 1e-15."""
    shifted = apply("iadd", x, word(ONE_BITS - _ROOT_HALF_BITS))
    exponent = apply("ior", apply("shr", shifted, word(52)), word(0x433 << 52)) - (2.0**52 + 1023)
    mantissa = apply("iadd", apply("iand", shifted, word(_MANTISSA)), word(_ROOT_HALF_BITS))
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial(s * s, _LOG_SERIES)
    return fma(s, series, exponent * -math.log(2))


def _power_of_two(exponent: Node) -> Node:
    return apply("imul", exponent + (2.0**52 + 1023), word(2**52))


def _reduced(x: Node) -> tuple[Node, Node]:
    """Return k and e such that exp(x) = 2^k (1 + e), with e small."""
    k = apply("floor", fma(x, 1 / math.log(2), 0.5))
    rest = fma(k, -_LOG_2_LOW, fma(k, -math.log(2), x))
    series = polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])
    return k, fma(rest * rest, series, rest)


def exponential(x: Node) -> Node:
    """Return exp(x) for any x, to the last digit or so."""
    k, excess = _reduced(least(710, greatest(-746, x)))
    half = apply("floor", k * 0.5)  # two factors reach the largest and the smallest numbers
    return (1 + excess) * _power_of_two(half) * _power_of_two(k - half)


def probability_within(hazard: Node) -> Node:
    """Return 1 - exp(-hazard), which keeps its digits for a small hazard."""
    k, excess = _reduced(-least(700, hazard))
    scale = _power_of_two(k)
    return (1 - scale) - scale * excess


def normal_quantile(level: Node) -> Node:
    """Return the quantile to 1e-15, by algorithm AS 241 (Wichura 1988)."""
    centred = level - 0.5
    depth = apply("sqrt", minus_log(least(level, 1 - level)))
    is_central = apply("abs", centred) <= 0.425
    numerator, denominator = (
        select(
            is_central,
            polynomial(0.180625 - centred * centred, central),
            select(depth <= 5, polynomial(depth - 1.6, near), polynomial(depth - 5, far)),
        )
        for central, near, far in zip(_CENTRE, _NEAR_TAIL, _FAR_TAIL)
    )
    return select(is_central, centred, select(centred < 0, -1, 1)) * numerator / denominator


def power(base: Node, exponent: Node) -> Node:
    """This is faster than the library's, but less exact in the last digits, even for whole
    numbers.
    """
    size = apply("abs", base)
    logarithm = select(size > 0, -minus_log(greatest(size, 2.0**-1022)), -1e300)
    half = exponent / 2
    sign = select(apply("floor", half) < half, -1, 1)
    sign = select(apply("floor", exponent) < exponent, math.nan, sign)
    return select(base >= 0, 1, select(base < 0, sign, math.nan)) * exponential(
        exponent * logarithm
    )
