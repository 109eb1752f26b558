"""The record of a fit. This is the one place that writes it to a Dataset and reads it back."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from epiuq.aliases import Attributes, Coordinates, Keys, Variables
from epiuq.engine.ensemble import Settings
from epiuq.errors import EpiuqError, collecting
from epiuq.files.toml_source import Source
from epiuq.inference.data import (
    Series,
    as_last_known,
    dated,
    observed,
    periods,
    series_of,
    tidy,
    warn_of_idle_columns,
)
from epiuq.inference.likelihood.patches import Panel, independent_panels
from epiuq.inference.observation.model import Missing
from epiuq.inference.strata import by_stratum
from epiuq.model.model import Model, require_model, restore
from epiuq.model.observations import delayed_counts
from epiuq.model.outputs import Output
from epiuq.model.priors.joint import JointPrior
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import network_for
from epiuq.simulation.samples import Samples, record_of
from epiuq.simulation.workload import require_few_enough_events, require_few_enough_steps
from epiuq.solvers.options import recorded, settings_for


@dataclass(frozen=True, eq=False)
class Fit:
    """What was fitted to what, and how. The draws themselves are the Dataset's variables."""

    model: Model
    series: Sequence[Series]
    origin: float  # the last time of the data
    method: str = "ode"
    options: Keys = field(default_factory=dict)  # of the solver
    rows: Sequence[float] = ()  # the times of the data's rows, with or without a value
    is_dated: bool = False
    particles: int = 0  # in each draw's filter
    seed: int = 0  # of the filters
    parts_strata: bool = False  # whether those that do not interact are filtered apart

    @classmethod
    def of(cls, model: Model, data: xr.Dataset, method: str, options: Keys, seed: int = 0) -> Fit:
        """Line the data up with the model, and refuse what could not be fitted."""
        vintages = by_stratum(require_model(model), tidy(data))
        data = as_last_known(vintages)
        observations = observed(model, data)
        model = dated(model, data)
        warn_of_idle_columns(model, data, observations)
        series = [series_of(model, data, each, vintages) for each in observations]
        series = [each for each in series if each.values.size]
        if not series:
            raise EpiuqError("every value in the data is missing.")
        origin = max(float(each.times[-1]) for each in series)
        settings = settings_for(method, options)
        require_counts(Draws(model), settings.solver)
        require_few_enough_steps(Draws(model), settings, origin)
        require_few_enough_events(Draws(model), settings, origin)
        rows = [time for time in periods(model, data)[1].tolist() if model.start <= time <= origin]
        is_dated = data["time"].dtype.kind == "M"
        return cls(
            model,
            series,
            origin,
            method,
            recorded(options),
            rows,
            is_dated,
            seed=seed,
            parts_strata=True,
        )

    @cached_property
    def settings(self) -> Settings:
        """Return the fit's solver and its options, on one thread."""
        return settings_for(self.method, {**self.options, "threads": 1})

    @property
    def is_random(self) -> bool:
        return self.settings.solver.is_random_for(self.model.inner.network)

    @cached_property
    def times(self) -> np.ndarray:
        """Return the times of the data's rows."""
        return np.unique(np.concatenate([self.rows, *(each.times for each in self.series)]))

    @cached_property
    def observation_times(self) -> np.ndarray:
        """Return where a run must stop: at each row of the data, and at the start of each
        period.
        """
        stops = [each.model.stops(self.model, self.model.start) for each in self.series]
        return np.unique(np.concatenate([self.times, *stops]))

    @cached_property
    def arguments(self) -> Output:
        """Return what a run must record for all the series."""
        return Output.recording([x for each in self.series for x in each.model.as_reported.needs])

    @cached_property
    def delayed_counts(self) -> Output:
        return delayed_counts(each.observation for each in self.series)

    @cached_property
    def panels(self) -> list[Panel]:
        if not self.parts_strata or len(self.series) < 2:
            return []
        network = network_for(self.model, [self.arguments])
        observed = tuple(tuple(each.observation.nodes) for each in self.series)
        return network.remember(("panels", observed), lambda: independent_panels(network, observed))

    @cached_property
    def record(self) -> Attributes:
        data = {
            each.observation.column: {
                "time": each.labels,
                "value": each.values.tolist(),
                "t": each.times.tolist(),
                "t_start": each.starts.tolist(),
                **(
                    {"columns": {k: v.tolist() for k, v in each.columns.items()}}
                    if each.columns
                    else {}
                ),
                **({"missing": np.array(each.missing).tolist()} if each.missing else {}),
            }
            for each in self.series
        }
        how = {name: getattr(self, name) for name in _HOW}
        return {
            "model": self.model.inner.json,
            "origin": self.origin,
            "data": json.dumps(data),
            "fitting": json.dumps(how, default=float),
        }

    def to_dataset(
        self, variables: Variables, coords: Coordinates, attrs: Attributes
    ) -> xr.Dataset:
        fit = xr.Dataset(variables, coords, attrs | self.record)
        for name in variables:  # so that a variable that is taken out still knows its fit
            fit[name].attrs.update(self.record)
        return fit

    @classmethod
    def read(cls, samples: Samples | None, like: Model | None = None) -> Fit | None:
        """Return the fit that made ``samples``, if they record one. ``like`` may be the same
        model.
        """
        attrs = {} if "location" in getattr(samples, "dims", ()) else record_of(samples)
        if "origin" not in attrs or "model" not in attrs:
            return None
        is_like = like is not None and like.inner.json == attrs["model"]
        return _from_record(attrs, like if is_like else None)

    def __reduce__(self) -> tuple[object, ...]:
        return _from_record, (self.record,)


_HOW = ("method", "options", "rows", "is_dated", "particles", "seed", "parts_strata")


def _from_record(attrs: Attributes, model: Model | None = None) -> Fit:
    model = model or restored(attrs["model"])
    data = json.loads(attrs.get("data", "{}"))
    series = [
        Series(
            each,
            np.array(entry["value"]),
            entry["time"],
            np.array(entry["t"]),
            np.array(entry["t_start"]),
            {name: np.array(values) for name, values in entry.get("columns", {}).items()},
            Missing(*np.array(entry["missing"])) if "missing" in entry else None,
        )
        for each in model.inner.observations
        if (entry := data.get(each.column))
    ]
    return Fit(model, series, float(attrs["origin"]), **json.loads(attrs.get("fitting", "{}")))


@lru_cache(maxsize=8)  # a cluster's worker meets the same model again and again
def restored(recorded_model: str) -> Model:
    keys = json.loads(recorded_model)
    keys.pop("priors", None)  # a user's own distribution is recorded by its name alone
    return restore(keys, keys.pop("scenario", None), Source())


def priors_behind(result: xr.Dataset) -> JointPrior:
    """Return the priors that a fit records."""
    record = record_of(result)
    return _recorded_priors(record["model"], record["priors"])


@lru_cache(maxsize=8)
def _recorded_priors(model: str, entries: str) -> JointPrior:
    with collecting([]):
        return restored(model).inner.values.read_priors(json.loads(entries))
