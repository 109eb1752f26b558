"""The [observations] table: how each series of data depends on a run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from epiuq.errors import EpiuqError, located
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, PARAMETER, POSTPROCESSED, Node, T
from epiuq.expressions.syntax import Name, Tree, names_in, parse_name
from epiuq.model.expansion.structure import Structure
from epiuq.model.outputs import Output, output_of, refuse_analyses
from epiuq.model.priors.statements import distribution_call, own_arguments, read_statement
from epiuq.model.quantities import Dependence, Kind, dependence_on_counts
from epiuq.model.schema.validate import Spec, bare

OBSERVATION_FAMILIES = {
    "poisson": ("mean",),
    "negbin": ("mean", "k"),
    "binomial": ("n", "p"),
    "betabinomial": ("n", "p", "k"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "rounded_normal": ("mean", "sd"),
    "beta": ("mean", "k"),
}
# These give whole numbers, so their reports are counts whatever their arguments are.
DISCRETE_FAMILIES = frozenset({"poisson", "negbin", "binomial", "betabinomial", "rounded_normal"})
DELAY_FAMILIES = ("gamma", "lognormal", "exponential")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEK = "day_of_week"
_JUST_BEFORE = T - 1e-9 * (1 + graph.apply("abs", T))


@dataclass(frozen=True)
class Delay:
    """The time from an event to its report. The arguments are formulas of parameters."""

    family: str
    nodes: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Observation:
    """One report for each of the data's periods. One with strata is several of these."""

    variable: str  # what results call it, together with its other strata
    header: str  # the data's column
    family: str
    arguments: tuple[Output, ...]
    where: Mapping[str, str] = field(default_factory=dict)  # its label in each dimension
    delay: Delay | None = None
    has_weekdays: bool = False
    is_incomplete: bool = False

    @property
    def name(self) -> str:
        return labelled(self.variable, self.where)

    @property
    def column(self) -> str:
        return labelled(self.header, self.where)

    @cached_property
    def nodes(self) -> list[Node]:
        return [argument.nodes[0] for argument in self.arguments]

    @cached_property
    def counts(self) -> list[Node]:
        return graph.symbols_in(self.nodes, ACCUMULATOR)

    @cached_property
    def needs(self) -> list[Output]:
        """Return all that must be known of a run."""
        return [*self.arguments, *([Output("", {}, self.delay.nodes)] if self.delay else [])]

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

    def with_nodes(self, new: Mapping[Node, Node]) -> Observation:
        arguments = (
            replace(x, nodes=tuple(graph.substitute(x.nodes, new))) for x in self.arguments
        )
        return replace(self, arguments=tuple(arguments))


def labelled(name: str, where: Mapping[str, str]) -> str:
    return f"{name}[{','.join(where.values())}]" if where else name


def weekday_factors(variable: str) -> str:
    return f"{variable}_weekday"


def completeness_score(variable: str) -> str:
    """Return the parameter that says by how many standard errors more is missing than thought."""
    return f"{variable}_missing"


def with_reporting_parameters(spec: Spec) -> Spec:
    """Declare the parameters that ``weekday`` and ``incomplete`` bring."""
    parameters = {}
    for key, entry in spec.get("observations", {}).items():
        if entry.get("weekday"):
            spec = spec | {"strata": {**spec.get("strata", {}), _WEEK: list(WEEKDAYS)}}
            parameters[f"{weekday_factors(bare(key))}[{_WEEK}]"] = {"value": 1.0}
        if entry.get("incomplete"):
            parameters[completeness_score(bare(key))] = {"value": 0.0}
    return spec | {"parameters": parameters | spec.get("parameters", {})} if parameters else spec


def reporting_priors(observation: Observation) -> dict[str, str]:
    """Return the priors that a fit gives those parameters, unless the user gives others."""
    priors = {}
    if observation.has_weekdays:
        priors[weekday_factors(observation.variable)] = "dirichlet(3, total=7)"
    if observation.is_incomplete:
        priors[completeness_score(observation.variable)] = "normal(0, 1)"
    return priors


def _in_its_own_period(structure: Structure, argument: Output) -> Output:
    """A datum is dated at its period's end, when a table by periods has turned to the next."""
    tables = (table for table in structure.names.scope.tables.values() if table.is_by_period)
    earlier = {table.at(T): table.at(_JUST_BEFORE) for table in tables}
    return replace(argument, nodes=tuple(graph.substitute(argument.nodes, earlier)))


