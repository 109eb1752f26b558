"""The state that the ODE settles to, for many draws at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.state import InitialStates
from epiuq.errors import EpiuqError
from epiuq.model.network import Network
from epiuq.solvers.ode.dopri5 import Ode
from epiuq.steady.subsystem import Subsystem
from epiuq.steady.susceptibles import cured, origins

LARGEST_SYSTEM = 2000  # compartments; eigenvalues need the dense Jacobian
UNSETTLED = "the ODE reaches no steady state: it grows without bound, or keeps cycling."
_ROUNDS = 6
_PATIENT_ROUNDS = 3


def dense_system(network: Network, absent: Sequence[int] = ()) -> Subsystem:
    if len(network.dynamic_states) > LARGEST_SYSTEM:
        raise EpiuqError(
            f"equilibria are found for up to {LARGEST_SYSTEM:,} compartments, and the model has "
            f"{len(network.dynamic_states):,}. Simulate it for a long time instead."
        )
    return Subsystem.of(network, absent)


def is_stable(matrices: np.ndarray) -> np.ndarray:
    """Return whether no eigenvalue has a positive real part, beyond round-off."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0))
    scale = np.abs(eigenvalues).max(axis=1, initial=0)
    return finite & (eigenvalues.real.max(axis=1, initial=-np.inf) <= 1e-10 * scale)


def _integrated(network: Network, table: np.ndarray, duration: float) -> np.ndarray:
    bare = network.remember("no accumulators", lambda: replace(network, accumulators={}, noises=()))
    starts = InitialStates.from_table(bare, np.vstack([np.zeros(table.shape[1]), table]))
    # The run only has to pick the steady state, which Newton's method then makes exact.
    ensemble = Ensemble(starts, Settings(Ode().using(rtol=1e-4)), strict=False)
    return ensemble.run(np.array([duration]), (), (*network.parameters, *network.states)).finals


def _in_play(network: Network, table: np.ndarray) -> np.ndarray:
    """Return all compartments but those of a pathogen that is not there, which can unsettle
    nothing.
    """
    states = table[len(network.parameters) :]
    counts = np.ones(states.shape, bool)
    for members in map(list, network.carriers.values()):
        counts[members] &= states[members].any(axis=0)
    return counts


def _stable_rest(
    system: Subsystem, table: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest steady state, and whether it is stable against the compartments that
    count.
    """
    with np.errstate(all="ignore"):
        rest, rested = system.relax(table, careful=False)
        mask = counts[system.free].T
        stable = is_stable(system.matrices(rest) * mask[:, None] * mask[:, :, None])
    states = rest[system.rows]
    return rest, rested & stable & (states >= 0).all(axis=0) & (mask.T | (states == 0)).all(axis=0)


def long_run(network: Network, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each draw ends up (NaN if nowhere), and whether its population is unbounded.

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
    weights = 1 / system.units(table)
    size = weights @ table[system.rows] + 1
    for attempt in range(_ROUNDS):
        if not active.size:
            break
        before = weights @ table[system.rows]
        table = _integrated(network, table, duration)
        total = weights @ table[system.rows]
        counts = counts | _in_play(network, table)
        unbounded[active] = ~(total < 1e3 * size) & ~(total < 1.5 * before)
        rest, stable = _stable_rest(system, table, counts)
        found = stable & (weights @ np.abs(rest - table)[system.rows] <= 0.05 * total + 1e-9 * size)
        # An infection that is barely growing, or lost in a deep trough, is sought from above.
        for pathogen in network.carriers if attempt >= _PATIENT_ROUNDS else ():
            lost = np.flatnonzero(~stable & ~found & ~unbounded[active])
            if lost.size:
                seeded = half_infected(network, table[:, lost], pathogen)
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


def carriers_of_others(network: Network, present: Sequence[str]) -> list[int]:
    others = (members for name, members in network.carriers.items() if name not in present)
    return sorted({index for members in others for index in members})


def half_infected(network: Network, table: np.ndarray, resident: str) -> np.ndarray:
    """Return about half of the susceptible infected, so that the upper of two stable states is
    reached.
    """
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
