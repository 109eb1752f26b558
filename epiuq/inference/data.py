"""Line case data up with the observations and the clock of a model."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.errors import EpiuqError, collecting, listing, located, shorten, time_label, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER
from epiuq.files.dates.intervals import as_numbers, lengthened, period_starts, start_coordinate
from epiuq.files.readers.cases import read_cases
from epiuq.files.readers.running_totals import ACCUMULATES, FIRST_TOTAL
from epiuq.inference.observation.model import Distribution, Missing, ObservationModel
from epiuq.inference.observation.triangle import Triangle
from epiuq.inference.strata import column_in
from epiuq.model.model import Model
from epiuq.model.observations import Observation, labelled


def tidy(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return case data sorted by time, with a ``period_start`` of the same kind as ``time``."""
    if isinstance(data, pd.DataFrame | pd.Series | str | os.PathLike):
        data = read_cases(data)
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
    starts = data.coords.get("period_start")
    if starts is None or (starts.dtype.kind == "M") != (times.dtype.kind == "M"):
        # The lengths that the series note were those of other times, as before a resampling.
        data = data.drop_attrs().assign_coords(period_start=("time", period_starts(times)))
    return data


def as_last_known(data: xr.Dataset) -> xr.Dataset:
    """Return each value from the latest vintage that has it."""
    if "vintage" not in data.dims:
        return data
    data = data.sortby("vintage")
    latest = {}
    for name, array in data.data_vars.items():
        if "vintage" in array.dims:
            known = array.notnull().isel(vintage=slice(None, None, -1))
            array = array.isel(vintage=-1 - known.argmax("vintage"))
        latest[name] = array.variable
    return data.drop_dims("vintage").assign(latest)


def count_starts(data: xr.Dataset, column: Hashable) -> np.ndarray:
    """Return where the period of each of a series' counts starts, as the data label their times."""
    if start_coordinate(column) in data.coords:
        return data[start_coordinate(column)].values
    ends = data["time"].values
    starts = data["period_start"].values.astype(ends.dtype if ends.dtype.kind == "M" else float)
    present = data[column].notnull().any([dim for dim in data[column].dims if dim != "time"]).values
    if data[column].attrs.get(ACCUMULATES):
        reported = np.flatnonzero(present)
        starts[reported[1:]] = ends[reported[:-1]]
        starts[reported[:1]] = starts[0]
        return starts
    lengths = (as_numbers(ends) - as_numbers(starts))[present]
    longer = lengthened(starts[present], ends[present])
    noted = data[column].attrs.get("period")
    if (longer != starts[present]).any() and not present.all():
        usual = np.median(as_numbers(ends[present]) - as_numbers(longer))
        if noted != usual:
            warn(
                f"{column} is given less often than its rows' periods say, so each value is taken "
                f"to count all since the one before. To settle it, read the file with "
                f'period={{"{column}": {usual:g}}}; in a study, put period = {{ {column} = '
                f"{usual:g} }} under [data]."
            )
        starts[present] = longer
    elif noted is not None and lengths.size and not np.isclose(lengths, noted).any():
        warn(
            f"{column} was read with periods of length {noted:g}, but period_start now gives it "
            f"{lengths[0]:g}. If it was joined to other data, join on the finer times."
        )
    return starts


def dated(model: Model, data: xr.Dataset) -> Model:
    """Return the model, with a start date if the data need one."""
    if data["time"].dtype.kind != "M" or model.inner.start_date:
        return model
    with collecting([]):
        openings = [
            count_starts(data, name)[data[name].notnull().values]
            for name in data.data_vars
            if data[name].dims == ("time",)
        ]
    first = np.concatenate([data["period_start"].values, *openings]).min().astype("datetime64[D]")
    model = model.replace(start_date=str(first))
    warn(
        "the model has no start_date, so it is taken to start with the data, at the end of "
        f"{first}. Set start_date."
    )
    return model


