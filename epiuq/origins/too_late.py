"""Warn of changes to a fitted model that come too late to act after the origin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from epiuq.engine.tracing.dynamics import was_true
from epiuq.errors import listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, Node
from epiuq.model.model import Model
from epiuq.model.network import Event, is_scheduled
from epiuq.origins.handover import FitOrigin
from epiuq.simulation.draws import Draws


def warn_of_initial_state(model: Model, fitted: Model, local: Mapping[str, float]) -> None:
    """The initial state is in the past at the origin, so a change to it has no effect.

    ``local`` are the values that the data set for this location.
    """
    model = model.replace(parameters=local) if local else model
    network = model.inner.network
    read = set(graph.symbols_in(network.rates))
    now = model.compartments
    for state in fitted.inner.names.states:
        formula = model.inner.formula(state)
        is_new = formula is not fitted.inner.formula(state)
        if now[state.value] != fitted.compartments[state.value] and (
            is_new or read.isdisjoint(graph.symbols_in([formula]))
        ):
            cause = (
                f"scenario '{model.scenario}'"
                if model.scenario != fitted.scenario
                else "this model"
            )
            warn(
                f"{cause} changes the initial state, which is in the past at the origin. Use an "
                "event."
            )
            return


def _still_read(model: Model, events: Sequence[Event]) -> set[Node]:
    """Return what the flows, reports, noise and these events depend on, also through other
    parameters.
    """
    inner = model.inner
    formulas = [
        *inner.network.rates,
        *(node for each in inner.observations for out in each.needs for node in out.nodes),
        *(node for noise in inner.network.noises for node in noise.arguments),
        *(node for event in events for node in (event.condition, *event.assignments.values())),
    ]
    read = set(graph.symbols_in(formulas))
    for node in reversed(inner.values.order):
        if node in read and node.kinds & PARAMETER:
            read.update(graph.symbols_in([inner.formula(node)]))
    return read


def warn_of_past_events(origin: FitOrigin, draws: Draws) -> None:
    """A new event may be due before the origin, and a new value may act only through an old one."""
    model = draws.model
    events = model.inner.declared_network.events
    if not events:
        return
    rows = dict(zip(model.inner.inputs, origin.table(draws)))
    fired = origin.fired(model)
    spent = []
    for event, row in zip(events, was_true(model.inner.network)):
        if not is_scheduled(event):
            continue
        if row in fired:
            spent += [event] if fired[row].all() else []
        elif np.any(graph.evaluate(event.condition.args[:1], rows)[0] < origin.time):
            warn(
                f"{event.label} is before the origin, so it fires at the origin. To change the "
                "past, set an earlier origin."
            )
    read = _still_read(model, [event for event in events if event not in spent])
    idle = set(origin.past.model.inner.network.parameters) - read
    for event in spent:
        changed = [
            node.value
            for node in graph.symbols_in(list(event.assignments.values()))
            if node in idle
            and not np.allclose(rows[node], origin.then[node.value], atol=0, equal_nan=True)
        ]
        if changed:
            warn(
                f"the change to {listing(changed)} has no effect: it acts only through "
                f"{event.label}, which is past at the origin. Change what that event sets, or "
                "give an earlier origin."
            )
