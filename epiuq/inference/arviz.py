"""A posterior as the groups of ArviZ's InferenceData."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from epiuq.files.names import with_portable_labels
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.exact import Likelihood
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import record_of


def _diverging(posterior: xr.Dataset) -> xr.DataArray | None:
    """Return whether a trajectory diverged on the way to each draw, from the one kept before it."""
    if "location" in posterior.dims:
        places = [_diverging(posterior.sel(location=each)) for each in posterior["location"].values]
        known = [each for each in places if each is not None]
        if len(known) < len(places):
            return None
        return xr.concat(known, posterior["location"].to_index())
    if (listed := record_of(posterior).get("divergent_draws")) is None:
        return None
    divergent = set(map(tuple, json.loads(listed)))
    chains, draws = (posterior[dim].values.tolist() for dim in ("chain", "draw"))
    flags = [[(chain, draw) in divergent for draw in draws] for chain in chains]
    return xr.DataArray(flags, {"chain": chains, "draw": draws})


def _over_locations(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the groups of data. A time that one location lacks is NaN there."""
    places = [groups_of(posterior.sel(location=each)) for each in posterior["location"].values]
    return {
        name: xr.concat(
            [each[name] for each in places], posterior["location"].to_index(), join="outer"
        )
        for name in ("observed_data", "log_likelihood")
        if all(name in each for each in places)
    }


def groups_of(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    bare = posterior.reset_coords(drop=True).drop_attrs()
    groups = {"posterior": bare.assign_attrs(inference_library="epiuq")}
    if (diverging := _diverging(posterior)) is not None:
        groups["sample_stats"] = xr.Dataset({"diverging": diverging})
    if "location" in posterior.dims:
        return groups | _over_locations(posterior)
    fit = Fit.read(posterior)
    if fit is None or not fit.series:
        return groups
    observed = xr.Dataset()
    for each in fit.series:
        name = with_portable_labels(each.observation.name, is_coordinate=True)
        times = np.array(each.labels, "datetime64[s]") if fit.is_dated else each.times
        observed[name] = xr.DataArray(each.values, {f"{name}_time": times})
    groups["observed_data"] = observed
    fitted = list(json.loads(record_of(posterior)["prior_limits"]))
    shapes = {bare[name].dims if name in bare else None for name in fitted}
    if not fit.is_random and shapes == {("chain", "draw")}:
        draws = Draws.of(fit.model, {name: bare[name].values.ravel() for name in fitted})
        found = xr.Dataset(coords={**bare[["chain", "draw"]].coords, **observed.coords})
        for name, logs in zip(
            map(str, observed), Likelihood(fit, fit.settings).predict(draws).pointwise()
        ):
            dims = ("chain", "draw", f"{name}_time")
            found[name] = (dims, logs.reshape(*bare[fitted[0]].shape, -1))
        groups["log_likelihood"] = found
    return groups
