"""The record of a fit. This is the one place that writes it to a Dataset and reads it back."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epiuq.aliases import Attributes, Coordinates, Variables
from epiuq.engine.ensemble import Ensemble
from epiuq.engine.state import Starts, State
from epiuq.files.source import Source
from epiuq.model.draws import Draws, Samples, record_of
from epiuq.model.model import Model, restore
from epiuq.solvers.options import settings_for
from epiuq.uq.inference.data import Series


@dataclass(frozen=True, eq=False)
class Fit:
    """What was fitted to what, and how. The draws themselves are the Dataset's variables."""

    model: Model
    series: Sequence[Series]
    origin: float  # the last time of the data
    method: str = "ode"

    def to_dataset(
        self, variables: Variables, coords: Coordinates, attrs: Attributes
    ) -> xr.Dataset:
        data = {
            each.observation.column: {
                "time": each.labels,
                "value": each.values.tolist(),
                "t": each.times.tolist(),
                "t_start": each.starts.tolist(),
            }
            for each in self.series
        }
        record = {"model": self.model.inner.json, "origin": self.origin, "data": json.dumps(data)}
        fit = xr.Dataset(variables, coords, attrs | record)
        for name in variables:  # so that a variable that is taken out still knows its fit
            fit[name].attrs.update(record)
        return fit

    @classmethod
    def read(cls, samples: Samples | None, like: Model | None = None) -> Fit | None:
        """The fit that made ``samples``, if they record one. ``like`` may be the same model."""
        attrs = record_of(samples)
        if "origin" not in attrs or "model" not in attrs:
            return None
        model = like if like and like.inner.json == attrs["model"] else _restored(attrs["model"])
        data = json.loads(attrs.get("data", "{}"))
        series = [
            Series(
                each,
                np.array(entry["value"]),
                entry["time"],
                np.array(entry["t"]),
                np.array(entry["t_start"]),
            )
            for each in model.inner.observations
            if (entry := data.get(each.column))
        ]
        return cls(model, series, float(attrs["origin"]))

    def state_at(self, draws: Draws, time: float) -> State:
        """Each draw's state at ``time``, under the model that was fitted."""
        starts = Starts.of(draws, self.model.inner.network)
        return Ensemble(starts, settings_for(self.method, {})).advance(time)


def _restored(recorded_model: str) -> Model:
    keys = json.loads(recorded_model)
    keys.pop("priors", None)  # a user's own distribution is recorded by its name alone
    return restore(keys, keys.pop("scenario", None), Source())
