"""Binomial and Poisson counts on the vector lanes, by inversion of one uniform number.

The quantile is first sought in single precision, which is several times faster. The few levels
that fall within round-off of a jump of the distribution are done again by ``inversion``, so the
result is the same as its own. The Poisson is the binomial with p = 0 and a given mean.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

from epiuq.compiler.math import float32 as single
from epiuq.compiler.math.float64 import polynomial
from epiuq.compiler.procedures import Procedure, Stage
from epiuq.compiler.random.inversion import EXPANSION_FROM, QUANTILE, expansion, inversion
from epiuq.compiler.tape import Routine
from epiuq.expressions import graph
from epiuq.expressions.graph import INFINITY, ZERO, Node, apply, fma, greatest, least, select

# Bounds on single precision's round-off, several times the largest that was found.
_SEARCH_MARGIN = 2e-5  # of the distribution function, as a share of it
_SCORE_MARGIN = 3e-6  # of a normal score, as a share of it, or of 1 if it is smaller
_STRETCHES = (0, 4, 12, 24, 40)  # of the search; each is skipped if no lane has got that far
_GIVEN_LEVEL, _GIVEN_SIZE, _GIVEN_P, _COUNT = graph.symbols("count", 4)
_LEVEL, _TAIL, _MEAN, _P, _WHOLE, _FRACTION, _POSSIBLE = graph.symbols("reflected", 7)
_LARGE, _SEARCHING, _DOUBTFUL, _BEYOND_WHOLE = graph.symbols("estimate", 4)
_TERM, _LEFT, _MARGIN, _GROWTH, _DECLINE = graph.symbols("estimate's search", 5)


def _sort() -> Routine:
    is_large = _MEAN > _FRACTION
    return {_LARGE: is_large, _SEARCHING: _POSSIBLE & ~is_large, _DOUBTFUL: 0, _BEYOND_WHOLE: 0}


def _expand(p: Node) -> Routine:
    z = single.normal_quantile(_LEVEL, _TAIL)
    rest, error = expansion(z, _MEAN, _FRACTION, p)
    sd = apply("sqrt", _MEAN * (1 - p))
    error = fma(_SCORE_MARGIN * sd, greatest(apply("abs", z), 1), error)
    guess = apply("floor", rest + error)
    is_sure = (rest - error > guess) & (_LEVEL * _TAIL > single.FURTHEST_TAIL)
    return {_BEYOND_WHOLE: select(_LARGE, guess, 0), _DOUBTFUL: _LARGE & ~is_sure}


def _start_search(p: Node) -> dict[Node, Node]:
    """Each probability is the one before times growth / count - decline."""
    mean = select(_SEARCHING, _MEAN, 0)
    both = 1 / ((2 - p) * (1 - p))
    half = both * (1 - p)
    odds = both * (2 - p)
    # -log(1 - p) / p, as a series in p / (2 - p), which is at most a third.
    stretch = 2 * half * polynomial((p * half) ** 2, [1 / (2 * k + 1) for k in range(7)])
    none = single.decay(mean * stretch)
    return {
        _TERM: none,
        _LEFT: select(_SEARCHING, _LEVEL - none, -1),
        _MARGIN: _SEARCH_MARGIN * _LEVEL,
        _GROWTH: (mean + p) * odds,
        _DECLINE: p * odds,
    }


def _search(p: Node, first: int, last: int) -> Routine:
    start = _start_search(p)
    rows = start if first == 0 else {row: row for row in start}
    decline = ZERO if p is ZERO else rows[_DECLINE]
    term = select(_SEARCHING, rows[_TERM], 0)  # or a finished lane's would shrink to slow numbers
    lefts = [rows[_LEFT]]
    for count in range(first + 1, last + 1):
        term = term * fma(rows[_GROWTH], 1 / count, -decline)
        lefts.append(lefts[-1] - term)
    is_near = least(*(apply("abs", left) for left in lefts)) < rows[_MARGIN]
    goes_on = lefts[-1] > 0
    return {
        **(start if first == 0 else {}),
        _TERM: term,
        _LEFT: lefts[-1],
        _BEYOND_WHOLE: _BEYOND_WHOLE + graph.total(left > 0 for left in lefts[:-1]),
        _SEARCHING: goes_on,
        _DOUBTFUL: _DOUBTFUL | is_near | (goes_on if last == _STRETCHES[-1] else ZERO),
    }


def _stages(level: Node, mean: Node, given_p: Node, result: Callable[[Node], Node]) -> list[Stage]:
    """``result`` turns a quantile into the count."""
    p = ZERO if given_p is ZERO else _P
    whole = select(mean >= EXPANSION_FROM, apply("floor", mean), 0)
    begin = {
        _LEVEL: level,
        _TAIL: 1 - level,
        _MEAN: mean,
        _WHOLE: whole,
        _FRACTION: mean - whole,
        **({} if p is ZERO else {_P: given_p}),
        # The probability of zero is at least 1 - mean, which settles most rare flows at once.
        _POSSIBLE: level > 1 - mean,
        _COUNT: result(ZERO),
    }
    return [
        Stage(begin),
        Stage(_sort(), _POSSIBLE, is_single=True, is_gate=True),
        Stage(_expand(p), _LARGE, is_single=True),
        *(Stage(_search(p, *ends), _SEARCHING, is_single=True) for ends in pairwise(_STRETCHES)),
        Stage({_COUNT: result(_WHOLE + _BEYOND_WHOLE)}),
        *inversion(_LEVEL, select(_DOUBTFUL, _MEAN, 0), p, gate=_DOUBTFUL),
        Stage({_COUNT: select(_DOUBTFUL, result(QUANTILE), _COUNT)}),
    ]


def _poisson() -> list[Stage]:
    mean = select(_GIVEN_SIZE < INFINITY, _GIVEN_SIZE, 0)
    return _stages(_GIVEN_LEVEL, mean, ZERO, lambda count: count)


def _binomial() -> list[Stage]:
    """Above a half, the failures are counted in place of the successes."""
    is_reflected = _GIVEN_P > 0.5
    p = greatest(least(1 - _GIVEN_P, _GIVEN_P), 0)
    return _stages(
        select(is_reflected, 1 - _GIVEN_LEVEL, _GIVEN_LEVEL),
        _GIVEN_SIZE * p,
        p,
        lambda count: select(is_reflected, _GIVEN_SIZE - count, count),
    )


# Their arguments are a level in (0, 1), then the mean, or n and p. An invalid mean gives 0.
POISSON = Procedure((_GIVEN_LEVEL, _GIVEN_SIZE), [_COUNT], _poisson)
BINOMIAL = Procedure((_GIVEN_LEVEL, _GIVEN_SIZE, _GIVEN_P), [_COUNT], _binomial)
