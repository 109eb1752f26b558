"""The exact likelihood of case data, where a model has one path for each draw."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epiuq.engine.ensemble import Settings
from epiuq.inference.data import Series, why_impossible
from epiuq.inference.fit import Fit
from epiuq.inference.observation.history import History, history_before
from epiuq.inference.observation.model import Distribution
from epiuq.model.calendar import Timeline
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation


class Predicted(NamedTuple):
    """What some draws predict of each series, and why the first run to fail did so."""

    distributions: list[tuple[Series, Distribution]]  # over (draw, time)
    failure: str

    def pointwise(self) -> list[np.ndarray]:
        """Return the log-likelihood of each value of each series, as (draw, time)."""
        return [given.log_density(series.values) for series, given in self.distributions]

    def log_likelihood(self) -> np.ndarray:
        return np.sum([each.sum(axis=1) for each in self.pointwise()], axis=0)

    def why_impossible(self) -> str:
        """Name the value that rules out the most of these draws."""
        shares = [(each == -np.inf).mean(axis=0) for each in self.pointwise()]
        worst = int(np.argmax([each.max() for each in shares]))
        series, given = self.distributions[worst]
        at = int(shares[worst].argmax())
        return why_impossible(series, at, given[0, at], self.failure)


class Likelihood:
    """Runs a batch of draws as one ensemble."""

    def __init__(self, fit: Fit, settings: Settings) -> None:
        self.fit = fit
        self.settings = settings
        self.times = fit.observation_times

    def timeline(self, draws: Draws) -> Timeline:
        return Timeline(self.times, self.fit.model.start, self.fit.model.inner.calendar)

    def predict(self, draws: Draws) -> Predicted:
        recorded = self.fit.arguments
        batch = Simulation(draws, self.timeline(draws), [recorded], self.settings).run(strict=False)
        own = History(self.times, dict(zip(recorded.nodes, batch.values)), draws.start)
        history = history_before(draws, self.fit.delayed_counts).followed_by(own)
        is_usable = (draws.are_valid() & ~batch.failed)[:, None]
        distributions = []
        for series in self.fit.series:
            given = series.model.distribution(history).broadcast_to((len(draws), len(series.times)))
            arguments = [np.where(is_usable, each, np.nan) for each in given.arguments]
            distributions.append((series, Distribution(given.name, arguments)))
        return Predicted(distributions, batch.reason)
