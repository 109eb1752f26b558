"""One fit or forecast for each location, side by side. A failure loses only its own."""

from __future__ import annotations

import inspect
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import xarray as xr

from epiuq.aliases import Keys
from epiuq.engine.running import workers
from epiuq.engine.streams import read_seed, subseed
from epiuq.errors import EpiuqError, collecting, listing, warn
from epiuq.expressions import graph
from epiuq.inference.strata import column_in
from epiuq.model.model import Model, require_model
from epiuq.simulation.samples import GIVEN, RECORD
from epiuq.solvers.options import PLACEMENT, settings_for

_ALONG_DRAWS = ("draw", "sample")
LATEST_ORIGIN = "latest origin"  # an attribute of one location's samples
_LONE_VARIABLE = "lone variable"  # the attribute that names what was a DataArray

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=xr.Dataset | xr.DataArray)


def has_locations(result: object) -> bool:
    return isinstance(result, xr.Dataset) and "location" in result.dims


def local_model(model: Model, data: xr.Dataset) -> tuple[Model, dict[str, float]]:
    """A column that is named as a parameter, and holds one value, sets it for this location."""
    observed = {column_in(data, each.header) for each in model.inner.observations}
    by_row = {
        node.value for each in model.inner.observations for node in graph.symbols_in(each.nodes)
    }
    given = {}
    for label in model.parameters:
        column = label if label in data.coords else column_in(data, label)
        if column is None or column in observed or data[column].dtype.kind not in "iuf":
            continue
        values = np.unique(data[column].values[data[column].notnull().values])
        if len(values) > 1 and label in by_row:
            continue
        if len(values) != 1:
            raise EpiuqError(
                f"{column} sets the parameter {label}, so it needs one value for each location, "
                f"and not {len(values)}. Mend it, or leave the column out."
            )
        given[label] = float(values[0])
    return (model.replace(parameters=given) if given else model), given


def local_values(samples: object) -> dict[str, float]:
    """Return the values that the data set for the location of a posterior."""
    return {
        name.removesuffix(GIVEN): value.values.flat[0].item()
        for name, value in getattr(samples, "coords", {}).items()
        if str(name).endswith(GIVEN)
    }


def _attempt(call: Callable[[], xr.Dataset]) -> tuple[xr.Dataset | str, list[str]]:
    """Return the result or the error's message, and the warnings, which may be made on another
    machine.
    """
    with collecting(messages := list[str]()):
        try:
            outcome: xr.Dataset | str = call()
        except EpiuqError as error:
            outcome = str(error)
    return outcome, messages


