"""What every result carries, so that it can be reproduced from its file alone."""

from __future__ import annotations

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from epiuq.aliases import Attributes, Coordinates
from epiuq.model.model import Model
from epiuq.model.priors.joint import JointPrior
from epiuq.model.priors.prior import plain_prior
from epiuq.version import RESULT_FORMAT, __version__


def _plain(value: object) -> object:
    if hasattr(value, "ppf"):
        entry = plain_prior(value)
        return entry if isinstance(entry, dict) else repr(value)
    if isinstance(value, Mapping):
        return dict(value)
    if callable(value):
        return f"function {getattr(value, '__qualname__', type(value).__name__)}"
    if isinstance(value, range) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return (array.astype(str) if array.dtype.kind == "M" else array).tolist()
    return str(value)


def attributes(
    model: Model | None, analysis: str, options: Mapping[str, object], seed: int | None = None
) -> Attributes:
    """netCDF takes only numbers and text as attributes, so the rest is JSON."""
    given = {name: value for name, value in options.items() if value is not None}
    recorded: Attributes = {
        "format_version": RESULT_FORMAT,
        "epiuq_version": __version__,
        "analysis": analysis,
        "options": json.dumps(given, default=_plain, ensure_ascii=False),
    }
    if model is not None:
        recorded["model"] = model.inner.json
        if model.time_unit:
            recorded["time_unit"] = model.time_unit
    return recorded if seed is None else {**recorded, "seed": seed}


def derived(
    source: xr.Dataset | xr.DataArray, analysis: str, options: Mapping[str, object]
) -> Attributes:
    """Return the attributes of a summary: its own, with what made the result that it summarises."""
    made_by = {key: source.attrs[key] for key in ("analysis", "options") if key in source.attrs}
    if "options" in made_by:
        made_by["options"] = json.loads(made_by["options"])
    return {**source.attrs, **attributes(None, analysis, {**options, "of": made_by or None})}


def labels(coords: Coordinates) -> Attributes:
    """Return labels as xarray takes them: it reads a tuple as (dims, values)."""
    return {dim: list(values) for dim, values in coords.items()}


def recorded_priors(priors: JointPrior) -> dict[str, str]:
    return {"priors": json.dumps(priors.entries(), default=repr)}
