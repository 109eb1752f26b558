"""Binomial and Poisson counts on the vector lanes, by inversion of one uniform number.

A large mean takes a Cornish-Fisher expansion of the quantile (Giles 2016; Giles and Beentjes
2024). Where that lands too near a whole number to be sure, the probabilities are added up. A
small mean is searched from zero. So the result is the exact quantile, but for a far tail of less
than 1e-12. The Poisson is the binomial with p = 0 and a given mean.
"""

from __future__ import annotations

from collections.abc import Mapping

from epiuq.compiler.elementary import exponential, normal_quantile, polynomial
from epiuq.compiler.procedures import Procedure, Stage
from epiuq.compiler.tape import Routine
from epiuq.expressions import graph
from epiuq.expressions.graph import INFINITY, ONE, ZERO, Node, Operand, apply, fma, greatest, select

EXPANSION_FROM = 16.0
_TERMS_AT_ONCE = 4
_MOST_TERMS = 600  # no count that is searched for comes near this
_ROUND_OFF = 2e-13  # added to the probabilities, so that their sum is sure to pass 1

_GIVEN_LEVEL, _GIVEN_SIZE, _GIVEN_P, _COUNT = graph.symbols("count", 4)
_LEVEL, _MEAN, _P = graph.symbols("reflected", 3)
_LARGE, _UNSURE, _SMALL, _SEARCHING = graph.symbols("count guard", 4)
_GUESS, _DISTANCE, _UP, _DOWN, _ABOVE, _BELOW = graph.symbols("count sums", 6)
_AT, _TERM, _LEFT, _FACTOR, _DECLINE = graph.symbols("count search", 5)


def _begin(level: Node, mean: Node) -> dict[Node, Operand]:
    """The probability of zero is at least 1 - mean, which settles most rare flows at once."""
    return {
        _LEVEL: level,
        _MEAN: mean,
        _COUNT: 0,
        _LARGE: (mean >= EXPANSION_FROM) & (mean < INFINITY),
        _SMALL: (mean < EXPANSION_FROM) & (level > 1 - mean),
        _UNSURE: 0,
        _SEARCHING: 0,
    }


def _expand(p: Node) -> Routine:
    q = 1 - p
    pq = p * q
    z = normal_quantile(_LEVEL)
    zz = z * z
    sd = apply("sqrt", _MEAN * q)
    small = 1 / sd
    first = fma((q - p) * (1 / 6), zz, (1 + p) * (1 / 3))
    second = z * fma((1 + 2 * pq) * (-1 / 72), zz, (7 * pq - 1) * (1 / 36))
    third = (q - p) * (2 + pq) * polynomial(zz, [-16 / 1620, 7 / 1620, 3 / 1620])
    # The whole part stays aside, so that a huge mean loses no digit of the rest.
    whole = apply("floor", _MEAN)
    rest = fma(sd, z, _MEAN - whole) + fma(fma(third, small, second), small, first)
    # Half as much again as the largest error that was found at any jump of the distribution.
    error = polynomial(zz, [0.018, 0.0, 0.006, 0.0012]) * (small * small * small)
    guess = apply("floor", rest + error)
    is_far = _LARGE & (error > 0.4)
    is_near = _LARGE & ~is_far
    return {
        _COUNT: select(is_near, whole + guess, 0),
        _GUESS: whole + guess,
        _UNSURE: is_near & (rest - error < guess),
        _SMALL: _SMALL | is_far,
        _LARGE: 0,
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
        _COUNT: select(_UNSURE, _GUESS - is_too_high, _COUNT),
        _UNSURE: _UNSURE & ((up > 1e-17 * above) | (down > 1e-17 * below)),
        _DISTANCE: _DISTANCE + 1,
        _UP: up,
        _DOWN: down,
        _ABOVE: above,
        _BELOW: below,
    }


def _search(state: Mapping[Node, Node]) -> dict[Node, Node]:
    """Pass a few more counts. Scaling by their factorial leaves one division for them all."""
    at, term, left, count = (state[row] for row in (_AT, _TERM, _LEFT, _COUNT))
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
        _COUNT: count,
        _SEARCHING: (left > 0) & (at < _MOST_TERMS),
    }


def _start_search(p: Node) -> Routine:
    # -log(1 - p) / p, as a series in p / (2 - p), which is at most a third.
    half = 1 / (2 - p)
    stretch = 2 * half * polynomial((p * half) ** 2, [1 / (2 * k + 1) for k in range(17)])
    none = select(_SMALL, exponential(-_MEAN * stretch) * (1 + _ROUND_OFF), 1)
    odds = 1 / (1 - p)
    rates = {_FACTOR: _MEAN * odds, _DECLINE: p * odds}
    state = {_AT: ZERO, _TERM: none, _LEFT: _LEVEL - none, _COUNT: _COUNT}
    return {**rates, **_search(state | rates), _SMALL: 0}


def _inversion(p: Node) -> list[Stage]:
    state = {row: row for row in (_AT, _TERM, _LEFT, _COUNT, _FACTOR)}
    return [
        (_LARGE, _expand(p)),
        (_UNSURE, _add_up(p)),
        (_SMALL, _start_search(p)),
        (_SEARCHING, _search(state | {_DECLINE: ZERO if p is ZERO else _DECLINE})),
    ]


def _poisson() -> list[Stage]:
    return [(None, _begin(_GIVEN_LEVEL, _GIVEN_SIZE)), *_inversion(ZERO)]


def _binomial() -> list[Stage]:
    """Above a half, the failures are counted in place of the successes."""
    is_reflected = _GIVEN_P > 0.5
    p = greatest(select(is_reflected, 1 - _GIVEN_P, _GIVEN_P), 0)
    level = select(is_reflected, 1 - _GIVEN_LEVEL, _GIVEN_LEVEL)
    return [
        (None, {**_begin(level, _GIVEN_SIZE * p), _P: p}),
        *_inversion(_P),
        (None, {_COUNT: select(is_reflected, _GIVEN_SIZE - _COUNT, _COUNT)}),
    ]


# Their arguments are a level in (0, 1), then the mean, or n and p. An invalid mean gives 0.
POISSON = Procedure((_GIVEN_LEVEL, _GIVEN_SIZE), _COUNT, _poisson)
BINOMIAL = Procedure((_GIVEN_LEVEL, _GIVEN_SIZE, _GIVEN_P), _COUNT, _binomial)
