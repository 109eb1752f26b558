"""What the commands other than ``run`` do, as functions that return their text."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from epiuq.aliases import Client
from epiuq.errors import (
    EpiuqError,
    collecting,
    listing,
    located,
    one_of,
    shorten,
    time_label,
    warn_if_given,
)
from epiuq.files.dates.intervals import as_numbers
from epiuq.files.readers.cases import CaseReader, read_cases
from epiuq.files.text import parse_toml, read_text, write_text
from epiuq.inference.data import count_starts
from epiuq.model.loading import CATALOG, built_in_models, load, locate
from epiuq.model.schema.validate import Spec


def list_models() -> str:
    return "\n".join(f"{name:14}{load(name).inner.text('about')}" for name in built_in_models())


def new_model(name: str) -> str:
    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    if path.exists():
        raise EpiuqError(f"{path} exists already. Choose another name.")
    template = read_text(CATALOG / "seir.toml")
    write_text(path, template.replace('"seir"', json.dumps(path.stem, ensure_ascii=False), 1))
    return f"Wrote {path}. Edit it, then: epiuq check {path} && epiuq run {path}"


def _data_lines(data: xr.Dataset | None) -> Iterator[str]:
    if data is None:
        return
    for name, values in data.items():
        first, last = map(time_label, data["time"].values[[0, -1]])
        yield (
            f"  data {name}: {values.size:,} values, {first} to {last}, "
            f"{int(values.isnull().sum())} "
            f"missing, total {values.sum().item():,.10g}"
        )


def _is_data(path: Path) -> bool:
    if path.suffix.lower() in (".toml", ".xml", ".sbml", ".nc", ".zarr"):
        return False
    is_table = path.suffix.lower() in (".csv", ".tsv", ".tab", ".xlsx", ".xls", ".xlsm")
    return is_table or not re.search(
        r"^\s*(?:<|(?:flows|model)\s*=)", read_text(path), re.MULTILINE
    )


def _understanding(path: str, options: Spec) -> Iterator[str]:
    for name in options:
        one_of("option", name, list(inspect.signature(read_cases).parameters)[1:])
    flags = {"True": True, "False": False}
    reader = CaseReader(path, **{k: flags.get(str(each), each) for k, each in options.items()})
    data = reader.read()
    yield from dict.fromkeys(reader.notes)
    ends, starts = (data[name].values for name in ("time", "period_start"))
    lengths = np.unique(as_numbers(ends) - as_numbers(starts))
    span = f"{lengths[0]:g}" + (f" to {lengths[-1]:g}" if len(lengths) > 1 else "")
    unit = "day(s)" if ends.dtype.kind == "M" else "in the model's time"
    yield (
        f"There are {len(ends):,} periods of {span} {unit}. The first runs from the end of "
        f"{time_label(starts[0])} to the end of {time_label(ends[0])}."
    )
    if (gaps := np.flatnonzero(as_numbers(starts[1:]) - as_numbers(ends[:-1]) > 1e-9)).size:
        spans = (
            f"{time_label(ends[at])} to the end of {time_label(starts[at + 1])}" for at in gaps
        )
        yield f"No row covers the time from the end of {listing(spans, 5)}."
    for dim in data.dims:
        if dim != "time":
            yield f"Each {dim} is read apart: {listing(map(time_label, data[dim].values))}."
    for column in data.data_vars:
        count_starts(data, column)  # it warns of a series that is given less often than the rows
    yield from _data_lines(data)


def check(target: str, options: Spec) -> str:
    """Return a summary of a model, a study or a data file, with its warnings."""
    from epiuq.deterministic.reproduction import r0
    from epiuq.study.reading import is_study, read_study
    from epiuq.uq.simulate import simulate

    with collecting(messages := list[str]()):
        is_data = _is_data(locate(target))
        warn_if_given("a model or a study", set=bool(options) and not is_data)
        if is_data:
            lines = list(_understanding(target, options))
        elif is_study(locate(target)):
            study = read_study(target)
            messages += dict.fromkeys(study.data_warnings)
            lines = [study.title, *_data_lines(study.data)]
            lines += [
                f"  {a.name} ({a.kind}), on {study.name_of(a.model)}" for a in study.analyses
            ] + study.notes
        else:
            lines = [str(model := load(target))]
            with located(target):
                simulate(model, outputs=next(iter(model.compartments)))
            try:
                numbers = r0(model) if model.pathogens else ()
                lines += [f"R0 of {each['pathogen'].item()}: {each.item():.6g}" for each in numbers]
            except EpiuqError as error:
                lines.append(f"warning: {error}")
    return "\n".join(
        [*lines, *(f"warning: {message}" for message in messages), f"{target} is valid."]
    )


def parse_settings(settings: Sequence[str]) -> Spec:
    """Read ``name=value`` pairs; a value is a number, a list, or an expression."""
    values = {}
    for setting in settings:
        name, _, value = (part.strip() for part in setting.partition("="))
        if not name or not value:
            raise EpiuqError(
                f"--set needs name=value, as in --set beta=0.3; got '{shorten(setting)}'."
            )
        try:
            values[name] = parse_toml(f"value = {value}", "--set")["value"]
        except EpiuqError:
            values[name] = value
    return values


@contextmanager
def connected(scheduler: str | None) -> Iterator[Client | None]:
    if scheduler is None:
        yield None
        return
    try:
        import distributed

        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except ImportError:
        raise EpiuqError(
            "--scheduler needs an extra. Install it: pip install 'epiuq[cluster]'."
        ) from None
    except (OSError, ValueError) as error:
        raise EpiuqError(
            f"no dask scheduler answers at {scheduler} ({shorten(error)}). Check the address."
        ) from None
    with client:
        yield client
