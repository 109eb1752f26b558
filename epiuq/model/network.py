"""A model with its strata expanded and its values left out: all that a solver needs to know."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.graph import STATE, TIME, ZERO, Node, T

Result = TypeVar("Result")
# (position, whole number) pairs: compartments and counts, or flows and weights.
Counts = tuple[tuple[int, int], ...]
_building = threading.RLock()
FASTEST_DRAIN = 1e8  # per head and unit of time


@dataclass(frozen=True, slots=True)
class Flow:
    label: str
    rate: Node
    reactants: Counts
    stoichiometry: Counts


@dataclass(frozen=True)
class Event:
    label: str
    condition: Node
    assignments: dict[Node, Node]
    fires_at_start: bool = True


NOISE_RULE = "its size must be finite and not negative, and a timescale must be above 0."


@dataclass(frozen=True)
class Noise:
    """A parameter that jumps at random, at the model's start and after each interval."""

    node: Node
    process: str
    arguments: tuple[Node, ...]
    every: float

    @property
    def centre(self) -> float:
        return float(self.process == "gamma_white")

    @property
    def is_valid(self) -> Node:
        size, *timescale = self.arguments
        return graph.all_of([size >= 0, size < graph.INFINITY, *(each > 0 for each in timescale)])


@dataclass(frozen=True, eq=False)
class Total:
    """The integral of exp(-decay (t - t0)) (rate dt + Σ weight d count), from a run's start t0."""

    node: Node
    rate: Node
    weights: dict[Node, Node]  # what one event adds, by accumulator
    decay: Node


