"""Line a model up with case data, and say how likely the data are under many draws at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epiuq.errors import EpiuqError, listing, shorten, warn
from epiuq.expressions.graph import TALLY
from epiuq.files.periods import period_starts
from epiuq.files.tables import key_of
from epiuq.model.calendar import Timeline
from epiuq.model.draws import Draws
from epiuq.model.model import Model
from epiuq.model.outputs import Observation
from epiuq.simulation import Simulation
from epiuq.solvers.options import settings_for
from epiuq.uq.inference.observation import FAMILIES


def tidy(data: Any) -> xr.Dataset:
    """Case data sorted by time, with a ``period_start`` of the same kind as ``time``."""
    if isinstance(data, xr.DataArray) and data.name:
        data = data.to_dataset()
    if not isinstance(data, xr.Dataset) or "time" not in data.indexes or not data.sizes["time"]:
        raise EpiuqError(
            f"data needs a Dataset over time, as read_cases() gives; got {shorten(data)}."
        )
    data = data.sortby("time")
    times = data["time"].values
    if times.dtype.kind not in "Miuf" or not (times[1:] > times[:-1]).all():
        raise EpiuqError("the data's times must be numbers or dates, with no gaps or repeats.")
    if "period_start" not in data.coords or (data["period_start"].dtype.kind == "M") != (
        times.dtype.kind == "M"
    ):
        data = data.assign_coords(period_start=("time", period_starts(times)))
    return data


def dated(model: Model, data: xr.Dataset) -> Model:
    """The model, with a start date if the data need one."""
    if data["time"].dtype.kind != "M" or model.inner.calendar.start_date:
        return model
    first = data["period_start"].values[0].astype("datetime64[D]")
    model = model.replace(start_date=str(first))
    warn(
        "the model has no start_date, so it is taken to start with the data, at the end of "
        f"{first}. Set start_date."
    )
    return model


def periods(model: Model, data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of each row's period, in the model's time."""
    ends = [data[name].values for name in ("period_start", "time")]
    starts, stops = (
        model.inner.calendar.to_time(each) if each.dtype.kind == "M" else each.astype(float)
        for each in ends
    )
    # A start that is the previous end, but for round-off, must not open a period of its own.
    joined = np.isclose(
        starts, previous := np.append(model.start, stops[:-1]), rtol=1e-12, atol=1e-9
    )
    return np.where(joined, previous, starts), stops


def column_in(data: xr.Dataset, column: str) -> Any:
    names = {key_of(name): name for name in data.data_vars}
    return column if column in data.data_vars else names.get(key_of(column))


def is_counted(observation: Observation) -> bool:
    return any(argument.kinds & TALLY for argument in observation.arguments)


@dataclass(frozen=True)
class Series:
    observation: Observation
    values: np.ndarray  # without the missing ones
    labels: list[str]  # their times, for messages
    times: np.ndarray
    starts: np.ndarray  # of their periods, if they count events


def _series(model: Model, data: xr.Dataset, observation: Observation) -> Series:
    array = data[column_in(data, observation.column)]
    array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim != "time"])
    if array.dims != ("time",) or array.dtype.kind not in "biuf":
        raise EpiuqError(
            f"the data's '{observation.column}' must be numbers over time alone, not over "
            f"{array.dims}."
        )
    present = ~np.isnan(array.values.astype(float))
    values = array.values[present].astype(float)
    times = data["time"].values[present]
    labels = [
        str(each) for each in (times.astype("datetime64[D]") if times.dtype.kind == "M" else times)
    ]
    starts, stops = (each[present] for each in periods(model, data))
    starts = starts if is_counted(observation) else stops
    family = observation.family
    problems = {
        f"is not possible under {family}": ~np.isfinite(values)
        | {"normal": False, "lognormal": values <= 0}.get(family, values < 0),
        "covers time before the model starts. Start it earlier; a start_date means the end of "
        "that day": starts < model.start,
        "has a period that is empty or overlaps the one before. Mend period_start": is_counted(
            observation
        )
        & ((starts >= stops) | (starts < np.append(-np.inf, stops[:-1]))),
    }
    for problem, where in problems.items():
        if where.any():
            raise EpiuqError(
                f"{observation.column} = {values[where][0]:g} at {labels[where.argmax()]} "
                f"{problem}."
            )
    if FAMILIES[family].counts and (values % 1).any():
        warn(
            f"{observation.column} has fractions, but {family} is for counts. Use the counts, or "
            "normal or lognormal."
        )
    return Series(observation, values, labels, stops, starts)


class Likelihood:
    def __init__(self, model: Model, data: Any, options: Mapping[str, Any]) -> None:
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
            _series(model, data, each) for each in model.inner.observations if each not in absent
        ]
        self.series = [each for each in self.series if each.values.size]
        if not self.series:
            raise EpiuqError("every value in the data is missing.")
        # With each period's start among the output times, every count covers just its own period.
        times = np.unique(
            np.concatenate([ends for each in self.series for ends in (each.starts, each.times)])
        )
        for each in self.series:
            if (np.searchsorted(times, each.times) - np.searchsorted(times, each.starts) > 1).any():
                raise EpiuqError(
                    f"another series has a time inside a period of {each.observation.column}. "
                    "Mend period_start."
                )
        self.timeline = Timeline(times, model.start, model.inner.calendar)
        self.settings = settings_for("ode", {"threads": 1, **options})
        self.failure = ""

    def arguments(self, draws: Draws) -> Iterator[tuple[Series, np.ndarray]]:
        """Each series with its distribution's arguments, as (argument, draw, time), or NaN."""
        outputs = [argument for each in self.series for argument in each.observation.arguments]
        batch = Simulation(draws, self.timeline, outputs, self.settings).run(strict=False)
        self.failure = self.failure or batch.reason
        first = 0
        batch.values[:, ~self.model.inner.values.valid(draws.table(checked=False)).all(axis=0)] = (
            np.nan
        )
        for each in self.series:
            count = len(each.observation.arguments)
            arguments = batch.values[first : first + count][
                ..., np.searchsorted(self.timeline.times, each.times)
            ]
            yield (
                each,
                np.where(FAMILIES[each.observation.family].valid(*arguments), arguments, np.nan),
            )
            first += count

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
