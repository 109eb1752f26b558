"""The [observations] table: how each series of data depends on a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.graph import POSTPROCESSED, Node, T
from epiuq.expressions.syntax import Tree, names_in
from epiuq.model.expansion.structure import Structure
from epiuq.model.outputs import Output, output_of, refuse_analyses
from epiuq.model.priors.statements import distribution_call
from epiuq.model.quantities import Dependence, Kind, dependence_on_counts

OBSERVATION_FAMILIES = {
    "poisson": ("mean",),
    "negbin": ("mean", "k"),
    "binomial": ("n", "p"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "rounded_normal": ("mean", "sd"),
}


# These give whole numbers, so their reports are counts whatever their arguments are.
DISCRETE_FAMILIES = frozenset({"poisson", "negbin", "binomial", "rounded_normal"})


@dataclass(frozen=True)
class Observation:
    """One report for each of the data's periods."""

    name: str
    column: str
    family: str
    arguments: tuple[Output, ...]

    @cached_property
    def nodes(self) -> list[Node]:
        return [argument.nodes[0] for argument in self.arguments]

    @property
    def is_discrete(self) -> bool:
        return self.family in DISCRETE_FAMILIES

    @cached_property
    def kind(self) -> Kind:
        """A report of a count is a count too, even if it adds a background to each period."""
        if dependence_on_counts(self.nodes) is Dependence.NONE:
            return Kind.STOCK
        centre = dependence_on_counts(self.nodes[:1])
        is_count = self.is_discrete or centre in (Dependence.LINEAR, Dependence.AFFINE)
        return Kind.COUNT if is_count else Kind.RATIO

    @property
    def covers_a_period(self) -> bool:
        return self.kind is not Kind.STOCK


def _in_its_own_period(structure: Structure, argument: Output) -> Output:
    """A datum is dated at its period's end, when a table by periods has turned to the next."""
    just_before = T - 1e-9 * (1 + graph.apply("abs", T))
    tables = (table for table in structure.names.scope.tables.values() if table.is_by_period)
    earlier = {table.at(T): table.at(just_before) for table in tables}
    return replace(argument, nodes=tuple(graph.substitute(argument.nodes, earlier)))


def _read_argument(structure: Structure, name: str, tree: Tree) -> Output:
    argument = refuse_analyses(output_of(structure, name, tree))
    if argument.kinds & POSTPROCESSED:
        raise EpiuqError("an observation cannot use Rt. Write it as an expression of its own.")
    if argument.totals:
        raise EpiuqError(
            "an observation cannot use total(), which begins again at a forecast's origin. Add a "
            "compartment that accumulates it."
        )
    for dim, labels in argument.coords.items():
        if len(labels) > 1:
            raise EpiuqError(
                f"an observation is one series, but this has a value for each {dim}. Pick one, "
                f"as in {names_in(tree)[-1]}[{labels[0]}], or take a sum()."
            )
    return _in_its_own_period(structure, argument)


def read_observation(structure: Structure, name: str, entry: Mapping[str, str]) -> Observation:
    call = distribution_call(entry["distribution"], OBSERVATION_FAMILIES)
    arguments = tuple(_read_argument(structure, name, tree) for tree in call.args)
    return Observation(name, entry.get("column", name), call.function, arguments)
