"""One observation over the periods of its reports, and the distribution that a run gives it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epiuq.aliases import Numbers
from epiuq.errors import listing
from epiuq.expressions import graph
from epiuq.expressions.graph import DATUM, PARAMETER, Node
from epiuq.inference.observation.delays import DelayDistribution
from epiuq.inference.observation.families import FAMILIES, Family
from epiuq.inference.observation.history import History
from epiuq.model.model import Model
from epiuq.model.observations import Observation, completeness_score

_DIFFERENCE = 1e-5  # of an argument, for a family whose slopes have no short formula


@dataclass(frozen=True)
class Distribution:
    """A family with its arguments, which broadcast together. Their last axis is the periods."""

    name: str
    arguments: Sequence[np.ndarray]

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def is_valid(self) -> np.ndarray:
        return self.family.valid(*self.arguments)

    def log_density(self, values: Numbers) -> np.ndarray:
        """Invalid arguments make every value impossible."""
        with np.errstate(all="ignore"):
            density = self.family.log_density(values, *self.arguments)
            return np.where(self.is_valid & (density < np.inf), density, -np.inf)

    def slopes(self, values: Numbers) -> Sequence[np.ndarray]:
        """Return the derivative of the log density by each argument."""
        with np.errstate(all="ignore"):
            if self.family.slopes is not None:
                return self.family.slopes(values, *self.arguments)
            return [self._difference(values, at) for at in range(len(self.arguments))]

    def _difference(self, values: Numbers, position: int) -> np.ndarray:
        """It is central, or one-sided at the edge of what is possible."""
        argument = self.arguments[position]
        step = _DIFFERENCE * np.where(argument == 0, 1e-3, np.abs(argument))
        moved = list(self.arguments)
        moved[position] = argument + np.multiply.outer([-1, 0, 1], step)
        below, here, above = Distribution(self.name, moved).log_density(values)
        change = np.where(below == -np.inf, above - here, (above - below) / 2)
        return np.where(above == -np.inf, here - below, change) / step

    def mean(self) -> np.ndarray:
        return self.family.mean(*self.arguments)

    def draw(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Draw by inversion, from two uniform numbers for each value."""
        return self.family.draw(levels, *self.arguments)

    def broadcast_to(self, shape: tuple[int, ...]) -> Distribution:
        return Distribution(self.name, [np.broadcast_to(each, shape) for each in self.arguments])

    def __getitem__(self, which: Any) -> Distribution:
        return Distribution(self.name, [each[which] for each in self.arguments])

    def __str__(self) -> str:
        """Write out a distribution of one value."""
        return f"{self.name}({listing(f'{each:.4g}' for each in self.arguments)})"


class Missing(NamedTuple):
    """For each count, what is still to come for each one that has, and the sd of its logarithm."""

    odds: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class ObservationModel:
    """Anything that stands between a run and a datum belongs here, so that all callers agree."""

    observation: Observation
    starts: np.ndarray  # of the periods; a report of a stock starts where it ends
    ends: np.ndarray
    # For each period, the data's own value of a parameter, and how much of a count is to come.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    missing: Missing | None = None

    @cached_property
    def given(self) -> dict[Node, np.ndarray]:
        """Return what the data give for each period."""
        given = dict(self.columns)
        if self.missing is not None:
            given |= {"odds to come": self.missing.odds, "error of the odds": self.missing.errors}
        return {graph.symbol(name, DATUM): values for name, values in given.items()}

    @cached_property
    def as_reported(self) -> Observation:
        """Return the observation in terms of what the data give for each period."""
        own = {graph.symbol(name, PARAMETER): graph.symbol(name, DATUM) for name in self.columns}
        if self.missing is not None:
            odds, error = list(self.given)[-2:]
            score = graph.symbol(completeness_score(self.observation.variable), PARAMETER)
            known = 1 / (1 + odds * graph.apply("exp", error * score))
            own |= {count: count * known for count in self.observation.counts}
        return self.observation.with_nodes(own) if own else self.observation

    def _delay(self, history: History) -> DelayDistribution | None:
        if (delay := self.observation.delay) is None:
            return None
        last = history.times[-1:]
        return DelayDistribution(delay.family, history.over(delay.nodes, last, last))

    def distribution(self, history: History, periods: slice = slice(None)) -> Distribution:
        """Return the distribution of the reports of some periods, which ``history`` covers."""
        starts, ends = self.starts[periods], self.ends[periods]
        given = {node: values[periods] for node, values in self.given.items()}
        if (delay := self._delay(history)) is not None:
            for count in self.observation.counts:
                given[count] = delay.reported(history.values[count], history.edges, starts, ends)
        arguments = history.over(self.as_reported.nodes, starts, ends, given)
        return Distribution(self.observation.family, arguments)

    def stops(self, model: Model, opens: float) -> np.ndarray:
        """Return the times after ``opens`` at which a run must record its counts."""
        edges = np.unique([opens, *self.starts[self.starts > opens], *self.ends])
        if (delay := self.observation.delay) is None:
            return edges[1:]
        declared = dict(zip(model.inner.inputs, model.inner.values.point))
        return DelayDistribution(delay.family, graph.evaluate(delay.nodes, declared)).cell_ends(
            edges
        )

    def needs_counts_since(self, history: History) -> float:
        """Return how far back the history must reach, for the reports that are due after it."""
        upcoming = np.searchsorted(self.ends, history.times[-1], "right")
        if upcoming == len(self.ends):
            return np.inf
        delay = self._delay(history)
        return float(self.starts[upcoming]) - (0 if delay is None else delay.reach)
