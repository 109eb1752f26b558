"""The steady state at which an endemic model's runs begin."""

from __future__ import annotations

import numpy as np

from epiuq.compiler.program import Function
from epiuq.expressions import graph
from epiuq.model.network import Network, running_counts, sinks_of
from epiuq.steady.long_run import long_run

_GONE = 1e-9  # of the population
_JACOBIAN_ENTRIES = 2**22  # at once


def still_filling(network: Network, table: np.ndarray) -> np.ndarray:
    """Return whether each compartment grows for ever at a steady state, as (compartment, draw)."""
    sinks = np.setdiff1d(np.arange(len(network.states)), network.dynamic_states)

    def speeds() -> Function:
        drift = network.drift(network.continuous_rates)
        traffic = graph.total(network.continuous_rates)
        inputs = (*network.parameters, *network.states)
        return Function(inputs, [traffic, *(drift[index] for index in sinks)])

    rates = network.remember("filling", speeds)(table)
    filling = np.zeros((len(network.states), table.shape[1]), bool)
    filling[sinks] = rates[1:] > 1e-9 * rates[0] + 1e-12
    return filling


def _tallies(network: Network) -> list[int]:
    """Return the compartments that only keep a count, so that they have no steady value.

    Where people are born, a sink such as the dead is one too: its size would depend on how long
    the ODE took to settle.
    """
    sinks = sinks_of(network)
    has_births = any(
        sum(change for index, change in flow.stoichiometry if index not in sinks) > 0
        for flow in network.flows
    )
    if has_births:
        return sorted(sinks)
    return sorted(network.positions[state] for state in running_counts(network))


def endemic_state(network: Network, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's compartments (NaN if they never settle), and its lost pathogens."""
    first = len(network.parameters)
    size = max(1, _JACOBIAN_ENTRIES // len(network.states) ** 2)
    parts = [table[:, at : at + size] for at in range(0, table.shape[1], size)]
    rest = np.hstack([long_run(network, part)[0] for part in parts])
    declared = table[first:]
    is_tally = still_filling(network, rest)
    is_tally[_tallies(network)] = True
    states = np.where(is_tally, declared, rest[first:])
    lost = np.zeros((len(network.carriers), table.shape[1]), bool)
    for row, members in enumerate(map(list, network.carriers.values())):
        gone = states[members].sum(axis=0) <= _GONE * declared.sum(axis=0)
        states[members] *= ~gone
        lost[row] = gone & declared[members].any(axis=0)
    return np.where(np.isnan(rest[-1]), np.nan, states), lost
