"""Things that a model may say, but that are more often slips."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from epiuq.expressions import graph
from epiuq.expressions.graph import STATE, ZERO, Node, T
from epiuq.model.network import Flow, Network

ModelWarning = tuple[str, str, str]  # a section, a key in it, and what looks wrong there


def per_head_rate(text: str, flow: Flow, states: Sequence[Node]) -> Iterator[ModelWarning]:
    """A rate whose source appears at most in a denominator, such as a total."""
    seen = set()
    stack = [flow.rate]
    while stack:
        node = stack.pop()
        if node not in seen and node.kinds & STATE:
            seen.add(node)
            stack += node.args[:1] if node.op == "div" else node.args
    for source in (states[index] for index, _ in flow.needs):
        if source not in seen and flow.rate is not ZERO:
            message = (
                f"the rate does not grow with its source, {source.value}. Rates are totals, "
                f"not per head: multiply by {source.value}, unless this is meant."
            )
            yield "flows", text, message


def unlisted_carriers(network: Network) -> Iterator[ModelWarning]:
    """A compartment that people enter by contact with carriers, and leave as carriers unaided."""
    for pathogen, carriers in network.carriers.items():
        inside = set(carriers)
        absent = {network.states[index]: 0.0 for index in carriers}
        arrivals = [network.flows[flow] for flow, _ in network.infections[pathogen]]
        for flow, rate in zip(arrivals, graph.substitute([f.rate for f in arrivals], absent)):
            for source, _ in flow.needs if rate is not ZERO else ():
                feeds = [network.flows[at] for at, n in network.effects[source] if n > 0]
                rates = [f.rate for f in feeds if f.needs and inside.isdisjoint(dict(f.needs))]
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
