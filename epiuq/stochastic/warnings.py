"""Say when an answer about extinction rests on an approximation that does not hold."""

from __future__ import annotations

import numpy as np

from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.susceptibles import cured
from epiuq.errors import listing, warn
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import STATE, TIME, T
from epiuq.generations.matrix import reproduction_numbers
from epiuq.model.draws import Draws
from epiuq.model.network import Event, Network

SMALL_POPULATION = 100
FEW_INFECTED = 0.02  # as a share of the population
SIMULATE = 'Check it with method="gillespie".'


def is_scheduled(event: Event) -> bool:
    condition = event.condition
    return (
        condition.op in ("le", "lt")
        and condition.args[1] is T
        and not condition.args[0].kinds & (STATE | TIME)
    )


def warn_of_importation(draws: Draws) -> None:
    """Infection that arrives with no case present makes extinction temporary."""
    model = draws.model
    network = draws.model.inner.network
    inputs = (T, *network.parameters, *network.states)
    times = np.linspace(model.start, model.times[-1], 37)
    for pathogen, carriers in network.carriers.items():
        arrivals = sorted({flow for i in carriers for flow, n in network.effects[i] if n > 0})
        table = np.vstack([times, np.repeat(draws[:1].table(), len(times), axis=1)])
        states = table[1 + len(network.parameters) :]
        states[:] = np.maximum(states, 1)
        states[list(carriers)] = 0
        rates = Function(inputs, [network.whole_rates[flow] for flow in arrivals])(table)
        causes = [
            f"flow {network.flows[f].label}" for f, each in zip(arrivals, rates) if (each > 0).any()
        ]
        sets = {network.states[index] for index in carriers}
        causes += [event.label for event in network.events if sets & event.assignments.keys()]
        if causes:
            warn(
                f"{pathogen} can be imported, by {listing(causes, 3)}, so its extinction need not "
                "last. Simulation gives the first time that it is absent; the branching process "
                "ignores imports."
            )


def is_linear(network: Network) -> bool:
    """If every rate is linear in the state, the branching process is exact at any size."""

    def check() -> bool:
        slopes = jacobian(network.rates, [network.states[index] for index in network.infected])
        return not any(slope.kinds & STATE for slope in slopes.values())

    return network.remember("linear", check)


def _review_time(network: Network, by_time: bool) -> None:
    if not by_time:
        if network.varies_in_time or network.events:
            warn(
                "the model changes with time, and eventual extinction is worked out as if it did "
                "not. Pass times to follow the changes."
            )
        return
    sets = {event.label: event.assignments for event in network.events if is_scheduled(event)}
    ignored = [event.label for event in network.events if not is_scheduled(event)]
    ignored += [
        label
        for label, each in sets.items()
        if any((k.kinds | v.kinds) & STATE for k, v in each.items())
    ]
    if ignored:
        warn(
            f"the branching process ignores what {listing(ignored, 3)} does with the state. "
            f"{SIMULATE}"
        )
    uninfected = graph.substitute(network.rates, {network.states[i]: 0.0 for i in network.infected})
    changed = {node for each in sets.values() for node in each}
    moving = any(r.kinds & TIME for r in uninfected) or changed & set(graph.symbols_in(uninfected))
    if moving and not is_linear(network):
        warn(
            "the uninfected change with time, but the branching process holds them still. "
            f"{SIMULATE}"
        )


def review_branching(
    draws: Draws, where: Linearisation, table: np.ndarray, by_time: bool, from_start: bool
) -> None:
    """``table`` is the state that the first of the draws was linearised at."""
    network = where.network
    warn_of_importation(draws)
    _review_time(draws.model.inner.network, by_time)
    if is_linear(network):
        return
    initial = where.values(draws)
    first = len(network.parameters)
    population = table[first:][network.influential].sum()
    infected = initial[first:][list(network.infected)].sum()
    if from_start and infected > max(1, FEW_INFECTED * initial[first:].sum()):
        warn(
            f"the branching process is for a few cases, but {infected:,.0f} are infected at the "
            f"start. {SIMULATE}"
        )
    elif 1.001 < population < SMALL_POPULATION:
        warn(
            f"the branching process is for large populations, not {population:.0f} people. "
            f"{SIMULATE}"
        )
    elif from_start and where.at == "disease-free":
        for pathogen in network.carriers:
            states = np.hstack([table, cured(network, initial, network.infected)])
            at_rest, now = reproduction_numbers(network, states, pathogen).tolist()
            # The chance of extinction is roughly R to the power of minus the cases.
            weight = min(max(infected, 1), 10)
            if weight * abs(now - at_rest) > 0.1 * at_rest and max(now, at_rest) > 1:
                warn(
                    "the start is far from the disease-free state: the reproduction number of "
                    f'{pathogen} is {now:.4g} there, against {at_rest:.4g}. Try at="initial". '
                    f"{SIMULATE}"
                )
