"""Read [priors] and [correlations] into a joint prior."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, collecting, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, STATE, Node
from epiuq.expressions.syntax import Tree, split_names
from epiuq.model.priors.joint import JointPrior, Shares
from epiuq.model.priors.prior import Prior, plain_prior
from epiuq.model.priors.statements import DIRICHLET, own_arguments, read_statement

if TYPE_CHECKING:
    from epiuq.model.values import Values


@dataclass(frozen=True)
class _Reader:
    values: Values
    uncertain: Collection[Node]

    @cached_property
    def _before_scenario(self) -> np.ndarray:
        return self.values.table({}, 1, scenario=False)[:, 0]

    def _resolved(self, formula: Node, own: Node) -> Node:
        """Return an argument in terms of the other uncertain parameters alone."""
        if formula.kinds & ~(PARAMETER | STATE):
            raise EpiuqError("a prior's arguments take numbers and parameters.")
        values = self.values
        point = values.point if values.is_redrawn(own) else self._before_scenario
        known: dict[Node, Node | float] = {}
        for node in graph.symbols_in([formula]):
            if node is own or node not in self.uncertain:
                known[node] = float(point[values.row[node.value]])
            if node is not own and node not in self.uncertain:
                followed = self._resolved(values.own[node], own)
                known[node] = known[node] if followed.op == "number" else followed
        return graph.substitute([formula], known)[0]

    def _formulas(self, key: str, tree: Tree) -> dict[Node, Node]:
        assigned = self.values.names.scope.assigned(self.values.as_key(key), tree)
        return {node: self._resolved(formula, node) for node, formula in assigned.items()}

    def priors(self, key: str, entry: object) -> Iterator[tuple[Node, Prior, Shares | None]]:
        entry = plain_prior(entry)
        family, trees = read_statement(entry) if isinstance(entry, str) else (entry, {})
        if family == DIRICHLET:
            total = trees.pop("total", 1.0)
            if not (isinstance(total, float) and total > 0):
                raise EpiuqError("total needs a number above 0.")
            yield from self._shares(key, entry, list(trees.values()), total)
            return
        for name in self.values.names_in(key):
            formulas = {argument: self._formulas(name, tree) for argument, tree in trees.items()}
            for node in self.values.targets(name):
                given = {argument: each[node] for argument, each in formulas.items()}
                arguments = own_arguments(family, given) if given else ()
                prior = Prior(family, arguments, self.values.limits(node.value), str(entry))
                prior.check_arguments()
                yield node, prior, None

    def _shares(
        self, key: str, text: str, trees: list[Tree], total: float
    ) -> Iterator[tuple[Node, Prior, Shares]]:
        """One array is one set of shares. Several arrays are a set for each of their elements."""
        names = self.values.names_in(key)
        by_name = [self.values.targets(name) for name in names]
        if len(set(map(len, by_name))) > 1:
            raise EpiuqError("shares that are listed together need the same strata.")
        sets = by_name if len(names) == 1 else list(zip(*by_name))
        size = len(sets[0])
        if size < 2 or len(trees) not in (1, size):
            raise EpiuqError(
                f"has {len(trees)} weights for {size} shares. Name two or more shares in the key, "
                'as in "mild, severe" = "dirichlet(9, 1)", and give each a weight.'
            )
        weights: dict[Node, Node] = {}
        for at, tree in enumerate(trees * (size // len(trees))):
            formulas = self._formulas(names[at % len(names)], tree)
            weights |= {members[at]: formulas[members[at]] for members in sets}
        for members in sets:
            shares = Shares(tuple(node.value for node in members), key, text, total)
            for node in members:
                low, high = self.values.limits(node.value)
                if low > 0 or high < total:
                    raise EpiuqError(
                        f"{node.value} has the range [{low:g}, {high:g}], but a share cannot be "
                        f"cut and still add up with the others. Widen the range to [0, {total:g}]."
                    )
                if weights[node].op == "number" and not 0 < weights[node].value < np.inf:
                    raise EpiuqError("dirichlet needs every weight to be above 0.")
                yield (
                    node,
                    Prior("gamma", (weights[node], graph.number(1)), (0, np.inf), text),
                    shares,
                )


def correlated_pairs(values: Values, key: str) -> list[tuple[str, str]]:
    """Arrays with the same strata pair element by element. Otherwise, all that are named pair."""
    by_name = [[node.value for node in values.targets(name)] for name in split_names(key)]
    is_elementwise = len(by_name) > 1 and len(set(map(len, by_name))) == 1
    sets = list(zip(*by_name)) if is_elementwise else [tuple(itertools.chain(*by_name))]
    if len(set(sets[0])) < max(2, len(sets[0])):
        raise EpiuqError('needs two different parameters, as in "uptake, risk" = 0.6.')
    if len(by_name) > 1 and not is_elementwise:
        return [
            pair for a, b in itertools.combinations(by_name, 2) for pair in itertools.product(a, b)
        ]
    return [pair for each in sets for pair in itertools.combinations(each, 2)]


def read_joint_prior(
    values: Values,
    entries: Sequence[tuple[str, object]],
    correlations: Keys,
    left_out: Collection[Node] = (),
) -> JointPrior:
    """A later entry overrides an earlier one. A correlation holds where both have a prior."""
    uncertain = {node for key, _ in entries for node in values.targets(key)}.difference(left_out)
    reader = _Reader(values, uncertain)
    priors: dict[str, Prior] = {}
    shares_of: dict[str, Shares | None] = {}
    for key, entry in entries:
        with values.source.at("priors", key), collecting(doubts := list[str]()):
            for node, prior, shares in reader.priors(key, entry):
                if node in uncertain:
                    priors[node.value] = prior
                    shares_of[node.value] = shares
        for doubt in doubts:
            warn(f"{values.source.place('priors', key)}: {doubt}")
    sets = list(dict.fromkeys(filter(None, shares_of.values())))
    for each in sets:
        if apart := [label for label in each.labels if shares_of.get(label) != each]:
            with values.source.at("priors", each.key):
                raise EpiuqError(
                    f"{listing(apart)} is set apart from the other shares, which would then not "
                    "add up to 1. Set them all together."
                )
    pairs = {}
    for key, correlation in correlations.items():
        with values.source.at("correlations", key):
            for first, second in correlated_pairs(values, key):
                if shares_of.get(first) or shares_of.get(second):
                    raise EpiuqError("the shares of a dirichlet have correlations of their own.")
                if first in priors and second in priors:
                    pairs[min(first, second), max(first, second)] = correlation
    joint = JointPrior(priors, {pair: each for pair, each in pairs.items() if each}, sets)
    with values.source.at("priors"):
        _ = joint.stages
    with values.source.at("correlations"):
        _ = joint.copula
    return joint