def _read_argument(structure: Structure, name: Name, tree: Tree) -> Output:
    argument = refuse_analyses(output_of(structure, name.name, tree))
    if argument.kinds & POSTPROCESSED:
        raise EpiuqError("an observation cannot use Rt. Write it as an expression of its own.")
    if argument.totals:
        raise EpiuqError(
            "an observation cannot use total(), which begins again at a forecast's origin. Add a "
            "compartment that accumulates it."
        )
    own = [index.name for index in name.indices or ()]
    for dim, labels in argument.coords.items():
        if len(labels) > 1 and dim not in own:
            raise EpiuqError(
                f"an observation is one series, but this has a value for each {dim}. Pick one, "
                f"as in {names_in(tree)[-1]}[{labels[0]}], take a sum(), or name the observation "
                f'"{name.name}[{dim}]".'
            )
    return _in_its_own_period(structure, argument)


def _element(argument: Output, where: Mapping[str, str]) -> Output:
    flat = 0
    for dim, labels in argument.coords.items():
        flat = flat * len(labels) + (labels.index(where[dim]) if dim in where else 0)
    return replace(argument, coords={}, nodes=(argument.nodes[flat],))


def _delay(structure: Structure, family: str, given: Mapping[str, Output]) -> Delay:
    nodes = {name: each.nodes[0] for name, each in given.items()}
    used = graph.symbols_in(list(nodes.values()))
    changing = structure.network.changing_parameters
    if any(not node.kinds & PARAMETER or node in changing for node in used):
        raise EpiuqError("takes numbers, and parameters that keep their values during a run.")
    arguments = own_arguments(family, nodes)
    if any(each.op == "number" and not each.value > 0 for each in arguments):
        raise EpiuqError("needs arguments above 0.")
    return Delay(family, arguments)


def _weekday_factor(structure: Structure, variable: str) -> Node:
    """Return the factor of the day that ends at t."""
    calendar = structure.calendar
    if not calendar.start_date:
        raise EpiuqError("weekday needs dates. Give the model a start_date.")
    opening, next_unit = calendar.to_days([calendar.start, calendar.start + 1]).tolist()
    if next_unit - opening > 7:
        raise EpiuqError("weekday needs a time_unit of days or weeks.")
    days = (_JUST_BEFORE - calendar.start) * (next_unit - opening)
    day = graph.apply("floor", days) + (opening + 4) % 7  # 1 January 1970 was a Thursday
    day -= 7 * graph.apply("floor", (day + 0.5) / 7)
    factors = structure.names.scope.arrays[weekday_factors(variable)].nodes
    return graph.total(graph.select(day.equals(k), each, 0) for k, each in enumerate(factors))


def read_observations(structure: Structure, key: str, entry: Spec) -> Iterator[Observation]:
    """Give one for each stratum that the key names."""
    name = parse_name(key) if key.endswith("]") else Name(key)
    scope = structure.names.scope
    dims = [index.name for index in name.indices or ()]
    if scope.size(dims) and len(set(dims)) < len(dims):
        raise EpiuqError("names a dimension twice.")
    dims = [dim for dim in scope.strata if dim in dims]
    call = distribution_call(entry["distribution"], OBSERVATION_FAMILIES)
    arguments = [_read_argument(structure, name, tree) for tree in call.args]
    delay_family, lags = "", {}
    if "delay" in entry:
        with located("delay"):
            delay_family, trees = read_statement(entry["delay"])
            if delay_family not in DELAY_FAMILIES:
                raise EpiuqError(f"needs gamma, lognormal or exponential; got {delay_family}.")
            lags = {k: _read_argument(structure, name, tree) for k, tree in trees.items()}
    for bindings in scope.each(dims):
        where = {dim: scope.strata[dim][at] for dim, (_, at) in bindings.items()}
        with located("delay"):
            given = {k: _element(each, where) for k, each in lags.items()}
            delay = _delay(structure, delay_family, given) if given else None
        observation = Observation(
            name.name,
            entry.get("column", name.name),
            call.function,
            tuple(_element(each, where) for each in arguments),
            where,
            delay,
            entry.get("weekday", False),
            entry.get("incomplete", False),
        )
        for option in ("delay", "weekday", "incomplete"):
            if entry.get(option) and not observation.counts:
                raise EpiuqError(
                    f"{option} applies to counts of events, and this observes a stock. Observe a "
                    f"named flow or incidence, or drop {option}."
                )
        if observation.has_weekdays:
            factor = _weekday_factor(structure, name.name)
            observation = observation.with_nodes({k: k * factor for k in observation.counts})
        yield observation


def delayed_counts(observations: Iterable[Observation]) -> Output:
    """Return the counts that some observation reports late."""
    delayed = [each for each in observations if each.delay]
    recording = Output.recording([argument for each in delayed for argument in each.arguments])
    return replace(recording, nodes=tuple(n for n in recording.nodes if n.kinds & ACCUMULATOR))
