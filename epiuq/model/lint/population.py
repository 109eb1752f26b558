"""Say when ``prevalence`` or ``incidence`` would count what is not a living person."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from epiuq.errors import listing
from epiuq.expressions import graph
from epiuq.expressions.graph import STATE, Node, T
from epiuq.model.expansion.structure import Structure
from epiuq.model.network import Network, running_counts, sinks_of
from epiuq.model.schema.validate import Spec


def _base(state: Node) -> str:
    return state.value.partition("[")[0]


def _departed(network: Network) -> set[Node]:
    """Return sinks such as Dead, if the model leaves them out of its own total or replaces them."""
    infected = {network.states[index] for index in network.infected}
    divisors = {node.args[1] for node in graph.ordered(network.rates) if node.op == "ratio"}
    totals = (set(graph.symbols_in([divisor], STATE)) for divisor in divisors)
    has_total = any(total & infected and total - infected for total in totals)
    has_births = any(
        not flow.reactants
        and {index for index, _ in flow.stoichiometry}.isdisjoint(network.infected)
        for flow in network.flows
    )
    filled = (index for index in sinks_of(network) if network.effects[index])
    return {network.states[index] for index in filled} if has_total or has_births else set()


def _hosts(network: Network) -> list[set[str]]:
    """Return groups of compartments, such as people and mosquitoes, between which nothing moves."""
    groups = {_base(state): {_base(state)} for state in network.states}
    for flow in network.flows:
        names = {_base(network.states[index]) for index, _ in flow.stoichiometry}
        if any(groups[name] is not groups[next(iter(names))] for name in names):
            joined = set().union(*(groups[name] for name in names))
            groups |= dict.fromkeys(joined, joined)
    carriers = {_base(network.states[index]) for index in network.infected}
    return [group for name, group in groups.items() if name == min(group) and group & carriers]


def population_warnings(
    structure: Structure,
    spec: Spec,
    initial: Mapping[Node, float],
    used: Collection[str],
    by_stratum: bool,
) -> Iterator[str]:
    """``used`` are the built-in outputs that were asked for, and ``initial`` the model's values."""
    network = structure.network
    population = structure.names.population
    is_given = "population" in spec
    if "prevalence" in used and (not is_given or (by_stratum and not population.kinds & STATE)):
        counts = running_counts(network)
        outside = _departed(network) - counts if is_given else _departed(network) | counts
        if outside:
            names = listing(sorted(set(map(_base, outside))))
            yield (
                f"the denominator of prevalence includes {names}"
                ', which only accumulates. Set population to the living, as in population = "S + '
                'I + R".'
            )
    if population.kinds & STATE and is_given:
        return
    hosts = _hosts(network)
    if len(hosts) < 2 or (set(used) == {"incidence"} and "infections" in spec):
        return
    carriers = {_base(network.states[index]) for index in network.infected}
    size, everyone = graph.evaluate(
        [population, graph.total(network.states)], {**initial, T: network.start}
    )
    if everyone > 1.01 * size or any(group <= carriers for group in hosts):
        yield (
            f"{' and '.join(sorted(used))} would add up {listing(sorted(carriers))}, which "
            "belong to different hosts or reservoirs. Set population to one host's compartments."
        )
