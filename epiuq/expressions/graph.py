"""Expressions as a graph of shared nodes: what models are made of and kernels are traced into.

Equal expressions are the same object, and constants fold as the graph is built. Truth values
are 1 and 0. Nothing is reassociated, so every executor rounds alike.
"""

from __future__ import annotations

import gc
import itertools
import math
import operator
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

# What a node depends on, as bits of `Node.kinds`.
STATE, TIME, PARAMETER, ACCUMULATOR, TOTAL = (1 << bit for bit in range(5))
DERIVED, SCRATCH, POSTPROCESSED, DATUM = (1 << bit for bit in range(5, 9))
BY_PERIOD = ACCUMULATOR | DATUM  # what has a value for a period, and not for an instant

Operand: TypeAlias = "Node | float"
LOGICAL = frozenset({"lt", "le", "eq", "and", "or", "not"})
FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "ratio": lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)),
    "pow": np.power,
    "min": lambda a, b: np.where(a < b, a, b),
    "max": lambda a, b: np.where(a > b, a, b),
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "rank": lambda column, x: np.where(np.isnan(x), 0, np.searchsorted(column, x, "right")),
    "lookup": lambda column, at: column[np.fmin(np.fmax(at, 0), len(column) - 1).astype(int)],
}


# On single numbers, these are several times as fast as NumPy, and cannot raise an error.
_PLAIN_FOLDS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
# A bit for each operation that a model can hold, so that a pass can skip the parts without it.
_BITS = {op: 1 << bit for bit, op in enumerate(FOLDS)}


def _binary(op: str, swapped: bool = False) -> Callable[[Node, Operand], Node]:
    if swapped:
        return lambda self, other: apply(op, other, self)
    return lambda self, other: apply(op, self, other)


class Node:
    """An operation on ``args``; or a ``symbol`` or ``number``, whose name or size is ``value``."""

    __slots__ = ("__weakref__", "args", "kinds", "op", "operations", "value")

    def __init__(self, op: str, args: tuple[Node, ...], value: Any = None, kinds: int = 0) -> None:
        operations = _BITS.get(op, 0)
        for arg in args:
            kinds |= arg.kinds
            operations |= arg.operations
        self.op = op
        self.args = args
        self.value = value
        self.kinds: int = kinds
        self.operations: int = operations  # the bits of all that are in it

    __add__ = _binary("add")
    __radd__ = _binary("add", True)
    __sub__ = _binary("sub")
    __rsub__ = _binary("sub", True)
    __mul__ = _binary("mul")
    __rmul__ = _binary("mul", True)
    __truediv__ = _binary("div")
    __rtruediv__ = _binary("div", True)
    __lt__ = _binary("lt")
    __gt__ = _binary("lt", True)
    __le__ = _binary("le")
    __ge__ = _binary("le", True)
    __and__ = _binary("and")
    __or__ = _binary("or")
    __pow__ = _binary("pow")
    equals = _binary("eq")
    __array_ufunc__ = None

    def __neg__(self) -> Node:
        return apply("sub", 0.0, self)

    def __invert__(self) -> Node:
        return apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value until it runs; use select()")

    def __repr__(self) -> str:
        return f"<{self.op} {self.value if not self.args else len(self.args)}>"


class _Interned:
    """Every node, by its operation and arguments.

    A WeakValueDictionary would do, but its callbacks double the time to build a graph. Here the
    entries of dead nodes are swept out whenever the table has doubled.
    """

    FEWEST_SWEPT = 200_000

    def __init__(self) -> None:
        self.references: dict[tuple[Hashable, ...], weakref.ref[Node]] = {}
        self._lock = threading.Lock()
        self._next_sweep = self.FEWEST_SWEPT

    def node(
        self, key: tuple[Any, ...], args: tuple[Node, ...], value: Any = None, kinds: int = 0
    ) -> Node:
        with self._lock:
            reference = self.references.get(key)
            node = None if reference is None else reference()
            if node is None:
                node = Node(key[0], args, value, kinds)
                self.references[key] = weakref.ref(node)
                if len(self.references) > self._next_sweep:
                    self._sweep()
            return node

    def _sweep(self) -> None:
        """A key holds its arguments, so the newest go first, and free those before them."""
        keys = list(self.references)
        while keys:
            key = keys.pop()
            if self.references[key]() is None:
                del self.references[key]
        self._next_sweep = max(self.FEWEST_SWEPT, 2 * len(self.references))


