"""The keys of a model file: check their shape, and bring them to one plain, JSON-ready form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, is_number, listing, one_of, shorten, unknown, whole_number
from epiuq.expressions.syntax import parse_name, split_names
from epiuq.files.toml_source import Source
from epiuq.model.calendar import as_date, grid, is_date
from epiuq.model.priors.prior import plain_prior

FORMAT = 1
MAX_STAGES = 200
MAX_NESTING = 8
Spec = dict[str, Any]
Reader = Callable[[Any], object]
# Sections whose keys declare names; a name lives in only one of them.
DECLARING = ("compartments", "parameters", "expressions", "tables", "noise")


def _has_labels(value: object) -> bool:
    axes = value.indexes.values() if hasattr(value, "indexes") else getattr(value, "axes", ())
    return any(axis.dtype.kind not in "iufM" for axis in axes)


def _in_order(key: str, entry: Any, strata: Keys) -> object:
    """Return a pandas or xarray value, put in the order of the strata's labels."""
    if isinstance(entry, Mapping) and "value" in entry:
        return {**entry, "value": _in_order(key, entry["value"], strata)}
    if not _has_labels(entry):
        return entry.to_numpy() if hasattr(entry, "to_numpy") else entry
    try:
        labels = tuple(list(strata[index.name]) for index in parse_name(key).indices or ())
        return entry.loc[labels if len(labels) > 1 else labels[0]].to_numpy()
    except (LookupError, TypeError, ValueError):
        raise EpiuqError(
            "its labels are not those of its strata. Match them, or give a plain list."
        ) from None


def plain(value: object, depth: int = 0) -> Any:
    """Read a finite number, a text, or nested lists of them."""
    if _has_labels(value):
        raise EpiuqError(
            "has labels that cannot be matched to strata here. Give a plain list, in order."
        )
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range) and depth < MAX_NESTING:
        return [plain(each, depth + 1) for each in value]
    if isinstance(value, str):
        return value
    if is_number(value) and abs(value) < 1e308:
        return value if isinstance(value, int) else float(value)
    raise EpiuqError(f"needs a finite number, or an expression in quotes; got {shorten(value)}.")


def table(value: object, keys: tuple[str, ...] = (), required: tuple[str, ...] = ()) -> Spec:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise EpiuqError(f"needs a table of names and values; got {shorten(value)}.")
    for key in value:
        if keys and key not in keys:
            raise unknown("key", key, keys)
    for key in required:
        if key not in value:
            raise EpiuqError(f"needs the key '{key}'.")
    return dict(value)


def text(value: object) -> str:
    if not isinstance(value, str):
        raise EpiuqError(f"needs text in quotes; got {shorten(value)}.")
    return value


def texts(value: object) -> list[str]:
    if not isinstance(value, list | tuple):
        raise EpiuqError(f'needs a list such as ["a", "b"]; got {shorten(value)}.')
    return [text(each) for each in value]


def check_format(value: object, newest: int) -> int:
    if not is_number(value):
        raise EpiuqError(f"needs a number without quotes, as in format = 1; got {value!r:.40}.")
    if value not in range(1, newest + 1):
        raise EpiuqError(
            f"this version reads format {newest}, not {shorten(value)}. Upgrade epiuq."
        )
    return int(value)


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise EpiuqError(f"needs true or false; got {shorten(value)}.")
    return value


def _scalar(value: object) -> str | float:
    return plain(value, MAX_NESTING)


def _times_or_dates(value: object) -> Any:
    """Read one time or a list of them, with any date as text."""
    values = np.asarray(value) if hasattr(value, "dtype") else value
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = values.astype("datetime64[D]")
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if isinstance(values, list | tuple | range):
        return [str(as_date(each)) if is_date(each) else _scalar(each) for each in values]
    return str(as_date(values)) if is_date(values) else _scalar(values)


def _range(value: object) -> list[float]:
    ends = list(value) if isinstance(value, list | tuple) else []
    if len(ends) != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
        raise EpiuqError(f"range needs [low, high] with low < high; got {shorten(value)}.")
    return [float(end) for end in ends]


def _fields(value: object, readers: Mapping[str, Reader], *required: str) -> Spec:
    return {key: readers[key](each) for key, each in table(value, tuple(readers), required).items()}


def _compartment(value: object) -> Spec:
    entry = value if isinstance(value, Mapping) else {"value": value}
    return _fields(entry, {"value": plain, "about": text, "signed": flag}, "value")


def _parameter(value: object) -> Spec:
    entry = value if isinstance(value, Mapping) else {"value": value}
    readers = {"value": plain, "range": _range, "about": text, "unit": text, "fixed": flag}
    return _fields(entry, readers, "value")


def _labels(value: object) -> list[str]:
    labels = plain(value, MAX_NESTING - 1)
    if not isinstance(labels, list) or not labels:
        raise EpiuqError('needs a list of labels, such as ["child", "adult"].')
    labels = [str(label) for label in labels]
    if len(set(labels)) < len(labels) or any(set(label) & set("[],'\"") for label in labels):
        raise EpiuqError("labels must differ, and hold no brackets, commas or quotes.")
    return labels