@dataclass(frozen=True, eq=False)
class Network:
    states: tuple[Node, ...]
    parameters: tuple[Node, ...]
    flows: tuple[Flow, ...]
    events: tuple[Event, ...] = ()
    accumulators: dict[Node, Counts] = field(default_factory=dict)
    carriers: dict[str, tuple[int, ...]] = field(default_factory=dict)
    infections: dict[str, Counts] = field(default_factory=dict)
    noises: tuple[Noise, ...] = ()  # their nodes are the last of the model's own parameters
    start: float = 0.0  # from which the grids of noises and fixed steps are laid
    signed: frozenset[Node] = frozenset()  # compartments that the ODE lets fall below zero
    totals: tuple[Total, ...] = ()  # only where an output asks for them
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def remember(self, key: Hashable, build: Callable[[], Result]) -> Result:
        """Keep what is derived from the structure alone, such as a kernel, with the structure."""
        if key not in self._derived:
            # Threads that need the same thing wait for one to make it.
            with _building, graph.uncollected():
                if key not in self._derived:
                    self._derived[key] = build()
        return self._derived[key]

    @cached_property
    def rates(self) -> list[Node]:
        return [flow.rate for flow in self.flows]

    @cached_property
    def positions(self) -> dict[Node, int]:
        return {state: index for index, state in enumerate(self.states)}

    @cached_property
    def effects(self) -> list[list[tuple[int, int]]]:
        """For each compartment, return the (flow, change) pairs that touch it."""
        effects: list[list[tuple[int, int]]] = [[] for _ in self.states]
        for index, flow in enumerate(self.flows):
            for compartment, change in flow.stoichiometry:
                effects[compartment].append((index, change))
        return effects

    @cached_property
    def infected(self) -> tuple[int, ...]:
        return tuple(sorted({index for members in self.carriers.values() for index in members}))

    @cached_property
    def dynamic_states(self) -> list[int]:
        """Return the compartments that are more than a running total: read by a rate, or drawn
        on.
        """
        read = set(graph.symbols_in(self.rates, STATE))
        drawn_on = {index for flow in self.flows for index, _ in flow.reactants}
        return [i for i, state in enumerate(self.states) if state in read or i in drawn_on]

    @cached_property
    def noise_centres(self) -> dict[Node, float]:
        return {noise.node: noise.centre for noise in self.noises}

    @cached_property
    def changing_parameters(self) -> frozenset[Node]:
        """Return the parameters that need not keep their values throughout a run."""
        targets = {target for event in self.events for target in event.assignments}
        return frozenset(targets.intersection(self.parameters)) | frozenset(self.noise_centres)

    @cached_property
    def varies_in_time(self) -> bool:
        return any(rate.kinds & TIME for rate in self.rates)

    @cached_property
    def guards(self) -> list[Counts]:
        """For each flow, return the needs that its rate does not already respect."""
        return [
            tuple(n for n in flow.reactants if n[1] > 1 or self.states[n[0]] not in vanishing)
            for flow, vanishing in zip(self.flows, vanishing_with(self.rates))
        ]

    @cached_property
    def propensities(self) -> list[Node]:
        """Return rates for whole persons: zero unless the sources hold enough for one event."""
        return [
            graph.select(graph.all_of(self.states[i] >= count for i, count in reactants), rate, 0)
            if reactants
            else rate
            for rate, reactants in zip(self.rates, self.guards)
        ]

    def _sources(self, reactants: Counts) -> list[Node]:
        return [
            self.states[index] for index, _ in reactants if self.states[index] not in self.signed
        ]

    def bounded(self, state: Node, value: Node, floor: float = 0.0) -> Node:
        """Return a value for a compartment, which only a signed one may have below zero."""
        return value if state in self.signed else graph.greatest(floor, value)

    @cached_property
    def continuous_rates(self) -> list[Node]:
        """Return rates for continuous amounts: they fall to zero, steeply if need be, with a
        source.
        """
        rates = []
        for rate, reactants in zip(self.rates, self.guards):
            for source in self._sources(reactants):
                rate = graph.select(source > 0, graph.least(FASTEST_DRAIN * source, rate), 0)
            rates.append(rate)
        return rates

    @cached_property
    def switched_rates(self) -> list[Node]:
        """Return rates for the ODE. A flow that would drain its source asks whether that is
        empty.
        """
        if not any(self.guards):
            return self.rates
        rates = []
        for rate, reactants, fading in zip(self.rates, self.guards, fading_with(self.rates)):
            for source in self._sources(reactants):
                if source in fading:
                    rate = graph.select(source, graph.least(FASTEST_DRAIN * source, rate), 0)
                else:
                    rate = graph.select(source > 0, rate, 0)
            rates.append(rate)
        return rates

    def emptied(self, rates: Sequence[Node], absent: Sequence[int]) -> list[Node]:
        """Return a rate for each flow, as it is while these compartments are empty."""
        empty = {self.states[index]: 0.0 for index in absent}
        return self.remember((tuple(rates), tuple(absent)), lambda: graph.substitute(rates, empty))

    def drift(self, amounts: Sequence[Node]) -> list[Node]:
        """Return the change in each compartment, given an amount for each flow."""
        return [combine(effects, amounts) for effects in self.effects]

    def carrying(self, members: Sequence[int]) -> Node:
        return graph.total(self.states[index] for index in members)

    def per_unit_time(self, nodes: Sequence[Node], accumulators: dict[Node, Counts]) -> list[Node]:
        """Return ``nodes`` with each accumulator, the network's or one of these, as its rate."""
        counted = self.accumulators | accumulators
        return graph.substitute(
            nodes, {t: combine(counted[t], self.continuous_rates) for t in counted}
        )

    def counting(self, counter: Node, flows: Counts) -> Network:
        """Return the network with one more compartment, which adds up the events of these flows."""
        weights = dict(flows)
        position = len(self.states)
        counted = tuple(
            replace(flow, stoichiometry=(*flow.stoichiometry, (position, weights[index])))
            if index in weights
            else flow
            for index, flow in enumerate(self.flows)
        )
        return replace(self, states=(*self.states, counter), flows=counted)

    def watching(self, parameters: Sequence[Node], events: Sequence[Event]) -> Network:
        """Return the network with more parameters and events, after the model's own, and with no
        accumulators.
        """
        return replace(
            self,
            parameters=(*self.parameters, *parameters),
            events=(*self.events, *events),
            accumulators={},
        )

    def pathogens(self) -> list[str]:
        """Return their names, for an analysis that needs at least one."""
        if not self.carriers:
            raise EpiuqError(
                'the model names no pathogen. Add [pathogens] with, say, flu = ["E", "I"].'
            )
        return list(self.carriers)

    @cached_property
    def extinction_sets(self) -> dict[str, tuple[int, ...]]:
        """Return what can die out: each pathogen's carriers and, with several pathogens,
        ``all``.
        """
        return {**self.carriers, "all": self.infected} if len(self.carriers) > 1 else self.carriers

    def at_instant(self, time: float) -> Network:
        """Return the same flows with the clock stopped at ``time``, and no events."""
        if not self.varies_in_time and not self.events:
            return self

        def stopped() -> Network:
            rates = graph.substitute(self.rates, {T: time})
            flows = tuple(replace(flow, rate=rate) for flow, rate in zip(self.flows, rates))
            return replace(self, flows=flows, events=())

        return self.remember(("instant", time), stopped)


