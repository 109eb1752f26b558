"""R0: the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Keys, Time
from epiuq.deterministic.linearisation import Linearisation, Undefined
from epiuq.deterministic.seasons import NO_CYCLE, check_period, periodic_r0
from epiuq.deterministic.validity import (
    check_r0,
    check_slopes,
    spread_out,
    warn_of_another_linearisation,
    warn_of_seasons,
)
from epiuq.engine.running import workers
from epiuq.errors import EpiuqError, between
from epiuq.generations.matrix import reproduction_numbers
from epiuq.inference.locations import over_locations
from epiuq.memory import joined, require_memory
from epiuq.model.model import Model
from epiuq.origins.choice import draws_from
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.solvers.options import settings_for

if TYPE_CHECKING:
    from distributed import Client


_DRAWS_AT_ONCE = 16_384


def r0_values(draws: Draws, linearisation: Linearisation, pathogen: str) -> np.ndarray:
    tables = (linearisation.table(draws[part]) for part in draws.parts())
    return joined(reproduction_numbers(linearisation.network, table, pathogen) for table in tables)


def _on_part(
    draws: Draws, linearisation: Linearisation, period: float | None
) -> tuple[np.ndarray, np.ndarray, Undefined]:
    """Return R0 as (pathogen, draw), the states, and what has no value.

    It may run on another machine.
    """
    network = linearisation.network
    if period is not None:
        cycles = [periodic_r0(draws, linearisation, each, period) for each in network.carriers]
        numbers = np.array(cycles)
        undefined = Undefined.among(draws, np.isnan(numbers).any(axis=0), NO_CYCLE)
        return numbers, np.empty((0, len(draws))), undefined
    table = linearisation.table(draws)
    numbers = np.array([reproduction_numbers(network, table, each) for each in network.carriers])
    return numbers, table[len(network.parameters) :].copy(), linearisation.undefined(draws, table)


@over_locations
def r0(
    model: Model,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    at: At = "disease-free",
    time: Time | None = None,
    period: float | None = None,
    threads: int | None = None,
    client: Client | None = None,
) -> xr.DataArray:
    """The basic reproduction number of each pathogen, from the next-generation matrix.

    Parameters
    ----------
    model : Model
        The model.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    at : str or dict, default "disease-free"
        ``"disease-free"``, the steady state that is reached once the infected are made susceptible
        again; ``"initial"``; or a dict of compartments, in which those left out are empty.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.
    period : float, default None
        Give R0 under rates that repeat with this period, from ``time`` on. The uninfected then
        follow their disease-free cycle, unless ``at`` holds them elsewhere.
    threads : int, default None
        How many threads to use for the samples. None means one for each core.
    client : dask Client, default None
        A cluster to run on.

    Returns
    -------
    DataArray
        R0 over ``sample`` and ``pathogen``. The state used is in the attribute ``state``, or in
        coordinates such as ``S*`` where it differs between samples.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.
    Wang and Zhao (2008), Journal of Dynamics and Differential Equations 20, 699-717.

    Examples
    --------
    >>> round(epiuq.r0(epiuq.load("sir")).item(), 6)
    3.0
    """
    draws = draws_from(model, samples, origin, options={"threads": threads, "client": client})
    pathogens = model.inner.require_pathogens()
    linearisation = Linearisation.of(draws, at, time)
    draws = draws if at == "initial" else draws.in_declared_compartments()
    if period is None or model.inner.network.changing_parameters:
        warn_of_another_linearisation(draws, samples, origin, linearisation)
    settings = settings_for("ode", {"threads": threads, "client": client})
    period = None if period is None else between("period", period)
    most = (
        _DRAWS_AT_ONCE
        if period is None
        else max(1, 2**16 // len(linearisation.network.states) ** 2)
    )
    calls = [partial(_on_part, draws[part], linearisation, period) for part in draws.parts(most)]
    numbers, states, gaps = zip(*workers.results_of(calls, settings.threads, client, "batches"))
    sum(gaps, Undefined()).report("R0", draws)
    if period is None:
        check_r0(draws, linearisation)
        warn_of_seasons(linearisation)
        attrs, coords = linearisation.report(draws, joined(states))
    else:
        check_period(linearisation, period)
        check_slopes(linearisation.network, linearisation.table(spread_out(draws)), "R0")
        attrs = {
            "time": linearisation.instant,
            "meaning": f"under rates that repeat every {period:g}",
        }
        coords = {}
    return xr.DataArray(
        joined(numbers).T.reshape(*draws.shape, -1),
        {**draws.coords(), "pathogen": pathogens, **coords},
        (*draws.dims, "pathogen"),
        name="R0",
        attrs=results.attributes(model, "r0", {**linearisation.options(), "period": period})
        | attrs
        | draws.initial.attributes(),
    )


def r0_grid(
    model: Model, values: Keys, *, at: At = "disease-free", time: Time | None = None
) -> xr.DataArray:
    """R0 at every combination of some parameters' values.

    Parameters
    ----------
    model : Model
        The model.
    values : dict
        The values to try for each parameter.
    at : str or dict, default "disease-free"
        The state to linearise at: ``"disease-free"``, ``"initial"``, or the values of compartments.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    DataArray
        R0 over each of those parameters and ``pathogen``.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> epiuq.r0_grid(epiuq.load("sir"), {"beta": [0.1, 0.2]}).values.ravel()
    array([1., 2.])
    """
    if not isinstance(values, Mapping) or not values:
        raise EpiuqError('r0_grid needs the values to try, as {"beta": [...], "gamma": [...]}.')
    axes: dict[str, np.ndarray] = {}
    for name, each in values.items():
        axes |= Draws.read(model, {name: each}).columns
    points = math.prod(map(len, axes.values()))
    require_memory(8 * points * (2 * len(axes) + 4), "Try fewer values.")
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    draws = Draws(model).varied({label: each.ravel() for label, each in zip(axes, mesh)})
    draws.require_valid()
    pathogens = model.inner.require_pathogens()
    linearisation = Linearisation(model, at, time)
    numbers = np.stack(
        [r0_values(draws, linearisation, pathogen) for pathogen in pathogens], axis=-1
    )
    linearisation.undefined(draws, numbers.T).report("R0", draws)
    check_r0(draws, linearisation)
    warn_of_seasons(linearisation)
    return xr.DataArray(
        numbers.reshape(*mesh[0].shape, -1),
        {**axes, "pathogen": pathogens},
        (*axes, "pathogen"),
        name="R0",
        attrs=results.attributes(model, "r0_grid", linearisation.options()),
    )