def _table_of_values(value: object) -> Spec:
    def column(values: object) -> list[str | float]:
        values = plain(np.asarray(values) if hasattr(values, "dtype") else values, MAX_NESTING - 1)
        return values if isinstance(values, list) else [values]

    readers = {
        "times": lambda times: column(_times_or_dates(times)),
        "values": column,
        "interpolation": text,
        "by_period": flag,
        "about": text,
    }
    entry = _fields(value, readers, "times", "values")
    if entry.setdefault("interpolation", "step") not in ("step", "linear"):
        raise unknown("interpolation", entry["interpolation"], ["step", "linear"])
    if entry.get("by_period") and entry["interpolation"] == "linear":
        raise EpiuqError("by_period is for a step table. Drop it, or the linear interpolation.")
    if not entry["times"] or len(entry["times"]) != len(entry["values"]):
        raise EpiuqError("needs one value for each time, and at least one of each.")
    return entry


def _observation(value: object) -> Spec:
    entry = value if isinstance(value, Mapping) else {"distribution": value}
    readers: dict[str, Reader] = dict.fromkeys(("distribution", "column", "delay"), text)
    readers |= {"weekday": flag, "incomplete": flag}
    return _fields(entry, readers, "distribution")


def _noise(value: object) -> Spec:
    entry = value if isinstance(value, Mapping) else {"process": value}
    return _fields(entry, {"process": text, "every": _scalar, "about": text}, "process")


def _values(value: object) -> Spec:
    return {key: plain(each) for key, each in table(value).items()}


def _events(value: object) -> list[Spec]:
    if not isinstance(value, list | tuple):
        raise EpiuqError("needs a list of events. In a file, head each with [[events]].")
    readers = {
        "at": _times_or_dates,
        "when": text,
        "set": _values,
        "at_start": flag,
        "about": text,
    }
    events = [_fields(event, readers, "set") for event in value]
    if any(("at" in event) == ("when" in event) for event in events):
        raise EpiuqError("each event needs either 'at' (a time) or 'when' (a condition).")
    return events


def _times(value: object) -> Spec:
    if not isinstance(value, Mapping):
        raise EpiuqError("needs a table such as { start = 0, stop = 200, step = 1 }.")
    times = _fields(value, dict.fromkeys(("start", "stop", "step"), _scalar))
    grid(times)
    return times


def _stages(value: object) -> Spec:
    def count(given: object) -> int:
        if (number := whole_number("the number of stages", given)) > MAX_STAGES:
            raise EpiuqError(f"up to {MAX_STAGES} stages are allowed; got {number}.")
        return number

    entry = value if isinstance(value, Mapping) else {"count": value}
    return _fields(entry, {"count": count, "exits": texts}, "count")


def _correlation(value: object) -> float:
    if not (is_number(value) and -1 < value < 1):
        raise EpiuqError(
            f"needs a number between -1 and 1; got {shorten(value)}. For parameters that move "
            "exactly together, compute one from the other."
        )
    return float(value)


def _scenario(value: object) -> Spec:
    readers = {
        "parameters": _values,
        "compartments": _values,
        "include": texts,
        "events": _events,
        "priors": lambda priors: {key: plain_prior(each) for key, each in table(priors).items()},
        "about": text,
    }
    return _fields(value, readers)


_WHOLE: dict[str, Reader] = {
    "format": lambda value: check_format(value, FORMAT),
    "name": text,
    "about": text,
    "citation": text,
    "ode_only": text,
    "initial": lambda value: one_of("initial state", value, ("declared", "endemic")),
    "time_unit": text,
    "start_date": lambda value: str(as_date(value)),
    "times": _times,
    "population": _scalar,
    "flows": texts,
    "events": _events,
}
BY_ENTRY: dict[str, Reader] = {
    "strata": _labels,
    "compartments": _compartment,
    "parameters": _parameter,
    "expressions": _scalar,
    "tables": _table_of_values,
    "noise": _noise,
    "pathogens": texts,
    "infections": texts,
    "priors": plain_prior,
    "correlations": _correlation,
    "stages": _stages,
    "observations": _observation,
    "scenarios": _scenario,
    "labels": text,
}
KEYS = (*_WHOLE, *BY_ENTRY)


def check_keys(raw: Keys, source: Source) -> None:
    for section in raw:
        if section not in KEYS:
            with source.at(section):
                raise unknown("key", section, KEYS)
    for section, entries in raw.items():
        # TOML puts a key that follows a [header] inside that table.
        if isinstance(entries, Mapping) and "flows" in entries and "flows" not in raw:
            with source.at(section, "flows"):
                raise EpiuqError("move 'flows' above the first [table] of the file.")


def normalised(raw: Keys, source: Source) -> Spec:
    check_keys(raw, source)
    spec: Spec = {"format": FORMAT}
    for section, value in raw.items():
        if value is None:
            continue
        with source.at(section):
            spec[section] = _WHOLE.get(section, table)(value)
        if section in BY_ENTRY:
            for key, entry in spec[section].items():
                with source.at(section, key):
                    if section in ("compartments", "parameters"):
                        entry = _in_order(key, entry, raw.get("strata", {}))
                    spec[section][key] = BY_ENTRY[section](entry)
    missing = [key for key in ("flows", "compartments") if key not in spec]
    if missing:
        with source.at(""):
            raise EpiuqError(
                f"a model needs {listing(missing)}. `epiuq new NAME` writes an example."
            )
    return spec


def bare(key: str) -> str:
    """Return the name in a key, without its strata. Of several names, it is the first."""
    return parse_name(split_names(key)[0] if "," in key else key).name
