"""Where a run begins, as formulas of the uncertain values and of any endemic state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.compiler.jacobians import Differentiable
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, Node
from epiuq.model.model import Model
from epiuq.model.outputs import Output
from epiuq.simulation.draws import Draws
from epiuq.simulation.initial_conditions import FOR_EVER, Endemic, before_scenario
from epiuq.steady.subsystem import Subsystem

_LONG_STEP = 1e10  # in units of the fastest rate; much longer, and round-off would show


def _stand_ins(name: str, count: int) -> list[Node]:
    return [graph.symbol(f"{name} {index}", PARAMETER) for index in range(count)]


class Beginning:
    """``values`` has a formula of the ``variables`` for each parameter and compartment."""

    def __init__(self, model: Model, labels: Sequence[str]) -> None:
        self.model = model
        self.drawn = dict(zip(labels, _stand_ins("drawn", len(labels))))
        self.variables = list(self.drawn.values())
        self.values = model.inner.values.formulas(self.drawn)
        # Each value that is computed from the draws must stay within its range.
        self.is_valid = graph.all_of(
            (low <= formula) & (formula <= high)
            for node, formula in self.values.items()
            if formula.args
            for low, high in [model.inner.limits(node.value)]
        )

    def counts_before(self, counted: Output) -> tuple[list[float], dict[Node, Node]]:
        """Return where a cell before the start opens, if there is one, and its counts."""
        return [], {}

    def table(self, drawn: np.ndarray) -> np.ndarray:
        """Return the variables as (variable, draw), given the uncertain values."""
        return drawn

    def pulled_back(self, table: np.ndarray, by_variables: np.ndarray) -> np.ndarray:
        return by_variables


class EndemicBeginning(Beginning):
    """The steady state x is found as usual, and then counts as further variables.

    It is where one very long implicit Euler step from the declared x0 would stay, so

        (I / h - J) dx = dx0 / h + (∂f/∂θ) dθ.

    That is the implicit function theorem, except that x0 still sets the totals that are conserved.
    """

    def __init__(self, model: Model, labels: Sequence[str]) -> None:
        super().__init__(model, labels)
        inner = model.inner
        plain = {k: v for k, v in self.drawn.items() if k not in inner.scenario_priors}
        declared = inner.values.formulas(plain, scenario=False)
        steady = dict(zip(inner.states, _stand_ins("steady", len(inner.states))))
        self._network = inner.network_without_ramps.at_instant(model.start)
        self._system = Subsystem.of(self._network)
        self._at_rest = declared | steady
        slopes = graph.substitute(self._system.slopes, self._at_rest)
        outputs = [*(declared[state] for state in steady), *slopes]
        self._causes = Differentiable(self.variables, outputs, list(steady.values()))
        self.variables = [*self.variables, *steady.values()]

        # As in ``Endemic.table``, a scenario sees a compartment's total over its stages.
        chains = inner.structure.stages.values()
        totals = {chain[0]: graph.total(steady[each] for each in chain) for chain in chains}
        redrawn = {k: v for k, v in self.drawn.items() if k in inner.scenario_priors}
        given = {node.value: formula for node, formula in (steady | totals).items()}
        self.values = values = inner.values.formulas(self.drawn | given | redrawn)
        for first, *later in chains:
            share = graph.ratio(graph.least(values[first], totals[first]), totals[first])
            for stage in later:
                values[stage] = (
                    values[stage] if values[first] is totals[first] else share * values[stage]
                )
            values[first] = values[first] - graph.total(values[stage] for stage in later)

    def counts_before(self, counted: Output) -> tuple[list[float], dict[Node, Node]]:
        rates = self._network.per_unit_time(counted.nodes, counted.accumulators)
        counts = [FOR_EVER * rate for rate in graph.substitute(rates, self._at_rest)]
        return [self.model.start - FOR_EVER], dict(zip(counted.nodes, counts))

    def _draws(self, table: np.ndarray) -> Draws:
        return Draws.of(self.model, dict(zip(self.drawn, table)))

    def table(self, drawn: np.ndarray) -> np.ndarray:
        return np.vstack([drawn, Endemic.of(self._draws(drawn)).states])

    def pulled_back(self, table: np.ndarray, by_variables: np.ndarray) -> np.ndarray:
        system = self._system
        count = len(self.drawn)
        at_rest = before_scenario(self._draws(table))
        at_rest[len(self._network.parameters) :] = table[count:]
        jacobians = np.nan_to_num(system.matrices(at_rest))
        per_step = np.abs(jacobians).max(axis=(1, 2), initial=1e-30) / _LONG_STEP
        shifted = per_step[:, None, None] * np.eye(len(system.free)) - jacobians
        by_declared = by_variables[count:].copy()
        sides = by_declared[system.free].T[..., None]
        by_slopes = np.linalg.solve(shifted.transpose(0, 2, 1), sides)[..., 0].T
        by_declared[system.free] = by_slopes * per_step
        by_causes = np.vstack([by_declared, by_slopes])
        return by_variables[:count] + self._causes.pulled_back(table, by_causes)


def beginning_of(model: Model, labels: Sequence[str]) -> Beginning:
    return (EndemicBeginning if model.inner.is_endemic else Beginning)(model, labels)