def periods(
    model: Model, data: xr.Dataset, column: Hashable | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the end of each row's period, or of a column's counts, in the model's
    time.
    """
    opens = data["period_start"].values if column is None else count_starts(data, column)
    starts, stops = (
        model.inner.calendar.to_time(each) if each.dtype.kind == "M" else each.astype(float)
        for each in (opens, data["time"].values)
    )
    # A start that is an earlier end, but for round-off, must not open a period of its own.
    edges = np.sort(np.append(model.start, stops))
    nearest = edges[
        np.searchsorted(edges, starts - 1e-9 - 1e-12 * np.abs(starts)).clip(max=len(stops))
    ]
    return np.where(np.isclose(starts, nearest, rtol=1e-12, atol=1e-9), nearest, starts), stops


def observed(model: Model, data: xr.Dataset) -> list[Observation]:
    """Return the model's observations for which the data have a column."""
    observations = model.inner.observations
    if not observations:
        raise EpiuqError(
            'the model has no [observations]. Add one, such as cases = "poisson(incidence)".'
        )
    absent = [each for each in observations if column_in(data, each.column) is None]
    if len(absent) == len(observations):
        raise EpiuqError(
            f"the observation '{absent[0].name}' needs a data column '{absent[0].column}', "
            f"but there is only {listing(data.data_vars)}. Rename one, or read the data with "
            f'the option columns, as {absent[0].column} = "its header".'
        )
    if absent:
        columns = listing(each.column for each in absent)
        used = {column_in(data, each.column) for each in observations}
        unused = listing(name for name in data.data_vars if name not in used)
        hint = f" Nothing uses {unused}, so check the spelling." if unused else ""
        warn(f"the data have no column {columns}, so the fit does without.{hint}")
    return [each for each in observations if each not in absent]


@dataclass(frozen=True)
class Series:
    observation: Observation
    values: np.ndarray  # without the missing ones
    labels: list[str]  # their times, for messages
    times: np.ndarray
    starts: np.ndarray  # of their periods, if they count events
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # that give a parameter's values
    missing: Missing | None = None

    @cached_property
    def model(self) -> ObservationModel:
        return ObservationModel(
            self.observation, self.starts, self.times, self.columns, self.missing
        )

    def datum(self, at: int) -> str:
        return f"{self.observation.column} = {self.values[at]:g} at {self.labels[at]}"


def _start_of_total(model: Model, column: str, values: np.ndarray, opens: float) -> float:
    """The first of some running totals counts all that has happened since the model's start."""
    if opens <= model.start and len(values) > 3 and values[0] > 3 * values[1:8].max() + 10:
        warn(
            f"the running total of {column} begins at {values[0]:g}, which seems to include "
            "cases from before the model's start. Start it earlier, or drop that first value."
        )
    return min(opens, model.start)


def parameter_columns(data: xr.Dataset, observation: Observation) -> dict[str, Hashable]:
    """Return the column, if there is one, of each parameter that the observation uses."""
    found = {}
    for label in (node.value for node in graph.symbols_in(observation.nodes, PARAMETER)):
        for name in (label, labelled(label, observation.where)):
            column = name if name in data.coords else column_in(data, name)
            if column not in (None, column_in(data, observation.column)):
                found[label] = column
    return {k: column for k, column in found.items() if data[column].dtype.kind in "biuf"}


def _row_by_row(data: xr.Dataset, column: Hashable, present: np.ndarray) -> np.ndarray:
    values = data[column].broadcast_like(data["time"]).values.astype(float)[present]
    if np.isnan(values).any():
        time = time_label(data["time"].values[present][np.isnan(values).argmax()])
        raise EpiuqError(
            f"{column} is missing at {time}, where it is needed as a parameter. Fill it in, or "
            "leave that row out."
        )
    return values


def warn_of_idle_columns(model: Model, data: xr.Dataset, observations: list[Observation]) -> None:
    used = {column_in(data, each.column) for each in observations}
    used.update(c for each in observations for c in parameter_columns(data, each).values())
    if idle := [each for each in data.data_vars if each in model.parameters and each not in used]:
        warn(
            f"the column {listing(idle)} has the name of a parameter that no observation uses, so "
            "it is ignored. To let it drive the model, read it under [tables]."
        )


def _require_daily(
    model: Model, observation: Observation, starts: np.ndarray, stops: np.ndarray
) -> None:
    to_days = model.inner.calendar.to_days
    lengths = to_days(stops) - to_days(starts)
    if not np.allclose(lengths, 1):
        raise EpiuqError(
            f"weekday needs daily data, but {observation.column} has a period of "
            f"{lengths[np.abs(lengths - 1).argmax()]:g} days. Drop weekday, or those rows."
        )


def series_of(
    model: Model, data: xr.Dataset, observation: Observation, vintages: xr.Dataset
) -> Series:
    """``data`` are the ``vintages`` as last known."""
    column = column_in(data, observation.column)
    array = data[column]
    array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim != "time"])
    if array.dims != ("time",) or array.dtype.kind not in "biuf":
        raise EpiuqError(
            f"the data's '{observation.column}' must be numbers over time alone, not over "
            f"{array.dims}. Select one series, or give the observation those strata."
        )
    present = ~np.isnan(array.values.astype(float))
    values = array.values[present].astype(float)
    times = data["time"].values[present]
    labels = [
        str(each) for each in (times.astype("datetime64[D]") if times.dtype.kind == "M" else times)
    ]
    starts, stops = (
        each[present]
        for each in periods(model, data, column if observation.covers_a_period else None)
    )
    starts = starts if observation.covers_a_period else stops
    is_total = values.size and array.attrs.get(FIRST_TOTAL) == as_numbers(times)[0]
    if is_total and observation.covers_a_period:
        starts[0] = _start_of_total(model, observation.column, values, starts[0])
    family = observation.family
    problems = {
        f"is not possible under {family}": ~np.isfinite(values)
        | {"normal": False, "lognormal": values <= 0, "beta": np.abs(values - 0.5) >= 0.5}.get(
            family, values < 0
        ),
        "covers time before the model starts. Start it earlier; a start_date means the end of "
        "that day": starts < model.start,
        "has a period that is empty or overlaps the one before. Mend period_start": (
            observation.covers_a_period
            & ((starts >= stops) | (starts < np.append(-np.inf, stops[:-1])))
        ),
    }
    for problem, where in problems.items():
        if where.any():
            raise EpiuqError(
                f"{observation.column} = {values[where][0]:g} at {labels[where.argmax()]} "
                f"{problem}."
            )
    if observation.is_discrete and (values % 1).any():
        warn(
            f"{observation.column} has fractions, but {family} is for counts. Use the counts, or "
            "normal or lognormal."
        )
    if observation.has_weekdays:
        _require_daily(model, observation, starts, stops)
    sources = parameter_columns(data, observation)
    columns = {label: _row_by_row(data, each, present) for label, each in sources.items()}
    missing = None
    if observation.is_incomplete and values.size:
        with located(f"incomplete = true, for {observation.column}"):
            missing = Missing(*(each[present] for each in Triangle.of(vintages[column]).missing()))
    return Series(observation, values, labels, stops, starts, columns, missing)


def why_impossible(
    series: Series, at: int, given: Distribution, failure: str, under: str = ""
) -> str:
    """Say why a datum has a likelihood of zero, under the distribution that one run gave it."""
    if given.is_valid:
        cause = (
            f"the model gives {given}. Let infection be present by then, add a small background "
            "rate, or mark the value as missing."
        )
    else:
        cause = (
            failure or f"a value is out of its range, or {given.name} lacks {given.family.rule}."
        )
    return f"{series.datum(at)} has a likelihood of zero{under}: {cause}"
