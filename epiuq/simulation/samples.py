"""Draws in whatever container the user holds them, and the record of what made them."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.aliases import Attributes
from epiuq.errors import EpiuqError, listing, shorten, warn
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.model.schema.validate import bare
from epiuq.model.values import Columns

# Draws of parameters: a variable, a column or an entry for each.
Samples: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[str, ArrayLike]
AT_ORIGIN = "(origin)"  # ends the name of what a stochastic fit keeps beside each draw
GIVEN = "(given)"  # ends the name of a value that the data set for one location
RECORD = "record(location)"  # the coordinate with the attributes of each location's result


def unpack(samples: Samples) -> tuple[Mapping[str, ArrayLike], np.ndarray | None]:
    """Return the draws of each name, and the samples' labels if they have any."""
    if isinstance(samples, str | os.PathLike):
        from epiuq.files.readers.value_columns import read_columns

        if Path(samples).suffix.lower() in (".nc", ".zarr"):
            raise EpiuqError(
                f"{samples} is a saved result, not a table. Open it with xarray.load_dataset, and "
                "pass that."
            )
        return read_columns(samples), None
    if isinstance(samples, xr.DataArray) and samples.name:
        samples = samples.to_dataset()
    if isinstance(samples, xr.Dataset):
        if "location" in samples.dims:
            raise EpiuqError(
                "they are of several locations. Pick one, as in "
                f".sel(location={samples['location'].values[0]!r})."
            )
        beside = [name for name in samples.coords if str(name).endswith((AT_ORIGIN, GIVEN))]
        samples = samples.reset_coords(beside)
        if {"chain", "draw"} <= set(samples.dims):
            # Draw by draw, so that the first samples come from every chain.
            ordered = samples.transpose("draw", "chain", ...)
            return {str(name): _flat(ordered[name], 2) for name in ordered.data_vars}, None
        labels = samples["sample"].values.ravel() if "sample" in samples.coords else None
        return {str(name): _flat(samples[name], 1) for name in samples.data_vars}, labels
    if isinstance(samples, pd.DataFrame):
        columns = {name: samples[name].to_numpy() for name in samples.columns}
        return columns, samples.index.to_numpy()
    if isinstance(samples, Mapping):
        return {str(name): values for name, values in samples.items()}, None
    raise EpiuqError(
        f"needs a Dataset, a DataFrame, a table's path or a dict of arrays; got {shorten(samples)}."
    )


def _flat(variable: xr.DataArray, most_dims: int) -> np.ndarray:
    if variable.ndim > most_dims:
        raise EpiuqError(
            f"'{variable.name}' has the dimensions {variable.dims}; it needs only sample."
        )
    return variable.values.ravel()


def as_column(name: str, values: ArrayLike) -> np.ndarray:
    if isinstance(values, range):
        require_memory(48 * len(values), "Use fewer samples.")
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise EpiuqError(f"'{name}' needs one number for each sample.")
    return array


def own_attributes(holder: object) -> Attributes:
    """Return a result's attributes, which one location of several keeps in a coordinate."""
    record = getattr(holder, "coords", {}).get(RECORD)
    if record is not None and record.ndim == 0:
        return json.loads(record.item())
    return getattr(holder, "attrs", {})


def record_of(samples: Samples | None) -> Attributes:
    """Return the attributes that say what made some draws.

    Each variable of a posterior has them too.
    """
    holders = [samples, *(samples.values() if isinstance(samples, Mapping) else ())]
    records = map(own_attributes, holders)
    return next((each for each in records if "model" in each), {})


def drawn_under(samples: Samples | None, scenario: str | None) -> bool | None:
    """Return whether the draws were made under this scenario; None if they do not say."""
    record = record_of(samples)
    return json.loads(record["model"]).get("scenario") == scenario if record else None


def warn_of_scenario_priors(model: Model, columns: Columns, samples: Samples) -> None:
    hidden = [label for label in model.inner.values.scenario_priors if label in columns]
    if hidden and drawn_under(samples, model.scenario) is False:
        warn(
            f"the samples' {listing(hidden)} are used in place of the prior of scenario "
            f"'{model.scenario}'. Draw the samples under that scenario, or use forecast(), which "
            "draws it afresh."
        )


def warn_of_changed_values(model: Model, columns: Columns, samples: Samples) -> None:
    record = record_of(samples)
    if "origin" not in record:
        return
    fitted = json.loads(record["model"])
    changed = [
        key
        for section in ("parameters", "compartments")
        for key, entry in model.inner.spec.get(section, {}).items()
        if entry["value"] != fitted.get(section, {}).get(key, entry)["value"]
        and bare(key) in map(bare, columns)
    ]
    if changed:
        warn(
            f"{listing(changed)} was given another value after the fit, but the posterior's draws "
            "are used in its place. To change it, use a scenario."
        )
