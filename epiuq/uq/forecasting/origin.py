"""At a forecast's origin, the fitted model hands each draw over to the forecast's model."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from epiuq.engine.dynamics import input_rows, inputs_of, was_true
from epiuq.engine.ensemble import Ensemble, Settings, Starts
from epiuq.engine.streams import open_streams, subseed, uniforms
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, Node
from epiuq.files.source import Source
from epiuq.model.draws import Draws
from epiuq.model.model import Model, restore
from epiuq.model.network import Event
from epiuq.solvers.ode import ODE
from epiuq.stochastic.warnings import is_scheduled


def fitted_model(model: Model, samples: Any) -> Model:
    """The model behind a posterior; for other samples, ``model`` itself."""
    attrs = getattr(samples, "attrs", {})
    if "origin" not in attrs or "model" not in attrs or attrs["model"] == model.inner.json:
        return model
    keys = json.loads(attrs["model"])
    keys.pop("priors", None)
    fitted = restore(keys, keys.pop("scenario", None), Source())
    if lacking := [name for name in fitted.compartments if name not in model.inner.values.row]:
        raise EpiuqError(
            f"the posterior was fitted with {listing(lacking)}, which this model lacks. Fit it "
            "again, or pass plain draws: samples=posterior.drop_attrs()."
        )
    return fitted


def with_scenario_draws(draws: Draws, fitted: Model, seed: int) -> Draws:
    """A scenario's own priors are drawn afresh, unless the samples were made under it."""
    model = draws.model
    columns = dict(draws.columns)
    if draws.ids is not None:
        streams = open_streams(subseed(seed, 2), draws.ids, np.zeros(len(draws), int))
        for position, (label, prior) in enumerate(model.inner.values.scenario_priors.items()):
            if label not in columns or model.scenario != fitted.scenario:
                columns[label] = prior.quantile(uniforms(streams, np.array([position]))[:, 0])
    return replace(draws, columns=columns)


def _after_events(
    past: Draws, future: Draws, start: dict[Node, Any], then: dict[Node, Any]
) -> Draws:
    """The future draws, with the parameters that past events set, unless they were set anew.

    A new scenario acts on those values, and parameters computed from them follow.
    """
    old = past.model.inner.values
    new = future.model.inner.values
    same_scenario = past.model.scenario == future.model.scenario
    base = new.table(future.columns, len(future), scenario=same_scenario)
    left = {}
    for event in past.model.inner.structure.network.events:
        for node in event.assignments:
            redrawn = future.columns.get(node.value) is not past.columns.get(node.value)
            carries = node.kinds & PARAMETER and new.own.get(node) is old.own[node] and not redrawn
            if carries and (changed := then[node] != start[node]).any():
                left[node.value] = np.where(changed, then[node], base[new.row[node.value]])
    ids = np.zeros(1, int) if future.ids is None else future.ids
    if same_scenario:
        return replace(future, ids=ids, forced=left)
    return replace(future, ids=ids, columns=future.columns | left)


def _identity(event: Event) -> tuple[Node, frozenset[Node]]:
    return event.condition, frozenset(event.assignments)


def carried_on(past: Draws, future: Draws, origin: float) -> Starts:
    """Starts at the origin. A compartment that the fitted model lacks has its initial value."""
    history = past.model.inner.network
    network = future.model.inner.network
    past = replace(
        past, columns={k: v for k, v in past.columns.items() if k in past.model.inner.values.row}
    )
    starts = Starts.of(past, history)
    inputs = inputs_of(history)
    finals = Ensemble(history, Settings(ODE), starts, np.array([origin])).run((), inputs).finals
    start = dict(zip(inputs, starts.table(slice(None))))
    then = dict(zip(inputs, finals))
    table = Starts.of(_after_events(past, future, start, then), network).table(slice(None))
    rows = input_rows(network)
    table[0] = origin
    for state in history.states:
        table[rows[state]] = then[state]
    # Events that have fired must not fire again. Their followers are no part of what they are.
    old, new = (each.model.inner.structure.network.events for each in (past, future))
    values = dict(zip(rows, table))
    seen = {_identity(event): then[row] for event, row in zip(old, was_true(history))}
    for event, row in zip(new, was_true(network)):
        if _identity(event) in seen:
            table[rows[row]] = seen[_identity(event)]
        elif is_scheduled(event) and np.any(
            graph.evaluate(event.condition.args[:1], values)[0] < origin
        ):
            warn(
                f"{event.label} is before the origin, so it fires at the origin. To change the "
                "past, set an earlier origin."
            )
    return Starts.from_table(table, Starts.of(future, network))
