"""The joint prior: a map from independent normal or uniform numbers to parameter values.

There is one number for each parameter. The map has three steps:

1. A Cholesky factor correlates the normal scores, which makes a Gaussian copula.
2. Each score becomes a quantile of its own prior. A prior's arguments may be formulas of parameters
   that came before it, so a hierarchy is uncentred.
3. The shares of a Dirichlet are gamma variables so far, and are divided by their sum.
"""

from __future__ import annotations

import graphlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from epiuq.aliases import Numbers, PriorEntry
from epiuq.errors import EpiuqError, listing
from epiuq.expressions import graph
from epiuq.model.priors.prior import Prior, Truncated

Columns = dict[str, np.ndarray]
_MARGINAL_DRAWS = 2**15


class Shares(NamedTuple):
    """The parameters of one Dirichlet, and its entry under [priors]."""

    labels: tuple[str, ...]
    key: str
    text: str
    total: float


class Marginal(Protocol):
    def quantile(self, levels: Numbers) -> np.ndarray: ...

    def level(self, values: Numbers) -> np.ndarray: ...


@dataclass(frozen=True)
class _Sampled:
    """The distribution of one dependent parameter, from its sorted draws."""

    values: np.ndarray

    def quantile(self, levels: Numbers) -> np.ndarray:
        return np.quantile(self.values, levels)

    def level(self, values: Numbers) -> np.ndarray:
        knots = np.linspace(0, 1, 41) ** 2 * (3 - 2 * np.linspace(0, 1, 41))  # finer in the tails
        return np.asarray(np.interp(values, self.quantile(knots), knots))


@dataclass(frozen=True, eq=False)
class Batch:
    """Priors of one family that can be worked out together."""

    labels: list[str]
    priors: list[Prior]

    @cached_property
    def _constant(self) -> Truncated | None:
        if any(each.parents for each in self.priors):
            return None
        cuts = [each.distribution for each in self.priors]  # which refuses one that has no mass
        arguments = np.array([each.arguments for each in cuts]).T[..., None]
        return Truncated(cuts[0].family, list(arguments), self.limits)

    @cached_property
    def limits(self) -> list[Numbers]:
        return list(np.array([each.limits for each in self.priors]).T[..., None])

    def given(self, known: Columns) -> Truncated:
        if self._constant is not None:
            return self._constant
        formulas = [formula for each in self.priors for formula in each.formulas]
        values = graph.evaluate(formulas, {n: known[n.value] for n in graph.symbols_in(formulas)})
        table = np.array(np.broadcast_arrays(*values))
        arguments = table.reshape(len(self.priors), -1, table.shape[-1]).swapaxes(0, 1)
        return Truncated(self.priors[0].functions, list(arguments), self.limits)


