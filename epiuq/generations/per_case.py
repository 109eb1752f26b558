"""Share each rate out among the cases that cause it, at a state with any number of cases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.calculus import Rule, Sum, chain_rule, differentiated, jacobian
from epiuq.expressions.graph import LOGICAL, STATE, ZERO, Node, Operand, apply, select
from epiuq.model.network import Network


class _Sharer:
    """A rule that takes the place of the chain rule, and gives a rate for one case of each kind.

    Denominators, and factors that would remain without any case, are the cases' surroundings.
    """

    def __init__(self, rates: Sequence[Node], carriers: Sequence[Node]) -> None:
        nodes = differentiated(rates, carriers)
        generator = np.random.default_rng(0)
        anywhere = {node: generator.uniform(0.3, 0.7) for node in graph.symbols_in(rates)}
        values = graph.evaluate(nodes, anywhere | dict.fromkeys(carriers, 0.0))
        self._vanishing = {node for node, value in zip(nodes, values) if value == 0}
        self.caused = set(carriers)  # the nodes that cases have a share in
        for node in nodes:
            if node.op not in LOGICAL and not self.caused.isdisjoint(_through(node)):
                self.caused.add(node)

    def share(self, node: Node, position: int, part: Node) -> Node:
        if node.op in ("add", "sub", "select"):
            return chain_rule(node, position, part)
        if node not in self.caused:
            return ZERO
        if node.op == "ratio":
            return ZERO if position else graph.ratio(part, node.args[1])
        causes = [at for at, arg in enumerate(node.args) if arg in self.caused]
        causes = [at for at in causes if node.args[at] in self._vanishing] or causes
        if node.op == "mul" and position in causes:
            other = node.args[1 - position]
            return part * (other if len(causes) == 1 else other / 2)
        return part * self._secant(node, node.args[position]) if position == causes[0] else ZERO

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


def _through(node: Node) -> Sequence[Node]:
    return node.args[1:] if node.op == "select" else node.args[: 1 if node.op == "ratio" else None]


def per_case_flows(network: Network, pathogen: str) -> tuple[list[Sum], list[Sum], Rule]:
    """Return the sums whose shares are F and V, and the rule that shares them.

    A flow that takes from a kind of case is that kind's doing.
    """
    carriers = network.carriers[pathogen]
    infections = {flow for flow, _ in network.infections[pathogen]}
    positions = sorted({flow for index in carriers for flow, _ in network.effects[index]})
    new: dict[int, list[tuple[Operand, Node]]] = {index: [] for index in carriers}
    moved: dict[int, list[tuple[Operand, Node]]] = {index: [] for index in carriers}
    sharer = _Sharer([network.rates[f] for f in positions], [network.states[i] for i in carriers])
    for position in positions:
        flow = network.flows[position]
        changes = [(index, n) for index, n in flow.stoichiometry if index in new]
        sources = [index for index, n in changes if n < 0]
        for index, n in changes:
            is_new = n > 0 and position in infections
            terms = new[index] if is_new else moved[index]
            weight = n if is_new else -n
            if sources and not (is_new and flow.rate in sharer.caused):
                source = network.states[index if n < 0 else sources[0]]
                terms.append((weight * graph.ratio(flow.rate, source), source))
            else:
                terms.append((weight, flow.rate))
    return list(new.values()), list(moved.values()), sharer.share


def has_power_of_cases(network: Network, pathogen: str) -> bool:
    carriers = {network.states[index] for index in network.carriers[pathogen]}
    nodes = graph.ordered(network.rates, graph.holding("pow", "sqrt", kinds=STATE))
    bases = [node.args[0] for node in nodes if node.op in ("pow", "sqrt")]
    return not carriers.isdisjoint(graph.symbols_in(bases, STATE))