_intern = _Interned().node


def symbol(name: str, kind: int = SCRATCH) -> Node:
    return _intern(("symbol", name, kind), (), name, kind)


def symbols(name: str, count: int) -> list[Node]:
    return [symbol(f"{name} {index}") for index in range(count)]


def number(value: Operand) -> Node:
    if isinstance(value, Node):
        return value
    value = float(value) + 0.0  # -0.0 and 0.0 are one node
    return _intern(("number", value if value == value else "nan"), (), value, 0)


def word(bits: int) -> Node:
    """Return a 64-bit pattern, for the integer operations of random streams."""
    return _intern(("word", bits), (), bits % 2**64, 0)


def column(values: ArrayLike) -> Node:
    """Return numbers for "lookup", which picks one by position, or for "rank", if they increase.

    The rank of x is how many of them are at most x.
    """
    array = np.array(values, float)
    return _intern(("column", array.tobytes()), (), array, 0)


ZERO = number(0)
ONE = number(1)
INFINITY = number(math.inf)
T = symbol("t", TIME)


_SIMPLER_IF_EQUAL = frozenset({"select", "min", "max"})  # the rest simplify only with a number


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    a = args[0]
    b = args[-1]
    if op == "select":
        if a.op == "number":
            return args[1] if a.value else b
        return b if args[1] is b else None
    if op == "fma":
        return args[0] * args[1] + b if ZERO in args or ONE in args[:2] else None
    if op in FOLDS and a.op in ("number", "column") and b.op == "number":
        if op in _PLAIN_FOLDS:
            return number(_PLAIN_FOLDS[op](a.value, b.value))
        with np.errstate(all="ignore"):
            return number(FOLDS[op](*(arg.value for arg in args)))
    if op in ("mul", "and"):
        return ZERO if a is ZERO or b is ZERO else a if b is ONE else b if a is ONE else None
    if op in ("add", "or"):
        return a if b is ZERO else b if a is ZERO else None
    if (op == "sub" and b is ZERO) or (op in ("div", "ratio", "pow") and b is ONE):
        return a
    if (op == "ratio" and a is ZERO) or (op in ("min", "max") and a is b):
        return a
    if op == "pow" and b.op == "number" and b.value in (0, 2, 3, 4):
        return ONE if b is ZERO else a ** (b.value - 1) * a
    return None


def apply(op: str, *operands: Operand) -> Node:
    args: tuple[Any, ...] = operands
    may_simplify = op in _SIMPLER_IF_EQUAL
    for operand in operands:
        if type(operand) is not Node:
            args = tuple(map(number, operands))
            may_simplify = True
        elif operand.op == "number":
            may_simplify = True
    if may_simplify and (simpler := _simplified(op, args)) is not None:
        return simpler
    return _intern((op, *args), args)


def select(condition: Node, then: Operand, otherwise: Operand) -> Node:
    return apply("select", condition, then, otherwise)


def ratio(numerator: Operand, denominator: Operand) -> Node:
    """Divide, so that 0/0 is 0."""
    return apply("ratio", numerator, denominator)


def fma(a: Operand, b: Operand, c: Operand) -> Node:
    """Return a * b + c, rounded once."""
    return apply("fma", a, b, c)


def truth(node: Node) -> Node:
    return node if node.op in LOGICAL else ~node.equals(0)


def reduce(op: str, operands: Iterable[Operand], empty: float) -> Node:
    """Combine pairwise, which keeps the graph shallow and sums accurate."""
    level = [number(operand) for operand in operands] or [number(empty)]
    while len(level) > 1:
        pairs = list(map(apply, itertools.repeat(op), level[::2], level[1::2]))
        level = pairs + level[2 * len(pairs) :]
    return level[0]


def total(terms: Iterable[Operand]) -> Node:
    return reduce("add", terms, 0.0)


