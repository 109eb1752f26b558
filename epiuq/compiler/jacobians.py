"""Sparse Jacobians as numbers, for many draws.

With few variables, the entries are derived as formulas and compiled. With dense mixing between many
strata, those formulas would far outnumber the model's own. Then only the slope along each edge of
the graph is a formula, and the chain rule is a product of sparse matrices (Griewank and Walther
2008, chapter 9): with W the weights of the sums and A the slopes of the edges, the Jacobian is the
variables' columns of W (I + A + A² + ...).
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from epiuq.compiler.math.linear_solve import LARGEST_DENSE, Pattern
from epiuq.compiler.program import Function
from epiuq.expressions import graph
from epiuq.expressions.calculus import (
    Rule,
    Sum,
    chain_rule,
    differentiated,
    gradient,
    jacobian_of_sums,
)
from epiuq.expressions.graph import ONE, ZERO, Node


class Jacobian(ABC):
    """A function of a table of ``inputs``, which gives (entry, draw) values at ``rows`` and
    ``columns``.
    """

    rows: np.ndarray
    columns: np.ndarray
    kinds: int  # what the entries may depend on

    @abstractmethod
    def __call__(self, table: np.ndarray) -> np.ndarray: ...

    def pattern(self, size: int) -> Pattern:
        return Pattern(self.rows, self.columns, size)


def _kinds_of(nodes: Sequence[Node]) -> int:
    return int(np.bitwise_or.reduce([0, *(node.kinds for node in nodes)]))


class _ByFormulas(Jacobian):
    def __init__(
        self, inputs: Sequence[Node], sums: Sequence[Sum], variables: Sequence[Node], rule: Rule
    ) -> None:
        entries = dict(sorted(jacobian_of_sums(sums, variables, rule).items()))
        self.rows, self.columns = np.array(list(entries), np.uint32).reshape(-1, 2).T.copy()
        self.kinds = _kinds_of(list(entries.values()))
        self._entries = Function(inputs, list(entries.values()))

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self._entries(table)


class _ByProducts(Jacobian):
    """The variables are the first nodes of one matrix, and the sums are its last."""

    def __init__(
        self, inputs: Sequence[Node], sums: Sequence[Sum], variables: Sequence[Node], rule: Rule
    ) -> None:
        place = dict(zip(variables, itertools.count()))
        edges: list[list[tuple[Any, Node]]] = [[] for _ in variables]
        for node in differentiated([term for each in sums for _, term in each], variables):
            own = [
                (slope, arg)
                for position, arg in enumerate(node.args)
                if arg in place and (slope := rule(node, position, ONE)) is not ZERO
            ]
            if own:
                place[node] = len(edges)
                edges.append(own)
        edges += [[pair for pair in each if pair[1] in place] for each in sums]
        self._starts = np.cumsum([0, *map(len, edges)])
        self._ends = np.array([place[arg] for each in edges for _, arg in each], int)
        self._shape = len(sums), len(variables)

        slopes: dict[Any, int] = {}
        which = [slopes.setdefault(slope, len(slopes)) for each in edges for slope, _ in each]
        self._which = np.array(which, int)
        nodes = list(map(graph.number, slopes))
        self._numbers = np.array([node.value if node.op == "number" else np.nan for node in nodes])
        self._varying = [at for at, node in enumerate(nodes) if node.op != "number"]
        self._slopes = Function(inputs, [nodes[at] for at in self._varying])
        self.kinds = _kinds_of(nodes)

        self._places = self._chained(np.ones(len(which)))[0]
        self.rows, self.columns = np.array(np.divmod(self._places, len(variables)), np.uint32)

    def _chained(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat places of the entries, in order, and their values."""
        from scipy import sparse

        sums, variables = self._shape
        size = len(self._starts) - 1
        edges = sparse.csr_array((slopes, self._ends, self._starts), (size, size), copy=True)
        edges.eliminate_zeros()  # so that a branch which is not taken cannot give 0 * inf
        reached = edges[size - sums :]
        found = sparse.csr_array(self._shape)
        while reached.nnz:
            found = found + reached[:, :variables]
            reached = reached @ edges
        found = found.tocsc().tocsr()  # which sorts it, in linear time
        rows = np.repeat(np.arange(sums), np.diff(found.indptr))
        return rows * variables + found.indices, found.data

    def __call__(self, table: np.ndarray) -> np.ndarray:
        values = np.zeros((len(self._places), table.shape[1]))
        slopes = self._numbers.copy()
        for column, varying in zip(values.T, self._slopes(table).T):
            slopes[self._varying] = varying
            places, entries = self._chained(slopes[self._which])
            is_whole = len(places) == len(column)
            column[slice(None) if is_whole else np.searchsorted(self._places, places)] = entries
        return values


def jacobian_function(
    inputs: Sequence[Node], sums: Sequence[Sum], variables: Sequence[Node], rule: Rule = chain_rule
) -> Jacobian:
    """Return the derivatives of weighted sums. The entries are in order of their rows."""
    method = _ByFormulas if len(variables) <= LARGEST_DENSE else _ByProducts
    return method(inputs, sums, variables, rule)


def each_alone(nodes: Sequence[Node]) -> list[Sum]:
    return [[(1, node)] for node in nodes]


class Differentiable:
    """A ``Function`` that can also carry derivatives back from its outputs to some inputs."""

    def __init__(
        self, variables: Sequence[Node], outputs: Sequence[Node], others: Sequence[Node] = ()
    ) -> None:
        inputs = [*variables, *others]
        seeds = graph.symbols("derivative by output", len(outputs))
        self._forward = Function(inputs, outputs)
        self._back = Function([*inputs, *seeds], gradient(list(zip(seeds, outputs)), variables))

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self._forward(table)

    def pulled_back(self, table: np.ndarray, by_outputs: np.ndarray) -> np.ndarray:
        """Return the derivatives of something by the variables, given those by the outputs."""
        return self._back(np.concatenate([table, by_outputs]))
