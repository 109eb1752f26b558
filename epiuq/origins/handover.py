"""At a forecast's origin, the fitted model hands each draw over to the forecast's model.

This samples the posterior predictive distribution, as the forecasts of pomp and dust do:

    p(future | data) = ∫ p(future | x, θ) p(x, θ | data) dx dθ,

where x is the state at the origin. Those tools go on with the same model. Here the future may have
another, so each parameter at the origin is found in three steps: the new model's value under the
draw, then what past events did to it, and then the new scenario. Say that beta = k * p was drawn
as 0.4, and that a past event halved it. If the new model triples k, and its scenario takes a tenth
off beta, the forecast begins with 0.4 * 3 * 0.5 * 0.9. An event that set beta outright is instead
overridden by a new k.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from epiuq.aliases import Time
from epiuq.engine.ensemble import Settings
from epiuq.engine.state import State
from epiuq.engine.streams import (
    Purpose,
    open_streams,
    subseed,
    uniforms,
)
from epiuq.engine.tracing.dynamics import was_true
from epiuq.engine.tracing.time_grids import clocks_at
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, ZERO, Node, T
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.trajectories import state_at
from epiuq.model.model import Model
from epiuq.model.network import Event, is_scheduled
from epiuq.simulation.draws import Draws, initial_states
from epiuq.simulation.samples import Samples


def fit_behind(model: Model, samples: Samples | None, origin: Time | None) -> Fit:
    """Return the fit that made ``samples``. For other draws, the past is that of the plain
    model.
    """
    fit = Fit.read(samples, like=model)
    if fit is None:
        if _is_posterior(samples) and (origin is None or model.scenario):
            warn(
                "these posterior draws do not record their fit, so the origin and the fitted model "
                "are not known. Pass the whole Dataset from calibrate()."
            )
        is_later = origin is not None and model.inner.time_of(origin) > model.start
        past = model.replace(scenario=None) if model.scenario and is_later else model
        return Fit(past, [], model.start)
    if lacking := [name for name in fit.model.compartments if name not in model.inner.rows]:
        raise EpiuqError(
            f"the posterior was fitted with {listing(lacking)}, which this model lacks. Fit it "
            "again, or pass plain draws: samples=posterior.drop_attrs()."
        )
    return fit


def on_calendar_of(fitted: Model, model: Model) -> Model:
    date = fitted.inner.start_date
    if date and not model.inner.start_date:
        model = model.replace(start_date=date)
    if (date, fitted.start) != (model.inner.start_date, model.start):
        raise EpiuqError(
            "the posterior was fitted with another start or start_date. Use the same, or fit again."
        )
    return model


def _is_posterior(samples: object) -> bool:
    if isinstance(samples, xr.Dataset | xr.DataArray):
        return bool({"chain", "draw"} & {*samples.dims, *samples.coords})
    if isinstance(samples, Mapping):
        return any(map(_is_posterior, samples.values()))
    return bool({"chain", "draw"} & set(getattr(getattr(samples, "index", None), "names", ())))


def with_scenario_draws(draws: Draws, labels: Collection[str], seed: int) -> Draws:
    """Return these of the scenario's own priors, drawn afresh."""
    columns = dict(draws.columns)
    if draws.ids is not None:
        streams = open_streams(
            subseed(seed, Purpose.SCENARIO_DRAWS), draws.ids, np.zeros(len(draws), int)
        )
        for position, (label, prior) in enumerate(draws.model.inner.scenario_priors.items()):
            if label in labels:
                columns[label] = prior.quantile(uniforms(streams, np.array([position]))[:, 0])
    return replace(draws, columns=columns)


def warn_of_initial_state(model: Model, fitted: Model, local: Mapping[str, float]) -> None:
    """The initial state is in the past at the origin, so a change to it has no effect.

    ``local`` are the values that the data set for this location.
    """
    model = model.replace(parameters=local) if local else model
    network = model.inner.network
    read = set(graph.symbols_in(network.rates))
    now = model.compartments
    for state in fitted.inner.states:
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


