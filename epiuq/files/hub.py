"""Forecasts in the hubverse's model-output format."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from epiuq.aliases import Time
from epiuq.errors import EpiuqError, one_of, shorten
from epiuq.files.grids import as_text
from epiuq.files.text import PathLike, write_text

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


def _horizons(dates: np.ndarray, reference: np.datetime64) -> np.ndarray:
    """Whole periods of the forecast, such as weeks or years, since the reference date."""
    ends = np.append(dates, reference) + 1
    unit = "M" if (ends == ends.astype("datetime64[M]")).all() else "D"
    counts = ends.astype(f"datetime64[{unit}]").astype(int)
    gaps = np.diff(counts[:-1]) if len(dates) > 1 else np.array([7 if unit == "D" else 1])
    horizons, rest = np.divmod(counts[:-1] - counts[-1], gaps[0])
    if rest.any() or (gaps != gaps[0]).any():
        raise EpiuqError(
            "the forecast's dates are not whole, equal periods from the reference date, "
            f"{reference}."
        )
    return horizons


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


def export_hub(
    forecast: xr.Dataset,
    folder: PathLike,
    *,
    model_id: str,
    reference_date: Time,
    targets: Mapping[str, str],
    location: str,
    output_types: Sequence[str] = ("quantile",),
) -> Path:
    """Write a forecast in the hubverse's model-output format.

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
    location : str
        The hub's code for the place.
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
    if not isinstance(location, str) or not isinstance(targets, Mapping) or not targets:
        raise EpiuqError(
            'location needs text, such as "01", and targets a dict, such as {"cases": "wk inc '
            'flu hosp"}.'
        )
    dated = [
        name
        for name in ("time", "date")
        if name in getattr(forecast, "coords", ()) and forecast[name].dtype.kind == "M"
    ]
    if not dated:
        raise EpiuqError("hubs need a forecast with dates. Give the model a start_date.")
    if not re.match(r"\d{4}-\d\d-\d\d", str(reference_date)):
        raise EpiuqError(
            f"reference_date needs a date written as 2025-01-04; got {shorten(reference_date)}."
        )
    dates = forecast[dated[0]].values.astype("datetime64[D]")
    reference = np.datetime64(str(reference_date)[:10])
    lengths = np.diff(
        [forecast[name].values.astype(float) for name in ("period_start", "time")], axis=0
    )[0]
    kinds = [
        one_of("output type", kind, ["quantile", "sample", "mean", "median"])
        for kind in np.atleast_1d(output_types).tolist()
    ]
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(COLUMNS)
    for name, target in targets.items():
        array = forecast[one_of("variable", name, map(str, forecast.data_vars))]
        if any(
            size > 1
            for dim, size in array.sizes.items()
            if dim not in ("sample", "replicate", "time")
        ):
            raise EpiuqError(
                f"'{name}' has the dimensions {array.dims}. Select one series for each target."
            )
        curves = array.transpose("time", ...).values.reshape(len(dates), -1)
        if (
            array.attrs.get("counts_events")
            and lengths[0] > 0
            and not 0.85 < lengths[0] / lengths[-1] < 1.15
        ):
            raise EpiuqError(
                f"the first period of '{name}' is of another length than the rest. Forecast from "
                "its start."
            )
        for date, horizon, values, length in zip(
            dates, _horizons(dates, reference), curves, lengths
        ):
            if np.isnan(values).any() and length:
                raise EpiuqError(f"'{name}' is NaN at {date}, which a hub will not take.")
            for kind in kinds if not np.isnan(values).any() else ():
                for label, value in _summaries(kind, values, location):
                    cells = [
                        reference,
                        as_text(target),
                        horizon,
                        date,
                        as_text(location),
                        kind,
                        as_text(label),
                    ]
                    table.writerow([*cells, f"{max(value, 0):.12g}"])
    path = Path(folder, "model-output", model_id, f"{reference}-{model_id}.csv")
    write_text(path, text.getvalue())
    return path
