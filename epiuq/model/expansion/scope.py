"""Turn parsed expressions into graph nodes: look up names, and expand strata."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from epiuq.errors import EpiuqError, listing, unknown
from epiuq.expressions import graph
from epiuq.expressions.graph import STATE, Node, T, apply, number, select, truth
from epiuq.expressions.syntax import (
    Call,
    Index,
    Loop,
    Name,
    Operation,
    Tree,
    parse,
    parse_name,
    walk,
)
from epiuq.model.expansion.covariates import Table

MAX_TERMS = 10_000_000
# A loop variable or dimension -> the dimension it runs over, and its current position there.
Bindings = dict[str, tuple[str, int]]

_UNBOUND = ("", 0)
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_UNARY = ("abs", "exp", "log", "sqrt", "sin", "cos", "floor")
# A table of the model's own may have one of these names, and then comes first.
_DERIVED: dict[str, Callable[..., Node]] = {
    "ln": lambda x: apply("log", x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "ceil": lambda x: -apply("floor", -x),
    "tanh": lambda x: 1 - 2 / (apply("exp", 2 * x) + 1),
    "pow": lambda x, y: x**y,
}
_ARITY = dict.fromkeys((*_UNARY, *_DERIVED, "sum"), 1) | {"mod": 2, "pow": 2, "pi": 0}
FUNCTIONS = (*_ARITY, "min", "max")


class PastTheEnd(EpiuqError):
    """An index such as ``age + 1`` that leaves its dimension."""


@dataclass(frozen=True)
class Array:
    """A declared name: one node for each combination of its dimensions' labels, row by row."""

    dims: tuple[str, ...]
    nodes: Sequence[Node]


