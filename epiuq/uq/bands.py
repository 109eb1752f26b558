"""Credible bands, a slab at a time, so that a stored ensemble need not fit in memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.errors import EpiuqError, between, listing, shorten, warn
from epiuq.files.stores import as_dataset

Levels: TypeAlias = float | Sequence[float]

ENSEMBLE_DIMS = ("sample", "replicate", "chain", "draw")
BOUNDS = ("lower", "median", "upper")
SLAB_VALUES = 2**23
Runs = TypeVar("Runs", xr.Dataset, xr.DataArray)


def members(array: xr.DataArray | xr.Variable) -> np.ndarray:
    """Return the values with the whole ensemble along the last axis, as a copy."""
    ordered = array.transpose(..., *(dim for dim in ENSEMBLE_DIMS if dim in array.dims))
    own = [size for dim, size in ordered.sizes.items() if dim not in ENSEMBLE_DIMS]
    return np.array(ordered.values, float, order="C").reshape(*own, -1)


def quantiles(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return quantiles of values sorted along the last axis.

    NaN sorts last, and makes them all NaN.
    """
    position = shares * (ordered.shape[-1] - 1)
    below = ordered[..., np.floor(position).astype(int)]
    above = ordered[..., np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore"):
        found = np.where(below == above, below, below + (position % 1) * (above - below))
    found[np.isnan(ordered[..., -1])] = np.nan
    return found


def _whole_curve_tails(curves: np.ndarray, levels: Sequence[float]) -> list[float]:
    """Return the pointwise tails that hold these shares of whole (time, member) curves."""
    count = curves.shape[1]
    depth = np.full(curves.shape[1], curves.shape[1])
    for values in curves[~np.isnan(curves).any(axis=1)]:
        ordered = np.sort(values)
        sides = (
            np.searchsorted(ordered, values, "right"),
            count - np.searchsorted(ordered, values, "left"),
        )
        depth = np.minimum(depth, np.minimum(*sides))
    # A new curve stays inside the k-th extremes only if its own depth would exceed k.
    ranks = [np.sort(depth)[int((1 - level) * count)] - 1 for level in levels]
    if min(ranks) < 1:
        warn(
            f"{count:,} runs are too few for a simultaneous band at {max(levels):g}; it is too "
            "narrow. Run more."
        )
    return [min(0.5, max(rank - 1, 0) / max(count - 1, 1)) for rank in ranks]


def _shares(tails: Sequence[float]) -> np.ndarray:
    return np.array([[tail, 0.5, 1 - tail] for tail in tails])


def _reduced(
    variable: xr.Variable, levels: Sequence[float], simultaneous: bool
) -> tuple[xr.Variable, bool]:
    own = [str(dim) for dim in variable.dims if dim not in ENSEMBLE_DIMS]
    if variable.dtype.kind == "M":
        seconds = (variable - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        found, patchy = _reduced(seconds, levels, simultaneous)
        return found.copy(data=np.round(found.values).astype("datetime64[s]")), patchy
    shape = [variable.sizes[dim] for dim in own]
    found_values = np.empty((*shape, len(levels), 3))
    patchy = False
    room = max(1, SLAB_VALUES * math.prod(shape) // variable.size)
    steps = list[int]()
    for dim, size in zip(own[::-1], shape[::-1]):
        steps.insert(0, (size if dim == "time" else 1) if simultaneous else min(size, room))
        room = max(1, room // size)
    for corner in itertools.product(*map(range, [0] * len(own), shape, steps)):
        slab = tuple(slice(first, first + step) for first, step in zip(corner, steps))
        values = members(variable.isel(dict(zip(own, slab))))
        curves = values.reshape(-1, values.shape[-1])
        tails = (
            _whole_curve_tails(curves, levels)
            if simultaneous
            else [(1 - level) / 2 for level in levels]
        )
        values.sort(axis=-1)
        patchy |= bool((np.isnan(values[..., -1]) & ~np.isnan(values[..., 0])).any())
        found_values[slab] = quantiles(values, _shares(tails))
    labelled = xr.Variable((*own, "level", "bound"), found_values, variable.attrs)
    return labelled.transpose("level", "bound", ...), patchy


def read_levels(levels: Levels) -> list[float]:
    return [between("a level", level, 0, 1) for level in np.ravel(levels).tolist() or [levels]]


def bands(runs: Runs, levels: Levels = (0.5, 0.9, 0.95), *, simultaneous: bool = False) -> Runs:
    """Central intervals and the median of an ensemble. Where any run is NaN, so is the band.

    Parameters
    ----------
    runs : Dataset or DataArray
        A result over ``sample``, ``replicate``, ``chain`` or ``draw``.
    levels : float or list, default (0.5, 0.9, 0.95)
        The share of the runs that each band holds.
    simultaneous : bool, default False
        Whether a band holds that share of whole curves, rather than of the runs at each time.

    Returns
    -------
    Dataset or DataArray
        Each variable over ``level``, ``bound`` and its own dimensions.

    References
    ----------
    Myllymäki and others (2017), Journal of the Royal Statistical Society B 79, 381-404.

    Examples
    --------
    >>> model = epiuq.load("sir")
    >>> runs = epiuq.simulate(model, samples=epiuq.sample(model, 100, seed=1))
    >>> epiuq.bands(runs)["I"].dims
    ('level', 'bound', 'time')
    """
    if isinstance(runs, xr.DataArray):
        whole = bands(as_dataset(runs, "values"), levels, simultaneous=simultaneous)
        return whole["values"].rename(runs.name).assign_attrs(whole.attrs)
    if not isinstance(runs, xr.Dataset) or not any(runs.sizes.get(dim) for dim in ENSEMBLE_DIMS):
        raise EpiuqError(f"bands needs a result with samples or replicates; got {shorten(runs)}.")
    levels = read_levels(levels)
    if math.prod(runs.sizes.get(dim, 1) for dim in ENSEMBLE_DIMS) == 1:
        warn(
            "these bands come from a single run, so they have no width. Add samples or replicates."
        )
    variables = {}
    patchy = []
    for name, array in runs.data_vars.items():
        if set(ENSEMBLE_DIMS) & set(array.dims) and array.dtype.kind in "biufM":
            variables[name], has_gaps = _reduced(array.variable, levels, simultaneous)
            patchy += [name] * has_gaps
    if patchy:
        warn(
            f"some runs are NaN in {listing(patchy)}, so the bands are NaN there. Find out why "
            "before dropping them."
        )
    coords = {
        k: c.variable.compute()
        for k, c in runs.coords.items()
        if not set(ENSEMBLE_DIMS) & set(c.dims)
    }
    attrs = results.derived(runs, "bands", {"levels": levels, "simultaneous": simultaneous})
    return xr.Dataset(variables, {**coords, "level": levels, "bound": list(BOUNDS)}, attrs)
