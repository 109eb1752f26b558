"""Forecasts in the hubverse's model-output format."""

from __future__ import annotations

import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from epiuq.aliases import Time
from epiuq.errors import EpiuqError, collecting, one_of, shorten, warn
from epiuq.files.dates.intervals import DAY, MONTH, as_numbers, forecast_starts, tiling
from epiuq.files.tabular.cells import as_text
from epiuq.files.text import PathLike, read_text, write_text
from epiuq.model.calendar import calendar_of
from epiuq.model.observations import labelled
from epiuq.model.quantities import Kind
from epiuq.simulation.samples import own_attributes
from epiuq.uq.forecasting.periods import Quantity

QUANTILES = (
    0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
    0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99,
)  # fmt: skip
COLUMNS = (
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
)
SAMPLES = 100
_KINDS = ("quantile", "sample", "mean", "median")
_LARGEST_FILE = 1_000_000_000
_NAMED_PERIODS = {
    "wk|week|weeks|weekly": (7, "D"),
    "day|days|daily": (1, "D"),
    "month|months|monthly": (1, "M"),
    "year|years|yearly|annual": (12, "M"),
}
_ADMISSIONS = re.compile(r"\binc flu hosp\b")  # FluSight takes only whole numbers of them
_CATEGORIES = re.compile(r"\b(?:rate change|peak (?:week|wk|time)|category)\b")
_SEASON_OPENS = 9 * MONTH  # after 1 January
ToDays = Callable[[np.ndarray], np.ndarray]


def _summaries(kind: str, values: np.ndarray, location: str) -> Iterator[tuple[str | float, float]]:
    if kind == "quantile":
        yield from zip(QUANTILES, np.quantile(values, QUANTILES))
    elif kind == "sample":
        if len(values) < SAMPLES:
            raise EpiuqError(
                f"hubs take {SAMPLES} sample trajectories, and the forecast has {len(values)}."
            )
        picks = np.linspace(0, len(values) - 1, SAMPLES).astype(int)
        yield from ((f"{location}_{number}", values[at]) for number, at in enumerate(picks, 1))
    else:
        yield "NA", values.mean() if kind == "mean" else np.median(values)


@dataclass(frozen=True)
class _Period:
    """The unit of a target: a number of days or of months."""

    size: int
    code: str

    @classmethod
    def of(cls, target: str, starts: np.ndarray, ends: np.ndarray) -> _Period:
        """Take it from the target's name if that says, and else from the forecast's last period."""
        for pattern, (size, code) in _NAMED_PERIODS.items():
            if re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", target.casefold()):
                return cls(size, code)
        days = round(ends[-1] - starts[-1]) or 7
        return (
            cls(round(days / 30.44), "M") if days >= 28 and _ends_months(ends) else cls(days, "D")
        )

    def end_of(self, horizon: int, reference: np.datetime64) -> float:
        following = (reference + DAY).astype(f"datetime64[{self.code}]")
        following += horizon * self.size * (MONTH if self.code == "M" else DAY)
        return float(as_numbers(np.array([following], "datetime64[D]") - DAY)[0])

    def horizons(self, ends: np.ndarray, reference: np.datetime64) -> list[int]:
        """Return the horizons whose periods end at one of ``ends``."""
        days = self.size * (30.44 if self.code == "M" else 1)
        near = np.unique(np.round((ends - self.end_of(0, reference)) / days)).astype(int).tolist()
        return [
            each for each in near if np.isclose(ends, self.end_of(each, reference), rtol=0).any()
        ]


def _ends_months(days: np.ndarray) -> bool:
    following = np.datetime64(1, "D") + days.astype(int)
    return bool((following == following.astype("datetime64[M]")).all())


def _day_counter(forecast: xr.Dataset) -> ToDays:
    """Return a function that turns the forecast's times into days since 1970. A time within a day
    keeps its fraction.
    """
    if not isinstance(forecast, xr.Dataset) or "time" not in forecast.coords:
        raise EpiuqError(f"export_hub takes the result of forecast(); got {shorten(forecast)}.")
    if forecast["time"].dtype.kind == "M":
        return lambda times: np.floor(as_numbers(times))
    return calendar_of(forecast).to_days


