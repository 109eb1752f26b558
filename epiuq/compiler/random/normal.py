"""Normal variables for a diffusion, by the method of Box and Muller (1958).

They are worked out in single precision, which is twice as fast, and far finer than any step of a
diffusion. A small level keeps its digits, so the tails reach beyond eight standard deviations.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

from epiuq.compiler.math import float32 as single
from epiuq.compiler.math.float64 import polynomial
from epiuq.compiler.procedures import Procedure, Stage
from epiuq.expressions import graph
from epiuq.expressions.graph import Node, apply, fma, select

MAX_PAIRS = 6  # in one procedure
_SINE, _COSINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(5)] for odd in (1, 0))


def _pair(level: Node, turn: Node) -> tuple[Node, Node]:
    """It doubles an angle that is small enough for a series."""
    radius = apply("sqrt", 2 * apply("abs", single.minus_log(level)))
    turns = fma(turn, 4.0, -2.0)
    half = (apply("abs", turns) - 1) * (math.pi / 4)
    sine = half * polynomial(half * half, _SINE)
    along = radius * fma(-2 * sine, sine, 1.0)
    return select(turns < 0, -along, along), 2 * radius * sine * polynomial(half * half, _COSINE)


@cache
def standard_normals(pairs: int) -> Procedure:
    """Its arguments are two uniform numbers for each pair."""
    levels, narrow, results = (
        graph.symbols(f"normal {x}", 2 * pairs) for x in ("level", "draw", "result")
    )

    def stages() -> list[Stage]:
        drawn = itertools.chain.from_iterable(map(_pair, levels[::2], levels[1::2]))
        return [Stage(dict(zip(narrow, drawn)), is_single=True), Stage(dict(zip(results, narrow)))]

    return Procedure(levels, results, stages)
