"""At a fit's origin, the fitted model hands each draw over to the model that goes on from there.

This samples the posterior predictive distribution, as the forecasts of pomp and dust do:

    p(future | data) = ∫ p(future | x, θ) p(x, θ | data) dx dθ,

where x is the state at the origin. Those tools go on with the same model. Here the future may have
another, so each parameter at the origin is found in three steps: the new model's value under the
draw, then what past events did to it, and then the new scenario. Say that beta = k * p was drawn
as 0.4, and that a past event halved it. If the new model triples k, and its scenario takes a tenth
off beta, the run begins with 0.4 * 3 * 0.5 * 0.9. An event that set beta outright is instead
overridden by a new k.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, replace

import numpy as np

from epiuq.aliases import Attributes
from epiuq.engine.ensemble import Settings
from epiuq.engine.tracing.dynamics import was_true
from epiuq.engine.tracing.time_grids import clocks_at
from epiuq.expressions import graph
from epiuq.expressions.graph import ZERO, Node
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.trajectories import state_and_counts_at, state_at
from epiuq.model.model import Model
from epiuq.model.network import Event
from epiuq.model.observations import delayed_counts
from epiuq.model.outputs import Output
from epiuq.simulation.draws import Draws
from epiuq.simulation.initial_conditions import Declared, InitialCondition, PastCounts

Rows = dict[str, np.ndarray]  # each over the draws; by label, since nodes cannot go to a cluster


def _left_by_events(past: Draws, node: Node, then: Rows, anew: np.ndarray) -> np.ndarray:
    """Return a parameter as events left it, following any change in those that it is computed
    from.
    """
    values = past.model.inner.values
    formula = values.own[node]
    if formula.op == "number" or node.value in past.columns:
        return then[node.value]
    (before,) = graph.evaluate(
        [formula], {row: then[row.value] for row in graph.symbols_in([formula])}
    )
    events = past.model.inner.declared_network.events
    assigned = [event.assignments[node] for event in events if node in event.assignments]
    was_scaled = all(each is ZERO for each in graph.substitute(assigned, {node: 0.0}))
    with np.errstate(all="ignore"):
        followed = (
            np.where(before == 0, anew, then[node.value] * anew / before) if was_scaled else anew
        )
    return np.where(anew == before, then[node.value], followed)


def _is_set_anew(node: Node, past: Draws, future: Draws) -> bool:
    if future.model.inner.values.own.get(node) is not past.model.inner.values.own[node]:
        return True
    return not np.array_equal(future.columns.get(node.value, ()), past.columns.get(node.value, ()))


def _after_events(past: Draws, future: Draws, changed: Rows, then: Rows) -> np.ndarray:
    """Return the future draws' table, with what past events did to parameters that were not set
    anew.

    A new scenario acts on those values, and parameters computed from them follow.
    """
    new = future.model.inner.values
    is_same_scenario = past.model.scenario == future.model.scenario
    changing = past.model.inner.declared_network.changing_parameters
    acted = {node: changed[node.value] for node in changing if not _is_set_anew(node, past, future)}
    table = new.table(future.columns, len(future), forced=future.forced, scenario=False)
    for node in [*(node for node in acted if node not in new.order), *new.order]:
        row = table[new.row[node.value]]
        if node.value in future.forced:
            continue
        if node.value not in future.columns:
            row[:] = new.compute(new.own[node], table)
        if node in acted:
            row[:] = np.where(acted[node], _left_by_events(past, node, then, row), row)
        if new.is_set_by_scenario(node, future.columns):
            is_done = acted.get(node, False) & is_same_scenario
            row[:] = np.where(is_done, row, new.compute(new.changes[node], table))
    return table


def _identity(event: Event) -> tuple[Node, frozenset[Node]]:
    return event.condition, frozenset(event.assignments)


@dataclass(frozen=True, eq=False)
class FitOrigin(InitialCondition):
    """Each draw's own state at ``time``, under the model that was fitted and given its data."""

    past: Draws  # of the fitted model
    then: Rows
    acted: Rows  # for each parameter that events set, whether they have changed it
    time: float = 0.0
    redrawn: tuple[str, ...] = ()  # what the new scenario's priors draw afresh
    keeps_compartments: bool = True
    counts: PastCounts | None = None  # where some of them are still to be reported

    @classmethod
    def of(cls, fit: Fit, draws: Draws, time: float, seed: int, placed: Settings) -> FitOrigin:
        history = fit.model.inner.network
        known = {k: v for k, v in draws.columns.items() if k in fit.model.inner.rows}
        past = replace(draws, model=fit.model, columns=known)
        counted = delayed_counts(draws.model.inner.observations)
        if counted.nodes:
            state, counts = state_and_counts_at(fit, past, time, seed, placed, counted)
        else:
            state, counts = state_at(fit, past, time, seed, placed), None
        then = {row.value: state[row] for row in (*fit.model.inner.inputs, *was_true(history))}
        past = replace(past, condition=Declared())
        start = dict(zip(fit.model.inner.inputs, past.table()))
        changing = fit.model.inner.declared_network.changing_parameters
        acted = {node.value: then[node.value] != start[node] for node in changing}
        return cls(past, then, acted, time, counts=counts)

    def take(self, which: slice | np.ndarray) -> FitOrigin:
        past = self.past
        if past.ids is None:
            past = replace(past, ids=np.zeros(1, int))
        then = {row: each[which] for row, each in self.then.items()}
        acted = {row: each[which] for row, each in self.acted.items()}
        counts = self.counts and self.counts.take(which)
        return replace(self, past=past[which], then=then, acted=acted, counts=counts)

    def counts_before(self, draws: Draws, counted: Output) -> PastCounts | None:
        return self.counts

    def table(self, draws: Draws) -> np.ndarray:
        """A compartment that the fitted model lacks has its initial value."""
        history = self.past.model.inner.network
        table = _after_events(self.past, draws, self.acted, self.then)
        noises = history.noise_centres.keys() & draws.model.inner.network.noise_centres.keys()
        for node in (*noises, *(history.states if self.keeps_compartments else ())):
            table[draws.model.inner.rows[node.value]] = self.then[node.value]
        return table

    def fired(self, model: Model) -> dict[Node, np.ndarray]:
        """Return the memory of those of the model's events that the fitted model has too."""
        fitted = self.past.model.inner
        old = zip(fitted.declared_network.events, was_true(fitted.network))
        new = zip(model.inner.declared_network.events, was_true(model.inner.network))
        # Dependent parameters do not identify an event, so the declared ones are compared.
        seen = {_identity(event): self.then[row.value] for event, row in old}
        return {row: seen[_identity(event)] for event, row in new if _identity(event) in seen}

    def memory(self, draws: Draws) -> dict[Node, np.ndarray]:
        clocks = clocks_at(draws.model.inner.network, self.time)
        counts = {row: np.full(len(draws), count) for row, count in clocks.items()}
        return counts | self.fired(draws.model)

    def in_declared_compartments(self) -> FitOrigin:
        return replace(self, keeps_compartments=False)

    def attributes(self) -> Attributes:
        attrs: Attributes = {"origin": self.time, "fitted_model": self.past.model.inner.json}
        return attrs | ({"redrawn": json.dumps(self.redrawn)} if self.redrawn else {})
