"""Sets of parameter draws, in whatever container the user holds them."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.aliases import Attributes, Coordinates, Numbers, Priors
from epiuq.errors import EpiuqError, listing, located, shorten, warn
from epiuq.expressions.graph import Node
from epiuq.files.stores import drawn_name
from epiuq.model.model import Model, require_model
from epiuq.model.priors.libraries import CORRELATED
from epiuq.model.priors.prior import Prior
from epiuq.model.schema.validate import bare
from epiuq.model.values import Columns

# Draws of parameters: a variable, a column or an entry for each.
Samples: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[str, ArrayLike]

TABLE_ENTRIES = 2**19  # values held at once, however many draws there are
AT_ORIGIN = "(origin)"  # ends the name of what a stochastic fit keeps beside each draw
GIVEN = "(given)"  # ends the name of a value that the data set for one location
RECORD = "record(location)"  # the coordinate with the attributes of each location's result


@dataclass(frozen=True, eq=False)
class Draws:
    """A model with some of its values drawn. With no ``ids`` it is the model's one point."""

    model: Model
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    ids: np.ndarray | None = None  # label each sample, and pick its random streams
    forced: dict[str, np.ndarray] = field(default_factory=dict)  # set after the scenario
    at_origin: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, columns: Mapping[str, np.ndarray]) -> Draws:
        model.inner.values.refuse_drawn_dependents(columns)
        return cls(model, dict(columns), np.arange(len(next(iter(columns.values())))))

    @classmethod
    def read(cls, model: Model, samples: Samples | None, reviewed: bool = True) -> Draws:
        require_model(model)
        if samples is None:
            return cls(model)
        with located("samples"):
            named, labels = _unpack(samples)
            arrays = {name: _numbers(name, named[name]) for name in named}
            at_origin = {k: arrays.pop(k) for k in named if str(k).endswith(AT_ORIGIN)}
            given = {k[: -len(GIVEN)]: arrays.pop(k) for k in named if str(k).endswith(GIVEN)}
            label = model.inner.values.label
            columns = {label(name): each for name, each in arrays.items()}
            lengths = {len(values) for values in columns.values()}
            if len(lengths) != 1 or 0 in lengths:
                sizes = listing(f"{name} has {len(values)}" for name, values in columns.items())
                raise EpiuqError(f"needs arrays of one length, and not empty ({sizes or 'none'}).")
        at_origin = {name: each for name, each in at_origin.items() if len(each) in lengths}
        local = {label(name): np.resize(each, min(lengths)) for name, each in given.items()}
        draws = replace(cls.of(model, local | columns), at_origin=at_origin)
        if reviewed:
            _warn_of_scenario_priors(model, columns, samples)
        _warn_of_changed_values(model, columns, samples)
        usable = labels is not None and labels.dtype.kind in "iu" and labels.min() >= 0
        if labels is not None and usable and len(np.unique(labels)) == len(labels):
            return replace(draws, ids=labels.astype(np.int64))
        return draws

    def __len__(self) -> int:
        return 1 if self.ids is None else len(self.ids)

    def __getitem__(self, which: slice | np.ndarray) -> Draws:
        if self.ids is None:
            return self
        columns = {label: values[which] for label, values in self.columns.items()}
        forced = {label: values[which] for label, values in self.forced.items()}
        at_origin = {name: values[which] for name, values in self.at_origin.items()}
        return Draws(self.model, columns, self.ids[which], forced, at_origin)

    def varied(self, forced: Mapping[str, np.ndarray], which: np.ndarray | None = None) -> Draws:
        """Return the draws at ``which`` (by default, copies of the first), with some values
        forced.
        """
        count = len(next(iter(forced.values())))
        which = np.zeros(count, int) if which is None else which
        picked = self[which]
        ids = np.arange(count) if picked.ids is None else picked.ids
        return Draws(self.model, picked.columns, ids, {**picked.forced, **forced})

    def parts(self, most: int | None = None) -> list[slice]:
        size = max(1, TABLE_ENTRIES // max(1, len(self.model.inner.values.inputs)))
        size = max(1, min(size, most or size))
        return [slice(at, min(at + size, len(self))) for at in range(0, len(self), size)]

    def table(self, checked: bool = True) -> np.ndarray:
        """Return every parameter and initial value, as (input, draw)."""
        values = self.model.inner.values
        if self.ids is None:
            return values.point[:, None].copy()
        table = values.table(self.columns, len(self), forced=self.forced)
        if checked and not self.forced:
            values.check(table, self.ids)
        return table

    def are_valid(self) -> np.ndarray:
        """Return whether all of each draw's values are finite and within their ranges."""
        values = self.model.inner.values
        return np.asarray(values.valid(self.table(checked=False)).all(axis=0))

    def require_valid(self) -> None:
        """Refuse a value that is outside its range, whether it was drawn or forced."""
        for part in self.parts():
            self.model.inner.values.check(self[part].table(checked=False), self[part].ids)

    def values_of(self, formula: Node) -> Numbers:
        """Return a formula of parameters and initial values, for each draw."""
        return self.model.inner.values.compute(formula, self.table())

    def typed_fractions(self) -> list[str]:
        """Return the compartments that the user, and no draw, set to a fraction of a person."""
        return self.model.inner.values.typed_fractions(self.columns)

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.ids is None else ("sample",)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.ids is None else (len(self.ids),)

    def coords(self, *taken: str) -> Coordinates:
        """Return the sample labels, with the draws beside them, under names that are not ``taken``.

        A drawn state ``I`` is ``I(0)``.
        """
        if self.ids is None:
            return {}
        states = {state.value for state in self.model.inner.network.states}
        coords: Coordinates = {"sample": self.ids}
        for label, values in self.columns.items():
            name = f"{label}(0)" if label in states else label
            coords[drawn_name(name) if name in taken else name] = ("sample", values)
        return coords

    def describe(self, position: int) -> str:
        if self.ids is None:
            return "the model's own values"
        columns = self.columns | self.forced
        values = listing((f"{label} = {each[position]:.6g}" for label, each in columns.items()), 16)
        return f"sample {self.ids[position]} ({values})"


def _unpack(samples: Samples) -> tuple[Mapping[str, ArrayLike], np.ndarray | None]:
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


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise EpiuqError(f"'{name}' needs one number for each sample.")
    return array


def priors_of(model: Model, priors: Priors | None) -> dict[str, Prior]:
    """Return the priors in force: those given, else the model's."""
    values = require_model(model).inner.values
    if hasattr(priors, "data_vars") or hasattr(priors, "columns"):
        raise EpiuqError(CORRELATED)
    found = values.priors if priors is None else values.read_priors(priors)
    if not found:
        raise EpiuqError(
            'nothing is uncertain. Add [priors] to the model, or pass priors={"beta": '
            '"uniform(...)"}.'
        )
    if pinned := [label for label in found if values.is_pinned(label)]:
        warn(
            f"scenario '{model.scenario}' sets {listing(pinned)} after any draw, so a prior has no "
            "effect there. Put the prior in the scenario."
        )
    return found


def joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Return results for successive parts of the draws, along the last axis."""
    return np.concatenate(list(parts), axis=-1)


def _own_attributes(holder: object) -> Attributes:
    record = getattr(holder, "coords", {}).get(RECORD)
    if record is not None and record.ndim == 0:
        return json.loads(record.item())
    return getattr(holder, "attrs", {})


def record_of(samples: Samples | None) -> Attributes:
    """Return the attributes that say what made some draws.

    Each variable of a posterior has them too.
    """
    holders = [samples, *(samples.values() if isinstance(samples, Mapping) else ())]
    records = map(_own_attributes, holders)
    return next((each for each in records if "model" in each), {})


def drawn_under(samples: Samples | None, scenario: str | None) -> bool | None:
    """Return whether the draws were made under this scenario; None if they do not say."""
    record = record_of(samples)
    return json.loads(record["model"]).get("scenario") == scenario if record else None


def _warn_of_scenario_priors(model: Model, columns: Columns, samples: Samples) -> None:
    hidden = [label for label in model.inner.values.scenario_priors if label in columns]
    if hidden and drawn_under(samples, model.scenario) is False:
        warn(
            f"the samples' {listing(hidden)} are used in place of the prior of scenario "
            f"'{model.scenario}'. Draw the samples under that scenario, or use forecast(), which "
            "draws it afresh."
        )


def _warn_of_changed_values(model: Model, columns: Columns, samples: Samples) -> None:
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
