import numpy as np
import pytest

from epiuq.compiler.llvm.codegen import LONGEST_UNCUT
from epiuq.compiler.program import COMPILE_FROM, Function
from epiuq.expressions import graph


@pytest.mark.parametrize("terms", [LONGEST_UNCUT // 4, LONGEST_UNCUT])
def test_a_tape_gives_the_same_values_whole_or_in_pieces(terms):
    x = graph.symbol("x")
    limits = np.linspace(0, 1, terms)
    values = np.random.default_rng(1).random(COMPILE_FROM + 1)
    passed = Function([x], [graph.total(x >= limit for limit in limits.tolist())])
    np.testing.assert_array_equal(passed(values[None])[0], np.searchsorted(limits, values, "right"))
