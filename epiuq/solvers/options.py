"""The options that every function which runs a model shares."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

import numpy as np

from epiuq.aliases import Attributes, Client, Keys, Replicates
from epiuq.engine.ensemble import Settings
from epiuq.engine.running.workers import available_cores
from epiuq.errors import EpiuqError, listing, one_of, shorten, unknown, whole_number
from epiuq.memory import require_memory
from epiuq.solvers.registry import SOLVERS

# These decide where runs are computed, never what they give, so results do not record them.
PLACEMENT = ("threads", "client")


class CommonOptions(TypedDict, total=False):
    rtol: float | None
    atol: float | None
    step: float | None
    max_steps: int | None
    client: Client | None


class SolverOptions(CommonOptions, total=False):
    """``tolerance`` stands apart because ``sobol`` has an argument of that name."""

    tolerance: float | None


class RunOptions(SolverOptions, total=False):
    threads: int | None


def settings_for(method: str, options: Keys) -> Settings:
    solver = SOLVERS[one_of("method", method, SOLVERS)]
    given = {name: value for name, value in options.items() if value is not None}
    threads = whole_number("threads", given.pop("threads", available_cores()))
    most = whole_number("max_steps", given.pop("max_steps")) if "max_steps" in given else None
    client = given.pop("client", None)
    if client is not None and not hasattr(client, "nthreads"):
        raise EpiuqError(f"client needs a dask.distributed Client; got {shorten(client)}.")
    for name in given.keys() - solver.options:
        if takers := [other.name for other in SOLVERS.values() if name in other.options]:
            raise EpiuqError(f"{name} is an option of {listing(takers)}, not of {method}.")
        raise unknown("option", name, [*solver.options, *PLACEMENT, "max_steps"])
    for name, option in solver.options.items():
        if option.example and name not in given:
            raise EpiuqError(f"{method} needs the option {name}. Give it, as in {option.example}.")
    return Settings(solver.using(**given), threads, client, most)


def recorded(options: Mapping[str, object]) -> Attributes:
    return {k: value for k, value in options.items() if k not in PLACEMENT and value is not None}


def read_replicates(replicates: Replicates) -> np.ndarray:
    """Read a count or a list of indices, as indices."""
    if isinstance(replicates, range):
        require_memory(48 * len(replicates), "Split the run.")
    if np.ndim(replicates) == 0:
        count = whole_number("replicates", replicates)
        if count > 10**9:
            raise EpiuqError("replicates is limited to a billion in one call. Split the run.")
        require_memory(8 * count, "Split the run.")
        return np.arange(count)
    indices = np.asarray(replicates)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or indices.min() < 0:
        raise EpiuqError(
            f"replicates needs a count or a list of indices; got {shorten(replicates)}."
        )
    if len(np.unique(indices)) < len(indices):
        raise EpiuqError("replicates lists an index twice. Drop the repeats.")
    return indices.astype(np.int64)