def _left_by_events(past: Draws, node: Node, then: State, anew: np.ndarray) -> np.ndarray:
    """Return a parameter as events left it, following any change in those that it is computed
    from.
    """
    values = past.model.inner.values
    formula = values.own[node]
    if formula.op == "number" or node.value in past.columns:
        return then[node]
    (before,) = graph.evaluate([formula], {row: then[row] for row in graph.symbols_in([formula])})
    events = past.model.inner.declared_network.events
    assigned = [event.assignments[node] for event in events if node in event.assignments]
    was_scaled = all(each is ZERO for each in graph.substitute(assigned, {node: 0.0}))
    with np.errstate(all="ignore"):
        followed = np.where(before == 0, anew, then[node] * anew / before) if was_scaled else anew
    return np.where(anew == before, then[node], followed)


def _after_events(past: Draws, future: Draws, start: State, then: State) -> np.ndarray:
    """Return the future draws' table, with what past events did to parameters that were not set
    anew.

    A new scenario acts on those values, and parameters computed from them follow.
    """
    old = past.model.inner.values
    new = future.model.inner.values
    is_same_scenario = past.model.scenario == future.model.scenario
    acted = {
        node: then[node] != start[node]
        for node in past.model.inner.declared_network.changing_parameters
        if new.own.get(node) is old.own.get(node, T)
        and future.columns.get(node.value) is past.columns.get(node.value)
    }
    table = new.table(future.columns, len(future), scenario=False)
    for node in [*(node for node in acted if node not in new.order), *new.order]:
        row = table[new.row[node.value]]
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


def _still_read(model: Model, events: Sequence[Event]) -> set[Node]:
    """Return what the flows, reports, noise and these events depend on, also through other
    parameters.
    """
    inner = model.inner
    formulas = [
        *inner.network.rates,
        *(node for each in inner.observations for out in each.arguments for node in out.nodes),
        *(node for noise in inner.network.noises for node in noise.arguments),
        *(node for event in events for node in (event.condition, *event.assignments.values())),
    ]
    read = set(graph.symbols_in(formulas))
    for node in reversed(inner.values.order):
        if node in read and node.kinds & PARAMETER:
            read.update(graph.symbols_in([inner.formula(node)]))
    return read


def _warn_of_spent_events(model: Model, then: State, rows: Mapping[Node, np.ndarray]) -> None:
    """A new value comes too late for an event that fired before the origin."""
    network = model.inner.declared_network
    spent = [
        event
        for event, row in zip(network.events, was_true(model.inner.network))
        if is_scheduled(event) and row in rows and rows[row].all()
    ]
    if not spent:
        return
    read = _still_read(model, [event for event in network.events if event not in spent])
    idle = set(then.network.parameters) - read
    for event in spent:
        changed = [
            node.value
            for node in graph.symbols_in(list(event.assignments.values()))
            if node in idle and not np.allclose(rows[node], then[node], atol=0, equal_nan=True)
        ]
        if changed:
            warn(
                f"the change to {listing(changed)} has no effect: it acts only through "
                f"{event.label}, which is past at the origin. Change what that event sets, or "
                "give an earlier origin."
            )


def state_at_origin(
    fit: Fit, past: Draws, future: Draws, origin: float, seed: int, settings: Settings
) -> dict[Node, np.ndarray]:
    """Return the rows at the origin.

    A compartment that the fitted model lacks has its initial value.
    """
    history = fit.model.inner.network
    network = future.model.inner.network
    known = {k: v for k, v in past.columns.items() if k in fit.model.inner.rows}
    past = replace(past, model=fit.model, columns=known)
    then = state_at(fit, past, origin, seed, settings)
    table = _after_events(past, future, initial_states(past, history).part(), then)
    rows = dict(zip(future.model.inner.inputs, table))
    rows |= {row: then[row] for row in (T, *history.states)}
    rows |= {row: then[row] for row in history.noise_centres if row in network.noise_centres}
    rows |= {row: np.full(len(past), count) for row, count in clocks_at(network, origin).items()}
    # Events that have fired must not fire again. Dependent parameters do not identify them.
    old, new = (each.model.inner.declared_network.events for each in (past, future))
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
    _warn_of_spent_events(future.model, then, rows)
    return rows
