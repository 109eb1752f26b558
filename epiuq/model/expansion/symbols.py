"""Declare a model's names: strata, compartments, parameters, tables and expressions."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from epiuq.errors import EpiuqError, listing, unknown
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, PARAMETER, STATE, Node
from epiuq.expressions.syntax import Index, Name, Tree, names_in, parse, parse_name
from epiuq.files.toml_source import Source
from epiuq.model.calendar import Calendar
from epiuq.model.expansion.covariates import Table
from epiuq.model.expansion.scope import MAX_TERMS, Array, Scope
from epiuq.model.schema.validate import Spec, bare

MAX_TABLE_ROWS = 100_000
MAX_ELEMENTS = 1_000_000
RESERVED = frozenset(
    {"t", "sample", "replicate", "time", "period_start", "pathogen", "parameter"}
    | {"level", "bound", "chain", "draw", "equilibrium"}
)


def tree_of(value: str | float) -> Tree:
    return parse(value) if isinstance(value, str) else float(value)


@dataclass
class SymbolTable:
    """Every name that a model declares, with its section and the nodes that it stands for."""

    source: Source
    scope: Scope = field(default_factory=Scope)
    sections: dict[str, str] = field(default_factory=dict)  # name -> where it is declared
    states: list[Node] = field(default_factory=list)
    parameters: list[Node] = field(default_factory=list)
    carriers: dict[str, tuple[int, ...]] = field(default_factory=dict)
    population: Node = graph.ZERO
    _terms: int = 0
    _elements: int = 0
    _table_rows: int = 0

    def claim(self, name: str, section: str) -> None:
        if name in RESERVED:
            role = "time" if name == "t" else "a dimension of the results"
            raise EpiuqError(f"'{name}' is reserved for {role}. Choose another name.")
        if name in self.sections:
            raise EpiuqError(
                f"'{name}' is already declared under {self.sections[name]}. Rename one."
            )
        self.sections[name] = section

    def named(self, section: str) -> list[str]:
        return [name for name, where in self.sections.items() if where == section]

    def spend(self, terms: int) -> None:
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise EpiuqError(f"the model expands to over {MAX_TERMS:,} terms. Use fewer strata.")

    def symbols(self, name: str, dims: tuple[str, ...], kind: int) -> list[Node]:
        self._elements += self.scope.size(dims)
        if self._elements > MAX_ELEMENTS:
            raise EpiuqError(f"the model has over {MAX_ELEMENTS:,} elements. Use fewer strata.")
        nodes = [graph.symbol(label, kind) for label in self.scope.element_names(name, dims)]
        self.scope.arrays[name] = Array(dims, nodes)
        return nodes

    def _new(self, key: str, section: str) -> tuple[str, tuple[str, ...]]:
        name = parse_name(key)
        self.claim(name.name, section)
        dims = tuple(index.name for index in name.indices or ())
        self.scope.size(dims)
        if section != "parameters" and len(set(dims)) < len(dims):
            raise EpiuqError("only a parameter may use a dimension twice.")
        return name.name, dims

    def add_strata(self, spec: Spec) -> None:
        for dim, labels in spec.get("strata", {}).items():
            with self.source.at("strata", dim):
                if parse_name(dim) != Name(dim):
                    raise EpiuqError("a dimension takes a plain name, such as age.")
                self.claim(dim, "strata")
                if clash := set(labels) & set(spec["strata"]):
                    raise EpiuqError(f"'{listing(clash)}' is both a label and a dimension.")
                self.scope.strata[dim] = tuple(labels)
        if spec.get("pathogens"):
            self.scope.strata["pathogen"] = tuple(spec["pathogens"])

    def add_inputs(self, spec: Spec, section: str) -> None:
        """Declare compartments or parameters. Keys such as ``I[child]`` only set values."""
        kind, nodes = (
            (STATE, self.states) if section == "compartments" else (PARAMETER, self.parameters)
        )
        for key, entry in spec.get(section, {}).items():
            with self.source.at(section, key):
                name = parse_name(key)
                has_label = len(self.scope.dims_of(name)) < len(name.indices or ())
                if has_label and self.sections.get(name.name) == section:
                    continue
                symbols = self.symbols(*self._new(key, section), kind)
                if entry.get("fixed"):
                    self._fix(name.name, spec[section])
                else:
                    nodes += symbols

    def _fix(self, name: str, entries: Spec) -> None:
        values: dict[Node, Node] = {}
        for key, entry in entries.items():
            if bare(key) == name:
                values |= self.scope.assigned(key, entry["value"])
        if any(value.op != "number" for value in values.values()):
            raise EpiuqError("a fixed parameter takes numbers, or other fixed parameters above it.")
        array = self.scope.arrays[name]
        self.scope.arrays[name] = Array(array.dims, [values[node] for node in array.nodes])

    def add_noise(self, spec: Spec) -> None:
        for key in spec.get("noise", {}):
            with self.source.at("noise", key):
                self.parameters += self.symbols(*self._new(key, "noise"), PARAMETER)

    def add_pathogens(self, spec: Spec) -> None:
        position = {state: index for index, state in enumerate(self.states)}
        for pathogen, members in spec.get("pathogens", {}).items():
            with self.source.at("pathogens", pathogen):
                if pathogen == "all" or not members:
                    raise EpiuqError(
                        "needs a name other than 'all', and the compartments that carry it."
                    )
                names = [self.compartment(parse_name(member)) for member in members]
                found = {position[node] for name in names for node, _ in self.scope.elements(name)}
                self.carriers[pathogen] = tuple(sorted(found))

    def compartment(self, name: Name) -> Name:
        if self.sections.get(name.name) != "compartments":
            raise unknown("compartment", name.name, self.named("compartments"))
        return name

    def add_formulas(self, spec: Spec, calendar: Calendar) -> None:
        """Add expressions tables and the prevalence, each after the names it uses."""
        entries: dict[str, tuple[str, str, tuple[str, ...]]] = {}
        uses = {"": self._uses("population", "", [spec.get("population", 0)])}
        for section in ("tables", "expressions"):
            for key, entry in spec.get(section, {}).items():
                with self.source.at(section, key):
                    name, dims = self._new(key, section)
                entries[name] = section, key, dims
                uses[name] = self._uses(
                    section, key, entry["values"] if section == "tables" else [entry]
                )
        if "prevalence" not in self.sections:
            uses["prevalence"] = {""}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            cycle = [name or "population" for name in error.args[1]]
            with self.source.at("expressions", cycle[0]):
                raise EpiuqError(f"defined in a circle: {' -> '.join(cycle)}.") from None
        for name in order:
            if name == "":
                self._add_population(spec)
            elif name in entries:
                section, key, dims = entries[name]
                with self.source.at(section, key):
                    if section == "tables":
                        self._add_table(name, dims, spec[section][key], calendar)
                    else:
                        self._add_expression(name, dims, tree_of(spec[section][key]))

    def _uses(self, section: str, key: str, values: Iterable[str | float]) -> set[str]:
        with self.source.at(section, key):
            return {name for value in values for name in names_in(tree_of(value))}

    def _add_expression(self, name: str, dims: tuple[str, ...], tree: Tree) -> None:
        self.spend(self.scope.size(dims) * self.scope.terms(tree))
        nodes = [self.scope.node(tree, bindings) for bindings in self.scope.each(dims)]
        self.scope.arrays[name] = Array(dims, nodes)

    def _add_table(self, name: str, dims: Sequence[str], entry: Spec, calendar: Calendar) -> None:
        if dims:
            raise EpiuqError("a table takes no strata. Declare one table for each stratum.")
        times = calendar.times_of(entry["times"])
        if any(later <= earlier for earlier, later in itertools.pairwise(times)):
            raise EpiuqError("its times must increase. Sort them and drop the repeats.")
        self._table_rows += len(times)
        if self._table_rows > MAX_TABLE_ROWS:
            raise EpiuqError(
                f"the model's tables have over {MAX_TABLE_ROWS:,} rows in all. Keep only the times "
                "that the runs need, or average them over longer periods."
            )
        nodes = [self.scope.read(x, {}) if isinstance(x, str) else x for x in entry["values"]]
        values = [x.value if isinstance(x, Node) and x.op == "number" else x for x in nodes]
        is_linear = entry["interpolation"] == "linear"
        self.scope.tables[name] = Table(times, values, is_linear, entry.get("by_period", False))

    def _add_population(self, spec: Spec) -> None:
        self.population = graph.total(self.states)
        if "population" in spec:
            with self.source.at("population"):
                self.population = self.scope.read(spec["population"], {})
        if self.carriers and "prevalence" not in self.sections:
            shares = [self.prevalence(pathogen) for pathogen in self.carriers]
            self.scope.arrays["prevalence"] = Array(("pathogen",), shares)

    @property
    def people(self) -> set[Node]:
        """Return the compartments that the population is made of."""
        return set(graph.symbols_in([self.population], STATE)) or set(self.states)

    def prevalence(self, pathogen: str, among: set[Node] | None = None) -> Node:
        """Return the share of the population, or of its part ``among``, that carries
        ``pathogen``.
        """
        counted = self.people
        population = self.population
        if among is not None:
            if not population.kinds & STATE:
                population = graph.total(self.states)
            (population,) = graph.substitute([population], dict.fromkeys(counted - among, 0.0))
            counted &= among
        carriers = [self.states[index] for index in self.carriers[pathogen]]
        return graph.total(state for state in carriers if state in counted) / population

    def add_incidence(self) -> None:
        if self.carriers:
            nodes = [
                graph.symbol(f"incidence of {pathogen}", ACCUMULATOR) for pathogen in self.carriers
            ]
            self.scope.arrays.setdefault("incidence", Array(("pathogen",), nodes))

    def in_stratum(self, where: dict[str, int]) -> set[Node]:
        """Return the compartments that have these positions along these dimensions."""
        found: set[Node] = set()
        for name in self.named("compartments"):
            dims = self.scope.arrays[name].dims
            if set(where) <= set(dims):
                indices = [self.scope.strata[d][where[d]] if d in where else d for d in dims]
                elements = self.scope.elements(Name(name, tuple(map(Index, indices))))
                found.update(node for node, _ in elements)
        return found