@dataclass
class Scope:
    strata: dict[str, tuple[str, ...]] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    def size(self, dims: Sequence[str]) -> int:
        return math.prod(len(self.labels(dim)) for dim in dims)

    def labels(self, dim: str) -> tuple[str, ...]:
        if dim not in self.strata:
            raise unknown("dimension", dim, self.strata)
        return self.strata[dim]

    def element_names(self, name: str, dims: Sequence[str]) -> list[str]:
        if not dims:
            return [name]
        combinations = itertools.product(*(self.labels(dim) for dim in dims))
        return [f"{name}[{','.join(labels)}]" for labels in combinations]

    def bind(self, over: Sequence[tuple[str, str]], outer: Bindings) -> Iterator[Bindings]:
        variables = [variable for variable, _ in over]
        choices = [[(dim, i) for i in range(len(self.labels(dim)))] for _, dim in over]
        for combination in itertools.product(*choices):
            yield outer | dict(zip(variables, combination))

    def each(self, dims: Sequence[str]) -> Iterator[Bindings]:
        return self.bind([(dim, dim) for dim in dims], {})

    def passes(self, loop: Loop, outer: Bindings) -> Iterator[Bindings]:
        each = self.bind(loop.over, outer)
        if loop.condition == 1.0:
            return each
        return (bindings for bindings in each if self._holds(loop.condition, bindings))

    def all_passes(self, loop: Loop, dims: Sequence[str]) -> Iterator[Bindings]:
        """Return the passes in each of these strata. Those that the condition cannot tell apart
        are worked out once.
        """
        names = [part for part in walk(loop.condition) if isinstance(part, Name)]
        mentioned = {name.name for name in names}
        mentioned |= {index.name for name in names for index in name.indices or ()}
        found: dict[tuple[int, ...], list[Bindings]] = {}
        for outer in self.each(dims):
            key = tuple(outer[dim][1] for dim in dims if dim in mentioned)
            if key not in found:
                found[key] = [
                    {v: each[v] for v, _ in loop.over} for each in self.passes(loop, outer)
                ]
            yield from (outer | own for own in found[key])

    def _holds(self, condition: Tree, bindings: Bindings) -> bool:
        keep = self.node(condition, bindings)
        if keep.op != "number":
            raise EpiuqError(
                "the 'if' of a loop may use only indices, labels and fixed parameters. "
                "Write 'a if condition else 0' in the rate instead."
            )
        return bool(keep.value)

    def terms(self, tree: Tree) -> int:
        """Return how many nodes ``tree`` expands to, at most."""
        if isinstance(tree, Loop):
            inner = self.terms(tree.body) + self.terms(tree.condition)
            return self.size([dim for _, dim in tree.over]) * inner
        if isinstance(tree, Call | Operation):
            return 1 + sum(self.terms(arg) for arg in tree.args)
        return 1

    def free_dims(self, names: Sequence[Name], bound: Sequence[str] = ()) -> tuple[str, ...]:
        """Return the dimensions used as indices of ``names``, in the order of [strata]."""
        used = {index.name for name in names for index in name.indices or ()}
        return tuple(dim for dim in self.strata if dim in used and dim not in bound)

    def position(self, index: Index, dim: str, bindings: Bindings) -> int:
        labels = self.labels(dim)
        if index.name in bindings:
            runs_over, position = bindings[index.name]
            if runs_over != dim:
                raise EpiuqError(
                    f"index '{index.name}' runs over {runs_over}, but this place takes {dim}. "
                    "Check the order of the indices."
                )
        elif index.name in labels:
            position = labels.index(index.name)
        elif index.name == dim:
            raise EpiuqError(
                f"nothing here says which {dim} is meant. Pick a label, or write "
                f"sum(... for a in {dim})."
            )
        else:
            raise unknown(f"{dim} label", index.name, [*labels, *bindings])
        if not 0 <= position + index.offset < len(labels):
            raise PastTheEnd(f"'{index.name}{index.offset:+}' goes past the end of {dim}.")
        return position + index.offset

    def element(self, name: Name, bindings: Bindings) -> Node:
        if name.name not in self.arrays:
            raise unknown("name", name.name, [*self.arrays, *self.tables, "t"])
        array = self.arrays[name.name]
        indices = name.indices or ()
        if len(indices) != len(array.dims):
            if not array.dims:
                raise EpiuqError(f"'{name.name}' has no strata. Drop its brackets.")
            raise EpiuqError(
                f"'{name.name}' is stratified. Write {name.name}[{listing(array.dims)}], "
                f"or sum({name.name}) for its total."
            )
        flat = 0
        for index, dim in zip(indices, array.dims):
            runs_over, position = bindings.get(index.name, _UNBOUND)
            if runs_over != dim or index.offset:
                position = self.position(index, dim, bindings)
            flat = flat * len(self.strata[dim]) + position
        return array.nodes[flat]

    def elements(self, name: Name) -> list[tuple[Node, tuple[int, ...]]]:
        """Return the nodes, with their positions, that ``I``, ``I[child]`` or ``C[child, age]``
        means.
        """
        if name.name not in self.arrays:
            raise unknown("name", name.name, self.arrays)
        array = self.arrays[name.name]
        indices = name.indices or tuple(Index(dim) for dim in array.dims)
        if len(indices) != len(array.dims):
            raise EpiuqError(f"'{name.name}' is declared over [{listing(array.dims)}].")
        choices = [
            range(len(self.strata[dim])) if index == Index(dim) else [self.position(index, dim, {})]
            for index, dim in zip(indices, array.dims)
        ]
        return [(self.pick(array, where), where) for where in itertools.product(*choices)]

    def pick(self, array: Array, positions: Iterable[int]) -> Node:
        flat = 0
        for position, dim in zip(positions, array.dims):
            flat = flat * len(self.strata[dim]) + position
        return array.nodes[flat]

    def node(self, tree: Tree, bindings: Bindings) -> Node:
        if isinstance(tree, Name):
            return self.lookup(tree, bindings)
        if isinstance(tree, Operation):
            return _operate(tree.operators, [self.node(arg, bindings) for arg in tree.args])
        if isinstance(tree, Call):
            return self.call(tree, bindings)
        if isinstance(tree, Loop):
            raise EpiuqError("'for' belongs inside sum(...), or at the end of a flow.")
        return number(tree)

    def lookup(self, name: Name, bindings: Bindings) -> Node:
        if name.indices is None and name.name not in self.arrays:
            if name.name in bindings:
                return number(bindings[name.name][1])
            if name.name == "t":
                return T
            if name.name in self.tables:
                return self.tables[name.name].at(T)
            if name.name == "pi":
                raise EpiuqError("unknown name 'pi'. Write pi() for the constant.")
            for dim, _ in bindings.values():
                if name.name in self.strata[dim]:
                    return number(self.strata[dim].index(name.name))
        return self.element(name, bindings)

    def read(self, value: str | Tree, bindings: Bindings) -> Node:
        """Return a number, or an expression as text or parsed, as a node."""
        tree = parse(value) if isinstance(value, str) else value
        if self.terms(tree) > MAX_TERMS:
            raise EpiuqError(f"expands to more than {MAX_TERMS:,} terms. Use fewer strata.")
        return self.node(tree, bindings)

    def assigned(self, key: str, value: object, shifting: bool = False) -> dict[Node, Node]:
        """Return what ``key = value`` gives each element: one value for all, or nested lists of
        them.

        When ``shifting``, either side may use an index such as ``age + 1``, and the elements for
        which that leaves its dimension are left out.
        """
        name = parse_name(key)
        offsets = [index.offset for index in name.indices or ()]
        if shifting and name.indices:
            name = Name(name.name, tuple(Index(index.name) for index in name.indices))
        targets = self.elements(name)
        array = self.arrays[name.name]
        values = self.flattened(value, array.dims if name.indices is None else self.dims_of(name))
        elementwise = _Elementwise(self.strata, self.arrays, self.tables, array.dims)
        assigned = {}
        for (target, positions), each in zip(targets, values):
            elementwise.positions = positions
            bindings = {dim: (dim, position) for dim, position in zip(array.dims, positions)}
            with suppress(*[PastTheEnd] * shifting):
                if shifting and any(offsets):
                    shifted = Name(name.name, tuple(map(Index, array.dims, offsets)))
                    target = self.element(shifted, bindings)
                assigned[target] = elementwise.read(each, bindings)
        return assigned

    def dims_of(self, name: Name) -> tuple[str, ...]:
        return tuple(index.name for index in name.indices or () if index.name in self.strata)

    def flattened(self, value: object, dims: Sequence[str]) -> list[Any]:
        if not isinstance(value, list):
            return [value] * self.size(dims)
        if not dims:
            raise EpiuqError("has more levels of lists than strata. Give a single value.")
        if len(value) != len(self.strata[dims[0]]):
            raise EpiuqError(
                f"needs {len(self.strata[dims[0]])} values along {dims[0]}, not {len(value)}."
            )
        if len(dims) > 1 and not all(isinstance(row, list) for row in value):
            raise EpiuqError(f"needs a list over {dims[1]} for each {dims[0]}.")
        return [each for row in value for each in self.flattened(row, dims[1:])]

    def call(self, call: Call, bindings: Bindings) -> Node:
        function = call.function
        if function not in self.tables and function not in self.arrays:
            function = function.lower() if function.lower() in FUNCTIONS else function
        if function not in FUNCTIONS and function not in self.tables:
            if function in self.arrays:
                raise EpiuqError(f"'{function}' is not a function. Write {function} * (...).")
            if function == "total":
                raise EpiuqError("total() is for outputs alone. To add up strata, write sum().")
            raise unknown("function", function, [*FUNCTIONS, *self.tables])
        if function in ("min", "max"):
            if len(call.args) < 2:
                raise EpiuqError(f"{function}() takes two or more arguments.")
        elif len(call.args) != (arity := 1 if function in self.tables else _ARITY[function]):
            raise EpiuqError(f"{function}() takes {arity} argument(s), not {len(call.args)}.")
        if function == "sum":
            return self.summed(call.args[0], bindings)
        args = [self.node(arg, bindings) for arg in call.args]
        if function in ("min", "max"):
            # The last operand wins a comparison with NaN, so constants go first and hide none.
            return graph.reduce(function, sorted(args, key=lambda arg: arg.op != "number"), 0.0)
        if function in _DERIVED and function not in self.tables:
            return _DERIVED[function](*args)
        if function == "pi":
            return number(math.pi)
        if function == "mod":
            return args[0] - args[1] * apply("floor", args[0] / args[1])
        return apply(function, *args) if function in _UNARY else self.tables[function].at(args[0])

    def summed(self, tree: Tree, bindings: Bindings) -> Node:
        if isinstance(tree, Loop):
            return graph.total(self.node(tree.body, each) for each in self.passes(tree, bindings))
        if isinstance(tree, Name) and tree.indices is None and tree.name in self.arrays:
            return graph.total(self.arrays[tree.name].nodes)
        raise EpiuqError("sum() takes a name, as in sum(I), or a loop: sum(I[a] for a in age).")


