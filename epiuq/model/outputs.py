"""What can be asked of a model: names and expressions, each with its own dimensions."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from epiuq.errors import EpiuqError, listing, located, one_of, shorten, unknown
from epiuq.expressions import graph
from epiuq.expressions.graph import (
    ACCUMULATOR,
    BY_PERIOD,
    DATUM,
    DERIVED,
    POSTPROCESSED,
    STATE,
    TIME,
    TOTAL,
    ZERO,
    Node,
)
from epiuq.expressions.syntax import Call, Index, Loop, Name, Operation, Tree, parse
from epiuq.model.expansion.scope import MAX_TERMS, Bindings, Scope
from epiuq.model.expansion.structure import Structure, settable
from epiuq.model.network import Counts, Total, running_counts
from epiuq.model.quantities import Kind, kind_of, read_total

_BY_STRATUM = ("prevalence", "incidence")
_BY_PATHOGEN = ("R0", "Rt", "extinction")


@dataclass(frozen=True)
class Derived:
    """A quantity that takes an analysis of its own for each draw, such as R0."""

    kind: str
    pathogen: str = ""
    argument: Node | None = None


@dataclass(frozen=True, eq=False)
class Output:
    name: str
    coords: dict[str, tuple[str, ...]]
    nodes: tuple[Node, ...]  # row by row over the coords
    accumulators: dict[Node, Counts] = field(default_factory=dict)
    analyses: dict[Node, Derived] = field(default_factory=dict)
    # Each of prevalence and incidence that it uses, and whether by stratum.
    shares: frozenset[tuple[str, bool]] = frozenset()
    totals: tuple[Total, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def kinds(self) -> int:
        kinds = 0
        for node in self.nodes:
            kinds |= node.kinds
        return kinds

    @property
    def is_condition(self) -> bool:
        """Return whether it is 1 or 0, so that its mean is a probability."""
        return all(node.op in graph.LOGICAL for node in self.nodes)

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.nodes)

    @classmethod
    def recording(cls, outputs: Sequence[Output]) -> Output:
        """Return what a run must record for these outputs to be found over any periods.

        That is each count in them, and each largest part that holds no count.
        """
        nodes = graph.leaves([node for each in outputs for node in each.nodes], BY_PERIOD)
        nodes = [node for node in nodes if not node.kinds & DATUM]
        accumulators = {k: flows for each in outputs for k, flows in each.accumulators.items()}
        totals = tuple(total for each in outputs for total in each.totals)
        return cls("", {}, tuple(nodes), accumulators, totals=totals)


def reproduction_symbol(pathogen: str, among: Sequence[int] | None = None) -> Node:
    """Stands for Rt, which is worked out from the recorded state once a run has ended.

    ``among`` are the positions, among the carriers, of those in one stratum.
    """
    return graph.symbol(json.dumps([pathogen, among]), POSTPROCESSED | STATE | TIME)


class _OutputScope(Scope):
    """Here a bare stratified name keeps its strata, and the built-in outputs have names."""

    def __init__(self, structure: Structure) -> None:
        scope = structure.names.scope
        super().__init__(dict(scope.strata), scope.arrays, scope.tables)
        self.names = structure.names
        self.network = structure.network
        self.structure = structure
        self.accumulators: dict[Node, Counts] = {}
        self.analyses: dict[Node, Derived] = {}
        self.shares: set[tuple[str, bool]] = set()
        self.totals: dict[Node, Total] = {}
        self.calendar = structure.calendar

    def is_built_in(self, name: str) -> bool:
        return name in (*_BY_STRATUM, *_BY_PATHOGEN) and name not in self.names.sections

    def dim_of(self, index: Index, bindings: Bindings) -> str:
        if index.name in bindings or index.name in self.strata:
            return bindings.get(index.name, (index.name,))[0]
        for dim, labels in reversed(self.strata.items()):
            if index.name in labels:
                return dim
        known = [label for labels in self.strata.values() for label in labels]
        raise unknown("label", index.name, [*self.strata, *known])

    def open_dims(self, tree: Tree, bound: Bindings) -> Iterator[tuple[str, str]]:
        """Return each name in ``tree`` with a dimension that it leaves open."""
        if isinstance(tree, Name):
            dims = [d for d in self.dims_of(tree) if d not in bound]
            if self.is_built_in(tree.name):
                self.network.pathogens()
                indices = [index for index in tree.indices or () if index.name != "all"]
                picked = {self.dim_of(index, bound) for index in indices}
                if "pathogen" not in picked and len(indices) == len(tree.indices or ()):
                    dims.append("pathogen")
            elif tree.indices is None and tree.name in self.arrays:
                dims = list(self.arrays[tree.name].dims)
            if len(set(dims)) < len(dims):
                raise EpiuqError(f"'{tree.name}' uses a dimension twice. Pick a row, with a label.")
            yield from ((tree.name, dim) for dim in dims)
        elif isinstance(tree, Loop):
            yield from self.open_dims(tree.body, bound | {v: (dim, 0) for v, dim in tree.over})
        elif isinstance(tree, Call) and tree.function == "threshold":
            self.network.pathogens()
            if len(tree.args) == 1:
                yield "threshold", "pathogen"
        elif isinstance(tree, Call | Operation):
            summed = isinstance(tree, Call) and tree.function == "sum"
            for arg in tree.args:
                if not (summed and isinstance(arg, Name)):
                    yield from self.open_dims(arg, bound)

    def element(self, name: Name, bindings: Bindings) -> Node:
        if self.is_built_in(name.name):
            return self.built_in(name, bindings)
        if name.name not in self.arrays:
            known = [*self.arrays, *self.tables, *_BY_STRATUM, *_BY_PATHOGEN]
            raise unknown("name", name.name, known)
        if name.indices is None:
            name = Name(name.name, tuple(map(Index, self.arrays[name.name].dims)))
        return super().element(name, bindings)

    def built_in(self, name: Name, bindings: Bindings) -> Node:
        if name == Name("extinction", (Index("all"),)):
            return self.analysis(Derived("extinction", "all"))
        where = {"pathogen": bindings.get("pathogen", ("", 0))[1]}
        for index in name.indices or ():
            dim = self.dim_of(index, bindings)
            where[dim] = self.position(index, dim, bindings)
        pathogen = self.strata["pathogen"][where.pop("pathogen")]
        if name.name == "Rt" and where:
            return reproduction_symbol(pathogen, self.carriers_in(pathogen, where))
        if name.name in _BY_PATHOGEN:
            if where:
                raise EpiuqError(f"{name.name} takes only a pathogen in brackets.")
            if name.name == "Rt":
                return reproduction_symbol(pathogen)
            return self.analysis(Derived(name.name, pathogen))
        self.shares.add((name.name, bool(where)))
        if not where:
            return self.arrays[name.name].nodes[self.network.pathogens().index(pathogen)]
        among = self.names.in_stratum(where)
        if name.name == "prevalence":
            if not self.names.population.kinds & STATE:
                among -= running_counts(self.network)
            return self.names.prevalence(pathogen, among)
        return self.incidence(pathogen, among, f"incidence of {pathogen} in {where}")

    def carriers_in(self, pathogen: str, where: dict[str, int]) -> list[int]:
        declared = self.names.in_stratum(where)
        among = {stage for each in declared for stage in self.structure.stages.get(each, [each])}
        carriers = [self.network.states[index] for index in self.network.carriers[pathogen]]
        if among.isdisjoint(carriers):
            raise EpiuqError(f"no carrier of {pathogen} has the strata {listing(where)}.")
        return [at for at, state in enumerate(carriers) if state in among]

    def incidence(self, pathogen: str, among: set[Node], label: str) -> Node:
        """New infections are counted in the stratum that they arrive in."""
        network = self.network
        accumulator = graph.symbol(label, ACCUMULATOR)
        arrivals = {index for index in network.carriers[pathogen] if network.states[index] in among}
        self.accumulators[accumulator] = tuple(
            (flow, weight)
            for flow, weight in network.infections[pathogen]
            if any(index in arrivals and n > 0 for index, n in network.flows[flow].stoichiometry)
        )
        return accumulator

    def analysis(self, analysis: Derived) -> Node:
        symbol = graph.symbol(
            f"{analysis.kind} {analysis.pathogen} {id(analysis.argument)}", DERIVED
        )
        self.analyses[symbol] = analysis
        return symbol

    def total(self, call: Call, bindings: Bindings) -> Node:
        if len(call.args) not in (1, 2):
            raise EpiuqError("write total(x), or total(x, r) to discount at r a year.")
        formula, *discount = self.structure.as_run([self.node(x, bindings) for x in call.args])
        total = read_total(formula, discount[0] if discount else ZERO, self.calendar)
        self.totals[total.node] = total
        return total.node

    def call(self, call: Call, bindings: Bindings) -> Node:
        if call.function == "total" and "total" not in self.names.sections:
            return self.total(call, bindings)
        if call.function == "endemic":
            argument = self.node(call.args[0], bindings) if len(call.args) == 1 else graph.T
            if argument.kinds & (TIME | DERIVED | TOTAL):
                raise EpiuqError("write endemic(x) for an output x, such as endemic(prevalence).")
            return self.analysis(Derived("endemic", argument=self.structure.as_run([argument])[0]))
        if call.function != "threshold":
            return super().call(call, bindings)
        names = [arg for arg in call.args if isinstance(arg, Name)]
        if len(names) != len(call.args) or len(names) not in (1, 2):
            raise EpiuqError("write threshold(parameter) or threshold(parameter, pathogen).")
        settable(self.names, names[0].name, ("parameters",))
        if len(names) == 2:
            pathogen = one_of("pathogen", names[1].name, self.network.pathogens())
        else:
            pathogen = self.network.pathogens()[bindings["pathogen"][1]]
        parameter = Scope.element(self, names[0], bindings)
        return self.analysis(Derived("threshold", pathogen, parameter))


def output_of(structure: Structure, name: str, tree: Tree) -> Output:
    scope = _OutputScope(structure)
    opened = list(scope.open_dims(tree, {}))
    by_pathogen = {user for user, dim in opened if dim == "pathogen"}
    if by_pathogen == {"extinction"} and len(scope.network.pathogens()) > 1:
        scope.strata["pathogen"] += ("all",)
    dims = [dim for dim in scope.strata if dim in {dim for _, dim in opened}]
    if scope.size(dims) * scope.terms(tree) > MAX_TERMS:
        raise EpiuqError(f"expands to more than {MAX_TERMS:,} terms. Ask for less.")
    nodes = tuple(structure.as_run([scope.node(tree, each) for each in scope.each(dims)]))
    coords = {dim: scope.strata[dim] for dim in dims}
    return Output(
        name,
        coords,
        nodes,
        scope.accumulators,
        scope.analyses,
        frozenset(scope.shares),
        tuple(scope.totals.values()),
    )


def read_output(structure: Structure, text: object, name: str | None = None) -> Output:
    if not isinstance(text, str):
        raise EpiuqError(
            f'an output is a name or an expression, such as "I / N"; got {shorten(text)}.'
        )

    def read() -> Output:
        with located(f"output '{shorten(text)}'"):
            return output_of(structure, name or text, parse(text))

    return structure.network.remember(("output", text, name), read)


def read_outputs(structure: Structure, asked: object) -> list[Output]:
    """Read one output, a list of them, or a dict that names them. None means the standard set."""
    if asked is None:
        names = structure.names
        built_in = _BY_STRATUM if structure.network.carriers else ()
        asked = [*names.named("compartments"), *names.named("expressions"), *names.named("flows")]
        asked += names.named("noise")
        asked += [name for name in built_in if name not in names.sections]
    if isinstance(asked, Mapping):
        pairs = [(str(name), text) for name, text in asked.items()]
    else:
        texts = (
            asked if isinstance(asked, Sequence | set) and not isinstance(asked, str) else [asked]
        )
        pairs = [(str(text), text) for text in texts]
    if not pairs:
        raise EpiuqError("outputs is empty. Name at least one, or leave it out for all.")
    outputs = {name: read_output(structure, text, name) for name, text in pairs}
    return list(outputs.values())


def refuse_analyses(output: Output) -> Output:
    for analysis in output.analyses.values():
        raise EpiuqError(
            f"'{output.name}' uses {analysis.kind}, which is not a quantity of a run. Ask for it "
            "with r0(), extinction() or evaluate()."
        )
    return output
