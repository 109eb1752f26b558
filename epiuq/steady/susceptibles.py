"""Make the infected susceptible again. A model does not say who is susceptible; its flows do."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from epiuq.compiler.program import Function
from epiuq.expressions import graph
from epiuq.model.network import Network


class _Sources:
    """The compartments from which each carrier can be reached, and how fast each is infected."""

    def __init__(self, network: Network, carriers: Sequence[int]) -> None:
        inside = set(carriers)
        onward: dict[int, list[int]] = defaultdict(list)
        infections: dict[int, list[graph.Node]] = defaultdict(list)
        self.recovered: set[int] = set()
        for flow in network.flows:
            gaining = [index for index, n in flow.stoichiometry if n > 0]
            for source in (index for index, n in flow.stoichiometry if n < 0):
                onward[source] += inside.intersection(gaining)
                if source in inside:
                    self.recovered.update(gaining)
                elif inside.intersection(gaining):
                    infections[source].append(flow.rate)
        self.rows = {source: row for row, source in enumerate(sorted(infections))}
        risks = [graph.total(infections[source]) for source in self.rows]
        self.risks = Function(
            network.parameters, graph.substitute(risks, dict.fromkeys(network.states, 1.0))
        )
        # Breadth first, so that of each stratified class only the nearest stratum is kept.
        self.of: dict[int, dict[str, tuple[int, int]]] = defaultdict(dict)
        queue = deque((source, source, 0) for source in self.rows)
        while queue:
            at, source, distance = queue.popleft()
            name = network.states[source].value.partition("[")[0]
            for target in onward[at]:
                if name not in self.of[target]:
                    self.of[target][name] = source, distance
                    queue.append((target, source, distance + 1))


def origins(network: Network, table: np.ndarray, carriers: Sequence[int]) -> dict[int, np.ndarray]:
    """For each carrier and each draw, return the susceptible class that its people came from.

    That is the nearest source, and of equals the most at risk. An empty class is passed over, and
    so is one that the infected recover into, if another is more at risk.
    """
    sources = network.remember(("sources", tuple(carriers)), lambda: _Sources(network, carriers))
    count = len(network.parameters)
    states = table[count:]
    risks = np.nan_to_num(np.abs(sources.risks(table[:count])))
    chosen: dict[tuple[tuple[int, int], ...], np.ndarray] = {}
    found = {}
    for carrier, by_name in sources.of.items():
        options = tuple(sorted(by_name.values()))
        if options not in chosen:
            candidates, distances = np.array(options).T
            risk = risks[[sources.rows[each] for each in candidates]]
            shortfall = 1 - risk / (risk.max(axis=0) + 1e-300)
            immune = (shortfall > 1e-9) & np.isin(candidates, list(sources.recovered))[:, None]
            demerit = (
                1e7 * (2 * (states[candidates] == 0) + immune) + 2 * distances[:, None] + shortfall
            )
            chosen[options] = candidates[demerit.argmin(axis=0)]
        found[carrier] = chosen[options]
    return found


def cured(network: Network, table: np.ndarray, carriers: Sequence[int]) -> np.ndarray:
    """Return ``table`` with these carriers made susceptible again."""
    moves = origins(network, table, carriers)
    table = table.copy()
    states = table[len(network.parameters) :]
    each = np.arange(table.shape[1])
    for carrier, origin in moves.items():
        states[origin[0] if (origin == origin[0]).all() else (origin, each)] += states[carrier]
    states[list(carriers)] = 0
    return table
