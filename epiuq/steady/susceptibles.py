"""Make the infected susceptible again. A model does not say who is susceptible; its flows do."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence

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
        self.is_recovered = np.zeros(len(network.states), bool)
        for flow in network.flows:
            gaining = [index for index, n in flow.stoichiometry if n > 0]
            for source in (index for index, n in flow.stoichiometry if n < 0):
                onward[source] += inside.intersection(gaining)
                if source in inside:
                    self.is_recovered[gaining] = True
                elif inside.intersection(gaining):
                    infections[source].append(flow.rate)
        sources = sorted(infections)
        self.row_of = np.searchsorted(sources, np.arange(len(network.states)))
        risks = [graph.total(infections[source]) for source in sources]
        self.risks = Function(
            network.parameters, graph.substitute(risks, dict.fromkeys(network.states, 1.0))
        )
        # Breadth first, so that of each stratified class only the nearest stratum is kept.
        nearest: dict[int, dict[str, tuple[int, int]]] = defaultdict(dict)
        queue = deque((source, source, 0) for source in sources)
        while queue:
            at, source, distance = queue.popleft()
            name = network.states[source].value.partition("[")[0]
            for target in onward[at]:
                if name not in nearest[target]:
                    nearest[target][name] = source, distance
                    queue.append((target, source, distance + 1))
        self.choices = list(_choices(nearest))


def _choices(
    nearest: Mapping[int, Mapping[str, tuple[int, int]]],
) -> Iterator[tuple[list[list[int]], np.ndarray, np.ndarray]]:
    """Batch the choices that have as many candidates: who has each, its sources and distances."""
    by_size: dict[int, dict[tuple[tuple[int, int], ...], list[int]]] = defaultdict(dict)
    for carrier, by_name in nearest.items():
        by_size[len(by_name)].setdefault(tuple(sorted(by_name.values())), []).append(carrier)
    for alike in by_size.values():
        candidates, distances = np.array(list(alike)).transpose(2, 0, 1)
        yield list(alike.values()), candidates, distances


def origins(network: Network, table: np.ndarray, carriers: Sequence[int]) -> dict[int, np.ndarray]:
    """For each carrier and each draw, return the susceptible class that its people came from.

    That is the nearest source, and of equals the most at risk. An empty class is passed over, and
    so is one that the infected recover into, if another is more at risk.
    """
    sources = network.remember(("sources", tuple(carriers)), lambda: _Sources(network, carriers))
    count = len(network.parameters)
    states = table[count:]
    risks = np.nan_to_num(np.abs(sources.risks(table[:count])))
    found: dict[int, np.ndarray] = {}
    for carriers_with, candidates, distances in sources.choices:
        risk = risks[sources.row_of[candidates]]
        shortfall = 1 - risk / (risk.max(axis=1, keepdims=True) + 1e-300)
        immune = (shortfall > 1e-9) & sources.is_recovered[candidates, None]
        demerit = 1e7 * (2 * (states[candidates] == 0) + immune) + 2 * distances[..., None]
        chosen = np.take_along_axis(candidates, (demerit + shortfall).argmin(axis=1), axis=1)
        for same, origin in zip(carriers_with, chosen):
            found |= dict.fromkeys(same, origin)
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
