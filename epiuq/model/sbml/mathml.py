"""SBML's mathematics, as our expression trees."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

from epiuq.errors import EpiuqError
from epiuq.expressions.syntax import MAX_LENGTH, Call, Operation, Tree
from epiuq.model.sbml.library import libsbml

MAX_NESTING = 200
TIME = "the time"  # what `lookup` is asked for; no SBML id has a space


def combined(operator: str, *args: Tree) -> Tree:
    """Chains such as (a + b) - c are kept flat, so that a long sum is not deeply nested."""
    first = args[0]
    family = "+-" if operator in "+-" else "*/" if operator in "*/" else ""
    if len(args) == 1:
        return first
    if isinstance(first, Operation) and first.operators[0] in tuple(family):
        return Operation(
            (*first.operators, *[operator] * (len(args) - 1)), (*first.args, *args[1:])
        )
    return Operation((operator,) * (len(args) - 1), args)


def number(value: float) -> Tree:
    if not math.isfinite(value):
        raise EpiuqError(f"the value {value} is not supported. Give a finite number.")
    return float(value) if value >= 0 else combined("-", 0.0, float(-value))


def _call(function: str, *args: Tree) -> Tree:
    return Call(function, args)


def _choice(condition: Tree, then: Tree, otherwise: Tree) -> Tree:
    return Operation(("if",), (condition, then, otherwise))


def _piecewise(*args: Tree) -> Tree:
    """A long list of pieces is halved, to stay within the limit on nesting."""
    if len(args) < 2:
        return args[0] if args else 0.0
    if len(args) < 16:
        return _choice(args[1], args[0], _piecewise(*args[2:]))
    half = len(args) // 4 * 2
    return _choice(
        combined("or", *args[1:half:2]), _piecewise(*args[:half]), _piecewise(*args[half:])
    )


def _negative(x: Tree) -> Tree:
    return combined("-", 0.0, x)


def _quotient(a: Tree, b: Tree) -> Tree:
    ratio = combined("/", a, b)
    return _choice(
        combined("<", ratio, 0.0),
        _negative(_call("floor", _negative(ratio))),
        _call("floor", ratio),
    )


def _hyperbolic(sign: str, x: Tree) -> Tree:
    return combined("/", combined(sign, _call("exp", x), _call("exp", _negative(x))), 2.0)


def _tanh(x: Tree) -> Tree:
    """It is written out since the model may use the name tanh for something else."""
    growth = _call("exp", combined("*", 2.0, x))
    return combined("-", 1.0, combined("/", 2.0, combined("+", growth, 1.0)))


def _reciprocal(x: Tree) -> Tree:
    return combined("/", 1.0, x)


def _area(sign: str, x: Tree) -> Tree:
    """Return the inverse of sinh, for +, or of cosh."""
    return _call("log", combined("+", x, _call("sqrt", combined(sign, combined("^", x, 2.0), 1.0))))


def _area_tangent(x: Tree) -> Tree:
    return combined(
        "/", _call("log", combined("/", combined("+", 1.0, x), combined("-", 1.0, x))), 2.0
    )


def _factorial(n: Tree) -> Tree:
    """Return the factorial of a whole number. Past 170 it is too large to hold."""
    pieces = ((float(math.factorial(k)), combined("<", n, k + 0.5)) for k in range(171))
    return _piecewise(*itertools.chain.from_iterable(pieces), 1e308)


def _operator(symbol: str, empty: float | None = None) -> Callable[..., Tree]:
    return lambda *args: combined(symbol, *args) if args or empty is None else empty


def _function(name: str) -> Callable[..., Tree]:
    return lambda *args: args[0] if name in ("min", "max") and len(args) == 1 else Call(name, args)


_RULES: dict[str, Callable[..., Tree]] = {
    "PLUS": _operator("+", 0.0),
    "TIMES": _operator("*", 1.0),
    "DIVIDE": _operator("/"),
    "POWER": _operator("^"),
    "MINUS": lambda *args: combined("-", *args) if args[1:] else _negative(args[0]),
    "CONSTANT_E": lambda: math.e,
    "CONSTANT_PI": lambda: math.pi,
    "CONSTANT_TRUE": lambda: combined("==", 0.0, 0.0),
    "CONSTANT_FALSE": lambda: combined("==", 0.0, 1.0),
    "LOGICAL_AND": _operator("and", 1.0),
    "LOGICAL_OR": _operator("or", 0.0),
    "LOGICAL_NOT": lambda x: Operation(("not",), (x,)),
    "LOGICAL_XOR": lambda *args: combined("==", _call("mod", combined("+", 0.0, *args), 2.0), 1.0),
    **{
        f"RELATIONAL_{name}": _operator(mark)
        for name, mark in zip(
            ("EQ", "NEQ", "LT", "LEQ", "GT", "GEQ"), ("==", "!=", "<", "<=", ">", ">=")
        )
    },
    **{
        f"FUNCTION_{name.upper()}": _function(name)
        for name in ("abs", "exp", "floor", "sin", "cos", "min", "max")
    },
    "FUNCTION_POWER": _operator("^"),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_LN": _function("log"),
    "FUNCTION_LOG": lambda *args: combined(
        "/", _call("log", args[-1]), _call("log", args[0] if args[1:] else 10.0)
    ),
    "FUNCTION_ROOT": lambda *args: combined(
        "^", args[-1], combined("/", 1.0, args[0] if args[1:] else 2.0)
    ),
    "FUNCTION_CEILING": lambda x: _negative(_call("floor", _negative(x))),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: combined("-", a, combined("*", b, _quotient(a, b))),
    "FUNCTION_TAN": lambda x: combined("/", _call("sin", x), _call("cos", x)),
    "FUNCTION_SINH": lambda x: _hyperbolic("-", x),
    "FUNCTION_COSH": lambda x: _hyperbolic("+", x),
    "FUNCTION_TANH": _tanh,
    "FUNCTION_SEC": lambda x: _reciprocal(_call("cos", x)),
    "FUNCTION_CSC": lambda x: _reciprocal(_call("sin", x)),
    "FUNCTION_COT": lambda x: combined("/", _call("cos", x), _call("sin", x)),
    "FUNCTION_SECH": lambda x: _reciprocal(_hyperbolic("+", x)),
    "FUNCTION_CSCH": lambda x: _reciprocal(_hyperbolic("-", x)),
    "FUNCTION_COTH": lambda x: _reciprocal(_tanh(x)),
    "FUNCTION_ARCSINH": lambda x: _area("+", x),
    "FUNCTION_ARCCOSH": lambda x: _area("-", x),
    "FUNCTION_ARCTANH": _area_tangent,
    "FUNCTION_ARCCSCH": lambda x: _area("+", _reciprocal(x)),
    "FUNCTION_ARCSECH": lambda x: _area("-", _reciprocal(x)),
    "FUNCTION_ARCCOTH": lambda x: _area_tangent(_reciprocal(x)),
    "FUNCTION_FACTORIAL": _factorial,
    "LOGICAL_IMPLIES": lambda a, b: combined("or", Operation(("not",), (a,)), b),
}
_BY_TYPE = {getattr(libsbml, f"AST_{name}"): rule for name, rule in _RULES.items()}


class Translator:
    """Function definitions are written out in place."""

    def __init__(self, model: libsbml.Model) -> None:
        self.model = model
        self._depth = 0
        self._work = itertools.count()

    def tree(self, node: libsbml.ASTNode, lookup: Callable[[str], Tree]) -> Tree:
        if node is None:
            raise EpiuqError("has no formula. Give it one.")
        self._depth += 1
        if self._depth > MAX_NESTING or next(self._work) > 20 * MAX_LENGTH:
            raise EpiuqError(
                "its formulas are too long or nested too deeply, or refer to each other in a "
                "circle."
            )
        tree = self._translated(node, lookup)
        self._depth -= 1
        return tree

    def _translated(self, node: libsbml.ASTNode, lookup: Callable[[str], Tree]) -> Tree:
        kind = node.getType()
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return number(node.getValue())
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return lookup(node.getName() if kind == libsbml.AST_NAME else TIME)
        children = [node.getChild(at) for at in range(node.getNumChildren())]
        while (
            kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)
            and children
            and children[0].getType() == kind
        ):
            children[:1] = [children[0].getChild(at) for at in range(children[0].getNumChildren())]
        if kind == libsbml.AST_FUNCTION:
            return self._expanded(node.getName(), children, lookup)
        name = (
            "delay"
            if kind == libsbml.AST_FUNCTION_DELAY
            else node.getName() or libsbml.formulaToL3String(node)
        )
        if kind not in _BY_TYPE:
            raise EpiuqError(
                f"the function '{name}' is not supported. Rewrite the formula without it."
            )
        if not node.hasCorrectNumberArguments():
            raise EpiuqError(f"'{name}' has the wrong number of arguments.")
        return _BY_TYPE[kind](*(self.tree(child, lookup) for child in children))

    def _expanded(
        self, name: str, given: Sequence[libsbml.ASTNode], outer: Callable[[str], Tree]
    ) -> Tree:
        definition = self.model.getFunctionDefinition(name)
        if definition is None or definition.getNumArguments() != len(given):
            raise EpiuqError(f"the function '{name}' is not defined with {len(given)} argument(s).")
        arguments: Mapping[str, libsbml.ASTNode] = {
            definition.getArgument(at).getName(): node for at, node in enumerate(given)
        }

        def inner(symbol: str) -> Tree:
            return self.tree(arguments[symbol], outer) if symbol in arguments else outer(symbol)

        return self.tree(definition.getBody(), inner)
