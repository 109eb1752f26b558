"""The kind of a quantity, which says what its value over a longer period is."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum, StrEnum

from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import (
    ACCUMULATOR,
    DERIVED,
    PARAMETER,
    POSTPROCESSED,
    TOTAL,
    ZERO,
    Node,
)
from epiuq.model.calendar import Calendar
from epiuq.model.expansion.structure import zero_over_zero
from epiuq.model.network import Total


class Kind(StrEnum):
    """Results keep it as the attribute ``kind`` of each variable."""

    STOCK = "stock"  # holds at an instant
    COUNT = "count"  # covers a period, and adds up over periods
    RATIO = "ratio"  # any other function of counts: it must be worked out from the longer counts

    def attributes(self) -> dict[str, int | str]:
        return {"counts_events": int(self is not Kind.STOCK), "kind": self.value}


class Dependence(IntEnum):
    """How a formula depends on the counts of events in it."""

    NONE = 0
    LINEAR = 1  # a sum of counts, each times something that holds none
    AFFINE = 2  # that, plus something that holds none
    OTHER = 3


def _of_sum(terms: Sequence[Node], known: dict[Node, Dependence]) -> Dependence:
    parts = {known.get(term, Dependence.NONE) for term in terms if term is not ZERO}
    if len(parts) > 1 and Dependence.OTHER not in parts:
        return Dependence.AFFINE
    return max(parts)


def _of_operation(node: Node, known: dict[Node, Dependence]) -> Dependence:
    if node.op == "symbol":
        return Dependence.LINEAR
    counted = [arg for arg in node.args if arg in known]
    if node.op in ("add", "sub"):
        return _of_sum(node.args, known)
    if node.op == "select" and node.args[0] not in known:
        return _of_sum(node.args[1:], known)
    is_scaled = node.op == "mul" or (node.op in ("div", "ratio") and node.args[1] not in known)
    return known[counted[0]] if is_scaled and len(counted) == 1 else Dependence.OTHER


def dependence_on_counts(nodes: Sequence[Node]) -> Dependence:
    """Return the least simple dependence among these formulas."""
    known: dict[Node, Dependence] = {}
    for node in graph.ordered(nodes, lambda node: node.kinds & ACCUMULATOR):
        if node.kinds & ACCUMULATOR:
            known[node] = _of_operation(node, known)
    return _of_sum(nodes, known) if known else Dependence.NONE


def kind_of(nodes: Sequence[Node]) -> Kind:
    kinds = {Dependence.NONE: Kind.STOCK, Dependence.LINEAR: Kind.COUNT}
    return kinds.get(dependence_on_counts(nodes), Kind.RATIO)


def read_total(formula: Node, discount: Node, calendar: Calendar) -> Total:
    """Part ``total(formula, discount)`` into the stocks to integrate and the counts to sum."""
    if formula.kinds & (DERIVED | POSTPROCESSED | TOTAL):
        raise EpiuqError("total() takes stocks and counts, but not R0, Rt or another total.")
    if dependence_on_counts([formula]) is Dependence.OTHER:
        raise EpiuqError(
            "total() can sum only counts times other things. Take a ratio of totals, as in "
            "total(a) / total(b)."
        )
    if discount.kinds & ~PARAMETER or (discount.op == "number" and discount.value <= -1):
        raise EpiuqError("the discount rate of total() needs a number above -1, or parameters.")
    (formula,) = zero_over_zero([formula])
    counts = graph.symbols_in([formula], ACCUMULATOR)
    weights = {counts[at]: slope for (_, at), slope in jacobian([formula], counts).items()}
    (rate,) = graph.substitute([formula], dict.fromkeys(counts, 0.0))
    decay = graph.apply("log", 1 + discount) * calendar.years_per_unit
    # Equal totals share a row. The Total keeps these parts alive, so their ids stay their own.
    parts = (rate, decay, *weights, *weights.values())
    return Total(graph.symbol(f"total {[id(each) for each in parts]}", TOTAL), rate, weights, decay)
