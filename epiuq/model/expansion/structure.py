"""Expand a model's flows and events over its strata, into the network that solvers run."""

from __future__ import annotations

import json
from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from epiuq.errors import EpiuqError, shorten, unknown
from epiuq.expressions import graph
from epiuq.expressions.calculus import cancelled, jacobian
from epiuq.expressions.graph import ACCUMULATOR, PARAMETER, STATE, TIME, ZERO, Node, T
from epiuq.expressions.syntax import FlowTree, Name, Side, parse_flow, parse_name
from epiuq.files.toml_source import Source
from epiuq.model.calendar import Calendar, is_date
from epiuq.model.expansion.noise import read_noises
from epiuq.model.expansion.scope import Bindings, PastTheEnd
from epiuq.model.expansion.stages import Stages, as_totals, with_stages
from epiuq.model.expansion.symbols import SymbolTable
from epiuq.model.lint.flows import (
    ModelWarning,
    early_events,
    partial_movements,
    per_head_rate,
    split_movements,
    unlisted_carriers,
)
from epiuq.model.network import Counts, Event, Flow, Network
from epiuq.model.schema.validate import Spec, bare

MAX_FLOWS = 1_000_000
MAX_EVENTS = 2_000
KEPT_STRUCTURES = 32
_STRUCTURAL = (
    "strata",
    "noise",
    "flows",
    "expressions",
    "tables",
    "pathogens",
    "infections",
    "population",
    "stages",
)


@dataclass(frozen=True, eq=False)
class Structure:
    """Everything about a model that does not depend on its values."""

    names: SymbolTable
    network: Network
    warnings: tuple[ModelWarning, ...]
    calendar: Calendar
    stages: Stages
    ramps: Mapping[Node, Node] = field(default_factory=dict)  # of the scenario in force

    def as_run(self, nodes: Sequence[Node]) -> list[Node]:
        """Return formulas of the declared names as a run has them, with stages and ramps."""
        totals = as_totals(self.stages, nodes)
        return graph.substitute(totals, self.ramps) if self.ramps else totals


def zero_over_zero(nodes: list[Node]) -> list[Node]:
    """Return the same expressions under the rule for rates: 0/0 is 0."""
    return graph.rewrite(
        nodes, lambda node: graph.ratio(*node.args) if node.op == "div" else node, only=["div"]
    )


def _refuse_accumulators(node: Node) -> Node:
    if node.kinds & ACCUMULATOR:
        raise EpiuqError(
            f"'{graph.symbols_in([node], ACCUMULATOR)[0].value}' is a count for each output "
            "period, and cannot drive the model. Add a compartment that accumulates it."
        )
    return node


