"""The quantile of a binomial or a Poisson distribution, in double precision.

A large mean takes a Cornish-Fisher expansion of the quantile (Giles 2016; Giles and Beentjes
2024). Where that lands too near a whole number to be sure, the probabilities are added up. A
small mean is searched from zero. So the result is the exact quantile, but for a far tail of less
than 1e-12. The Poisson is the binomial with p = 0 and a given mean.
"""

from __future__ import annotations

from collections.abc import Mapping

from epiuq.compiler.math.float64 import exponential, normal_quantile, polynomial
from epiuq.compiler.procedures import Stage
from epiuq.compiler.tape import Routine
from epiuq.expressions import graph
from epiuq.expressions.graph import INFINITY, ONE, ZERO, Node, Operand, apply, fma, greatest, select

EXPANSION_FROM = 16.0
_TERMS_AT_ONCE = 4
_MAX_TERMS = 600  # no count that is searched for comes near this
_ROUND_OFF = 2e-13  # added to the probabilities, so that their sum is sure to pass 1

QUANTILE = graph.symbol("quantile")
_LEVEL, _MEAN = graph.symbols("inverted", 2)
_LARGE, _UNSURE, _SMALL, _SEARCHING = graph.symbols("count guard", 4)
_GUESS, _DISTANCE, _UP, _DOWN, _ABOVE, _BELOW = graph.symbols("count sums", 6)
_AT, _TERM, _LEFT, _FACTOR, _DECLINE = graph.symbols("count search", 5)


def _begin(level: Node, mean: Node) -> dict[Node, Operand]:
    """The probability of zero is at least 1 - mean, which settles most rare flows at once."""
    return {
        _LEVEL: level,
        _MEAN: mean,
        QUANTILE: 0,
        _LARGE: (mean >= EXPANSION_FROM) & (mean < INFINITY),
        _SMALL: (mean < EXPANSION_FROM) & (level > 1 - mean),
        _UNSURE: 0,
        _SEARCHING: 0,
    }


def expansion(z: Node, mean: Node, fraction: Node, p: Node) -> tuple[Node, Node]:
    """Return the quantile at the normal score z, less the mean's whole part, and a bound on its
    error.

    The whole part stays aside, so that a huge mean loses no digit of the rest.
    """
    q = 1 - p
    pq = p * q
    zz = z * z
    sd = apply("sqrt", mean * q)
    small = 1 / sd
    first = fma((q - p) * (1 / 6), zz, (1 + p) * (1 / 3))
    second = z * fma((1 + 2 * pq) * (-1 / 72), zz, (7 * pq - 1) * (1 / 36))
    third = (q - p) * (2 + pq) * polynomial(zz, [-16 / 1620, 7 / 1620, 3 / 1620])
    rest = fma(sd, z, fraction) + fma(fma(third, small, second), small, first)
    # Half as much again as the largest error that was found at any jump of the distribution.
    error = polynomial(zz, [0.018, 0.0, 0.006, 0.0012]) * (small * small * small)
    return rest, error


def _expand(p: Node) -> Routine:
    whole = apply("floor", _MEAN)
    rest, error = expansion(normal_quantile(_LEVEL), _MEAN, _MEAN - whole, p)
    guess = apply("floor", rest + error)
    is_far = _LARGE & (error > 0.4)
    is_near = _LARGE & ~is_far
    return {
        QUANTILE: select(is_near, whole + guess, 0),
        _GUESS: whole + guess,
        _UNSURE: is_near & (rest - error < guess),
        _SMALL: _SMALL | is_far,
        _DISTANCE: 0,
        _UP: 1,
        _DOWN: 1,
        _ABOVE: 1,
        _BELOW: 0,
    }


def _add_up(p: Node) -> Routine:
    """Weigh the counts below the guess against the others, in units of the guess's probability."""
    higher = _GUESS + _DISTANCE
    lower = _GUESS - _DISTANCE
    up = _UP * greatest(_MEAN - higher * p, 0) / ((higher + 1) * (1 - p))
    down = _DOWN * lower * (1 - p) / (_MEAN - (lower - 1) * p)
    above = _ABOVE + up
    below = _BELOW + down
    is_too_high = _LEVEL * above <= (1 - _LEVEL) * below
    return {
        QUANTILE: select(_UNSURE, _GUESS - is_too_high, QUANTILE),
        _UNSURE: _UNSURE & ((up > 1e-17 * above) | (down > 1e-17 * below)),
        _DISTANCE: _DISTANCE + 1,
        _UP: up,
        _DOWN: down,
        _ABOVE: above,
        _BELOW: below,
    }


def _search(state: Mapping[Node, Node]) -> dict[Node, Node]:
    """Pass a few more counts. Scaling by their factorial leaves one division for them all."""
    at, term, left, count = (state[row] for row in (_AT, _TERM, _LEFT, QUANTILE))
    scale = ONE
    for _ in range(_TERMS_AT_ONCE):
        count = count + (left > 0)
        term = term * greatest(state[_FACTOR] - at * state[_DECLINE], 0)
        at = at + 1
        left = left * at - term
        scale = scale * at
    return {
        _AT: at,
        _TERM: term * (1 / scale),
        _LEFT: left * (1 / scale),
        QUANTILE: count,
        _SEARCHING: (left > 0) & (at < _MAX_TERMS),
    }


def _start_search(p: Node) -> Routine:
    # -log(1 - p) / p, as a series in p / (2 - p), which is at most a third.
    half = 1 / (2 - p)
    stretch = 2 * half * polynomial((p * half) ** 2, [1 / (2 * k + 1) for k in range(17)])
    none = select(_SMALL, exponential(-_MEAN * stretch) * (1 + _ROUND_OFF), 1)
    odds = 1 / (1 - p)
    rates = {_FACTOR: _MEAN * odds, _DECLINE: p * odds}
    state = {_AT: ZERO, _TERM: none, _LEFT: _LEVEL - none, QUANTILE: QUANTILE}
    return {**rates, **_search(state | rates)}


def inversion(level: Node, mean: Node, p: Node, gate: Node) -> list[Stage]:
    """Return the stages that leave the count in QUANTILE, if ``gate`` is true in any lane."""
    state = {row: row for row in (_AT, _TERM, _LEFT, QUANTILE, _FACTOR)}
    state[_DECLINE] = ZERO if p is ZERO else _DECLINE
    return [
        Stage(_begin(level, mean), gate, is_gate=True),
        Stage(_expand(p), _LARGE),
        Stage(_add_up(p), _UNSURE, repeats=True),
        Stage(_start_search(p), _SMALL),
        Stage(_search(state), _SEARCHING, repeats=True),
    ]
