"""Say when an answer about extinction rests on an approximation that does not hold."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.validity import FEW_INFECTED, Validity, spread_out
from epiuq.engine.tracing.dynamics import was_true
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds, jacobian
from epiuq.expressions.graph import PARAMETER, STATE, TIME, ZERO, Node, T
from epiuq.generations.matrix import reproduction_numbers
from epiuq.model.calendar import Timeline
from epiuq.model.network import Event, Network, is_scheduled
from epiuq.simulation.checks import require_events
from epiuq.simulation.draws import Draws
from epiuq.simulation.initial_conditions import Declared
from epiuq.steady.susceptibles import cured

SMALL_POPULATION = 100
_NOTICEABLE_DRIFT = 0.03  # of the reproduction number
_OPENS, _CLOSES = graph.symbols("span of imports", 2)
SIMULATE = 'Check it with method="gillespie".'
# No simulation takes a dispersion, and neither does an answer by given times.
_SIMULATE_PLAIN = 'To see how much that matters, drop dispersion and compare method="gillespie".'


def events_to_come(draws: Draws) -> list[Event]:
    """Return the model's events, less the timed ones that fired before a fit's origin."""
    network = draws.model.inner.network
    memory = draws.initial.memory(draws)
    coming = []
    for event, row in zip(network.events, was_true(network)):
        fired = memory.get(row, np.zeros(1)) * is_scheduled(event)
        if fired.any() and not fired.all():
            raise EpiuqError(
                f'{event.label} is past in some draws and not in others. Use method="gillespie".'
            )
        coming += [] if fired.all() else [event]
    return coming


def _can_import(network: Network, carriers: Sequence[int]) -> tuple[list[int], Function]:
    """Return the flows into the carriers, with a bound on each rate over a span of time with no
    case.
    """
    arrivals = sorted({flow for index in carriers for flow, n in network.effects[index] if n > 0})
    unaided = network.emptied(network.propensities, carriers)
    arrivals = [flow for flow in arrivals if unaided[flow] is not ZERO]
    rates = [unaided[flow] for flow in arrivals]
    changes = [
        {k: v for k, v in e.assignments.items() if k.kinds & PARAMETER} for e in network.events
    ]
    changes.append({target: value for each in changes for target, value in each.items()})
    variants = [rates, *(graph.substitute(rates, each) for each in changes if each)]
    highest = [[high for _, high in bounds(each, _OPENS, _CLOSES)] for each in variants]
    inputs = (_OPENS, _CLOSES, *network.parameters, *network.states)
    return arrivals, Function(inputs, [graph.greatest(*each) for each in zip(*highest)])


def warn_of_importation(draws: Draws, timeline: Timeline | None) -> None:
    """Infection that arrives with no case present makes extinction temporary."""
    network = draws.model.inner.network
    span = [draws.start, 1e12] if timeline is None else [timeline.opens, timeline.times[-1]]
    for pathogen, carriers in network.carriers.items():
        arrivals, ceilings = network.remember(
            ("imports", pathogen), partial(_can_import, network, carriers)
        )
        imports = np.zeros(len(arrivals), bool)
        for part in draws.parts() if arrivals else ():
            table = draws[part].table()
            table[len(network.parameters) :].clip(1, out=table[len(network.parameters) :])
            ends = np.repeat(np.reshape(span, (2, 1)), table.shape[1], axis=1)
            imports |= (ceilings(np.vstack([ends, table])) > 0).any(axis=1)
        causes = [f"flow {network.flows[flow].label}" for flow in np.compress(imports, arrivals)]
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

    infected = {network.states[index] for index in network.infected}

    def has_constant_slopes(rate: Node) -> bool:
        cases = [state for state in graph.symbols_in([rate], STATE) if state in infected]
        return not any(slope.kinds & STATE for slope in jacobian([rate], cases).values())

    def check() -> bool:
        tests = graph.ordered(network.rates, graph.holding(*graph.LOGICAL, kinds=STATE))
        if any(node.op in graph.LOGICAL and node.kinds & STATE for node in tests):
            return False
        # The first rate that is not linear settles it, which spares a large model the rest.
        return all(map(has_constant_slopes, dict.fromkeys(network.rates)))

    return network.remember("linear", check)


def _drifts(network: Network, table: np.ndarray, timeline: Timeline) -> bool:
    """Return whether the uninfected, at their first speed, would move the reproduction number in
    time.
    """
    first = len(network.parameters)
    now = table.copy()
    now[first + np.array(network.infected)] = 0
    known = {**dict(zip((*network.parameters, *network.states), now)), T: timeline.opens}
    later = now.copy()
    for index, speed in enumerate(graph.evaluate(network.drift(network.rates), known)):
        if index not in network.infected:
            moved = now[first + index] + speed * (timeline.times[-1] - timeline.opens)
            later[first + index] = np.maximum(moved, 0)
    for pathogen in network.carriers:
        before, after = (reproduction_numbers(network, each, pathogen) for each in (now, later))
        if (np.abs(after - before) > _NOTICEABLE_DRIFT * before).any():
            return True
    return False


def _check_eventual(draws: Draws, is_dispersed: bool) -> None:
    if draws.model.inner.network.varies_in_time or events_to_come(draws):
        remedy = "Drop dispersion and pass" if is_dispersed else "Pass"
        warn(
            "the model changes with time, and eventual extinction is worked out as if it did "
            f"not. {remedy} times to follow the changes."
        )


def _check_time(network: Network, is_drifting: bool) -> None:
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
    infected = set(network.infected)
    others = [flow.rate for flow in network.flows if infected.isdisjoint(dict(flow.stoichiometry))]
    uninfected = graph.substitute(others, {network.states[index]: 0.0 for index in infected})
    changed = {node for each in sets.values() for node in each}
    moving = any(r.kinds & TIME for r in uninfected) or changed & set(graph.symbols_in(uninfected))
    if (moving or is_drifting) and not is_linear(network):
        warn(
            "the uninfected change with time, but the branching process holds them still. "
            f"{SIMULATE}"
        )


def _noises_at_work(draws: Draws, network: Network) -> list[str]:
    """Return the noises that a rate uses, and that have not been given a size of 0."""
    used = set(graph.symbols_in(network.rates, PARAMETER))
    return [
        noise.node.value
        for noise in network.noises
        if noise.node in used and np.any(draws.values_of(noise.arguments[0]))
    ]


def check_branching(
    draws: Draws,
    linearisation: Linearisation,
    timeline: Timeline | None,
    from_start: bool,
    is_dispersed: bool = False,
) -> None:
    """``from_start`` asks about the model's own first cases, rather than one introduced case."""
    network = linearisation.network
    remedy = _SIMULATE_PLAIN if is_dispersed else SIMULATE
    require_events(draws.model, "the branching process")
    warn_of_importation(draws, timeline)
    if noisy := _noises_at_work(draws, network):
        where = "where it stands" if linearisation.is_resumed else "at its centre"
        warn(f"the branching process holds the noise {listing(noisy)} {where}. {remedy}")
    draws = spread_out(draws)
    table = linearisation.table(draws)
    if timeline is None:
        _check_eventual(draws, is_dispersed)
    else:
        _check_time(draws.model.inner.network, _drifts(network, table, timeline))
    initial = linearisation.values(draws)
    first = len(network.parameters)
    infected = initial[first:][list(network.infected)].sum(axis=0)
    everyone = initial[first:].sum(axis=0)
    population = np.median(table[first:][network.dynamic_states].sum(axis=0))
    is_typed = isinstance(draws.initial, Declared)
    if from_start and is_typed and ((infected > 0) & (infected < 1 - 1e-9)).any():
        warn(
            f"the branching process counts whole cases, but {infected[infected > 0].min():g} are "
            "infected at the start. Write the model in persons, not in fractions."
        )
    if is_linear(network):
        return
    if from_start and (many := infected > np.maximum(1, FEW_INFECTED * everyone)).any():
        warn(
            f"the branching process is for a few cases, but {infected[many][0]:,.0f} are infected "
            f"at the start. {remedy}"
        )
    elif 1.001 < population < SMALL_POPULATION:
        warn(
            f"the branching process is for large populations, not {population:.0f} people. {remedy}"
        )
    else:
        for pathogen in network.carriers:
            validity = Validity(network, cured(network, table, network.infected), pathogen)
            if cause := validity.disproportion(infected if from_start else 1.0)[1]:
                warn(f"{cause}. So the branching process does not describe it. {remedy}")
            elif from_start and linearisation.at == "disease-free":
                cause = validity.distance_from(initial, float(np.median(infected)))
                if cause:
                    warn(f"{cause} {remedy}")
