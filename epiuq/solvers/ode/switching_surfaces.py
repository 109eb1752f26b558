"""Find the thresholds on the state in a model's rates, and blend the rates across them.

A surface is where a comparison turns. Its weight is the share of the time that the state spends
above it: 0 or 1, or something between while the state slides along it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field

from epiuq.expressions import graph
from epiuq.expressions.graph import STATE, ZERO, Node, apply, select

_TESTS = ("lt", "le", "eq")
_MAX_EXPANDED = 6  # surfaces inside one nonlinear term; each doubles its size
_MAX_TERMS = 200

Polynomial = dict[tuple[int, ...], float]  # the coefficient of each product of nodes, by their ids


@dataclass(frozen=True, eq=False)
class Surface:
    gap: Node  # positive above the surface
    compartment: Node | None  # set if the surface is where this compartment is empty
    weight: Node
    side: Node  # the sign of the gap when the step began
    sliding: Node
    tie: Node  # whether the state rests exactly on the surface, where < and <= differ
    tests: dict[Node, tuple[Node, Node]] = field(default_factory=dict)  # values below and above

    @property
    def rows(self) -> list[Node]:
        return [self.weight, self.side, self.sliding, self.tie]


_holds_a_test = graph.holding(*_TESTS, kinds=STATE)


def _is_above_a_test(node: Node) -> object:
    return _holds_a_test(node) and node.op not in _TESTS


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = defaultdict(float)
    for (left, x), (right, y) in itertools.product(a.items(), b.items()):
        result[tuple(sorted(left + right))] += x * y
    return result


def _difference(a: Polynomial, b: Polynomial, sign: float = 1.0) -> Polynomial:
    return {term: a.get(term, 0.0) - sign * b.get(term, 0.0) for term in a.keys() | b.keys()}


def _polynomial(root: Node) -> Polynomial:
    known: dict[Node, Polynomial] = {}
    for node in graph.ordered([root], lambda node: node.op in ("add", "sub", "mul")):
        known[node] = {(): node.value} if node.op == "number" else {(id(node),): 1.0}
        if node.op in ("add", "sub", "mul"):
            a, b = (known[arg] for arg in node.args)
            if node.op != "mul":
                known[node] = _difference(a, b, 1.0 if node.op == "sub" else -1.0)
            elif len(a) * len(b) <= _MAX_TERMS:
                known[node] = _product(a, b)
    return known[root]


def _fraction(node: Node) -> tuple[Polynomial, Polynomial]:
    """Return a numerator and a denominator, which is taken to be positive."""
    if node.op == "ratio":
        return _polynomial(node.args[0]), _polynomial(node.args[1])
    return _polynomial(node), {(): 1.0}


def _identity(test: Node) -> tuple[Hashable, bool]:
    """Return what H < 100, 100 - H > 0 and H / 100 < 1 share, and which way round the test has
    it.
    """
    (a, under_a), (b, under_b) = map(_fraction, test.args)
    gap = _difference(_product(b, under_a), _product(a, under_b))
    terms = sorted((term, size) for term, size in gap.items() if size)
    unit = terms[-1][1] if terms else 1.0
    return tuple((term, f"{size / unit:.12g}") for term, size in terms), unit > 0


def _emptiness(test: Node) -> tuple[Node, tuple[Node, Node]] | None:
    """If the test compares a compartment with zero: that, and its values when empty and not."""
    compartment = test.args[test.args[0] is ZERO]
    if ZERO not in test.args or compartment.op != "symbol":
        return None
    empty, full = (graph.substitute([test], {compartment: count})[0] for count in (0.0, 1.0))
    return compartment, (empty, full)


def surfaces_in(rates: Sequence[Node], signed: Collection[Node]) -> list[Surface]:
    found: dict[Hashable, Surface] = {}
    facing: dict[Hashable, bool] = {}

    def surface_at(key: Hashable, gap: Node, compartment: Node | None) -> Surface:
        weight, side, sliding, tie = graph.symbols(f"surface {len(found)}", 4)
        return found.setdefault(key, Surface(gap, compartment, weight, side, sliding, tie))

    for test in graph.ordered(rates, _is_above_a_test):
        if test.op not in _TESTS or not test.kinds & STATE:
            continue
        if (emptiness := _emptiness(test)) and emptiness[0] not in signed:
            compartment, values = emptiness
            surface_at(compartment, compartment, compartment).tests[test] = values
        elif test.op != "eq":
            key, way = _identity(test)
            surface = surface_at(key, test.args[1] - test.args[0], None)
            holds_above = facing.setdefault(key, way) == way
            below, above = (
                select(surface.tie, float(test.op == "le"), float(holds))
                for holds in (not holds_above, holds_above)
            )
            surface.tests[test] = below, above
    return list(found.values())


def _mixed(weight: Node, below: Node, above: Node) -> Node:
    """A side with no weight is left out, since its formula need not be finite there."""
    between = graph.fma(weight, above - below, below)
    return select(weight.equals(0), below, select(weight.equals(1), above, between))


def _is_multilinear(op: str, parts: Sequence[frozenset[int]]) -> bool:
    """Return whether the mean of this operation is the operation on its arguments' means."""
    if op == "select":
        return parts[0].isdisjoint(parts[1] | parts[2])
    if op in ("mul", "and", "or"):
        return parts[0].isdisjoint(parts[1])
    return op in ("add", "sub", "not") or (op == "ratio" and not parts[1])


def _of_means(op: str, args: Sequence[Node], is_plain_choice: bool) -> Node:
    if op == "select" and not is_plain_choice:
        return _mixed(args[0], args[2], args[1])
    if op == "or":
        return args[0] + args[1] - args[0] * args[1]
    return 1 - args[0] if op == "not" else apply("mul" if op == "and" else op, *args)


def blended(roots: Sequence[Node], surfaces: Sequence[Surface]) -> list[Node]:
    """Return the mean of each root, if the state is above each surface as often as its weight
    says.
    """
    owner = {test: at for at, surface in enumerate(surfaces) for test in surface.tests}

    def blend(roots: Sequence[Node]) -> list[Node]:
        none: frozenset[int] = frozenset()
        among: dict[Node, frozenset[int]] = {}
        means: dict[Node, Node] = {}
        for node in graph.ordered(roots, _is_above_a_test):
            parts = [among.get(arg, none) for arg in node.args]
            if node in owner:
                surface = surfaces[owner[node]]
                among[node] = frozenset([owner[node]])
                means[node] = _mixed(surface.weight, *surface.tests[node])
            elif any(parts) and node.op not in _TESTS:
                among[node] = none.union(*parts)
                if _is_multilinear(node.op, parts) or len(among[node]) > _MAX_EXPANDED:
                    args = [means.get(arg, arg) for arg in node.args]
                    means[node] = _of_means(node.op, args, is_plain_choice=not parts[0])
                else:
                    means[node] = expanded(node, surfaces[min(among[node])])
        return [means.get(root, root) for root in roots]

    def expanded(node: Node, surface: Surface) -> Node:
        sides = [{test: pair[side] for test, pair in surface.tests.items()} for side in (0, 1)]
        return _mixed(surface.weight, *blend([graph.substitute([node], s)[0] for s in sides]))

    return blend(roots)
