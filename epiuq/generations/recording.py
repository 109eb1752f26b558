"""Outputs that are finished after a run: Rt, and formulas of counts that noise ran backwards."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, POSTPROCESSED, Node
from epiuq.generations.matrix import reproduction_numbers
from epiuq.memory import TABLE_ENTRIES
from epiuq.model.network import Network


def _carry_deficits(counts: np.ndarray) -> None:
    """Keep (run, time) counts from being negative: later periods make up a deficit."""
    if (counts < 0).any():
        for period in range(counts.shape[1] - 1):
            counts[:, period + 1] += np.minimum(counts[:, period], 0)
        np.maximum(counts, 0, out=counts)


class Recording:
    """What a solver must record, so that ``nodes`` can be worked out."""

    def __init__(self, network: Network, nodes: Sequence[Node], reversible: bool) -> None:
        self.network = network
        self.nodes = nodes
        self.late = POSTPROCESSED | (ACCUMULATOR if reversible else 0)
        self.recorded = list(nodes)
        self.kept: list[Node] = []
        self.reproduction: list[Node] = []
        if any(node.kinds & self.late for node in nodes):
            leaves = graph.leaves(nodes, self.late)
            self.reproduction = [leaf for leaf in leaves if leaf.kinds & POSTPROCESSED]
            self.recorded = [leaf for leaf in leaves if not leaf.kinds & POSTPROCESSED]
        if self.reproduction:
            changing = [row for row in network.parameters if row in network.changing_parameters]
            states = [
                network.states[index] for index in {*network.dynamic_states, *network.infected}
            ]
            self.recorded = list(dict.fromkeys([*self.recorded, *changing, *states]))
            self.kept = [row for row in network.parameters if row not in changing]

    def outputs(self, times: np.ndarray, values: np.ndarray, finals: np.ndarray) -> np.ndarray:
        """Return the outputs as (node, run, time), from the ``recorded`` values and the rows
        ``kept``.
        """
        if not any(node.kinds & self.late for node in self.nodes):
            return values
        known = dict(zip(self.recorded, values))
        for node, counts in known.items():
            if node.kinds & self.late & ACCUMULATOR:
                _carry_deficits(counts)
        known |= dict(zip(self.kept, finals[:, :, None]))
        shape = values.shape[1:]
        for symbol in self.reproduction:
            known[symbol] = self._rt(symbol, known, times, shape[0])
        return np.array(
            [np.broadcast_to(each, shape) for each in graph.evaluate(self.nodes, known)]
        )

    def _rt(
        self, symbol: Node, known: Mapping[Node, np.ndarray], times: np.ndarray, runs: int
    ) -> np.ndarray:
        pathogen, among = json.loads(symbol.value)
        rows = (*self.network.parameters, *self.network.states)
        size = max(1, TABLE_ENTRIES // (len(rows) * len(times)))
        numbers = np.empty((runs, len(times)))
        for first in range(0, runs, size):
            part = numbers[first : first + size]
            table = np.zeros((len(rows), *part.shape))
            for row, node in zip(table, rows):
                row[:] = known[node][first : first + size] if node in known else 0
            found = reproduction_numbers(
                self.network,
                table.reshape(len(rows), -1),
                pathogen,
                np.tile(times, len(part)),
                among,
            )
            part[:] = found.reshape(part.shape)
        return numbers