def combine(weights: Sequence[tuple[int, int]], amounts: Sequence[Node]) -> Node:
    return graph.weighted((weight, amounts[index]) for index, weight in weights)


# The next two functions ask nearly the same question, but must err in opposite directions.
# `vanishing_with` lets a solver drop a guard, so it claims only what is certain, even of 0 * inf.
# `fading_with` only chooses between two guards that are both safe, so it may assume finite values.
def vanishing_with(rates: Sequence[Node]) -> list[frozenset[Node]]:
    """For each rate, return compartments whose being empty is sure to make it zero, and never
    NaN.
    """
    none: frozenset[Node] = frozenset()
    found: dict[Node, frozenset[Node]] = {}
    unbounded: set[Node] = set()
    for node in graph.ordered(rates, lambda node: node.kinds & STATE):
        if not node.kinds & STATE:
            continue
        if node.op in ("ratio", "log", "pow") or any(arg in unbounded for arg in node.args):
            unbounded.add(node)
        parts = [found.get(arg, none) for arg in node.args]
        if node.op == "symbol":
            found[node] = frozenset([node])
        elif node.op == "mul":
            a, b = node.args
            found[node] = (none if b in unbounded else parts[0]) | (
                none if a in unbounded else parts[1]
            )
        elif node.op in ("ratio", "sqrt"):
            found[node] = parts[0]
        elif node.op in ("add", "sub"):
            found[node] = parts[1] if node.args[0] is ZERO else parts[0] & parts[1]
    return [found.get(rate, none) for rate in rates]


def fading_with(rates: Sequence[Node]) -> list[frozenset[Node]]:
    """For each rate, return the compartments with which it shrinks to zero, if all else stays
    finite.
    """
    none: frozenset[Node] = frozenset()
    found: dict[Node, frozenset[Node]] = {}
    for node in graph.ordered(rates, lambda node: node.kinds & STATE):
        parts = [found.get(arg, none) for arg in node.args]
        if node.op == "symbol" and node.kinds & STATE:
            found[node] = frozenset([node])
        elif node.op in ("mul", "min") and parts:
            found[node] = parts[0] | parts[1]
        elif node.op in ("ratio", "div", "sqrt", "pow", "abs"):
            found[node] = parts[0]
        elif node.op in ("add", "sub", "max", "select"):
            terms = [part for part, arg in zip(parts[-2:], node.args[-2:]) if arg is not ZERO]
            found[node] = frozenset.intersection(*terms) if terms else none
    return [found.get(rate, none) for rate in rates]


def is_scheduled(event: Event) -> bool:
    condition = event.condition
    return (
        condition.op in ("le", "lt")
        and condition.args[1] is T
        and not condition.args[0].kinds & (STATE | TIME)
    )


def sinks_of(network: Network) -> set[int]:
    """Return compartments that only fill up, and that no rate reads."""
    return set(range(len(network.states))) - {*network.dynamic_states, *network.infected}


def running_counts(network: Network) -> set[Node]:
    """Return sinks such as Cases in S -> I + Cases, which gain without taking anybody from
    elsewhere.
    """
    sinks = sinks_of(network)

    def moves_nobody(flow: Flow) -> bool:
        return sum(n for index, n in flow.stoichiometry if index not in sinks) >= 0

    return {
        network.states[index]
        for index in sinks
        if network.effects[index]
        and all(moves_nobody(network.flows[flow]) for flow, _ in network.effects[index])
    }
