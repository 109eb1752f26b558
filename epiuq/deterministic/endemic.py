"""The state that the ODE settles to, and whether another pathogen could invade it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Time
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.steady import Subsystem
from epiuq.deterministic.susceptibles import cured, origins
from epiuq.deterministic.validity import REVIEWED_DRAWS, review_slopes, warn_of_seasons
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.state import Starts
from epiuq.errors import EpiuqError, listing
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.generations.matrix import reproduction_numbers
from epiuq.model.draws import Draws, Samples, joined
from epiuq.model.model import Model
from epiuq.model.network import Counts, Network
from epiuq.solvers.ode.dopri5 import ODE

LARGEST_SYSTEM = 2000  # compartments; eigenvalues need the dense Jacobian
UNSETTLED = "the ODE reaches no steady state: it grows without bound, or keeps cycling."
_ROUNDS = 6
_PATIENT_ROUNDS = 3


def dense_system(network: Network, absent: Sequence[int] = ()) -> Subsystem:
    if len(network.influential) > LARGEST_SYSTEM:
        raise EpiuqError(
            f"equilibria are found for up to {LARGEST_SYSTEM:,} compartments, and the model has "
            f"{len(network.influential):,}. Simulate it for a long time instead."
        )
    return Subsystem.of(network, absent)


def is_stable(matrices: np.ndarray) -> np.ndarray:
    """No eigenvalue has a positive real part, beyond round-off."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0))
    scale = np.abs(eigenvalues).max(axis=1, initial=0)
    return finite & (eigenvalues.real.max(axis=1, initial=-np.inf) <= 1e-10 * scale)


def _integrated(network: Network, table: np.ndarray, duration: float) -> np.ndarray:
    bare = network.remember("no tallies", lambda: replace(network, tallies={}, noises=()))
    starts = Starts.from_table(bare, np.vstack([np.zeros(table.shape[1]), table]))
    ensemble = Ensemble(starts, Settings(ODE.using(rtol=1e-6)), strict=False)
    return ensemble.run(np.array([duration]), (), (*network.parameters, *network.states)).finals


def _in_play(network: Network, table: np.ndarray) -> np.ndarray:
    """All compartments but those of a pathogen that is not there, which can unsettle nothing."""
    states = table[len(network.parameters) :]
    counts = np.ones(states.shape, bool)
    for members in map(list, network.carriers.values()):
        counts[members] &= states[members].any(axis=0)
    return counts


