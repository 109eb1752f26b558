"""Parts of a model that do not interact, such as regions with no travel between them.

The likelihood of their data is a product, so each gets a filter of its own, as in panelPomp (Bretó,
Ionides and King 2020). One filter for all would need exponentially many particles.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from epiuq.engine.ensemble import Patch
from epiuq.engine.tracing.dynamics import was_true
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.model.network import Network


class Panel(NamedTuple):
    patch: Patch
    series: list[int]


def independent_panels(network: Network, observed: Sequence[Sequence[Node]]) -> list[Panel]:
    """``observed`` has each series' formulas. If they cannot be parted, there are no panels."""
    from scipy.cluster.hierarchy import DisjointSet

    random = {*network.states, *network.noise_centres}
    for _ in network.events:  # what one event makes random may do the same through another
        before = len(random)
        for event in network.events:
            if not random.isdisjoint(
                graph.symbols_in([event.condition, *event.assignments.values()])
            ):
                random.update(event.assignments)
        if len(random) == before:
            break
    linked = DisjointSet([*random, *range(len(network.flows))])

    def link(first: Hashable, formulas: Iterable[Node]) -> None:
        linked.add(first)
        for node in graph.symbols_in(list(formulas)):
            for other in [node] if node in random else dict(network.accumulators.get(node, ())):
                linked.merge(first, other)

    for at, flow in enumerate(network.flows):
        link(at, [flow.rate, *(network.states[k] for k, _ in flow.stoichiometry + flow.reactants)])
    for noise in network.noises:
        link(noise.node, noise.arguments)
    for event, memory in zip(network.events, was_true(network)):
        link(memory, [event.condition])
        for target, value in event.assignments.items():
            if target in random:
                link(target, [value, event.condition])
    for at, formulas in enumerate(observed):
        link(("series", at), formulas)
    series: dict[Hashable, list[int]] = defaultdict(list)
    for at in range(len(observed)):
        series[linked["series", at]].append(at)
    if len(series) < 2:
        return []
    # What no series depends on goes with the first.
    members = [set(linked.subset(root)) for root in series]
    members[0].update(set(linked).difference(*members))
    return [
        Panel(
            Patch(
                frozenset(each for each in own if isinstance(each, Node)),
                frozenset(each for each in own if isinstance(each, int)),
            ),
            positions,
        )
        for own, positions in zip(members, series.values())
    ]