@dataclass
class _Elementwise(Scope):
    """In the value of an array, a bare name with the same strata means the same element."""

    dims: tuple[str, ...] = ()
    positions: tuple[int, ...] = ()

    def element(self, name: Name, bindings: Bindings) -> Node:
        array = self.arrays.get(name.name)
        whole = name.indices in (None, tuple(map(Index, self.dims)))
        if array and array.dims == self.dims and whole:
            return self.pick(array, self.positions)
        return super().element(name, bindings)


def _compare(operator: str, a: Node, b: Node) -> Node:
    if operator in ("==", "!="):
        return a.equals(b) if operator == "==" else ~a.equals(b)
    op = "le" if "=" in operator else "lt"
    return apply(op, a, b) if "<" in operator else apply(op, b, a)


def _operate(operators: tuple[str, ...], args: list[Node]) -> Node:
    first = operators[0]
    if first in _ARITHMETIC and len(args) == 2:
        return apply(_ARITHMETIC[first], *args)
    if first in _ARITHMETIC:
        result = args[0]
        # Dividing by a population last makes beta / N * I a 0/0 when it is empty, not inf * 0.
        steps = sorted(zip(operators, args[1:]), key=lambda s: s[0] == "/" and s[1].kinds & STATE)
        for operator, arg in steps:
            result = apply(_ARITHMETIC[operator], result, arg)
        return result
    if first == "if":
        return select(truth(args[0]), args[1], args[2])
    if first == "not":
        return ~truth(args[0])
    if first in ("and", "or"):
        return graph.reduce(first, map(truth, args), 0.0)
    return graph.all_of(map(_compare, operators, args, args[1:]))
