"""Erlang waiting times, by the linear chain trick (Hurtado and Kirosingh 2019).

The declared compartment becomes the first of its stages, so arrivals and initial values need no
change. Wherever a formula reads it, it reads the sum of the stages.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from epiuq.errors import EpiuqError, listing, unknown
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import STATE, ZERO, Node
from epiuq.model.expansion.symbols import SymbolTable
from epiuq.model.network import Counts, Event, Flow, Network
from epiuq.model.schema.validate import Spec

# For each declared element that has stages, all of them. The first is the element itself.
Stages = Mapping[Node, tuple[Node, ...]]
MAX_STAGED_FLOWS = 1_000_000
# The sets of an operation's operands that must each have a factor, for the result to have it.
_FACTOR_IN: dict[str, list[tuple[int, ...]]] = {
    "add": [(0, 1)],
    "sub": [(0, 1)],
    "select": [(1, 2)],
    "mul": [(0,), (1,)],
    "div": [(0,)],
    "ratio": [(0,)],
}
_ONE_STAGE = graph.symbol("one stage", STATE)


def as_totals(stages: Stages, nodes: Sequence[Node]) -> list[Node]:
    """Return formulas in which each compartment with stages stands for their sum."""
    if not stages:
        return list(nodes)
    used = (each for each in graph.symbols_in(nodes, STATE) if each in stages)
    return graph.substitute(nodes, {each: graph.total(stages[each]) for each in used})


def _stage_label(state: Node, stage: int) -> str:
    name, _, strata = state.value.removesuffix("]").partition("[")
    return f"{name}[{strata}{',' if strata else ''}stage {stage}]"


def _with_factor_replaced(rate: Node, state: Node) -> Node | None:
    """Return the rate with its factor ``state`` as one stage, or None if it has no such factor."""
    if rate is state or rate is ZERO:
        return _ONE_STAGE if rate is state else ZERO
    for chosen in _FACTOR_IN.get(rate.op, []):
        args = list(rate.args)
        for at in chosen:
            if (found := _with_factor_replaced(args[at], state)) is None:
                break
            args[at] = found
        else:
            return graph.apply(rate.op, *args)
    return None


def _of_one_stage(rate: Node, state: Node) -> Node:
    """Everybody in the compartment is as likely as anybody else to be the one."""
    factored = _with_factor_replaced(rate, state)
    return graph.ratio(rate * _ONE_STAGE, state) if factored is None else factored


@dataclass(frozen=True)
class _Part:
    """One of the flows that a declared flow becomes."""

    declared: int | None  # None for a move from one stage to the next
    flow: Flow


class _Chain:
    """One compartment's stages, over all of its strata."""

    def __init__(self, first: Sequence[Node], count: int, states: list[Node]) -> None:
        self.count = count
        self.positions: dict[int, list[int]] = {}
        self.states = states
        declared = {state: at for at, state in enumerate(states)}
        for state in first:
            self.positions[declared[state]] = [
                declared[state],
                *range(len(states), len(states) + count - 1),
            ]
            states += [graph.symbol(_stage_label(state, k), STATE) for k in range(2, count + 1)]

    def source_of(self, flow: Flow) -> int | None:
        taken = [(at, n) for at, n in flow.reactants if at in self.positions]
        if sum(n for _, n in taken) > 1:
            raise EpiuqError(
                f"flow {flow.label} takes two of it at once, which stages cannot follow. Put one "
                "of them in the rate alone."
            )
        return taken[0][0] if taken else None

    def is_exit(self, flow: Flow) -> bool:
        return sum(n for at, n in flow.stoichiometry if at in self.positions) < 0

    def _at_stage(self, flow: Flow, source: int, stage: int, speed: int) -> Flow:
        """Whoever moves between the compartment's own strata keeps their stage."""
        moves = dict(flow.stoichiometry).get(source, 0) < 0
        own = self.positions[source][stage]

        def placed(counts: Counts) -> Counts:
            return tuple(
                (self.positions[at][stage] if at in self.positions else at, n) for at, n in counts
            )

        rate = _of_one_stage(flow.rate, self.states[source])
        # The first stage has the name of the total, so a stand-in holds its place for now.
        (rate,) = graph.substitute([rate], {_ONE_STAGE: _stand_in(self.states[own])})
        changes = placed(flow.stoichiometry) if moves else flow.stoichiometry
        return Flow(flow.label, speed * rate, placed(flow.reactants), changes)

    def split(self, part: _Part, is_progression: bool) -> Iterator[_Part]:
        """Each of n stages is left n times as fast. The other flows take from every stage."""
        source = self.source_of(part.flow)
        if source is None:
            yield part
            return
        chain = self.positions[source]
        for stage in range(self.count):
            flow = self._at_stage(part.flow, source, stage, self.count if is_progression else 1)
            if is_progression and stage < self.count - 1:
                here, following = chain[stage : stage + 2]
                onward = replace(
                    flow, reactants=((here, 1),), stoichiometry=((here, -1), (following, 1))
                )
                yield _Part(None, onward)
            else:
                yield _Part(part.declared, flow)


