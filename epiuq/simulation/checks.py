"""Check that a model counts persons, as a stochastic solver needs."""

from __future__ import annotations

from epiuq.engine.solver import Solver
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import LOGICAL, STATE, ZERO
from epiuq.model.model import Model
from epiuq.model.network import Network
from epiuq.simulation.draws import Draws


def require_events(model: Model, method: str) -> None:
    if reason := model.inner.text("ode_only"):
        raise EpiuqError(
            f"{method} needs flows that are events, but this model is for the ODE only: {reason}. "
            "If its flows are the events that you mean, use model.replace(ode_only=None)."
        )


def require_counts(draws: Draws, solver: Solver, typed: bool = True) -> None:
    """Refuse a model that does not count them.

    A run that starts from a computed state, not the ``typed`` one, has its fractions rounded.
    """
    model = draws.model
    if not solver.is_discrete:
        _warn_of_equalities(model.inner.network, solver)
    if not solver.is_stochastic:
        return
    require_events(model, solver.name)
    start = model.inner.initial_values
    if (start < 0).any():
        raise EpiuqError(f'{solver.name} cannot start below zero. Use method="ode".')
    if 0 < start.sum() <= 1.001 and (start % 1).any():
        raise EpiuqError(
            f"the initial values add up to {start.sum():g}, so the model seems to be written in "
            f"population fractions. {solver.name} needs counts of persons: multiply them by the "
            "population, and divide each transmission rate by it."
        )
    if solver.is_discrete and typed and (fractions := draws.typed_fractions()):
        raise EpiuqError(
            f"{solver.name} counts whole persons, but the initial state has {listing(fractions)}. "
            'Round it, or use method="ode".'
        )
    if solver.is_discrete and start.max(initial=0) > 2**53:
        raise EpiuqError(f'{solver.name} counts exactly only up to 2^53. Use method="ode".')
    for event in model.inner.events if solver.is_discrete else ():
        for state in model.inner.states:
            value = event.assignments.get(state)
            if value is not None and value.op == "number" and value.value % 1:
                raise EpiuqError(
                    f"{solver.name} counts whole persons, but {event.label} sets {state.value} to "
                    f"{value.value:g}. Round it."
                )


def _warn_of_equalities(network: Network, solver: Solver) -> None:
    """An amount that changes smoothly passes any value but zero without ever being equal to it."""
    for event in network.events:
        for test in graph.ordered([event.condition], lambda node: node.op in LOGICAL):
            if test.op == "eq" and ZERO not in test.args:
                states = graph.symbols_in([test], STATE)
                if any(network.effects[network.positions[state]] for state in states):
                    warn(
                        f"{event.label} asks for an exact equality, which {solver.title} will "
                        "step over. Use >= or <=."
                    )
