"""Entries that name a table, whose numbers go into the model so that it stands alone."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, is_number
from epiuq.expressions.syntax import parse_name
from epiuq.files.toml_source import Source
from epiuq.model.schema.validate import Spec


def _is_frame(value: object) -> bool:
    return hasattr(value, "iloc")


def with_csv_entries(keys: Keys, folder: Path, source: Source, known: Keys | None = None) -> Spec:
    """Return ``keys`` with those entries read.

    ``known`` are the keys of a model that they will change.
    """
    read = dict(keys)
    whole = {**(known or {}), **keys}
    for section in ("compartments", "parameters", "tables"):
        entries = keys.get(section)
        for key, entry in entries.items() if isinstance(entries, Mapping) else ():
            entry = {"csv": entry} if section == "tables" and _is_frame(entry) else entry
            if isinstance(entry, Mapping) and "csv" in entry:
                with source.at(section, key):
                    numbers = _read(section, key, dict(entry), folder, whole)
                read[section] = {**read[section], key: numbers}
    return read


def _read(section: str, key: str, entry: Spec, folder: Path, model: Keys) -> Spec:
    from epiuq.files.readers import covariates, matrices

    table = entry.pop("csv")
    table = table if _is_frame(table) else folder / Path(str(table)).expanduser()
    names = covariates.OPTIONS if section == "tables" else matrices.OPTIONS
    options = {name: entry.pop(name) for name in names if name in entry}
    if section == "tables":
        times = model.get("times")
        start = times.get("start", 0) if isinstance(times, Mapping) else 0
        is_dated = model.get("start_date") and is_number(start)
        entry |= covariates.read_covariate(
            table, key, options, entry.get("interpolation") == "linear", start if is_dated else None
        )
    elif axes := _axes(key, model):
        entry["value"] = matrices.read_matrix(table, axes, options)
    else:
        raise EpiuqError("a CSV file fills an array over one or two dimensions of [strata].")
    return entry


def _axes(key: str, model: Keys) -> list[list[str]]:
    """Return the labels of each dimension, if the key is a whole array over one or two."""
    dims = [index.name for index in parse_name(key).indices or ()]
    strata = model["strata"] if isinstance(model.get("strata"), Mapping) else {}
    if len(dims) > 2 or not all(isinstance(strata.get(dim), list | tuple) for dim in dims):
        return []
    return [[str(label) for label in strata[dim]] for dim in dims]
