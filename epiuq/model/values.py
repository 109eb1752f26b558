"""The values of parameters and compartments: the model's own, then a draw, then the scenario."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from epiuq.aliases import Numbers, Priors
from epiuq.errors import EpiuqError, listing, unknown
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, STATE, TIME, Node
from epiuq.expressions.syntax import parse_name, split_names
from epiuq.files.names import with_own_labels
from epiuq.files.toml_source import Source
from epiuq.model.expansion.noise import check_arguments
from epiuq.model.expansion.structure import Structure, settable
from epiuq.model.network import Event, Network
from epiuq.model.priors.joint import JointPrior
from epiuq.model.priors.reading import read_joint_prior
from epiuq.model.scenarios import with_ramps
from epiuq.model.schema.validate import Spec, bare, table

# Draws of some parameters or initial values, by label: one number, or one for each draw.
Columns = Mapping[str, Numbers]
_SECTIONS = ("parameters", "compartments")


class Values:
    """Tables here have a row for each of ``inputs``, and a column for each draw."""

    def __init__(
        self, structure: Structure, spec: Spec, layers: Sequence[Spec], source: Source
    ) -> None:
        self.names = structure.names
        self.source = source
        self.inputs = (*structure.network.parameters, *structure.network.states)
        self.row = {node.value: row for row, node in enumerate(self.inputs)}
        self._limits = np.tile([-math.inf, math.inf], (len(self.inputs), 1))
        self._limits[len(structure.network.parameters) :, 0] = 0
        self._limits[[self.row[node.value] for node in structure.network.signed], 0] = -math.inf
        self._noises = structure.network.noise_centres
        self.own = {node: graph.number(centre) for node, centre in self._noises.items()}
        self.own |= {later: graph.ZERO for each in structure.stages.values() for later in each[1:]}
        self.changes: dict[Node, Node] = {}
        for section in _SECTIONS:
            self._read_own(section, spec.get(section, {}))
        self._redrawn: set[Node] = set()  # which the scenario has priors for
        self._drawn_last: set[Node] = set()  # and those of them that it does not change after that
        for layer in layers:
            self._add_layer(layer)
        self._numbers = np.array([self._number(self.own[node]) for node in self.inputs])
        self.order = self._dependency_order()
        uncertain = {node for key in spec.get("priors", {}) for node in self.targets(key)}
        self.structure = with_ramps(structure, self._take_ramps(uncertain | self._redrawn))
        self.point = self.table({}, 1)[:, 0]
        self.check(self.point[:, None])
        for noise in structure.network.noises:
            with source.at("noise", noise.node.value):
                check_arguments(noise, dict(zip(self.inputs, self.point)))
        self._dependent_parameters: set[str] = set()
        self.network = self._with_dependent_parameters(self.structure.network)
        self._correlations = spec.get("correlations", {})
        entries = [item for each in (spec, *layers) for item in each.get("priors", {}).items()]
        pinned = [node for node in self.changes if self.is_pinned(node.value)]
        self.priors = read_joint_prior(self, entries, self._correlations, pinned)
        # What the scenario draws afresh, which includes all that follows from its own priors.
        self.scenario_priors = self.priors.following([node.value for node in self._redrawn])

    def _add_layer(self, layer: Spec) -> None:
        """Each scenario acts on the values that those before it have left."""
        changes: dict[Node, Node] = {}
        for section in _SECTIONS:
            for key, value in layer.get(section, {}).items():
                with self.source.at("scenarios", key):
                    settable(self.names, key, (section,))
                    changes |= self._formulas(key, value, TIME * (section == "parameters"))
        for node, formula in changes.items():
            earlier = node if node in self._drawn_last else self.changes.get(node, node)
            (self.changes[node],) = graph.substitute([formula], {node: earlier})
        drawn = {node for key in layer.get("priors", {}) for node in self.targets(key)}
        self._redrawn |= drawn
        self._drawn_last = self._drawn_last.difference(changes) | drawn

    def _take_ramps(self, uncertain: set[Node]) -> dict[Node, Node]:
        """Take out the changes that use time, and return them with all that follows from them."""
        ramps: dict[Node, Node] = {}
        for node in self.order if any(x.kinds & TIME for x in self.changes.values()) else ():
            if not node.kinds & PARAMETER:
                continue
            follows = node not in uncertain and ramps.keys() & graph.symbols_in([self.own[node]])
            base = graph.substitute([self.own[node]], ramps)[0] if follows else node
            (formula,) = graph.substitute([self.changes.get(node, node)], ramps | {node: base})
            if formula.kinds & TIME:
                ramps[node] = formula
                self.changes.pop(node, None)
        return ramps

    @staticmethod
    def _number(formula: Node) -> float:
        return formula.value if formula.op == "number" else math.nan

    def _read_own(self, section: str, entries: Spec) -> None:
        for key, entry in entries.items():
            if self.names.scope.arrays[bare(key)].nodes[0].op != "symbol":
                continue
            with self.source.at(section, key):
                formulas = self._formulas(key, entry["value"])
            self.own |= formulas
            if "range" in entry:
                self._limits[[self.row[node.value] for node in formulas]] = entry["range"]

    def _formulas(self, key: str, value: object, also: int = 0) -> dict[Node, Node]:
        formulas = self.names.scope.assigned(key, value)
        for target, formula in formulas.items():
            is_noisy = self._noises and self._noises.keys() & graph.symbols_in([formula])
            if is_noisy or formula.kinds & ~(PARAMETER | target.kinds | also):
                allowed = "parameters and compartments" if target.kinds & STATE else "parameters"
                raise EpiuqError(
                    f"a value may use only {allowed}. What changes during a run belongs under "
                    "[expressions] or [[events]]."
                )
        return formulas

    def names_in(self, key: str) -> list[str]:
        return [key] if key in self.row else split_names(key)

    def as_key(self, name: str) -> str:
        """Return a name in a form that parses, which a label such as ``beta[0-4]`` does not."""
        array, bracket, _ = name.partition("[")
        if name not in self.row or not bracket:
            return name
        scope = self.names.scope
        dims = scope.arrays[array].dims
        place = self.row[name] - self.row[scope.arrays[array].nodes[0].value]
        positions = np.unravel_index(place, [len(scope.strata[dim]) for dim in dims])
        return f"{array}[{', '.join(repr(scope.strata[d][at]) for d, at in zip(dims, positions))}]"

    def targets(self, key: str) -> list[Node]:
        """Return the parameters and initial values that a key of [priors] names."""
        found = []
        with self.source.at("priors", key):
            for name in map(self.as_key, self.names_in(key)):
                settable(self.names, name, _SECTIONS)
                found += [node for node, _ in self.names.scope.elements(parse_name(name))]
        return found

    def is_redrawn(self, node: Node) -> bool:
        return node in self._redrawn

    def _dependency_order(self) -> list[Node]:
        uses = {
            node: set(graph.symbols_in([f])) for node, f in self.own.items() if f.op != "number"
        }
        for node, formula in self.changes.items():
            used = set(graph.symbols_in([formula]))
            uses[node] = (used - {node}) | (uses.get(node, set()) if node in used else set())
        try:
            return [
                node for node in graphlib.TopologicalSorter(uses).static_order() if node in uses
            ]
        except graphlib.CycleError as error:
            cycle = [node.value for node in error.args[1]]
            with self.source.at(self._section(error.args[1][0]), cycle[0]):
                raise EpiuqError(f"defined in a circle: {' -> '.join(cycle)}.") from None

    @staticmethod
    def _section(node: Node) -> str:
        return "compartments" if node.kinds & STATE else "parameters"

    def label(self, name: str) -> str:
        """Return the label of one parameter or initial value, however the user spaced it."""
        if name in self.row and self.inputs[self.row[name]] not in self._noises:
            return name
        if not isinstance(name, str):
            raise unknown("parameter", name, self.row)
        if with_own_labels(name) != name and with_own_labels(name) in self.row:
            return self.label(with_own_labels(name))  # as it was saved
        settable(self.names, name, _SECTIONS)
        elements = self.names.scope.elements(parse_name(name))
        if len(elements) > 1:
            raise EpiuqError(
                f"'{name}' is an array. Name an element, such as {elements[0][0].value}."
            )
        return elements[0][0].value

    def is_computed(self, label: str) -> bool:
        node = self.inputs[self.row[label]]
        return bool(set(graph.symbols_in([self.own[node], self.changes.get(node, node)])) - {node})

    def is_pinned(self, label: str) -> bool:
        """Return whether the scenario gives this a value that no draw can move."""
        node = self.inputs[self.row[label]]
        if node not in self.changes or node in self._drawn_last:
            return False
        return node not in graph.symbols_in([self.changes[node]])

    def is_set_by_scenario(self, node: Node, drawn: Container[str]) -> bool:
        """A draw from the scenario's own prior overrides the scenario's value."""
        return node in self.changes and not (node.value in drawn and node in self._drawn_last)

    def table(
        self, drawn: Columns, count: int, *, forced: Columns | None = None, scenario: bool = True
    ) -> np.ndarray:
        """``drawn`` values go in before the scenario is applied, and ``forced`` ones after."""
        table = np.empty((len(self.inputs), count))
        table[:] = self._numbers[:, None]
        forced = forced or {}
        for label, values in (*drawn.items(), *forced.items()):
            table[self.row[label]] = values
        for node in self.order:
            label = node.value
            row = table[self.row[node.value]]
            if label in forced:
                continue
            if label not in drawn:
                row[:] = self.compute(self.own[node], table)
            if scenario and self.is_set_by_scenario(node, drawn):
                row[:] = self.compute(self.changes[node], table)
        return table

    def formulas(self, drawn: Mapping[str, Node], *, scenario: bool = True) -> dict[Node, Node]:
        """Return what ``table`` does, as formulas of what stands for each of the drawn values."""
        found = {node: drawn.get(node.value, self.own[node]) for node in self.inputs}

        def computed(formula: Node) -> Node:
            used = {node: found[node] for node in graph.symbols_in([formula])}
            return graph.substitute([formula], used)[0]

        for node in self.order:
            if node.value not in drawn:
                found[node] = computed(self.own[node])
            if scenario and self.is_set_by_scenario(node, drawn):
                found[node] = computed(self.changes[node])
        return found

    def formula(self, node: Node) -> Node:
        """Return an initial value under the scenario, in terms of parameters alone."""
        (formula,) = graph.substitute([self.changes.get(node, node)], {node: self.own[node]})
        others = {state: self.formula(state) for state in graph.symbols_in([formula], STATE)}
        return graph.substitute([formula], others)[0]

    def compute(self, formula: Node, table: np.ndarray) -> Numbers:
        used = {node: table[self.row[node.value]] for node in graph.symbols_in([formula])}
        return graph.evaluate([formula], used)[0]

    def valid(self, table: np.ndarray) -> np.ndarray:
        return np.isfinite(table) & (table >= self._limits[:, :1]) & (table <= self._limits[:, 1:])

    def check(self, table: np.ndarray, samples: np.ndarray | None = None) -> None:
        lowest = table.min(axis=1, keepdims=True)
        highest = table.max(axis=1, keepdims=True)
        if self.valid(np.hstack([lowest, highest])).all():
            return
        row, column = np.argwhere(~self.valid(table))[0]
        node = self.inputs[row]
        (low, high) = self._limits[row]
        value = f"{table[row, column]:g}" + (
            "" if samples is None else f" in sample {samples[column]}"
        )
        remedy = "Change the value" if samples is None else "Narrow the prior, or mend the samples"
        with self.source.at(self._section(node), node.value):
            raise EpiuqError(
                f"is {value}, but must be finite and from {low:g} to {high:g}. {remedy}."
            )

    def limits(self, label: str) -> tuple[float, float]:
        low, high = self._limits[self.row[label]]
        return float(low), float(high)

    def read_priors(self, entries: Priors) -> JointPrior:
        """Return priors in place of the model's own. Its correlations still hold among them."""
        return read_joint_prior(self, list(table(entries).items()), self._correlations)

    def typed_fractions(self, drawn: Iterable[str]) -> list[str]:
        """Return compartments that the user, and no computation, set to a fraction of a person."""
        drawn = set(drawn)
        found = []
        for row in np.flatnonzero(np.abs(self.point - np.round(self.point)) > 1e-9):
            node = formula = self.inputs[row]
            while formula.op == "symbol" and formula.value not in drawn:
                following = self.changes.get(formula, formula)
                formula = self.own[formula] if following is formula else following
            if node.kinds & STATE and formula.op == "number":
                found.append(f"{node.value} = {self.point[row]:g}")
        return found

    def _with_dependent_parameters(self, network: Network) -> Network:
        """Extend each event to the parameters that are computed from the ones it sets."""
        formulas = {}
        for node in self.order:
            (formula,) = graph.substitute([self.changes.get(node, node)], {node: self.own[node]})
            if node.kinds & PARAMETER and self.own[node].op != "number":
                formulas[node] = formula

        def extended(event: Event) -> Event:
            assignments = dict(event.assignments)
            for node, formula in formulas.items():
                if node not in assignments and assignments.keys() & graph.symbols_in([formula]):
                    (assignments[node],) = graph.substitute([formula], assignments)
            return replace(event, assignments=assignments)

        events = tuple(map(extended, network.events))
        added = [e.assignments.keys() - old.assignments for e, old in zip(events, network.events)]
        self._dependent_parameters = {node.value for nodes in added for node in nodes}
        if not self._dependent_parameters:
            return network
        return network.remember(tuple(formulas.items()), lambda: replace(network, events=events))

    def refuse_drawn_dependents(self, drawn: Iterable[str]) -> None:
        if clash := self._dependent_parameters.intersection(drawn):
            raise EpiuqError(
                f"{listing(sorted(clash))} is worked out again at an event, which would undo a "
                "draw. Draw the parameters that it is computed from."
            )
