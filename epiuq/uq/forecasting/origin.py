"""At a forecast's origin, the fitted model hands each draw over to the forecast's model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiuq.engine.dynamics import was_true
from epiuq.engine.state import Starts, State
from epiuq.engine.streams import open_streams, subseed, uniforms
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, Node, T
from epiuq.model.draws import Draws, Samples
from epiuq.model.model import Model
from epiuq.model.network import Event, is_scheduled
from epiuq.uq.inference.fit import Fit


def fit_behind(model: Model, samples: Samples | None) -> Fit:
    """The fit that made ``samples``; for other samples, one of ``model`` to no data."""
    fit = Fit.read(samples, like=model) or Fit(model, [], model.start)
    if lacking := [name for name in fit.model.compartments if name not in model.inner.values.row]:
        raise EpiuqError(
            f"the posterior was fitted with {listing(lacking)}, which this model lacks. Fit it "
            "again, or pass plain draws: samples=posterior.drop_attrs()."
        )
    return fit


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


def _after_events(past: Draws, future: Draws, start: State, then: State) -> Draws:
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


def carried_on(fit: Fit, past: Draws, future: Draws, origin: float) -> dict[Node, np.ndarray]:
    """The rows at the origin. A compartment that the fitted model lacks has its initial value."""
    history = fit.model.inner.network
    network = future.model.inner.network
    known = {k: v for k, v in past.columns.items() if k in fit.model.inner.values.row}
    past = replace(past, model=fit.model, columns=known)
    then = fit.state_at(past, origin)
    anew = _after_events(past, future, Starts.of(past, history).part(), then)
    rows = dict(zip(future.model.inner.values.inputs, anew.table()))
    rows |= {row: then[row] for row in (T, *history.states)}
    # Events that have fired must not fire again. Their followers are no part of what they are.
    old, new = (each.model.inner.structure.network.events for each in (past, future))
    seen = {_identity(event): then[row] for event, row in zip(old, was_true(history))}
    for event, row in zip(new, was_true(network)):
        if _identity(event) in seen:
            rows[row] = seen[_identity(event)]
        elif is_scheduled(event) and np.any(
            graph.evaluate(event.condition.args[:1], rows)[0] < origin
        ):
            warn(
                f"{event.label} is before the origin, so it fires at the origin. To change the "
                "past, set an earlier origin."
            )
    return rows
