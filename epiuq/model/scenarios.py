"""A scenario with those that it includes, and values that ramp with time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from epiuq.errors import EpiuqError, one_of
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.model.expansion.structure import Structure, zero_over_zero
from epiuq.model.network import Network
from epiuq.model.schema.validate import Spec

MAX_DEPTH = 40


def layers_of(scenarios: Spec, name: str) -> list[Spec]:
    """Return the scenarios to apply, in order. One that is included twice applies once."""
    order: dict[str, Spec] = {}

    def visit(each: str, path: list[str]) -> None:
        if one_of("scenario", each, scenarios) in path:
            raise EpiuqError(
                f"scenarios include each other in a circle: {' -> '.join([*path, each])}."
            )
        if len(path) > MAX_DEPTH:
            raise EpiuqError(f"scenarios include others more than {MAX_DEPTH} deep.")
        if each not in order:
            for included in scenarios[each].get("include", ()):
                visit(included, [*path, each])
            order[each] = scenarios[each]

    visit(name, [])
    return list(order.values())


def with_ramps(structure: Structure, ramps: Mapping[Node, Node]) -> Structure:
    """Return the structure in which these parameters stand for formulas of time."""
    if not ramps:
        return structure
    network = structure.network

    def ramped(nodes: list[Node]) -> list[Node]:
        return zero_over_zero(graph.substitute(nodes, ramps))

    def build() -> Network:
        flows = (
            replace(flow, rate=rate) for flow, rate in zip(network.flows, ramped(network.rates))
        )
        events = []
        for event in network.events:
            # An event that sets such a parameter sets the value that its ramp starts from.
            sets = {k: v if k in ramps else ramped([v])[0] for k, v in event.assignments.items()}
            events.append(replace(event, condition=ramped([event.condition])[0], assignments=sets))
        noises = (replace(x, arguments=tuple(ramped(list(x.arguments)))) for x in network.noises)
        return replace(network, flows=tuple(flows), events=tuple(events), noises=tuple(noises))

    return replace(
        structure, network=network.remember(("ramps", *ramps.items()), build), ramps=ramps
    )
