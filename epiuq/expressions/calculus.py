"""Derivatives of expression graphs, and their bounds over an interval of time."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.graph import (
    INFINITY,
    LOGICAL,
    ONE,
    STATE,
    TIME,
    ZERO,
    Node,
    Operand,
    T,
    apply,
    greatest,
    least,
    ordered,
    ratio,
    select,
)

Interval = tuple[Node, Node]
Entries = dict[tuple[int, int], Node]  # of a sparse matrix, by row and column
Sum = Sequence[tuple[Operand, Node]]  # weights and terms; the weights are not differentiated
Rule = Callable[[Node, int, Node], Node]  # as ``chain_rule``
_FLAT = LOGICAL | {"floor", "rank", "lookup"}  # constant between their jumps
_MAX_TERMS = 10_000  # of one sum, in which to look for terms that cancel


def chain_rule(node: Node, position: int, slope: Node) -> Node:
    """Return ``slope`` times the derivative of ``node`` by its argument at ``position``."""
    a = node.args[0]
    b = node.args[-1]
    first = position == 0
    match node.op:
        case "add":
            return slope
        case "sub":
            return slope if first else -slope
        case "mul":
            other = b if first else a
            return other if slope is ONE else slope * other
        case "fma":
            return slope if position == 2 else slope * node.args[1 - position]
        case "div" | "ratio":
            return ratio(slope if first else -(slope * node), b)
        case "pow" if first:
            return slope * b * a ** (b - 1)
        case "pow":
            return select(node.equals(0), 0, slope * node * apply("log", a))
        case "min" | "max":
            takes_first = a < b if node.op == "min" else a > b
            return select(takes_first, slope, 0) if first else select(takes_first, 0, slope)
        case "select":
            return ZERO if first else select(a, slope, 0) if position == 1 else select(a, 0, slope)
        case "abs":
            return select(a < 0, -slope, slope)
        case "exp":
            return slope * node
        case "log":
            return slope / a
        case "sqrt":
            return ratio(slope, 2 * node)
        case "sin":
            return slope * apply("cos", a)
        case "cos":
            return -(slope * apply("sin", a))
    if node.op in _FLAT:
        return ZERO
    raise ValueError(f"the operation '{node.op}' has no derivative; add its rule to chain_rule")


def differentiated(roots: Sequence[Node], variables: Sequence[Node]) -> list[Node]:
    """Return, in order, the nodes through which the roots may vary with the variables."""
    kinds = 0
    for variable in variables:
        kinds |= variable.kinds
    return ordered(roots, lambda node: node.kinds & kinds and node.op not in LOGICAL)


def jacobian(roots: Sequence[Node], variables: Sequence[Node], rule: Rule = chain_rule) -> Entries:
    """Return the derivatives that are not identically zero, by (root, variable) position."""
    slopes = {variable: {column: ONE} for column, variable in enumerate(variables)}
    for node in differentiated(roots, variables):
        row: dict[int, Node] = {}
        for position, arg in enumerate(node.args):
            for column, slope in slopes.get(arg, {}).items():
                term = rule(node, position, slope)
                if term is not ZERO:
                    row[column] = row[column] + term if column in row else term
        if row:
            slopes[node] = row
    return {
        (index, column): slope
        for index, root in enumerate(roots)
        for column, slope in slopes.get(root, {}).items()
    }


def jacobian_of_sums(
    sums: Sequence[Sum], variables: Sequence[Node], rule: Rule = chain_rule
) -> Entries:
    terms = list(dict.fromkeys(term for each in sums for _, term in each))
    slopes: dict[Node, dict[int, Node]] = {term: {} for term in terms}
    for (row, column), slope in jacobian(terms, variables, rule).items():
        slopes[terms[row]][column] = slope
    entries: Entries = {}
    for row, each in enumerate(sums):
        for weight, term in each:
            for column, slope in slopes[term].items():
                before = entries.get((row, column), ZERO)
                is_loss = not isinstance(weight, Node) and weight == -1
                entries[row, column] = before - slope if is_loss else before + weight * slope
    return {place: entry for place, entry in entries.items() if entry is not ZERO}


def gradient(seeded: Sum, variables: Sequence[Node]) -> list[Node]:
    """Return the derivatives of a weighted sum, by one sweep back through the graph.

    They take a few times the sum's own operations, however many variables there are.
    """
    order = differentiated([term for _, term in seeded], variables)
    varying = set(variables)
    for node in order:
        if not varying.isdisjoint(node.args):
            varying.add(node)
    pulls: dict[Node, list[Node]] = defaultdict(list)
    for weight, term in seeded:
        pulls[term].append(graph.number(weight))
    for node in reversed(order):
        if node.args and node in varying and node in pulls:
            pull = graph.total(pulls[node])
            for position, arg in enumerate(node.args):
                if arg in varying and (part := chain_rule(node, position, pull)) is not ZERO:
                    pulls[arg].append(part)
    return [graph.total(pulls.get(variable, ())) for variable in variables]


def _corners(op: str, a: Interval, b: Interval) -> Interval:
    def corner(x: Node, y: Node) -> Node:
        value = apply(op, x, y)
        # Zero times an unbounded end is zero.
        return select(x.equals(0) | y.equals(0), 0, value) if op == "mul" else value

    values = [corner(x, y) for x in dict.fromkeys(a) for y in dict.fromkeys(b)]
    return least(*values), greatest(*values)


def _magnitude(a: Interval) -> Interval:
    return greatest(0, a[0], -a[1]), greatest(-a[0], a[1])


def _wave(op: str, a: Interval) -> Interval:
    def reaches(phase: float) -> Node:
        turns = [apply("floor", (end - phase) / math.tau) for end in a]
        return turns[1] > turns[0]

    crest = math.pi / 2 if op == "sin" else 0.0
    ends = [apply(op, end) for end in a]
    return select(reaches(crest + math.pi), -1, least(*ends)), select(
        reaches(crest), 1, greatest(*ends)
    )


def _unbounded_if(condition: Node, interval: Interval) -> Interval:
    return select(condition, -INFINITY, interval[0]), select(condition, INFINITY, interval[1])


def _interval(node: Node, args: list[Interval]) -> Interval:
    op = node.op
    a = args[0]
    b = args[-1]
    match op:
        case "add" | "min" | "max" | "and" | "or":
            return apply(op, a[0], b[0]), apply(op, a[1], b[1])
        case "exp" | "floor":
            return apply(op, a[0]), apply(op, a[1])
        case "log" | "sqrt":
            return apply(op, greatest(0, a[0])), apply(op, a[1])
        case "rank":
            return apply(op, a[0], b[0]), apply(op, a[0], b[1])
        case "lookup":
            only = apply(op, a[0], b[0])
            low, high = (select(b[0] < b[1], end(a[0].value), only) for end in (np.min, np.max))
            return low, high
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "mul" if node.args[0] is node.args[1]:
            low, high = _magnitude(a)
            return low * low, high * high
        case "mul":
            return _corners(op, a, b)
        case "div" | "ratio":
            return _unbounded_if((b[0] < 0) & (b[1] >= 0), _corners(op, a, b))
        case "pow":
            # A whole power of a base that changes sign has its extreme at zero.
            nearest_zero = greatest(a[0], least(0, a[1]))
            outer = _corners(op, a, b)
            inner = _corners(op, (nearest_zero, nearest_zero), b)
            interval = least(outer[0], inner[0]), greatest(outer[1], inner[1])
            return _unbounded_if((a[0] < 0) & (a[1] >= 0) & (b[0] < 0), interval)
        case "abs":
            return _magnitude(a)
        case "sin" | "cos":
            return _wave(op, a)
        case "lt" | "le":
            return apply(op, a[1], b[0]), apply(op, a[0], b[1])
        case "eq":
            return (a[1] <= b[0]) & (b[1] <= a[0]), (a[0] <= b[1]) & (b[0] <= a[1])
        case "not":
            return ~a[1], ~a[0]
    if op != "select":
        raise ValueError(f"the operation '{op}' has no bounds; add its rule to _interval")
    then, otherwise = args[1:]
    either = least(then[0], otherwise[0]), greatest(then[1], otherwise[1])
    low, high = (select(a[0], then[i], select(a[1], either[i], otherwise[i])) for i in (0, 1))
    return low, high


def bounds(roots: Sequence[Node], start: Node, stop: Node) -> list[Interval]:
    """Return limits that each root keeps to while ``start <= t <= stop``, by interval
    arithmetic.
    """
    known = {T: (start, stop)}
    for node in ordered(roots, lambda node: node.kinds & TIME):
        if node.kinds & TIME and node is not T:
            known[node] = _interval(node, [known.get(arg, (arg, arg)) for arg in node.args])
    return [known.get(root, (root, root)) for root in roots]


def _signed_terms(root: Node) -> list[tuple[int, Node]]:
    terms: list[tuple[int, Node]] = []
    stack = [(1, root)]
    while stack and len(terms) < _MAX_TERMS:
        sign, node = stack.pop()
        if node.op in ("add", "sub"):
            stack += [(-sign if node.op == "sub" else sign, node.args[1]), (sign, node.args[0])]
        else:
            terms.append((sign, node))
    return terms + stack


def cancelled(roots: Sequence[Node]) -> list[Node]:
    """Return the roots without terms that cancel, so that S + I + Dead - Dead does not depend on
    the dead.
    """

    def cancel(node: Node) -> Node:
        if node.op != "sub":
            return node
        terms = _signed_terms(node)
        net: Counter[Node] = Counter()
        for sign, term in terms:
            net[term] += sign
        if sum(map(abs, net.values())) == len(terms):
            return node
        return graph.weighted((count, term) for term, count in net.items())

    return graph.rewrite(roots, cancel, STATE, only=["sub"])
