"""Things that a model may say, but that are more often slips."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, STATE, ZERO, Node, T
from epiuq.model.network import Flow, Network

ModelWarning = tuple[str, str, str]  # a section, a key in it, and what looks wrong there


def per_head_rate(text: str, flow: Flow, states: Sequence[Node]) -> Iterator[ModelWarning]:
    """Warn of a rate whose source appears at most in a denominator, such as a total."""
    seen = set()
    stack = [flow.rate]
    while stack:
        node = stack.pop()
        if node not in seen and node.kinds & STATE:
            seen.add(node)
            stack += node.args[:1] if node.op == "div" else node.args
    for source in (states[index] for index, _ in flow.reactants):
        if source not in seen and flow.rate is not ZERO:
            message = (
                f"the rate does not grow with its source, {source.value}. Rates are totals, "
                f"not per head: multiply by {source.value}, unless this is meant."
            )
            yield "flows", text, message


def _arrivals_without_cases(network: Network, pathogen: str) -> list[tuple[Flow, Node]]:
    """Return each flow of new infections, with its rate while there is no case."""
    rates = network.emptied(network.rates, network.carriers[pathogen])
    return [(network.flows[flow], rates[flow]) for flow, _ in network.infections[pathogen]]


def unlisted_carriers(network: Network) -> Iterator[ModelWarning]:
    """Warn of a compartment that people enter by contact with carriers, and leave as carriers
    unaided.
    """
    for pathogen, carriers in network.carriers.items():
        inside = set(carriers)
        absent = {network.states[index]: 0.0 for index in carriers}
        for flow, rate in _arrivals_without_cases(network, pathogen):
            for source, _ in flow.reactants if rate is not ZERO else ():
                feeds = [network.flows[at] for at, n in network.effects[source] if n > 0]
                rates = [
                    f.rate for f in feeds if f.reactants and inside.isdisjoint(dict(f.reactants))
                ]
                if source not in inside and ZERO in graph.substitute(rates, absent):
                    name = network.states[source].value.partition("[")[0]
                    message = (
                        f"{name} looks like a latent stage. List it here, or R0 and extinction "
                        "will be wrong."
                    )
                    yield "pathogens", pathogen, message


def early_events(network: Network, start: float) -> Iterator[ModelWarning]:
    for event in network.events:
        time, *rest = event.condition.args or (T,)
        if rest == [T] and time.op == "number" and time.value < start:
            yield (
                "events",
                "",
                f"{event.label} is before the model starts, so it fires at the start.",
            )


def split_movements(network: Network) -> Iterator[ModelWarning]:
    """Warn of flows typed term by term from the ODE, which would be taken for separate events."""
    exits = {
        flow.rate: flow for flow in network.flows if [n for _, n in flow.stoichiometry] == [-1]
    }
    for flow in network.flows:
        if (
            flow.reactants
            or len(flow.stoichiometry) != 1
            or flow.stoichiometry[0][0] not in network.infected
        ):
            continue
        index = flow.stoichiometry[0][0]
        target = network.states[index]
        if flow.rate in exits and flow.rate.kinds & STATE:
            other = exits[flow.rate]
            source = network.states[other.stoichiometry[0][0]]
            message = (
                f"{other.label} and {flow.label} have one rate, so they look like one movement. "
                f'R0 and stochastic runs treat them as two events: write "{source.value} -> '
                f'{target.value}".'
            )
            yield from [("flows", "", message)] * (source is not target)
        elif all(n > 0 for _, n in network.effects[index]) and _subtracts(flow.rate, target):
            message = (
                f"the rate of {flow.label} is a net change, and no flow leaves {target.value}. R0 "
                "and stochastic runs need each loss as a flow of its own."
            )
            yield "flows", "", message


def partial_movements(network: Network) -> Iterator[ModelWarning]:
    """Warn of carriers who arrive from nowhere at part of the rate at which others vanish.

    Infected births look the same, but they share their parameters with other births or deaths.
    """
    infected = {network.states[index] for index in network.infected}
    exits: dict[Node, list[Flow]] = defaultdict(list)
    vital: set[Node] = set()
    # With no births, and susceptibles who are followed, nobody should come from nowhere.
    is_closed = any(flow.reactants and len(flow.stoichiometry) > 1 for flow in network.flows)
    for flow in network.flows:
        (index, change), *others = flow.stoichiometry or [(0, 0)]
        state = network.states[index]
        if not others and state not in infected:
            vital.update(graph.symbols_in([flow.rate], PARAMETER))
            is_closed &= change < 0
        elif not others and change < 0:
            exits[state].append(flow)
    for at in sorted({at for each in network.infections.values() for at, _ in each}):
        flow = network.flows[at]
        if flow.reactants or len(flow.stoichiometry) != 1:
            continue
        target = network.states[flow.stoichiometry[0][0]]
        sources = graph.symbols_in([flow.rate], STATE)
        if len(sources) != 1 or sources[0] is target:
            continue
        own = set(graph.symbols_in([flow.rate], PARAMETER)) - vital
        for other in exits[sources[0]]:
            share = graph.substitute([flow.rate / other.rate], {sources[0]: 1.0})[0]
            is_part = share.op == "number" and share.value < 1 and is_closed
            if other.rate is not flow.rate and (
                is_part or own & set(graph.symbols_in([other.rate]))
            ):
                message = (
                    f"{flow.label} looks like part of {other.label}, but R0 and stochastic runs "
                    f"take it for new infections. If it is a movement, write "
                    f'"{sources[0].value} -> {target.value}" and take its rate out of the other. '
                    "If not, list the new infections under [infections]."
                )
                yield "flows", "", message


def _subtracts(rate: Node, state: Node) -> bool:
    terms = graph.ordered([rate], lambda node: node.op in ("add", "sub", "mul"))
    return any(term.op == "sub" and term.kinds & STATE for term in terms) and state in terms


def _fed_by_carriers(network: Network, carriers: Sequence[int]) -> set[int]:
    """Return the other compartments that would stay empty if there were no carriers."""
    feeds = {
        index: [network.flows[flow].rate for flow, n in network.effects[index] if n > 0]
        for index in set(network.dynamic_states).difference(carriers)
    }
    absent = {network.states[index]: 0.0 for index in carriers}
    found: set[int] = set()
    rates = list(dict.fromkeys(rate for each in feeds.values() for rate in each))
    while True:
        left = dict(zip(rates, graph.substitute(rates, absent)))
        new = {
            i for i, each in feeds.items() if each and all(left[r] is ZERO for r in each)
        } - found
        if not new:
            return found
        found |= new
        absent |= {network.states[index]: 0.0 for index in new}


def carriers_left_out(network: Network, point: np.ndarray) -> Iterator[ModelWarning]:
    """Warn of a vector or a dormant stage: it comes only from carriers, and makes new ones
    unaided.
    """
    people = point[len(network.parameters) :]
    for pathogen, carriers in network.carriers.items():
        arrivals = _arrivals_without_cases(network, pathogen)
        unaided = [(flow, rate) for flow, rate in arrivals if rate.kinds & STATE]
        if not unaided:
            continue
        fed = _fed_by_carriers(network, carriers)
        for flow, rate in unaided:
            # The susceptible come from carriers too if immunity wanes, but they start out many.
            for index in fed.difference(
                i for i, _ in flow.reactants if people[i] > people[list(carriers)].sum()
            ):
                state = network.states[index]
                if graph.substitute([rate], {state: 0.0})[0] is ZERO:
                    message = (
                        f"{state.value.partition('[')[0]} comes only from carriers and leads to "
                        "new ones, as a vector or a dormant stage does. List it here, or R0 and "
                        "extinction will be wrong."
                    )
                    yield "pathogens", pathogen, message