@dataclass(frozen=True)
class _Target:
    """One variable of a forecast for one place, under the hub's name for it."""

    quantity: Quantity
    name: str
    reference: np.datetime64
    calendar: ToDays

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        array = self.quantity.runs[self.quantity.name]
        with collecting([]):
            return self.calendar(forecast_starts(array)), self.calendar(array["time"].values)

    @cached_property
    def _period(self) -> _Period:
        return _Period.of("week" if self.is_peak else self.name, *self._edges)

    @cached_property
    def _data(self) -> np.ndarray:
        """Return the starts, the ends and the values of what was reported up to the origin."""
        attrs = own_attributes(self.quantity.runs)
        array = self.quantity.runs[self.quantity.name]
        strata = json.loads(attrs.get("model", "{}")).get("strata", {})
        where = {dim: str(array[dim].values.item()) for dim in strata if dim in array.coords}
        recents = json.loads(attrs.get("recent_data", "{}"))
        recent = recents.get(array.name) or recents.get(labelled(str(array.name), where))
        if not recent or self.quantity.kind is not Kind.COUNT:
            return np.empty((3, 0))
        to_days = calendar_of(xr.Dataset(attrs=attrs)).to_days
        return np.array([to_days(np.array(recent[0])), to_days(np.array(recent[1])), recent[2]])

    @property
    def is_peak(self) -> bool:
        return bool(re.search(r"\bpeak\b", self.name.casefold()))

    def _reported(self, start: float, end: float) -> float | None:
        starts, ends, values = self._data
        periods = tiling(starts, ends, start, end)
        return None if periods is None else values[periods].sum()

    def _over(self, start: float, end: float) -> np.ndarray | None:
        """Return the ensemble's values. Days that were already reported count towards them."""
        starts, ends = self._edges
        if self.quantity.kind is Kind.STOCK:
            return self.quantity.over(np.abs(ends - end).argmin(keepdims=True)).values.ravel()
        before = self._reported(start, starts[0]) if start < starts[0] else 0
        periods = tiling(starts, ends, max(start, starts[0]), end)
        if periods is None or before is None:
            return None
        return before + self.quantity.over(periods).values.ravel()

    def by_horizon(self) -> Iterator[tuple[int, np.datetime64, np.ndarray]]:
        """Return each of the target's periods that the forecast covers, with its values."""
        starts, ends = self._edges
        horizons = self._period.horizons(ends, self.reference)
        if not horizons:
            raise EpiuqError(
                "the forecast's dates are not whole, equal periods from the reference date, "
                f"{self.reference}."
            )
        for horizon in horizons:
            start, end = (self._period.end_of(horizon - back, self.reference) for back in (1, 0))
            date = np.datetime64(int(end), "D")
            if self.quantity.kind is not Kind.STOCK and end == starts[0]:
                continue  # the origin itself, which counts nothing
            values = self._over(start, end)
            if values is None and start < starts[0] and len(horizons) > 1:
                warn(
                    f"'{self.name}' is left out for {date}, since the days of it before the origin "
                    f"have no reports of '{self.quantity.name}'. To forecast them, give the origin "
                    f"{np.datetime64(int(start), 'D')}."
                )
                continue
            if values is None:
                raise EpiuqError(
                    f"'{self.name}' needs the count of the {end - start:g} days to {date}, which "
                    f"the periods of '{self.quantity.name}' do not add up to. Forecast from an "
                    "origin before it, at the start and the end of each of the target's periods."
                )
            if np.isnan(values).any():
                raise EpiuqError(
                    f"'{self.quantity.name}' is NaN at {date}, which a hub will not take."
                )
            yield horizon, date, values

    def peak(self) -> np.ndarray:
        """Return each run's highest week of the season, reported or still to come."""
        weeks = np.array([values for *_, values in self.by_horizon()])
        year = (self.reference.astype("datetime64[M]") - _SEASON_OPENS).astype("datetime64[Y]")
        opens = as_numbers((year.astype("datetime64[M]") + _SEASON_OPENS).astype("datetime64[D]"))
        ends = np.arange(self._period.end_of(4, self.reference), float(opens), -7)
        highest = max((self._reported(end - 7, end) or 0 for end in ends), default=0)
        if (late := np.mean(weeks[-1] > np.max(weeks[:-1], axis=0, initial=highest))) > 0.05:
            warn(
                f"{late:.0%} of the runs are highest in the forecast's last week, so '{self.name}' "
                "is too low. Forecast to the end of the season."
            )
        return weeks.max(axis=0, initial=highest)

    def rows(self, location: str, kinds: Sequence[str]) -> Iterator[list[str]]:
        if _CATEGORIES.search(self.name.casefold()):
            raise EpiuqError(
                f"'{self.name}' asks for the probabilities of categories, which export_hub does "
                "not write. Leave that target out."
            )
        is_whole = bool(_ADMISSIONS.search(self.name.casefold()))
        periods = [("NA", "NA", self.peak())] if self.is_peak else self.by_horizon()
        for (horizon, date, values), kind in itertools.product(periods, kinds):
            for label, value in _summaries(kind, values, location):
                cells = [self.reference, self.name, horizon, date, location, kind, label]
                written = max(round(value) if is_whole and kind != "mean" else value, 0)
                yield [*(str(as_text(cell)) for cell in cells), f"{written:.12g}"]


