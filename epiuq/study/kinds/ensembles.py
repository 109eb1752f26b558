"""Simulations, forecasts and reconstructions in a study, which keeps their bands."""

from __future__ import annotations

from functools import partial
from pathlib import PureWindowsPath
from typing import Any

import xarray as xr

import epiuq
from epiuq.aliases import Outputs, Replicates, Time, Times
from epiuq.errors import EpiuqError
from epiuq.files.text import PathLike
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec, table, text
from epiuq.simulation.samples import Samples
from epiuq.study.kinds.bands import ensemble
from epiuq.study.kinds.checks import (
    Check,
    are_outputs,
    is_flag,
    is_origin_or_time,
    is_text,
)
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.uq.bands import ENSEMBLE_DIMS, Levels, read_levels
from epiuq.uq.forecasting.comparison import is_stochastic


def _summary(runs: xr.Dataset, levels: Levels, simultaneous: bool) -> xr.Dataset:
    return (
        epiuq.bands(runs, levels, simultaneous=simultaneous)
        if set(ENSEMBLE_DIMS) & set(runs.dims)
        else runs
    )


def _simulate(
    model: Model,
    *,
    seed: int,
    times: Times | None = None,
    samples: Samples | None = None,
    origin: str | None = None,
    replicates: Replicates | None = None,
    outputs: Outputs | None = None,
    store: PathLike | None = None,
    levels: Levels = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
    **options: Any,
) -> xr.Dataset:
    runs = epiuq.simulate(
        model,
        times,
        samples=samples,
        origin=origin,
        replicates=replicates,
        outputs=outputs,
        store=store,
        seed=seed,
        **options,
    )
    return _summary(runs, levels, simultaneous)


def _forecast(
    model: Model,
    *,
    seed: int,
    times: Times | None = None,
    samples: Samples | None = None,
    origin: Time | None = None,
    replicates: Replicates | None = None,
    outputs: Outputs | None = None,
    levels: Levels = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
    hub: Spec | None = None,
    **options: Any,
) -> xr.Dataset:
    runs = epiuq.forecast(
        model,
        times,
        samples=samples,
        origin=origin,
        replicates=replicates,
        outputs=outputs,
        seed=seed,
        **options,
    )
    summary = _summary(runs, levels, simultaneous).drop_vars(
        [f"expected {name}" for name in model.inner.glossary.observations]
    )
    if hub is not None:
        written = epiuq.export_hub(runs, **hub)
        summary.attrs["hub_file"] = written.relative_to(hub["folder"]).as_posix()
    if runs.sizes.get("replicate", 1) > 1 or not is_stochastic(runs):
        for name in model.inner.glossary.observations:
            summary[f"sources of {name}"] = epiuq.spread(runs, name)["share"]
    return summary


def _reconstruct(
    model: Model,
    *,
    seed: int,
    samples: xr.Dataset,
    outputs: Outputs | None = None,
    levels: Levels = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
) -> xr.Dataset:
    return _summary(epiuq.reconstruct(samples, outputs, seed=seed), levels, simultaneous)


def _check_store(_model: Model, store: object, _keys: Spec) -> None:
    path = PureWindowsPath(text(store))  # which knows both kinds of slash
    if path.anchor or ".." in path.parts or not path.parts:
        raise EpiuqError('must lie inside the output folder. Give a name such as "runs.zarr".')


def _check_hub(model: Model, hub: object, _keys: Spec) -> None:
    required = ("model_id", "reference_date", "targets")
    table(table(hub, (*required, "location", "output_types"), required)["targets"])
    if not model.inner.start_date:
        raise EpiuqError("a hub needs dates. Give the model a start_date.")


_BAND_CHECKS: dict[str, Check] = {
    "levels": lambda _model, levels, _: read_levels(levels),
    "simultaneous": is_flag,
}
KINDS = {
    "simulate": Kind(
        _simulate,
        ensemble,
        SOLVER_KEYS,
        checks={
            **_BAND_CHECKS,
            "outputs": partial(are_outputs, observed=False),
            "store": _check_store,
        },
    ),
    "forecast": Kind(
        _forecast,
        ensemble,
        SOLVER_KEYS,
        checks={
            **_BAND_CHECKS,
            "outputs": are_outputs,
            "origin": is_origin_or_time,
            "hub": _check_hub,
        },
        expects_fit=True,
    ),
}
PAST_KINDS = {
    "reconstruct": Kind(
        _reconstruct,
        ensemble,
        checks={**_BAND_CHECKS, "outputs": are_outputs, "samples": is_text},
    ),
}