class _FlowExpander:
    def __init__(self, names: SymbolTable, texts: list[str]) -> None:
        self.names = names
        self.scope = names.scope
        self.position = {state: index for index, state in enumerate(names.states)}
        self.flows: list[Flow] = []
        self.texts: list[str] = []  # of each flow, as it was typed
        self.accumulated: dict[Node, list[int]] = {}
        self.warnings: list[ModelWarning] = []
        self.parsed = list(self._parse(texts))
        self._declare_accumulators()

    def _parse(self, texts: list[str]) -> Iterator[tuple[str, FlowTree, tuple[str, ...]]]:
        count = 0
        for text in texts:
            with self.names.source.at("flows", text):
                tree = parse_flow(text)
                ends = [self.names.compartment(name) for _, name in tree.sources + tree.targets]
                if not ends:
                    raise EpiuqError("needs a compartment on at least one side of '->'.")
                dims = self.scope.free_dims(ends, [variable for variable, _ in tree.rate.over])
                count += self.scope.size([*dims, *(dim for _, dim in tree.rate.over)])
                if max(count, len(texts)) > MAX_FLOWS:
                    raise EpiuqError(f"the model has over {MAX_FLOWS:,} flows. Use fewer strata.")
                self.names.spend(self.scope.size(dims) * self.scope.terms(tree.rate))
            yield text, tree, dims

    def _declare_accumulators(self) -> None:
        """Flows that share a name are counted together, over the strata they have in common."""
        common: dict[str, tuple[str, ...]] = {}
        for text, tree, dims in self.parsed:
            if tree.name and tree.name not in common:
                with self.names.source.at("flows", text):
                    self.names.claim(tree.name, "flows")
            if tree.name:
                common[tree.name] = tuple(d for d in common.get(tree.name, dims) if d in dims)
        for name, dims in common.items():
            self.accumulated |= {
                accumulator: [] for accumulator in self.names.symbols(name, dims, ACCUMULATOR)
            }

    def expand(self) -> None:
        for text, tree, dims in self.parsed:
            first = len(self.flows)
            with self.names.source.at("flows", text):
                label = shorten(text, 160)
                for bindings in self.scope.all_passes(tree.rate, dims):
                    self._add(label, tree, bindings)
            if len(self.flows) > first:
                self.warnings += per_head_rate(text, self.flows[first], self.names.states)
        rates = zero_over_zero(cancelled([flow.rate for flow in self.flows]))
        self.flows = [f if f.rate is r else replace(f, rate=r) for f, r in zip(self.flows, rates)]

    def _counts(self, side: Side, bindings: Bindings) -> dict[int, int]:
        counts: dict[int, int] = {}
        for count, name in side:
            index = self.position[self.scope.element(name, bindings)]
            counts[index] = counts.get(index, 0) + count
        return counts

    def _add(self, label: str, tree: FlowTree, bindings: Bindings) -> None:
        try:
            reactants = self._counts(tree.sources, bindings)
            gains = self._counts(tree.targets, bindings)
        except PastTheEnd:
            return  # nobody ages out of the last group
        rate = _refuse_accumulators(self.scope.node(tree.rate.body, bindings))
        net = (
            (index, gains.get(index, 0) - reactants.get(index, 0)) for index in reactants | gains
        )
        change = tuple(pair for pair in net if pair[1])
        if bindings and (rate is ZERO or not change):
            return
        if tree.name:
            array = self.scope.arrays[tree.name]
            accumulator = self.scope.pick(array, [bindings[dim][1] for dim in array.dims])
            self.accumulated[accumulator].append(len(self.flows))
        self.texts.append(label)
        where = ", ".join(f"{v} = {self.scope.strata[d][i]}" for v, (d, i) in bindings.items())
        label = f"'{label}' ({where})" if where else f"'{label}'"
        self.flows.append(Flow(label, rate, tuple(reactants.items()), change))

    def infections(self, overrides: Mapping[str, list[str]]) -> dict[str, Counts]:
        """For each pathogen, return the flows that are new infections, and how many each event
        makes.
        """
        found = {}
        for pathogen, members in self.names.carriers.items():
            carriers = set(members)
            gains = [
                sum(n for index, n in flow.stoichiometry if index in carriers)
                for flow in self.flows
            ]
            found[pathogen] = tuple((index, gain) for index, gain in enumerate(gains) if gain > 0)
        for pathogen, flow_names in overrides.items():
            with self.names.source.at("infections", pathogen):
                if pathogen not in found:
                    raise unknown("pathogen", pathogen, found)
                gained = dict(found[pathogen])
                chosen = {index for name in flow_names for index in self.named_flows(name)}
                found[pathogen] = tuple((index, gained.get(index, 1)) for index in sorted(chosen))
        return found

    def among_people(self, pathogen: str) -> Counts:
        """Return the new infections in the population, as against those of a vector or a
        reservoir.
        """
        people = self.names.people
        carriers = set(self.names.carriers[pathogen])
        counted = {index for index in carriers if self.names.states[index] in people}
        return tuple(
            (flow, gain)
            for flow, gain in self.infections({})[pathogen]
            if any(index in counted and n > 0 for index, n in self.flows[flow].stoichiometry)
        )

    def named_flows(self, name: str) -> list[int]:
        if self.names.sections.get(name) != "flows":
            raise unknown("named flow", name, self.names.named("flows"))
        return [
            i
            for accumulator, _ in self.scope.elements(Name(name))
            for i in self.accumulated[accumulator]
        ]


def settable(names: SymbolTable, key: str, sections: tuple[str, ...]) -> None:
    """Refuse a key that is not a variable parameter or compartment of these sections."""
    name = bare(key)
    if names.sections.get(name) not in sections:
        if name in names.sections:
            raise EpiuqError(
                f"'{name}' is declared under {names.sections[name]}, not {' or '.join(sections)}."
            )
        known = [known for section in sections for known in names.named(section)]
        raise unknown(sections[0].removesuffix("s"), name, known)
    if names.scope.arrays[name].nodes[0].op != "symbol":
        raise EpiuqError(f"'{name}' is fixed. Remove its 'fixed = true' to let it vary.")


def _events(names: SymbolTable, entries: list[Spec], calendar: Calendar) -> Iterator[Event]:
    for entry in entries:
        key = "at" if "at" in entry else "when"
        label = f"the event {key} {shorten(entry[key], 60)}"
        with names.source.at("events", str(entry[key])):
            assignments: dict[Node, Node] = {}
            for target, value in entry["set"].items():
                settable(names, target, ("parameters", "compartments"))
                assignments |= names.scope.assigned(target, value, shifting=True)
            values = zero_over_zero([_refuse_accumulators(value) for value in assignments.values()])
            conditions = zero_over_zero(list(_conditions(names, entry, calendar)))
        for condition in conditions:
            yield Event(
                label, condition, dict(zip(assignments, values)), entry.get("at_start", True)
            )