def _kept_rows(path: Path, written: set[tuple[str, str]]) -> list[list[str]]:
    """A round has one file, so the rows of its other targets and locations stay."""
    if not path.exists():
        return []
    header, *rows = list(csv.reader(io.StringIO(read_text(path, limit=_LARGEST_FILE)))) or [
        list(COLUMNS)
    ]
    if sorted(header) != sorted(COLUMNS) or any(len(row) != len(header) for row in rows if row):
        raise EpiuqError(f"{path}: exists, and is not in the hub's layout. Move it away first.")
    rows = [[row[header.index(name)] for name in COLUMNS] for row in rows if row]
    target, location = (COLUMNS.index(name) for name in ("target", "location"))
    return [row for row in rows if (row[target], row[location]) not in written]


def _places(forecast: xr.Dataset, location: str | None) -> dict[str, xr.Dataset]:
    if location is None and "location" in forecast.dims:
        return {str(code): forecast.sel(location=code) for code in forecast["location"].values}
    if not isinstance(location, str):
        raise EpiuqError(
            'location needs text, such as "01", unless the forecast is over locations.'
        )
    return {location: forecast}


def export_hub(
    forecast: xr.Dataset,
    folder: PathLike,
    *,
    model_id: str,
    reference_date: Time,
    targets: Mapping[str, str],
    location: str | None = None,
    output_types: Sequence[str] = ("quantile",),
) -> Path:
    """Write a forecast in the hubverse's model-output format.

    A target's period comes from its name, as in ``"wk inc flu hosp"``, or else from the forecast.
    Shorter counts are summed to it. A round has one file, whose rows for other targets and
    locations are kept.

    Parameters
    ----------
    forecast : Dataset
        Trajectories with dates, from ``forecast``.
    folder : path
        The hub's folder.
    model_id : str
        The name of the entry, as ``"team-model"``.
    reference_date : date
        The round's date, from which horizons are counted.
    targets : dict
        The hub's name for each variable, as ``{"cases": "wk inc flu hosp"}``.
    location : str, default None
        The hub's code for the place. None takes the labels of the dimension ``location``.
    output_types : list of str, default ("quantile",)
        Any of ``"quantile"`` (23 levels), ``"sample"``, ``"mean"`` and ``"median"``.

    Returns
    -------
    Path
        ``folder/model-output/<model_id>/<reference_date>-<model_id>.csv``.

    Examples
    --------
    >>> model = epiuq.load("seir").replace(start_date="2024-12-28")
    >>> runs = epiuq.forecast(model, ["2025-01-04", "2025-01-11"], seed=1)
    >>> epiuq.export_hub(
    ...     runs, "hub", model_id="our-seir", reference_date="2025-01-04",
    ...     targets={"cases": "wk inc flu hosp"}, location="01",
    ... ).name
    '2025-01-04-our-seir.csv'
    """
    if not re.fullmatch(r"\w+-\w+", str(model_id), re.ASCII):
        raise EpiuqError(
            "model_id needs the form team-model, in letters, digits and _; got "
            f"{shorten(model_id)}."
        )
    if not isinstance(targets, Mapping) or not targets:
        raise EpiuqError('targets needs a dict, such as {"cases": "wk inc flu hosp"}.')
    if not re.match(r"\d{4}-\d\d-\d\d", str(reference_date)):
        raise EpiuqError(
            f"reference_date needs a date written as 2025-01-04; got {shorten(reference_date)}."
        )
    reference = np.datetime64(str(reference_date)[:10])
    calendar = _day_counter(forecast)
    kinds = [one_of("output type", kind, _KINDS) for kind in np.atleast_1d(output_types).tolist()]
    rows: list[list[str]] = []
    for (code, place), (name, target) in itertools.product(
        _places(forecast, location).items(), targets.items()
    ):
        array = place[one_of("variable", name, map(str, forecast.data_vars))]
        if any(
            size > 1
            for dim, size in array.sizes.items()
            if dim not in ("sample", "replicate", "time")
        ):
            raise EpiuqError(
                f"'{name}' has the dimensions {array.dims}. Select one series for each target."
            )
        rows += _Target(Quantity(place, name), target, reference, calendar).rows(code, kinds)
    path = Path(folder, "model-output", model_id, f"{reference}-{model_id}.csv").expanduser()
    text = io.StringIO()
    kept = _kept_rows(path, {(row[1], row[4]) for row in rows})
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *kept, *rows])
    write_text(path, text.getvalue())
    return path
