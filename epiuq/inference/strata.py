"""Data and forecasts with strata, as one series for each stratum."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from epiuq.errors import EpiuqError, listing, warn
from epiuq.files.tabular.headers import key_of
from epiuq.model.model import Model
from epiuq.model.observations import labelled

_NOT_STRATA = ("time", "vintage", "location", "sample", "replicate", "level", "bound")


def strata_of(array: xr.DataArray) -> list[Hashable]:
    return [dim for dim in array.dims if dim not in _NOT_STRATA]


def column_in(data: xr.Dataset, column: str) -> Hashable | None:
    if column in data.data_vars:
        return column
    name, _, strata = column.partition("[")
    for each in data.data_vars:
        other, _, labels = str(each).partition("[")
        is_same = (key_of(other), labels) == (key_of(name), strata)
        if is_same or (
            not strata and key_of(each) == key_of(column) and "stratum" not in data[each].attrs
        ):
            return each
    return None


def one_for_each_stratum(array: xr.DataArray, dims: list[Hashable]) -> dict[str, xr.DataArray]:
    """Return the series under names such as ``cases[north]``."""
    found = {}
    for labels in itertools.product(*(array[dim].values.tolist() for dim in dims)):
        where = dict(zip(map(str, dims), labels))
        named = {dim: str(label) for dim, label in where.items()}
        series = array.sel(where, drop=True).assign_attrs(stratum=1)
        if "column" in series.attrs:
            series.attrs["column"] = labelled(series.attrs["column"], named)
        found[labelled(str(array.name), named)] = series
    return found


def spelt_like(data: xr.Dataset, strata: Mapping[Any, Any]) -> xr.Dataset:
    """Return the data with these dimensions and labels, where theirs differ only by capitals."""
    names = {key_of(name): name for name in strata}
    for dim in [each for each in data.dims if each not in _NOT_STRATA and key_of(each) in names]:
        name = names[key_of(dim)]
        known = [str(label) for label in np.ravel(strata[name])]
        folded = {label.casefold(): label for label in known}
        given = map(str, data[dim].values)
        labels = [each if each in known else folded.get(each.casefold(), each) for each in given]
        data = data.assign_coords({dim: labels}).rename({dim: name} if dim != name else {})
    return data


def _on_labels_of(model: Model, data: xr.Dataset, dims: list[str]) -> xr.Dataset:
    """Give the data every label that the model has in these dimensions, and no other."""
    strata = model.inner.names.scope.strata
    data = spelt_like(data, {dim: strata[dim] for dim in dims})
    for dim in (each for each in dims if each in data.dims):
        known = strata[dim]
        labels = data[dim].values.tolist()
        if strangers := [label for label in labels if label not in known]:
            raise EpiuqError(
                f"the data have the {dim} {listing(strangers)}, but the model only "
                f"{listing(known)}. Match the labels, or pick rows with where=."
            )
        if len(set(labels)) < len(labels):
            raise EpiuqError(f"the data spell one {dim} in two ways: {listing(labels)}. Mend it.")
        if unseen := [label for label in known if label not in labels]:
            warn(f"the data have no {dim} {listing(unseen)}, so the fit does without.")
        data = data.reindex({dim: list(known)})
    return data


def by_stratum(model: Model, data: xr.Dataset) -> xr.Dataset:
    """Return the data with a column for each stratum that the model observes."""
    wanted = {each.header: list(each.where) for each in model.inner.observations if each.where}
    used = {dim for dims in wanted.values() for dim in dims}
    data = _on_labels_of(
        model, data, [dim for dim in model.inner.names.scope.strata if dim in used]
    )
    for header, dims in wanted.items():
        if (column := column_in(data, header)) is not None and set(dims) - set(data[column].dims):
            raise EpiuqError(
                f"the model observes {header} by {listing(dims)}, but the data do not have it so. "
                f"Read them with strata={dims if len(dims) > 1 else dims[0]!r}."
            )
    order = [dim for dim in model.inner.names.scope.strata if dim in used]
    for name, array in dict(data.data_vars).items():
        if dims := [dim for dim in order if dim in array.dims]:
            data = data.drop_vars([name]).assign(one_for_each_stratum(array, list(dims)))
    return data.drop_dims(used.intersection(data.dims))