def _stacked(found: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Each location keeps its own attributes in a coordinate, so that ``sel`` gives them back."""
    first = next(iter(found.values()))
    shortest = {
        dim: slice(min(each.sizes[dim] for each in found.values()))
        for dim in _ALONG_DRAWS
        if dim in first.dims
    }
    shared = set.intersection(*(set(each.coords) for each in found.values()))
    parts = [each.isel(shortest).drop_vars(set(each.coords) - shared) for each in found.values()]
    first = parts[0]
    own = [
        name
        for name, coord in first.coords.items()
        if name not in first.dims and (set(coord.dims) != {"time"} or name == "period_start")
    ]
    if all(
        each["period_start"].equals(first["period_start"])
        for each in parts
        if "period_start" in own
    ):
        own = [name for name in own if name != "period_start"]
    stacked = xr.concat(
        parts,
        "location",
        data_vars="all",
        coords=own,
        join="outer",
        compat="no_conflicts",
        combine_attrs="drop_conflicts",
    )
    records = [json.dumps(each.attrs, default=lambda x: x.item()) for each in found.values()]
    return stacked.assign_coords(
        {"location": list(found), RECORD: ("location", np.array(records, object))}
    )


def for_each_location(
    analysis: Callable[..., xr.Dataset],
    model: Model,
    source: xr.Dataset,
    seed: int | None,
    placement: Keys,
) -> xr.Dataset:
    """Call ``analysis(model, part, seed=, threads=)`` for each location's part of ``source``.

    A location's seed depends on its label alone, so its result does not depend on the others.
    """
    seed = read_seed(seed)
    settings = settings_for("ode", {name: placement.get(name) for name in PLACEMENT})
    labels = source["location"].values.tolist()
    if len(set(labels)) < len(labels):
        raise EpiuqError("two locations have the same label. Give each its own.")
    calls = []
    for position, label in enumerate(labels):
        own_seed = subseed(seed, zlib.crc32(str(label).encode()))
        threads = max(1, settings.threads // len(labels))
        call = partial(
            analysis, model, source.isel(location=position), seed=own_seed, threads=threads
        )
        calls.append(partial(_attempt, call))
    outcomes = workers.results_of(calls, settings.threads, settings.client, "locations")
    found = {}
    failures = json.loads(source.attrs.get("failures", "{}"))
    places_of: dict[str, list[object]] = defaultdict(list)
    for label, (outcome, messages) in zip(labels, outcomes):
        for message in messages:
            places_of[message].append(label)
        if isinstance(outcome, str):
            failures[label] = outcome
            places_of[f"there is no result, since {outcome}"].append(label)
        else:
            found[label] = outcome
    if not found:
        raise EpiuqError(f"every location failed. In {labels[0]}: {failures[labels[0]]}")
    for message, places in places_of.items():
        warn(f"in {listing(places)}, {message}")
    return _stacked(found).assign_attrs(
        model=model.inner.json, seed=seed, failures=json.dumps(failures)
    )


def _on_local_samples(
    analysis: Callable[..., xr.Dataset | xr.DataArray],
    arguments: Keys,
    model: Model,
    samples: xr.Dataset,
    **placed: int,
) -> xr.Dataset:
    takes = inspect.signature(analysis).parameters
    own = {
        name: value
        for name, value in placed.items()
        if name in takes or (name == "threads" and "options" in takes)
    }
    result = analysis(model, samples=samples, **arguments, **own)
    if isinstance(result, xr.Dataset):
        return result
    return result.to_dataset(promote_attrs=True).assign_attrs({_LONE_VARIABLE: result.name})


def _with_latest_origin(samples: xr.Dataset) -> xr.Dataset:
    """A place that reports late is run on to where the others stand, so that all count alike."""
    records = map(json.loads, samples[RECORD].values) if RECORD in samples.coords else ()
    origins = [record["origin"] for record in records if "origin" in record]
    return samples.assign_attrs({LATEST_ORIGIN: max(origins)}) if origins else samples


def over_locations(analysis: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function of ``samples`` take a fit over locations, and answer for each of them."""
    signature = inspect.signature(analysis)

    @wraps(analysis)
    def for_any_samples(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not has_locations(kwargs.get("samples")):
            return analysis(*args, **kwargs)
        arguments = dict(signature.bind(*args, **kwargs).arguments)
        arguments |= arguments.pop("options", {})
        if arguments.get("store") is not None:
            raise EpiuqError("a store holds one location. Pick it, with .sel(location=...).")
        model = require_model(arguments.pop("model"))
        samples = _with_latest_origin(arguments.pop("samples"))
        seed = arguments.pop("seed", None)
        placement = {name: arguments.pop(name, None) for name in PLACEMENT}
        local = partial(_on_local_samples, decorated, arguments)
        found = for_each_location(local, model, samples, seed, placement)
        if "seed" not in signature.parameters:
            del found.attrs["seed"]
        name = found.attrs.pop(_LONE_VARIABLE, None)
        return cast(Result, found if name is None else found[name].assign_attrs(found.attrs))

    decorated: Callable[Arguments, Result] = for_any_samples  # which a cluster finds by its name
    return decorated


def _on_local_data(
    analysis: Callable[..., xr.Dataset], model: Model, data: xr.Dataset, **options: Any
) -> xr.Dataset:
    model, given = local_model(model, data)
    data = data.drop_vars([column_in(data, label) or label for label in given] + ["location"])
    result = analysis(model, data, **options)
    return result.assign_coords({f"{label}{GIVEN}": value for label, value in given.items()})


def on_each_locations_data(
    analysis: Callable[..., xr.Dataset], model: Model, data: xr.Dataset, **arguments: Any
) -> xr.Dataset:
    """Call ``analysis(model, data, **arguments)`` for each location, with its own parameters."""
    seed = arguments.pop("seed")
    placement = {name: arguments.pop(name, None) for name in PLACEMENT}
    local = partial(_on_local_data, analysis, **arguments)
    return for_each_location(local, require_model(model), data, seed, placement)