def _stable_rest(
    system: Subsystem, table: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest steady state, and whether it is stable against the compartments that count."""
    with np.errstate(all="ignore"):
        rest, rested = system.relax(table, careful=False)
        mask = counts[system.free].T
        stable = is_stable(system.matrices(rest) * mask[:, None] * mask[:, :, None])
    states = rest[system.rows]
    return rest, rested & stable & (states >= 0).all(axis=0) & (mask.T | (states == 0)).all(axis=0)


def long_run(network: Network, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each draw ends up (NaN if nowhere), and whether its population is unbounded.

    The ODE is run for longer and longer, until a stable steady state is found close by.
    """
    system = dense_system(network)
    result = np.full_like(table, np.nan)
    unbounded = np.zeros(table.shape[1], bool)
    active = np.flatnonzero(np.isfinite(table).all(axis=0))
    table = table[:, active]
    counts = _in_play(network, table)
    speeds = np.abs(system.jacobian(table[:, :64])[system.pattern.rows == system.pattern.columns])
    speeds = speeds[speeds > 1e-30]
    duration = min(5 / speeds.min(), 500 / speeds.max()) if speeds.size else 100.0
    size = table[system.rows].sum(axis=0) + 1
    for attempt in range(_ROUNDS):
        if not active.size:
            break
        before = table[system.rows].sum(axis=0)
        table = _integrated(network, table, duration)
        total = table[system.rows].sum(axis=0)
        counts = counts | _in_play(network, table)
        unbounded[active] = ~(total < 1e3 * size) & ~(total < 1.5 * before)
        rest, stable = _stable_rest(system, table, counts)
        found = stable & (
            np.abs(rest - table)[system.rows].sum(axis=0) <= 0.05 * total + 1e-9 * size
        )
        # An infection that is barely growing, or lost in a deep trough, is sought from above.
        for pathogen in network.carriers if attempt >= _PATIENT_ROUNDS else ():
            lost = np.flatnonzero(~stable & ~found & ~unbounded[active])
            if lost.size:
                seeded = _seeded(network, table[:, lost], pathogen)
                rest[:, lost], found[lost] = _stable_rest(system, seeded, counts[:, lost])
        result[:, active[found]] = rest[:, found]
        unbounded[active[found]] = False
        keep = ~found & (total < 1e15 * size)
        active = active[keep]
        table = table[:, keep]
        counts = counts[:, keep]
        size = size[keep]
        duration = 3 * duration
    return result, unbounded


def endemic_values(
    draws: Draws, where: Linearisation, nodes: Sequence[Node], tallies: dict[Node, Counts]
) -> np.ndarray:
    """``nodes`` at the steady state that each draw reaches. A count of events becomes a rate."""
    network = where.network
    inputs = (*network.parameters, *network.states)
    # A compartment that grows for ever is NaN, and is no part of the default population.
    everyone = graph.total(network.states)
    living = graph.total(graph.select(state.equals(state), state, 0) for state in network.states)
    formulas = graph.substitute(network.per_unit_time(nodes, tallies), {everyone: living})
    function = Function(inputs, formulas)
    sinks = np.setdiff1d(np.arange(len(network.states)), network.influential)
    drift = network.drift(network.fluid_rates)
    filling = Function(inputs, [graph.total(network.fluid_rates), *(drift[i] for i in sinks)])

    def at_rest(part: Draws) -> np.ndarray:
        table, _ = long_run(network, where.values(part))
        unsettled = np.isnan(table[-1])
        where.undefined.note(part, unsettled, UNSETTLED)
        rates = filling(table)
        endless = rates[1:] > 1e-9 * rates[0] + 1e-12
        rows = len(network.parameters) + sinks
        table[rows] = np.where(endless, np.nan, table[rows])
        values = np.where(unsettled, np.nan, function(table))
        names = listing(network.states[index].value for index in sinks[endless.any(axis=1)])
        lost = np.isnan(values).any(axis=0) & endless.any(axis=0)
        where.undefined.note(part, lost, f"{names} accumulates for ever, so has no steady value.")
        return values

    return joined(at_rest(draws[part]) for part in draws.parts(2**22 // len(network.states) ** 2))


def carriers_of_others(network: Network, present: Sequence[str]) -> list[int]:
    others = (members for name, members in network.carriers.items() if name not in present)
    return sorted({index for members in others for index in members})


def _seeded(network: Network, table: np.ndarray, resident: str) -> np.ndarray:
    """About half of the susceptible infected, so that the upper of two stable states is reached."""
    table = cured(network, table, network.infected)
    states = table[len(network.parameters) :]
    absent = carriers_of_others(network, [resident])
    carriers = sorted(set(network.carriers[resident]).difference(absent))
    sources = origins(network, table, network.infected)
    each = np.arange(table.shape[1])
    for carrier in carriers:
        states[carrier] = 1.0
        if (source := sources.get(carrier)) is not None:
            states[carrier] = states[source, each] / (len(carriers) + 1)
            states[source, each] -= states[carrier]
    return table


def invasion(
    model: Model, *, samples: Samples | None = None, time: Time | None = None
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
    draws = Draws.read(model, samples)
    pathogens = model.inner.network.pathogens()
    if len(pathogens) < 2:
        raise EpiuqError("an invasion number needs two pathogens. With one, use r0().")
    where = Linearisation(model, time=time)
    network = where.network
    numbers = np.full((len(draws), len(pathogens), len(pathogens)), np.nan)
    for part, (column, resident) in itertools.product(draws.parts(), enumerate(pathogens)):
        table, _ = long_run(network, _seeded(network, where.values(draws[part]), resident))
        where.undefined.note(
            draws[part], np.isnan(table[-1]), f"with {resident} alone, {UNSETTLED}"
        )
        gone = ~(
            table[len(network.parameters) :][list(network.carriers[resident])].sum(axis=0) > 1e-9
        )
        if (gone := gone & ~np.isnan(table[-1])).any():
            table[:, gone] = where.table(draws[part][np.flatnonzero(gone)])
        if part.start == 0:
            review_slopes(network, table[:, :REVIEWED_DRAWS], "the invasion number")
        for row, invader in enumerate(pathogens):
            if invader != resident:
                numbers[part, row, column] = reproduction_numbers(network, table, invader)
    where.undefined.report("the invasion number", draws)
    warn_of_seasons(where)
    return xr.DataArray(
        numbers.reshape(*draws.shape, *numbers.shape[1:]),
        {**draws.coords("resident"), "pathogen": pathogens, "resident": pathogens},
        (*draws.dims, "pathogen", "resident"),
        name="invasion",
        attrs=results.attributes(model, "invasion", {"time": time}),
    )
