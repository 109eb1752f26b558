"""One observation over the periods of its reports, and the distribution that a run gives it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiuq.aliases import Numbers
from epiuq.errors import listing
from epiuq.inference.observation.families import FAMILIES, Family
from epiuq.inference.observation.history import History
from epiuq.model.observations import Observation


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


@dataclass(frozen=True)
class ObservationModel:
    """Anything that stands between a run and a datum belongs here, so that all callers agree."""

    observation: Observation
    starts: np.ndarray  # of the periods; a report of a stock starts where it ends
    ends: np.ndarray

    def distribution(self, history: History, periods: slice = slice(None)) -> Distribution:
        """Return the distribution of the reports of some periods, which ``history`` covers."""
        arguments = history.over(self.observation.nodes, self.starts[periods], self.ends[periods])
        return Distribution(self.observation.family, arguments)

    def needs_counts_since(self, time: float) -> float:
        """Return how far back the history must reach, for the reports due after ``time``."""
        upcoming = np.searchsorted(self.ends, time, "right")
        return float(self.starts[upcoming]) if upcoming < len(self.ends) else np.inf
