"""The four methods by name, and the options that each takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epiuq.engine.ensemble import Settings
from epiuq.engine.kernel import Solver
from epiuq.engine.workers import available_cores
from epiuq.errors import EpiuqError, between, listing, one_of, shorten, unknown, whole_number
from epiuq.model.draws import Draws
from epiuq.solvers.euler_maruyama import euler_maruyama
from epiuq.solvers.gillespie import gillespie
from epiuq.solvers.ode import ode
from epiuq.solvers.tau_leap import tau_leap

METHODS: dict[str, Callable[..., Solver]] = {
    "ode": ode,
    "gillespie": gillespie,
    "tau-leap": tau_leap,
    "euler-maruyama": euler_maruyama,
}
_TAKES = {name: tuple(inspect.signature(make).parameters) for name, make in METHODS.items()}
_LIMITS = {"rtol": (1e-14, 0.1), "tolerance": (0.0, 0.5)}
# These decide where runs are computed, never what they give, so results do not record them.
PLACEMENT = ("threads", "client")


def settings_for(method: Any, options: Mapping[str, Any]) -> Settings:
    method = one_of("method", method, METHODS)
    given = {name: value for name, value in options.items() if value is not None}
    threads = (
        whole_number("threads", given.pop("threads")) if "threads" in given else available_cores()
    )
    most = whole_number("max_steps", given.pop("max_steps")) if "max_steps" in given else None
    client = given.pop("client", None)
    if client is not None and not hasattr(client, "nthreads"):
        raise EpiuqError(f"client needs a dask.distributed Client; got {shorten(client)}.")
    for name in given.keys() - _TAKES[method]:
        if takers := [other for other, takes in _TAKES.items() if name in takes]:
            raise EpiuqError(f"{name} is an option of {listing(takers)}, not of {method}.")
        raise unknown("option", name, [*_TAKES[method], *PLACEMENT, "max_steps"])
    numbers = {name: between(name, value, *_LIMITS.get(name, ())) for name, value in given.items()}
    return Settings(METHODS[method](**numbers), threads, client, most)


def recorded(options: Mapping[str, Any]) -> dict[str, Any]:
    return {k: value for k, value in options.items() if k not in PLACEMENT and value is not None}


def read_replicates(replicates: Any) -> np.ndarray:
    """A count, or a list of indices, as indices."""
    if np.ndim(replicates) == 0:
        count = whole_number("replicates", replicates)
        if count > 10**9:
            raise EpiuqError("replicates is limited to a billion in one call. Split the run.")
        return np.arange(count)
    indices = np.asarray(replicates)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or indices.min() < 0:
        raise EpiuqError(
            f"replicates needs a count or a list of indices; got {shorten(replicates)}."
        )
    if len(np.unique(indices)) < len(indices):
        raise EpiuqError("replicates lists an index twice. Drop the repeats.")
    return indices.astype(np.int64)


def require_persons(draws: Draws, solver: Solver, typed: bool = True) -> None:
    """Chance acts on persons, so refuse a model that does not count them.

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
