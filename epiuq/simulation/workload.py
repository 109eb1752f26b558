"""Refuse at once a run that could only use up its budget, and name the cause."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.exact.direct import Gillespie
from epiuq.solvers.ode.dopri5 import Ode

_EVENTS = graph.symbol("all events", graph.ACCUMULATOR)
_LARGE_POPULATION = 1e6
_MOST_EVENTS_IN_A_FIT = 10_000_000  # of one particle; a fit runs over 100,000 of them


def require_few_enough_steps(draws: Draws, settings: Settings, until: float) -> None:
    """A fixed step and a noise's grid each force a number of steps that is known beforehand."""
    network = draws.model.inner.network
    budget = settings.budget(network)
    solver = settings.solver
    grids = {
        f"every = {each.every:g} of the noise {each.node.value}": each.every
        for each in network.noises
    }
    if "step" in solver.options and (step := solver.values.get(solver.options["step"].row)):
        grids[f"step={step:g}"] = step
    for cause, length in grids.items():
        if (count := (until - draws.start) / length) > budget:
            raise EpiuqError(
                f"{cause} needs {count:,.0f} steps to reach t = {until:g}, and a run's budget is "
                f"{budget:,}. Make it longer, or raise max_steps."
            )


def require_few_enough_events(draws: Draws, settings: Settings, until: float) -> None:
    """The ODE says about how many events an exact fit of a large population would simulate."""
    model = draws.model
    if not isinstance(settings.solver, Gillespie) or settings.max_steps:
        return
    if model.inner.initial_values.sum() < _LARGE_POPULATION:
        return
    own = model.inner.network
    every_flow = tuple((flow, 1) for flow in range(len(own.flows)))
    network = own.remember(_EVENTS, lambda: replace(own, accumulators={_EVENTS: every_flow}))
    ensemble = Ensemble(
        initial_states(draws, network, checked=False), Settings(Ode()), strict=False
    )
    events = ensemble.run(np.array([until]), [_EVENTS]).values.item()
    if events > _MOST_EVENTS_IN_A_FIT:
        raise EpiuqError(
            f"one exact run to the last datum has about {events:,.0f} events, so a fit would take "
            'days. Use method="tau-leap" or "euler-multinomial", or give max_steps to go ahead.'
        )
