"""The probability s that the line of one case of each kind survives for ever.

A case of kind k sets off event e at the rate r_ek, which is the slope of that flow's rate. With c_e
the probability that the line of some case made by the event survives, s is the largest root of

    G_k = Σ_e r_ek (c_e (1 - s_k) if the case lives on, or c_e - s_k if the event ends it).

From s = 1, Newton's method falls straight to that root.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epiuq.compiler.jacobians import each_alone, jacobian_function
from epiuq.compiler.math.linear_solve import Pattern, adding
from epiuq.compiler.program import Function
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import ZERO, Node
from epiuq.generations.matrix import SECOND_ORDER, nudged
from epiuq.model.network import Network

NOBODY = -1
_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class CaseEvents:
    """The flows that change the cases. One that takes two is of second order, and is left out."""

    flows: list[int]
    ends: list[int]  # the kind of case that each takes, or NOBODY
    children: list[dict[int, int]]  # how many of each kind it makes

    @classmethod
    def of(cls, network: Network, carriers: Sequence[int]) -> CaseEvents:
        kind_of = {index: kind for kind, index in enumerate(carriers)}
        events = cls([], [], [])
        for flow in sorted({flow for index in carriers for flow, _ in network.effects[index]}):
            change = {kind_of[i]: n for i, n in network.flows[flow].stoichiometry if i in kind_of}
            taken = [kind for kind, n in change.items() for _ in range(min(-n, 2))]
            if len(taken) < 2:
                events.flows.append(flow)
                events.ends.append(taken[0] if taken else NOBODY)
                events.children.append({kind: n for kind, n in change.items() if n > 0})
        return events

    def some_child(self, survival: Sequence[Node], other: Callable[[Node], Node]) -> list[Node]:
        """Return c for each event. ``other`` gives 1 less a probability."""
        found = []
        for children in self.children:
            chance = ZERO
            for kind, count in children.items():
                spared = survival[kind] if count == 1 else 1 - other(survival[kind]) ** count
                chance = spared if chance is ZERO else chance + spared * other(chance)
            found.append(chance)
        return found


class _Equations:
    def __init__(self, network: Network, carriers: Sequence[int]) -> None:
        size = len(carriers)
        events = CaseEvents.of(network, carriers)
        self._slopes = slopes = jacobian_function(
            (*network.parameters, *network.states),
            each_alone([network.rates[flow] for flow in events.flows]),
            [network.states[index] for index in carriers],
        )
        ends = np.array(events.ends, int)[slopes.rows]
        self._used = np.flatnonzero((ends == NOBODY) | (ends == slopes.columns))
        self._event = slopes.rows[self._used].astype(int)
        self._kind = slopes.columns[self._used].astype(int)
        self._lives = (ends[self._used] == NOBODY)[:, None]
        self._by_kind = adding(self._kind, size)

        survival = graph.symbols("survival", size)
        chances = events.some_child(survival, lambda chance: 1 - chance)
        by_child = jacobian(chances, survival)
        self._chances = Function(survival, [*chances, *by_child.values()])
        # G's Jacobian has a term for each rate and each kind of child of its event.
        event, child = np.array(list(by_child), int).reshape(-1, 2).T
        first = np.searchsorted(event, self._event)
        counts = np.searchsorted(event, self._event, "right") - first
        self._rate_of = np.repeat(np.arange(len(counts)), counts)
        pairs = np.arange(counts.sum()) + (first + counts - counts.cumsum())[self._rate_of]
        self._slope_of = len(chances) + pairs
        rows, columns = np.array([self._kind[self._rate_of], child[pairs]], np.uint32)
        self._pattern = Pattern(rows, columns, size).with_diagonal()

    def rates(self, table: np.ndarray) -> np.ndarray:
        rates = self._slopes(table)[self._used]
        return np.where(rates < SECOND_ORDER, 0, rates)

    def newton_step(self, rates: np.ndarray, survival: np.ndarray) -> np.ndarray:
        values = self._chances(survival)
        chance = values[self._event]
        own = survival[self._kind]
        weights = rates * np.where(self._lives, 1 - own, 1)
        residuals = self._by_kind @ (weights * chance - np.where(self._lives, 0, rates * own))
        diagonal = self._by_kind @ (rates * np.where(self._lives, chance, 1))
        entries = np.vstack([weights[self._rate_of] * values[self._slope_of], -diagonal])
        return self._pattern.solve(entries, residuals[:, None])[:, 0]


def eventual_survival(network: Network, carriers: Sequence[int], table: np.ndarray) -> np.ndarray:
    """Return s as (kind, draw)."""
    key = ("branching", tuple(carriers))
    equations = network.remember(key, lambda: _Equations(network, carriers))
    known = np.isfinite(table).all(axis=0)
    survival = np.where(known, np.ones((len(carriers), 1)), np.nan)
    active = np.flatnonzero(known)
    rates = equations.rates(nudged(network, table[:, active]))
    for _ in range(_MAX_ITERATIONS):
        if not active.size:
            break
        before = survival[:, active]
        with np.errstate(invalid="ignore"):
            change = equations.newton_step(rates, before)
        after = np.clip(before - np.nan_to_num(change), 0, before)
        survival[:, active] = np.where(after < 1e-14, 0, after)
        is_moving = (before - after > 1e-15 * after + 1e-17).any(axis=0)
        active, rates = active[is_moving], rates[:, is_moving]
    return survival
