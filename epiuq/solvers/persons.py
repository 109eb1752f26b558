"""Check that a model counts persons, as a stochastic solver needs."""

from __future__ import annotations

from epiuq.engine.solver import Solver
from epiuq.errors import EpiuqError, listing
from epiuq.model.draws import Draws


def require_persons(draws: Draws, solver: Solver, typed: bool = True) -> None:
    """Refuse a model that does not count them.

    A run that starts from a computed state, not the ``typed`` one, has its fractions rounded.
    """
    if not solver.random:
        return
    model = draws.model
    start = model.inner.values.point[len(model.inner.network.parameters) :]
    if 0 < start.sum() <= 1.001 and (start % 1).any():
        raise EpiuqError(
            f"the initial values add up to {start.sum():g}, so the model seems to be written in "
            f"population fractions. {solver.name} needs counts of persons: multiply them by the "
            "population, and divide each transmission rate by it."
        )
    if solver.whole and typed and (fractions := model.inner.values.typed_fractions(draws.columns)):
        raise EpiuqError(
            f"{solver.name} counts whole persons, but the initial state has {listing(fractions)}. "
            'Round it, or use method="ode".'
        )
    if solver.whole and start.max(initial=0) > 2**53:
        raise EpiuqError(f'{solver.name} counts exactly only up to 2^53. Use method="ode".')
    for event in model.inner.network.events if solver.whole else ():
        for state in model.inner.network.states:
            value = event.assignments.get(state)
            if value is not None and value.op == "number" and value.value % 1:
                raise EpiuqError(
                    f"{solver.name} counts whole persons, but {event.label} sets {state.value} to "
                    f"{value.value:g}. Round it."
                )
