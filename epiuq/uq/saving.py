"""Save a result. A posterior is laid out for ArviZ as well."""

from __future__ import annotations

import xarray as xr

from epiuq.errors import EpiuqError, shorten
from epiuq.files.stores import as_dataset, write_netcdf
from epiuq.files.text import PathLike


def save(dataset: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write a result as netCDF.

    A posterior's file also has the groups that ArviZ reads: ``posterior``, ``observed_data`` and,
    where the likelihood is exact, ``log_likelihood``.

    Parameters
    ----------
    dataset : Dataset or DataArray
        The result.
    path : path
        The file. An earlier one there survives if the write fails.

    Examples
    --------
    >>> epiuq.save(epiuq.r0(epiuq.load("sir")), "r0.nc")
    >>> list(xr.load_dataset("r0.nc"))
    ['R0']
    """
    if isinstance(dataset, xr.DataArray):
        dataset = as_dataset(dataset)
    if not isinstance(dataset, xr.Dataset):
        raise EpiuqError(
            f"save takes a Dataset or a DataArray, then a path; got {shorten(dataset)}."
        )
    groups = {}
    if dataset.attrs.get("analysis") == "calibrate" and {"chain", "draw"} <= set(dataset.dims):
        from epiuq.inference.arviz import groups_of

        groups = groups_of(dataset)
    write_netcdf(dataset, path, groups)
