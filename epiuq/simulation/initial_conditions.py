"""Where each draw's run begins. A fit's origin, the third kind, is in ``epiuq.origins``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epiuq.aliases import Attributes
from epiuq.errors import EpiuqError, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.model.outputs import Output
from epiuq.steady.endemic_state import endemic_state
from epiuq.steady.long_run import UNSETTLED

if TYPE_CHECKING:
    from epiuq.simulation.draws import Draws


FOR_EVER = 2.0**16  # units of time, which is longer than any delay


class PastCounts(NamedTuple):
    """Counts in the cells between ``edges``, each as (draw, cell)."""

    edges: np.ndarray
    counts: dict[Node, np.ndarray]

    def take(self, which: slice | np.ndarray) -> PastCounts:
        return PastCounts(self.edges, {node: each[which] for node, each in self.counts.items()})


class InitialCondition(ABC):
    """It holds an entry for each draw, in their order."""

    time: float | None = None  # None is the model's start

    @abstractmethod
    def table(self, draws: Draws) -> np.ndarray:
        """Return every parameter and compartment at the beginning, as (input, draw)."""

    @abstractmethod
    def take(self, which: slice | np.ndarray) -> InitialCondition:
        """Return the condition of some of the draws."""

    def memory(self, draws: Draws) -> dict[Node, np.ndarray]:
        """Return what else a run keeps of its past, such as which events have fired."""
        return {}

    def counts_before(self, draws: Draws, counted: Output) -> PastCounts | None:
        """Return the counts that came before the beginning, if any did."""
        return None

    def in_declared_compartments(self) -> InitialCondition:
        return Declared()

    def require_known(self, draws: Draws) -> None:
        """Refuse draws for which there is no such beginning."""
        return

    def report(self, draws: Draws) -> None:
        """Warn of draws that begin elsewhere than the user would think."""
        return

    def attributes(self) -> Attributes:
        """Return what a result records of the beginning, beyond its model."""
        return {}


@dataclass(frozen=True)
class Declared(InitialCondition):
    def table(self, draws: Draws) -> np.ndarray:
        return draws.declared_table()

    def take(self, which: slice | np.ndarray) -> Declared:
        return self


def before_scenario(draws: Draws) -> np.ndarray:
    values = draws.model.inner.values
    plain = {k: v for k, v in draws.columns.items() if k not in values.scenario_priors}
    table = values.table(plain, len(draws), scenario=False)
    table[:, ~values.valid(table).all(axis=0)] = np.nan
    return table


@dataclass(frozen=True, eq=False)
class Endemic(InitialCondition):
    """The steady state that each draw reaches before any scenario applies."""

    states: np.ndarray  # (compartment, draw), and NaN where the ODE does not settle
    lost: np.ndarray  # (pathogen, draw): whether it was declared, and has died out

    @classmethod
    def of(cls, draws: Draws) -> Endemic:
        model = draws.model
        table = before_scenario(draws)
        return cls(*endemic_state(model.inner.network_without_ramps.at_instant(model.start), table))

    def table(self, draws: Draws) -> np.ndarray:
        """A scenario sees a compartment's total, and what it leaves is spread as before."""
        inner = draws.model.inner
        states = {state.value: row for state, row in zip(inner.states, self.states)}
        chains = [[each.value for each in chain] for chain in inner.structure.stages.values()]
        totals = {chain[0]: np.sum([states[each] for each in chain], axis=0) for chain in chains}
        redrawn = {k: v for k, v in draws.columns.items() if k in inner.scenario_priors}
        drawn = draws.columns | states | totals | redrawn
        table = inner.values.table(drawn, len(draws), forced=draws.forced)
        for first, *later in chains:
            rows = [inner.rows[each] for each in later]
            table[rows] *= (table[inner.rows[first]] / np.maximum(totals[first], 1e-300)).clip(0, 1)
            table[inner.rows[first]] -= table[rows].sum(axis=0)
        return table

    def counts_before(self, draws: Draws, counted: Output) -> PastCounts | None:
        if not counted.nodes:
            return None
        model = draws.model
        table = before_scenario(draws)
        table[len(model.inner.parameters) :] = self.states
        network = model.inner.network_without_ramps.at_instant(model.start)
        formulas = network.per_unit_time(counted.nodes, counted.accumulators)
        rates = graph.evaluate(formulas, dict(zip(model.inner.inputs, table[:, :, None])))
        counts = [FOR_EVER * np.broadcast_to(each, (len(draws), 1)) for each in rates]
        return PastCounts(model.start - np.array([FOR_EVER, 0]), dict(zip(counted.nodes, counts)))

    def take(self, which: slice | np.ndarray) -> Endemic:
        return replace(self, states=self.states[:, which], lost=self.lost[:, which])

    def require_known(self, draws: Draws) -> None:
        if (unsettled := np.flatnonzero(np.isnan(self.states).any(axis=0))).size:
            raise EpiuqError(
                f"there is no endemic state to begin at: under {draws.describe(unsettled[0])}, "
                f'{UNSETTLED} Remove initial = "endemic", or narrow the priors.'
            )
        draws.model.inner.values.check(self.table(draws), draws.ids)  # as the scenario leaves it

    def report(self, draws: Draws) -> None:
        pathogens = zip(draws.model.inner.network.carriers, self.lost.mean(axis=1))
        where = [
            f"{pathogen} in {share:.1%} of the draws" if draws.dims else pathogen
            for pathogen, share in pathogens
            if share
        ]
        if where:
            warn(
                f"the endemic state has no {', and no '.join(where)}, since it cannot persist. "
                "Such runs begin free of it."
            )
