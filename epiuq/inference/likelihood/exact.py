"""The exact likelihood of case data, where a model has one path for each draw."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epiuq.engine.ensemble import Settings
from epiuq.errors import listing
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR
from epiuq.inference.data import Series
from epiuq.inference.fit import Fit
from epiuq.inference.observation.families import FAMILIES
from epiuq.model.calendar import Timeline
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation


class Predicted(NamedTuple):
    """What some draws predict of each series, and why the first run to fail did so."""

    # The arguments of each one's distribution, as (argument, draw, time); NaN where invalid.
    arguments: list[tuple[Series, np.ndarray]]
    failure: str

    def pointwise(self) -> list[np.ndarray]:
        """Return the log-likelihood of each value of each series, as (draw, time)."""
        with np.errstate(all="ignore"):
            return [
                FAMILIES[each.observation.family].log_density(each.values, *arguments)
                for each, arguments in self.arguments
            ]

    def log_likelihood(self) -> np.ndarray:
        total = sum(each.sum(axis=1) for each in self.pointwise())
        return np.where(np.isfinite(total), total, -np.inf)

    def why_impossible(self) -> str:
        """Name the value that rules out the most of these draws."""
        shares = [(~np.isfinite(each)).mean(axis=0) for each in self.pointwise()]
        worst = int(np.argmax([each.max() for each in shares]))
        series, arguments = self.arguments[worst]
        at = int(shares[worst].argmax())
        return impossible(series, at, arguments[:, 0, at], self.failure)


class Likelihood:
    """Runs a batch of draws as one ensemble, and lines the runs up with the data."""

    def __init__(self, fit: Fit, settings: Settings) -> None:
        self.fit = fit
        self.model = fit.model
        self.series = fit.series
        times = np.unique([time for each in fit.series for time in (*each.starts, *each.times)])
        self.timeline = Timeline(times, fit.model.start, fit.model.inner.calendar)
        self.settings = settings

    def predict(self, draws: Draws) -> Predicted:
        recorded = self.fit.arguments
        parts = recorded.nodes
        batch = Simulation(draws, self.timeline, [recorded], self.settings).run(strict=False)
        valid = draws.are_valid() & ~batch.failed
        predicted = []
        for each in self.series:
            known = {
                part: self._at(
                    each, batch.values[parts.index(part)], bool(part.kinds & ACCUMULATOR)
                )
                for part in each.parts
            }
            shape = (len(draws), len(each.times))
            found = graph.evaluate(each.arguments, known)
            arguments = np.array([np.broadcast_to(x, shape) for x in found])
            usable = FAMILIES[each.observation.family].valid(*arguments) & valid[:, None]
            predicted.append((each, np.where(usable, arguments, np.nan)))
        return Predicted(predicted, batch.reason)

    def _at(self, series: Series, values: np.ndarray, is_count: bool) -> np.ndarray:
        """Return (draw, time) outputs at a series' own times; counts are summed over its own
        periods.
        """
        first, last = (
            np.searchsorted(self.timeline.times, t) for t in (series.starts, series.times)
        )
        if not is_count or (last - first == 1).all():
            return values[:, last]
        edges = np.column_stack([first, last]).ravel() + 1
        return np.add.reduceat(np.pad(values, ((0, 0), (0, 1))), edges, axis=1)[:, ::2]


def impossible(series: Series, at: int, given: np.ndarray, failure: str, under: str = "") -> str:
    """Return why a datum has a likelihood of zero, when its distribution's arguments are
    ``given``.
    """
    family = series.observation.family
    if np.isnan(given).any():
        cause = (
            failure or f"a value is out of its range, or {family} lacks {FAMILIES[family].rule}."
        )
    else:
        cause = (
            f"the model gives {family}({listing(f'{each:.4g}' for each in given)}). Let infection "
            "be present by then, add a small background rate, or mark the value as missing."
        )
    return f"{series.datum(at)} has a likelihood of zero{under}: {cause}"
