import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiuq
from epiuq.compiler.program import Function
from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds, jacobian
from epiuq.expressions.printing import written
from epiuq.expressions.syntax import parse
from epiuq.model.expansion.scope import Array, Scope
from tests.support import inflow, refused

X = graph.symbol("x", graph.PARAMETER)
SCOPE = Scope(arrays={"x": Array((), [X])})
SMOOTH = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "sin({}) * cos({})",
    "exp(-({})^2) / (2 + sin({}))",
    "sqrt(1 + ({})^2) + log(2 + cos({}))",
]
ROUGH = [
    "min({}, {})",
    "max({}, abs({}))",
    "({} if {} > 1 else 2)",
    "floor({}) - mod({}, 2)",
    "(0 < {} <= {} or not x > t)",
    "({})^3 + 1.5^sin({})",
]


def formulas(forms):
    leaves = st.sampled_from(["x", "t", "0.5", "2", "-x"])
    return st.recursive(
        leaves,
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=6,
    )


def values(node, x, t):
    return graph.evaluate([node], {X: x, graph.T: t})[0] + 0 * t


@given(formulas(SMOOTH + ROUGH))
def test_formulas_mean_what_they_do_in_python(text):
    names = {**vars(math), "mod": lambda a, b: a % b, "x": 0.7, "t": 1.9}
    assert values(SCOPE.read(text, {}), 0.7, 1.9) == pytest.approx(
        float(eval(text.replace("^", "**"), names)), abs=1e-12
    )


@given(formulas(SMOOTH + ROUGH))
def test_machine_code_and_interpreter_agree_to_the_bit(text):
    node, table = SCOPE.read(text, {}), np.random.default_rng(0).normal(0, 2, (2, 30_000))
    function = Function([X, graph.T], [node, graph.fma(node, X, graph.ratio(node, graph.T))])
    interpreted, compiled = function(table[:, :500]), function(table)[:, :500]
    np.testing.assert_array_equal(interpreted, compiled)
    np.testing.assert_allclose(compiled[0], values(node, *table[:, :500]), rtol=1e-9, atol=1e-9)


def test_a_long_tape_is_compiled_in_pieces_to_the_same_bits():
    nodes = [X, graph.T]
    for k in range(500):
        a, b = nodes[k // 2], nodes[-1]
        nodes.append(graph.select(a < b, a * 0.9 + b / (k + 2), b - a))
    function, table = (
        Function([X, graph.T], nodes[::50]),
        np.random.default_rng(0).normal(size=(2, 30_000)),
    )
    np.testing.assert_array_equal(function(table[:, :500]), function(table)[:, :500])


@given(formulas(SMOOTH + ROUGH))
def test_printing_a_tree_parses_back_to_it(text):
    assert parse(written(parse(text))) == parse(text)


@given(formulas(SMOOTH))
def test_derivatives_match_differences(text):
    node = SCOPE.read(text, {})
    difference = (values(node, 0.7 + 1e-6, 0.3) - values(node, 0.7 - 1e-6, 0.3)) / 2e-6
    assert values(jacobian([node], [X]).get((0, 0), graph.ZERO), 0.7, 0.3) == pytest.approx(
        difference, rel=1e-6, abs=1e-7
    )


@given(formulas(SMOOTH + ROUGH), st.floats(-5, 5), st.floats(0, 7))
def test_interval_bounds_hold_every_value(text, start, width):
    node = SCOPE.read(text, {})
    ((low, high),) = bounds([node], graph.number(start), graph.number(start + width))
    inside = values(node, 0.7, np.linspace(start, start + width, 500))
    assert (
        values(low, 0.7, 0.0) - 1e-9
        <= inside.min()
        <= inside.max()
        <= values(high, 0.7, 0.0) + 1e-9
    )


@given(st.text("xt01.e+-*/^()<>=, []:'ifelsnotsum", max_size=25))
def test_any_text_is_read_or_refused_cleanly(text):
    try:
        node = SCOPE.read(text, {})
    except epiuq.EpiuqError as error:
        assert str(error)
    else:
        assert isinstance(node, graph.Node)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 < 2 < 1", 0),
        ("mod(-1, 3)", 2),
        ("cos(pi())", -1),
    ],
)
def test_precedence(text, value):
    assert SCOPE.read(text, {}).value == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "expected|unknown"),
        ("X.real", "expected an operator"),
        ("2 X", "expected an operator"),
        ("(" * 500 + "1" + ")" * 500, "nested more than"),
        ("1+" * 60_000 + "1", "longer than"),
        ("exp(1, 2)", "takes 1"),
        ("pi", r"Write pi\(\)"),
    ],
    ids=range(7),
)
def test_what_is_not_in_the_grammar_is_refused(text, message):
    with refused(message):
        inflow(text)


def test_an_operation_without_a_rule_has_no_derivative_and_no_bounds():
    root = graph.apply("single_sqrt", graph.T)
    with pytest.raises(ValueError, match="has no derivative"):
        jacobian([root], [graph.T])
    with pytest.raises(ValueError, match="has no bounds"):
        bounds([root], graph.ZERO, graph.ONE)


def test_the_derivative_of_a_fused_product():
    a, b, c = graph.symbols("fused", 3)
    assert jacobian([graph.fma(a, b, c)], [a, b, c]) == {(0, 0): b, (0, 1): a, (0, 2): graph.ONE}