@dataclass(frozen=True, eq=False)
class JointPrior(Mapping[str, Prior]):
    """As a mapping it has each parameter's own prior, by label."""

    priors: dict[str, Prior]
    correlations: dict[tuple[str, str], float] = field(default_factory=dict)
    shares: Sequence[Shares] = ()

    def __getitem__(self, label: str) -> Prior:
        return self.priors[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.priors)

    def __len__(self) -> int:
        return len(self.priors)

    @cached_property
    def _position(self) -> dict[str, int]:
        return {label: at for at, label in enumerate(self)}

    @cached_property
    def _shares_of(self) -> dict[str, Shares]:
        return {label: each for each in self.shares for label in each.labels}

    @cached_property
    def stages(self) -> list[list[Batch]]:
        """Return batches in stages, each of which needs only those before it."""
        needs = {label: set(prior.parents) for label, prior in self.items()}
        for each in self.shares:  # they come together, so that they can be divided by their sum
            needs |= dict.fromkeys(each.labels, set().union(*(needs[k] for k in each.labels)))
        sorter = graphlib.TopologicalSorter(needs)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            raise EpiuqError(
                f"priors use each other in a circle: {' -> '.join(error.args[1])}. Give one of "
                "them numbers for its arguments."
            ) from None
        stages = []
        while ready := sorter.get_ready():
            alike: dict[object, list[str]] = defaultdict(list)
            for label in ready:
                family = self[label].family
                alike[family if isinstance(family, str) else (label,)].append(label)
            stages.append([Batch(each, [self[k] for k in each]) for each in alike.values()])
            sorter.done(*ready)
        return stages

    @cached_property
    def copula(self) -> tuple[list[int], np.ndarray]:
        """Return the positions of the correlated scores, and their Cholesky factor."""
        labels = [label for label in self if any(label in pair for pair in self.correlations)]
        matrix = np.eye(len(labels))
        for pair, correlation in self.correlations.items():
            i, j = map(labels.index, pair)
            matrix[i, j] = matrix[j, i] = correlation
        if len(labels) and np.linalg.eigvalsh(matrix)[0] < 1e-12:
            raise EpiuqError(_why_impossible(matrix, labels, list(self.correlations)))
        return [self._position[label] for label in labels], np.linalg.cholesky(matrix)

    def _values(self, lower: np.ndarray, upper: np.ndarray, given: Columns) -> Columns:
        """The two tails are (parameter, point). What is ``given`` is not drawn."""
        known = dict(given)
        for stage in self.stages:
            found: Columns = {}
            for batch in stage:
                rows = [self._position[label] for label in batch.labels]
                found |= zip(batch.labels, batch.given(known).at(lower[rows], upper[rows]))
            for each in self.shares:
                if each.labels[0] in found:
                    weights = np.maximum([found[label] for label in each.labels], 1e-300)
                    found |= zip(each.labels, each.total * weights / weights.sum(axis=0))
            known = found | known
        return {label: known[label] for label in self}

    def from_normal(self, z: np.ndarray, given: Columns | None = None) -> Columns:
        """Return the values at independent normal scores, which are (point, parameter).

        A value is NaN where its prior's arguments came out invalid.
        """
        from scipy.special import ndtr

        scores = z.T.copy()
        rows, factor = self.copula
        scores[rows] = factor @ scores[rows]
        return self._values(ndtr(scores), ndtr(-scores), given or {})

    def from_uniform(self, levels: np.ndarray, given: Columns | None = None) -> Columns:
        """Return the values at points of the unit cube, which are (point, parameter)."""
        from scipy.special import ndtri

        levels = np.clip(levels, 1e-16, 1 - 1e-16)
        if self.correlations:
            columns = self.from_normal(ndtri(levels), given)
        else:
            columns = self._values(levels.T, 1 - levels.T, given or {})
        for label in (k for stage in self.stages for batch in stage for k in batch.labels):
            prior = self[label]
            if prior.parents and (invalid := np.flatnonzero(np.isnan(columns[label]))).size:
                values = listing(f"{k} = {columns[k][invalid[0]]:.4g}" for k in prior.parents)
                raise EpiuqError(
                    f"the prior of {label}, {prior}, needs {prior.functions.rule}, and some mass "
                    f"in its range, but it is drawn with {values}. Narrow that prior, or give its "
                    "parameter a range."
                )
        return columns

    @cached_property
    def blocks(self) -> list[list[str]]:
        """Return the parameters in sets that are independent of each other."""
        from scipy.cluster.hierarchy import DisjointSet

        linked = DisjointSet(self)
        pairs = [*self.correlations, *((k, p) for k in self for p in self[k].parents)]
        for pair in [*pairs, *((k, each.labels[0]) for k, each in self._shares_of.items())]:
            linked.merge(*pair)
        blocks: dict[str, list[str]] = defaultdict(list)
        for label in self:
            blocks[linked[label]].append(label)
        return list(blocks.values())

    @cached_property
    def input_of(self) -> dict[str, str]:
        """Return the label of each parameter's block, which is their names joined."""
        names = {label: ", ".join(block) for block in self.blocks for label in block}
        return {label: names[label] for label in self}

    def is_independent(self, label: str) -> bool:
        return self.input_of[label] == label

    def has_own_distribution(self, label: str) -> bool:
        """Return whether its prior is also its marginal distribution."""
        return not self[label].parents and label not in self._shares_of

    def following(self, labels: Collection[str]) -> list[str]:
        """Return these parameters, and all whose priors are worked out from them."""
        found = set(labels)
        for label in (k for stage in self.stages for batch in stage for k in batch.labels):
            if not found.isdisjoint(self[label].parents):
                found.update(self._shares_of[label].labels if label in self._shares_of else [label])
        return [label for label in self if label in found]

    @cached_property
    def _draws(self) -> Columns:
        from scipy.stats import qmc

        count = min(_MARGINAL_DRAWS, 2 ** int(np.log2(2**24 / len(self))))
        return self.from_uniform(qmc.Sobol(len(self), rng=0).random(count))

    def marginal(self, label: str) -> Marginal:
        if self.has_own_distribution(label):
            return self[label].distribution
        return _Sampled(np.sort(self._draws[label]))

    def described(self, label: str) -> str:
        """Return a prior with its median and 95% interval, so that a reader sees what it means."""
        stated = self._shares_of[label].text if label in self._shares_of else self[label]
        median, low, high = self.marginal(label).quantile(np.array([0.5, 0.025, 0.975]))
        return f"{stated}: median {median:.3g}, 95% from {low:.3g} to {high:.3g}"

    def entries(self) -> dict[str, PriorEntry]:
        """Return the priors as ``priors=`` takes them."""
        entries: dict[str, PriorEntry] = {}
        for label, prior in self.items():
            shares = self._shares_of.get(label)
            entries |= {label: prior.entry} if shares is None else {shares.key: shares.text}
        return entries


def _why_impossible(matrix: np.ndarray, labels: list[str], pairs: list[tuple[str, str]]) -> str:
    """The determinant is a parabola in any one correlation, and is positive between its roots."""
    cause = "these correlations cannot all hold, since their matrix is not positive definite."
    for pair in reversed(pairs[-50:]):
        i, j = map(labels.index, pair)

        def with_value(value: float, i: int = i, j: int = j) -> np.ndarray:
            changed = matrix.copy()
            changed[i, j] = changed[j, i] = value
            return changed

        parabola = np.polyfit([-1, 0, 1], [np.linalg.det(with_value(r)) for r in (-1, 0, 1)], 2)
        roots = np.sort(np.roots(parabola).real)
        if len(roots) == 2 and np.linalg.eigvalsh(with_value(roots.mean()))[0] > 0:
            return (
                f"{cause} Given the others, that of {pair[0]} and {pair[1]} must be between "
                f"{roots[0]:.3g} and {roots[1]:.3g}."
            )
    return f"{cause} Bring them nearer to 0."
