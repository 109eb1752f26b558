"""How likely case data are, under many draws at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import TALLY
from epiuq.model.calendar import Timeline
from epiuq.model.draws import Draws
from epiuq.model.model import Model
from epiuq.model.outputs import Output
from epiuq.simulation import Simulation
from epiuq.solvers.options import settings_for
from epiuq.uq.inference.data import Series, column_in, dated, series_of, tidy
from epiuq.uq.inference.observation import FAMILIES


class Likelihood:
    def __init__(self, model: Model, data: xr.Dataset, options: Mapping[str, object]) -> None:
        data = tidy(data)
        if not model.inner.observations:
            raise EpiuqError(
                'the model has no [observations]. Add one, such as cases = "poisson(incidence)".'
            )
        absent = [each for each in model.inner.observations if column_in(data, each.column) is None]
        if len(absent) == len(model.inner.observations):
            raise EpiuqError(
                f"the observation '{absent[0].name}' needs a data column '{absent[0].column}', "
                f"but there is only {listing(data.data_vars)}. Rename one, or read the data with "
                f'the option columns, as {absent[0].column} = "its header".'
            )
        if absent:
            warn(
                f"the data have no column {listing(each.column for each in absent)}, so the fit "
                "does without."
            )
        self.model = model = dated(model, data)
        self.series = [
            series_of(model, data, each) for each in model.inner.observations if each not in absent
        ]
        self.series = [each for each in self.series if each.values.size]
        if not self.series:
            raise EpiuqError("every value in the data is missing.")
        # With each period's start among the output times, every count is a sum of whole outputs.
        times = np.unique(
            np.concatenate([ends for each in self.series for ends in (each.starts, each.times)])
        )
        self.timeline = Timeline(times, model.start, model.inner.calendar)
        self.settings = settings_for("ode", {"threads": 1, **options})
        self.failure = ""

    def arguments(self, draws: Draws) -> Iterator[tuple[Series, np.ndarray]]:
        """Each series with its distribution's arguments, as (argument, draw, time), or NaN."""
        outputs = [argument for each in self.series for argument in each.observation.arguments]
        parts = graph.leaves((output.nodes[0] for output in outputs), TALLY)
        tallies = {tally: flows for output in outputs for tally, flows in output.tallies.items()}
        recorded = Output("", {}, tuple(parts), tallies)
        batch = Simulation(draws, self.timeline, [recorded], self.settings).run(strict=False)
        self.failure = self.failure or batch.reason
        valid = (
            self.model.inner.values.valid(draws.table(checked=False)).all(axis=0) & ~batch.failed
        )
        for each in self.series:
            nodes = [argument.nodes[0] for argument in each.observation.arguments]
            known = {
                part: self._at(each, batch.values[parts.index(part)], bool(part.kinds & TALLY))
                for part in graph.leaves(nodes, TALLY)
            }
            shape = (len(draws), len(each.times))
            arguments = np.array([np.broadcast_to(x, shape) for x in graph.evaluate(nodes, known)])
            usable = FAMILIES[each.observation.family].valid(*arguments) & valid[:, None]
            yield each, np.where(usable, arguments, np.nan)

    def _at(self, series: Series, values: np.ndarray, is_count: bool) -> np.ndarray:
        """(draw, time) outputs at a series' own times; counts are summed over its own periods."""
        first, last = (
            np.searchsorted(self.timeline.times, t) for t in (series.starts, series.times)
        )
        if not is_count or (last - first == 1).all():
            return values[:, last]
        edges = np.column_stack([first, last]).ravel() + 1
        return np.add.reduceat(np.pad(values, ((0, 0), (0, 1))), edges, axis=1)[:, ::2]

    def pointwise(self, draws: Draws) -> list[np.ndarray]:
        """The log-likelihood of each value of each series, as (draw, time)."""
        with np.errstate(all="ignore"):
            return [
                FAMILIES[each.observation.family].log_density(each.values, *args)
                for each, args in self.arguments(draws)
            ]

    def __call__(self, draws: Draws) -> np.ndarray:
        total = sum(each.sum(axis=1) for each in self.pointwise(draws))
        return np.where(np.isfinite(total), total, -np.inf)

    def why_impossible(self, draws: Draws) -> str:
        """The value that rules out the most of these draws."""
        shares = [(~np.isfinite(each)).mean(axis=0) for each in self.pointwise(draws)]
        worst = int(np.argmax([each.max() for each in shares]))
        (series, arguments) = list(self.arguments(draws))[worst]
        at = int(shares[worst].argmax())
        observation = series.observation
        given = arguments[:, 0, at]
        if np.isnan(given).any():
            cause = (
                self.failure
                or f"a value is out of its range, or {observation.family} lacks "
                f"{FAMILIES[observation.family].rule}."
            )
        else:
            cause = (
                "the model gives "
                f"{observation.family}({listing(f'{each:.4g}' for each in given)}). Let infection "
                "be present by then, add a small background rate, or mark the value as missing."
            )
        return (
            f"{observation.column} = {series.values[at]:g} at {series.labels[at]} has a "
            f"likelihood of zero: {cause}"
        )