def _stand_in(stage: Node) -> Node:
    return graph.symbol(f"{stage.value} alone", STATE)


def _progression(
    chain: _Chain,
    flows: Sequence[Flow],
    texts: Sequence[str],
    named: Mapping[str, list[int]],
    entry: Spec,
) -> Collection[int]:
    exits = [at for at, flow in enumerate(flows) if chain.is_exit(flow)]
    shown = list(dict.fromkeys(f"'{texts[at]}'" for at in exits))
    if "exits" not in entry and len(shown) != 1:
        raise EpiuqError(
            f"has the exits {listing(shown)}. Give names to those that end its stages, and list "
            f'them, as in {{ count = {chain.count}, exits = ["recovery"] }}.'
            if shown
            else "has no exit, so it has no waiting time. Add the flow that leaves it."
        )
    chosen: set[int] = set()
    for name in entry.get("exits", ()):
        if name not in named:
            raise unknown("named flow", name, named)
        if set(exits).isdisjoint(named[name]):
            raise EpiuqError(f"'{name}' is not one of its exits, which are {listing(shown)}.")
        chosen.update(set(exits).intersection(named[name]))
    return chosen or set(exits)


def _staged_event(event: Event, stages: Stages) -> Event:
    """Those who stay, or come from another stratum, keep their stage. Any others are new."""
    assignments = dict(zip(event.assignments, as_totals(stages, list(event.assignments.values()))))
    for target in (each for each in event.assignments if each in stages):
        value = event.assignments[target]
        name = target.value.partition("[")[0]
        own = [
            each
            for each in graph.symbols_in([value], STATE)
            if each.value.partition("[")[0] == name
        ]
        slopes = {own[at]: slope for (_, at), slope in jacobian([value], own).items()}
        if not set(own).isdisjoint(graph.symbols_in(list(slopes.values()))):
            slopes = {target: graph.number(1)}
        weights = dict(zip(slopes, as_totals(stages, list(slopes.values()))))
        kept = [
            graph.total(
                graph.greatest(0, weight) * stages[each][stage] for each, weight in weights.items()
            )
            for stage in range(len(stages[target]))
        ]
        new, everyone = assignments[target], graph.total(kept)
        scale = graph.select(new < everyone, graph.ratio(graph.greatest(0, new), everyone), 1)
        assignments |= {stage: each * scale for stage, each in zip(stages[target], kept)}
        assignments[target] += graph.select(new < 0, new, graph.greatest(0, new - everyone))
    (condition,) = as_totals(stages, [event.condition])
    return replace(event, condition=condition, assignments=assignments)


def with_stages(
    network: Network,
    names: SymbolTable,
    entries: Spec,
    texts: Sequence[str],
    named: Mapping[str, list[int]],
) -> tuple[Network, Stages]:
    """``texts`` has each flow as it was typed, and ``named`` the positions of the named ones."""
    states = list(network.states)
    parts = [_Part(at, flow) for at, flow in enumerate(network.flows)]
    positions: dict[int, list[int]] = {}
    for name, entry in entries.items():
        with names.source.at("stages", name):
            if names.sections.get(name) != "compartments":
                raise unknown("compartment", name, names.named("compartments"))
            chain = _Chain(names.scope.arrays[name].nodes, entry["count"], states)
            progression = _progression(chain, network.flows, texts, named, entry)
            split = sum(chain.source_of(part.flow) is not None for part in parts)
            if len(parts) + split * (chain.count - 1) > MAX_STAGED_FLOWS:
                raise EpiuqError(f"would make over {MAX_STAGED_FLOWS:,} flows. Use fewer stages.")
            parts = [
                new for part in parts for new in chain.split(part, part.declared in progression)
            ]
            positions |= chain.positions
    stages = {states[at]: tuple(states[k] for k in chain) for at, chain in positions.items()}
    rates = as_totals(stages, [part.flow.rate for part in parts])
    rates = graph.substitute(rates, {_stand_in(k): k for chain in stages.values() for k in chain})
    places: dict[int | None, list[int]] = defaultdict(list)
    for at, part in enumerate(parts):
        places[part.declared].append(at)

    def counted(flows: Counts) -> Counts:
        return tuple((at, weight) for declared, weight in flows for at in places[declared])

    return replace(
        network,
        states=tuple(states),
        flows=tuple(replace(part.flow, rate=rate) for part, rate in zip(parts, rates)),
        events=tuple(_staged_event(event, stages) for event in network.events),
        accumulators={node: counted(flows) for node, flows in network.accumulators.items()},
        carriers={
            pathogen: tuple(sorted(k for at in members for k in positions.get(at, [at])))
            for pathogen, members in network.carriers.items()
        },
        infections={pathogen: counted(flows) for pathogen, flows in network.infections.items()},
        noises=tuple(
            replace(noise, arguments=tuple(as_totals(stages, noise.arguments)))
            for noise in network.noises
        ),
    ), stages
