"""Entries such as ``{ csv = "file" }``, whose numbers go into the model so that it stands alone."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, listing
from epiuq.expressions.syntax import parse_name
from epiuq.files.source import Source
from epiuq.model.spec import Spec


def with_csv_entries(keys: Keys, folder: Path, source: Source, strata: object = None) -> Spec:
    """``keys`` with those entries read. ``strata`` are the model's, if the keys have none."""
    read = dict(keys)
    for section in ("compartments", "parameters", "tables"):
        entries = keys.get(section)
        for key, entry in entries.items() if isinstance(entries, Mapping) else ():
            if isinstance(entry, Mapping) and "csv" in entry:
                with source.at(section, key):
                    numbers = _read(section, key, dict(entry), folder, keys.get("strata", strata))
                read[section] = {**read[section], key: numbers}
    return read


def _read(section: str, key: str, entry: Spec, folder: Path, strata: object) -> Spec:
    from epiuq.files.matrices import read_matrix, read_series

    path = folder / Path(str(entry.pop("csv"))).expanduser()
    if section == "tables":
        entry["times"], entry["values"] = read_series(path, entry.pop("column", None))
    else:
        entry["value"] = read_matrix(path, _axes(key, strata))
    return entry


def _axes(key: str, strata: object) -> list[list[str]]:
    dims = [index.name for index in parse_name(key).indices or ()]
    known = strata if isinstance(strata, dict) else {}
    if len(dims) not in (1, 2) or not all(isinstance(known.get(dim), list) for dim in dims):
        raise EpiuqError(
            f"a CSV file fills one or two dimensions of [strata], not [{listing(dims)}]."
        )
    return [[str(label) for label in known[dim]] for dim in dims]