def _as_brief_window(test: Node) -> Node:
    """No floating-point time need give mod(t, 1) == 0.67 exactly, so it holds within round-off."""
    if test.op != "eq" or test.kinds & STATE or T in test.args:
        return test
    gap = test.args[0] - test.args[1]
    slope = jacobian([gap], [T]).get((0, 0), ZERO)
    if slope is ZERO:
        return test
    round_off = 1e-13 * graph.total(graph.apply("abs", each) for each in (T * slope, *test.args))
    return (gap <= round_off) & (-round_off <= gap)


def _conditions(names: SymbolTable, entry: Spec, calendar: Calendar) -> Iterator[Node]:
    if "when" in entry:
        condition = _refuse_accumulators(names.scope.read(entry["when"], {}))
        if condition.op not in (*graph.LOGICAL, "select", "number"):
            raise EpiuqError("'when' needs a condition, such as \"I > 300\". For a time, use 'at'.")
        yield graph.rewrite([graph.truth(condition)], _as_brief_window, TIME)[0]
        return
    for at in entry["at"] if isinstance(entry["at"], list) else [entry["at"]]:
        time = names.scope.read(calendar.time_of(at) if is_date(at) else at, {})
        if time.kinds & ~PARAMETER:
            raise EpiuqError(
                "'at' takes a time, a date or parameters. For a condition, use 'when'."
            )
        yield time <= T


def _build(spec: Spec, source: Source, calendar: Calendar) -> Structure:
    names = SymbolTable(source)
    names.add_strata(spec)
    names.add_inputs(spec, "compartments")
    names.add_inputs(spec, "parameters")
    names.add_noise(spec)
    names.add_pathogens(spec)
    expander = _FlowExpander(names, spec["flows"])
    names.add_incidence()
    names.add_formulas(spec, calendar)
    expander.expand()
    events = tuple(_events(names, spec.get("events", []), calendar))
    if len(events) > MAX_EVENTS:
        with source.at("events"):
            raise EpiuqError(f"over {MAX_EVENTS:,} events. Use a table, or a condition with mod().")
    infections = expander.infections(spec.get("infections", {}))
    accumulators = {
        accumulator: tuple(Counter(flows).items())
        for accumulator, flows in expander.accumulated.items()
    }
    if infections and "incidence" not in names.sections:
        for accumulator, pathogen in zip(names.scope.arrays["incidence"].nodes, infections):
            is_own = pathogen in spec.get("infections", {})
            accumulators[accumulator] = (
                infections[pathogen] if is_own else expander.among_people(pathogen)
            )
    network = Network(
        tuple(names.states),
        tuple(names.parameters),
        tuple(expander.flows),
        events,
        accumulators,
        names.carriers,
        infections,
        tuple(read_noises(names, spec.get("noise", {}))),
        calendar.start,
        frozenset(
            node
            for key, entry in spec["compartments"].items()
            if entry.get("signed")
            for node, _ in names.scope.elements(parse_name(key))
        ),
    )
    warnings = (
        *expander.warnings,
        *unlisted_carriers(network),
        *split_movements(network),
        *(() if spec.get("infections") else partial_movements(network)),
        *early_events(network, calendar.start),
    )
    stages: Stages = {}
    if spec.get("stages"):
        named = {name: expander.named_flows(name) for name in names.named("flows")}
        network, stages = with_stages(network, names, spec["stages"], expander.texts, named)
    return Structure(names, network, warnings, calendar, stages)


_structures: OrderedDict[str, Structure] = OrderedDict()


def _shape(spec: Spec, section: str, source: Source) -> list[object]:
    """Return a section's declarations, with the values of only those that are fixed."""
    shape: list[object] = []
    fixed: dict[str, bool] = {}
    for key, entry in spec.get(section, {}).items():
        with source.at(section, key):
            name = parse_name(key)
        declares = all(index.name in spec.get("strata", {}) for index in name.indices or ())
        if declares or name.name not in fixed:
            shape.append(key)
        if entry.get("signed"):
            shape.append([key, "signed"])
        if fixed.setdefault(name.name, entry.get("fixed", False)):
            shape.append([key, entry["value"]])
    return shape


def structure_of(spec: Spec, source: Source, calendar: Calendar) -> Structure:
    """Models that differ only in their values share one structure, and so one set of kernels."""
    shapes = [_shape(spec, section, source) for section in ("compartments", "parameters")]
    parts = [spec.get(key) for key in (*_STRUCTURAL, "events")]
    fingerprint = json.dumps([shapes, parts, repr(calendar)])
    structure = _structures.pop(fingerprint, None)
    if structure is None:
        with graph.uncollected():
            structure = _build(spec, source, calendar)
    _structures[fingerprint] = structure
    if len(_structures) > KEPT_STRUCTURES:
        _structures.popitem(last=False)
    return structure
