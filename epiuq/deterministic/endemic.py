"""The state that the ODE settles to, and whether another pathogen could invade it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Time
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation, Undefined
from epiuq.deterministic.validity import (
    CHECKED_DRAWS,
    check_slopes,
    warn_of_another_linearisation,
    warn_of_seasons,
)
from epiuq.errors import EpiuqError, listing
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.generations.matrix import reproduction_numbers
from epiuq.inference.locations import over_locations
from epiuq.memory import joined
from epiuq.model.model import Model
from epiuq.model.network import Counts
from epiuq.origins.choice import draws_from
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.steady.endemic_state import still_filling
from epiuq.steady.long_run import UNSETTLED, half_infected, long_run


def endemic_values(
    draws: Draws,
    linearisation: Linearisation,
    nodes: Sequence[Node],
    accumulators: dict[Node, Counts],
) -> tuple[np.ndarray, Undefined]:
    """Return ``nodes`` at the steady state that each draw reaches.

    A count of events becomes a rate.
    """
    network = linearisation.network
    inputs = (*network.parameters, *network.states)
    # A compartment that grows for ever is NaN, and is no part of the default population.
    everyone = graph.total(network.states)
    living = graph.total(graph.select(state.equals(state), state, 0) for state in network.states)
    formulas = graph.substitute(network.per_unit_time(nodes, accumulators), {everyone: living})
    function = Function(inputs, formulas)

    def at_rest(part: Draws) -> tuple[np.ndarray, Undefined]:
        table, _ = long_run(network, linearisation.values(part))
        unsettled = np.isnan(table[-1])
        undefined = Undefined.among(part, unsettled, UNSETTLED)
        endless = still_filling(network, table)
        table[len(network.parameters) :][endless] = np.nan
        values = np.where(unsettled, np.nan, function(table))
        names = listing(
            network.states[index].value for index in np.flatnonzero(endless.any(axis=1))
        )
        lost = np.asarray(np.isnan(values).any(axis=0) & endless.any(axis=0))
        reason = f"{names} accumulates for ever, so has no steady value."
        return values, undefined + Undefined.among(part, lost, reason)

    parts = draws.parts(2**22 // len(network.states) ** 2)
    values, gaps = zip(*(at_rest(draws[part]) for part in parts))
    return joined(values), sum(gaps, Undefined())


@over_locations
def invasion(
    model: Model,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    time: Time | None = None,
) -> xr.DataArray:
    """Each pathogen's reproduction number at the endemic state of each other one.

    Where the resident cannot persist, that state is the disease-free one, and the number is R0.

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
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    DataArray
        The invasion number over ``sample``, ``pathogen`` and ``resident``.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> epiuq.invasion(epiuq.load("yusuf2020")).dims
    ('pathogen', 'resident')
    """
    draws = draws_from(model, samples, origin).in_declared_compartments()
    pathogens = model.inner.require_pathogens()
    if len(pathogens) < 2:
        raise EpiuqError("an invasion number needs two pathogens. With one, use r0().")
    linearisation = Linearisation.of(draws, time=time)
    warn_of_another_linearisation(draws, samples, origin, linearisation)
    network = linearisation.network
    numbers = np.full((len(draws), len(pathogens), len(pathogens)), np.nan)
    undefined = Undefined()
    for part, (column, resident) in itertools.product(draws.parts(), enumerate(pathogens)):
        table, _ = long_run(
            network, half_infected(network, linearisation.values(draws[part]), resident)
        )
        undefined += Undefined.among(
            draws[part], np.isnan(table[-1]), f"with {resident} alone, {UNSETTLED}"
        )
        gone = ~(
            table[len(network.parameters) :][list(network.carriers[resident])].sum(axis=0) > 1e-9
        )
        if (gone := gone & ~np.isnan(table[-1])).any():
            without = draws[part][np.flatnonzero(gone)]
            table[:, gone] = linearisation.table(without)
            undefined += linearisation.undefined(without, table[:, gone])
        if part.start == 0:
            check_slopes(network, table[:, :CHECKED_DRAWS], "the invasion number")
        for row, invader in enumerate(pathogens):
            if invader != resident:
                numbers[part, row, column] = reproduction_numbers(network, table, invader)
    undefined.report("the invasion number", draws)
    warn_of_seasons(linearisation)
    return xr.DataArray(
        numbers.reshape(*draws.shape, *numbers.shape[1:]),
        {**draws.coords("resident"), "pathogen": pathogens, "resident": pathogens},
        (*draws.dims, "pathogen", "resident"),
        name="invasion",
        attrs=results.attributes(model, "invasion", {"time": time}) | draws.initial.attributes(),
    )