def weighted(terms: Iterable[tuple[float, Node]]) -> Node:
    """Return the sum of weight times node, as gains minus losses."""
    pairs = list(terms)
    return total(w * x for w, x in pairs if w > 0) - total(-w * x for w, x in pairs if w < 0)


def least(*operands: Operand) -> Node:
    return reduce("min", operands, math.inf)


def greatest(*operands: Operand) -> Node:
    return reduce("max", operands, -math.inf)


def any_of(conditions: Iterable[Node]) -> Node:
    return reduce("or", conditions, 0.0)


def all_of(conditions: Iterable[Node]) -> Node:
    return reduce("and", conditions, 1.0)


def ordered(roots: Iterable[Node], enter: Callable[[Node], object] | None = None) -> list[Node]:
    """Return every node under ``roots`` once, arguments first; only inside nodes that pass
    ``enter``.
    """
    seen: set[Node] = set()
    order = []
    entered: list[Node] = []
    stack: list[Node | None] = list(reversed([*roots]))  # None marks the end of a node's arguments
    while stack:
        node = stack.pop()
        if node is None:
            order.append(entered.pop())
        elif node not in seen:
            seen.add(node)
            if node.args and (enter is None or enter(node)):
                entered.append(node)
                stack.append(None)
                stack += node.args[::-1]
            else:
                order.append(node)
    return order


def holding(*operations: str, kinds: int = -1) -> Callable[[Node], object]:
    """Return a test of whether a node depends on ``kinds``, and holds one of these operations."""
    bits = sum(_BITS[op] for op in operations)
    return lambda node: node.operations & bits and node.kinds & kinds


def symbols_in(roots: Iterable[Node], kinds: int = -1) -> list[Node]:
    nodes = ordered(roots, lambda node: node.kinds & kinds)
    return [node for node in nodes if node.op == "symbol" and node.kinds & kinds]


def leaves(roots: Iterable[Node], kinds: int) -> list[Node]:
    """Return the symbols of ``kinds``, and the largest parts without them: all that ``evaluate``
    needs.
    """
    nodes = ordered(roots, lambda node: node.kinds & kinds)
    return [n for n in nodes if n.op == "symbol" or (n.args and not n.kinds & kinds)]


def rewrite(
    roots: Sequence[Node], rule: Callable[[Node], Node], kinds: int = -1, only: Sequence[str] = ()
) -> list[Node]:
    """Rebuild from the leaves up, passing each node that depends on ``kinds`` through ``rule``.

    If the rule changes ``only`` some operations, the parts without them are not visited.
    """
    is_visited = holding(*only, kinds=kinds) if only else lambda node: node.kinds & kinds
    new: dict[Node, Node] = {}
    for node in filter(is_visited, ordered(roots, is_visited)):
        args = tuple(map(new.get, node.args, node.args))
        new[node] = rule(node if args == node.args else apply(node.op, *args))
    return [new.get(root, root) for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[Node, Operand]) -> list[Node]:
    """Replace nodes, all at once."""
    kinds = 0
    for node in values:
        kinds |= node.kinds
    new: dict[Node, Node] = {}
    for node in ordered(roots, lambda node: node.kinds & kinds and node not in values):
        if node in values:
            new[node] = number(values[node])
        elif node.kinds & kinds:
            args = tuple(map(new.get, node.args, node.args))
            if args != node.args:
                new[node] = apply(node.op, *args)
    return [new.get(root, root) for root in roots]


def evaluate(roots: Sequence[Node], values: Mapping[Node, Any]) -> list[Any]:
    """Return values by NumPy, for small graphs; the engine runs the ones that need speed."""
    known = dict(values)
    with np.errstate(all="ignore"):
        for node in ordered(roots, lambda node: node not in values):
            if node.op in ("number", "column"):
                known[node] = node.value
            elif node.op in _PLAIN_FOLDS and node not in known:
                a, b = node.args
                known[node] = _PLAIN_FOLDS[node.op](known[a], known[b]) * 1.0
            elif node not in known:
                known[node] = FOLDS[node.op](*map(known.__getitem__, node.args)) * 1.0
    return [known[root] for root in roots]


@contextmanager
def uncollected() -> Iterator[None]:
    """Graphs have no cycles, and the collector's passes over a large one triple its build time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
