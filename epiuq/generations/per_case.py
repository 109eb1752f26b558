"""Share each rate out among the cases that cause it, at a state with any number of cases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import LOGICAL, ONE, STATE, ZERO, Node, apply, select
from epiuq.model.network import Network

Entries = dict[tuple[int, int], Node]
Shares = dict[int, Node]  # the rate for one case of each kind


def _scaled(shares: Shares, factor: Node) -> Shares:
    return {kind: share * factor for kind, share in shares.items()}


def _added(a: Shares, b: Shares, sign: float = 1.0) -> Shares:
    return {kind: a.get(kind, ZERO) + sign * b.get(kind, ZERO) for kind in a | b}


class _Sharer:
    """Denominators, and factors that would remain without any case, are the cases' surroundings."""

    def __init__(self, rates: Sequence[Node], carriers: Sequence[Node]) -> None:
        self.shares: dict[Node, Shares] = {state: {k: ONE} for k, state in enumerate(carriers)}
        self._nodes = graph.ordered(rates, lambda node: node.kinds & STATE)
        self._absent = dict.fromkeys(carriers, 0.0)
        generator = np.random.default_rng(0)
        anywhere = {node: generator.uniform(0.3, 0.7) for node in graph.symbols_in(rates)}
        values = graph.evaluate(self._nodes, anywhere | self._absent)
        self._vanishing = {node for node, value in zip(self._nodes, values) if value == 0}
        for node in self._nodes:
            if node.op not in LOGICAL and any(self.shares.get(arg) for arg in node.args):
                self.shares[node] = self._of(node)

    def _of(self, node: Node) -> Shares:
        parts = [self.shares.get(arg, {}) for arg in node.args]
        if node.op in ("add", "sub"):
            return _added(parts[0], parts[1], 1.0 if node.op == "add" else -1.0)
        if node.op == "select":
            kinds = parts[1] | parts[2]
            return {k: select(node.args[0], *(p.get(k, ZERO) for p in parts[1:])) for k in kinds}
        if node.op == "ratio":
            return {kind: graph.ratio(share, node.args[1]) for kind, share in parts[0].items()}
        causes = [at for at, part in enumerate(parts) if part]
        causes = [at for at in causes if node.args[at] in self._vanishing] or causes
        if node.op == "mul":
            terms = [_scaled(parts[at], node.args[1 - at] / len(causes)) for at in causes]
            return terms[0] if len(terms) == 1 else _added(terms[0], terms[1])
        return _scaled(parts[causes[0]], self._secant(node, node.args[causes[0]]))

    def _secant(self, node: Node, cause: Node) -> Node:
        """Return what a function such as min(I, cap) or exp(-I) gains for each unit of its
        argument.
        """
        if node.op in ("pow", "sqrt", "min") or cause not in self._vanishing:
            return graph.ratio(node, cause)
        stand_in = graph.symbol("cause")
        (function,) = graph.substitute([node], {cause: stand_in})
        slope = jacobian([function], [stand_in]).get((0, 0), ZERO)
        at_zero = graph.substitute([function], {stand_in: 0.0})[0]
        tangent = graph.substitute([slope], {stand_in: cause})[0]
        return select(apply("abs", cause) < 1e-7, tangent, (node - at_zero) / cause)


def per_case_matrices(network: Network, pathogen: str) -> tuple[Entries, Entries]:
    """Return F and V. A flow that takes from a kind of case is that kind's doing."""
    carriers = network.carriers[pathogen]
    kind_of = {index: kind for kind, index in enumerate(carriers)}
    infections = {flow for flow, _ in network.infections[pathogen]}
    flows = sorted({flow for index in carriers for flow, _ in network.effects[index]})
    causes = _Sharer(
        [network.rates[f] for f in flows], [network.states[i] for i in carriers]
    ).shares
    new: Entries = {}
    moved: Entries = {}
    for position in flows:
        flow = network.flows[position]
        changes = [(index, n) for index, n in flow.stoichiometry if index in kind_of]
        sources = [index for index, n in changes if n < 0]
        for index, n in changes:
            is_new = n > 0 and position in infections
            shares = causes.get(flow.rate, {})
            if sources and not (is_new and shares):
                source = index if n < 0 else sources[0]
                shares = {kind_of[source]: graph.ratio(flow.rate, network.states[source])}
            matrix = new if is_new else moved
            for kind, share in shares.items():
                place = kind_of[index], kind
                matrix[place] = matrix.get(place, ZERO) + (n if is_new else -n) * share
    return new, moved


def has_power_of_cases(network: Network, pathogen: str) -> bool:
    carriers = {network.states[index] for index in network.carriers[pathogen]}
    nodes = graph.ordered(network.rates, graph.holding("pow", "sqrt", kinds=STATE))
    bases = [node.args[0] for node in nodes if node.op in ("pow", "sqrt")]
    return not carriers.isdisjoint(graph.symbols_in(bases, STATE))
