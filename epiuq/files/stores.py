"""Results on disk: netCDF files, and Zarr stores that are filled part by part."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import xarray as xr

from epiuq.aliases import Attributes
from epiuq.errors import EpiuqError, listing, shorten
from epiuq.files.names import is_reserved_name, with_portable_labels
from epiuq.files.text import PathLike, read_text, renamed, replacing, write_text
from epiuq.version import RESULT_FORMAT, __version__

_NOT_IN_FOLDERS = str.maketrans('/\\*<>:"|?', "÷∖×‹›∶”¦¿")
# The region that a part fills, and what computes it.
Part = tuple[dict[str, slice], Callable[[], xr.Dataset]]


def drawn_name(name: object) -> str:
    """Return what the draws of a parameter are called in a result that has another use for its
    name.
    """
    return f"{name}(drawn)"


def making_room(array: xr.DataArray, *names: object) -> xr.DataArray:
    """Return ``array`` with no coordinate that has one of these names, other than its
    dimensions.
    """
    clashing = [name for name in array.coords if name in names and name not in array.dims]
    return array.rename({name: drawn_name(name) for name in clashing}) if clashing else array


def as_dataset(array: xr.DataArray, name: object = None) -> xr.Dataset:
    name = str(name or array.name or "value")
    array = array.rename(None).rename({name: drawn_name(name)} if name in array.dims else {})
    return making_room(array, name).to_dataset(name=name, promote_attrs=True)


def _netcdf_names(dataset: xr.Dataset) -> dict[Hashable, str]:
    """Return labels in brackets lose what netCDF cannot hold: a slash, or a space in a
    coordinate.
    """
    names = {}
    for name in dataset.variables:
        portable = with_portable_labels(str(name), is_coordinate=name in dataset.coords)
        if portable != name and name not in dataset.dims:
            names[name] = portable
    return names


def _in_this_process(dataset: xr.Dataset) -> AbstractContextManager[object]:
    """A stored result is read part by part, which an open dask client must not try to do."""
    if not any(variable.chunks for variable in dataset.variables.values()):
        return nullcontext()
    import dask

    return dask.config.set(scheduler="synchronous")


def write_netcdf(dataset: xr.Dataset, path: PathLike, groups: Mapping[str, xr.Dataset]) -> None:
    dataset = dataset.rename(_netcdf_names(dataset))
    if slashed := [name for name in dataset.variables if "/" in str(name)]:
        raise EpiuqError(
            f"netCDF allows no '/' in the name '{listing(slashed)}'. Rename it, or name the "
            'output when you ask for it: outputs={"share": "I / N"}.'
        )
    # Encodings remember the width of labels read from a file, and would cut longer ones.
    dataset = dataset.drop_encoding()
    dataset.attrs = {"format_version": RESULT_FORMAT, "epiuq_version": __version__, **dataset.attrs}
    with replacing(path) as partial:
        try:
            # Through a Python file, a full disk is a plain OSError rather than a crash in HDF5.
            with open(partial, "wb+") as file, _in_this_process(dataset):
                dataset.to_netcdf(file, engine="h5netcdf")
                for name, group in groups.items():
                    group.drop_encoding().rename(_netcdf_names(group)).to_netcdf(
                        file, mode="a", group=name, engine="h5netcdf"
                    )
        except (TypeError, ValueError, RuntimeError) as error:
            raise EpiuqError(
                f"{path}: cannot be saved as netCDF ({shorten(error, 300)})."
            ) from None


def read_attributes(path: Path) -> Attributes:
    try:
        with xr.open_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf") as dataset:
            attributes = dict(dataset.attrs)
    except (OSError, ValueError) as error:
        raise EpiuqError(
            f"{path}: not a readable result ({shorten(error)}). Check the path."
        ) from None
    if attributes.get("format_version", RESULT_FORMAT) > RESULT_FORMAT:
        raise EpiuqError(f"{path}: was written by a later version. Upgrade epiuq.")
    return attributes


def _fingerprint(identity: xr.Dataset) -> str:
    digest = hashlib.sha256(repr({k: v for k, v in identity.attrs.items() if k != "seed"}).encode())
    for name, coord in identity.coords.items():
        digest.update(str(name).encode() + np.ascontiguousarray(coord.values).tobytes())
    return digest.hexdigest()


@contextmanager
def _writing(store: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="zarr|xarray.backends")
            yield
    except OSError as error:
        raise EpiuqError(
            f"{store}: cannot be written ({error.strerror or error}). Free some space and run "
            "again; the finished parts are kept."
        ) from None


def _read_log(folder: Path) -> Attributes:
    try:
        return json.loads(read_text(folder / "progress.json"))
    except (EpiuqError, ValueError):
        return {}


def _lay_out(path: Path, identity: xr.Dataset, first: xr.Dataset) -> None:
    """Write the labels and the empty arrays, with one chunk for each part and few times."""
    import dask.array

    variables = {}
    for name, variable in first.data_vars.items():
        shape = [identity.sizes.get(dim, size) for dim, size in variable.sizes.items()]
        runs = int(
            np.prod(
                [size for dim, size in variable.sizes.items() if dim in ("sample", "replicate")]
            )
        )
        chunks = [
            max(1, 2**17 // runs) if dim == "time" else size for dim, size in variable.sizes.items()
        ]
        variables[name] = (variable.dims, dask.array.empty(shape, chunks=chunks), variable.attrs)
    coords = {
        name: identity.coords.get(name, coord).variable for name, coord in first.coords.items()
    }
    whole = xr.Dataset(variables, coords, identity.attrs)
    whole.to_zarr(path, mode="w", compute=False, zarr_format=2, consolidated=True)


def write_in_parts(
    store: PathLike, identity: xr.Dataset, parts: Callable[[int], Iterable[Part]], seed_given: bool
) -> xr.Dataset:
    """Fill a store beside its target, resuming if it is the same run, then rename it.

    ``identity`` has the attributes and the labels of the whole result. Without a given seed, an
    interrupted run goes on with the seed that it had.
    """
    try:
        import dask.array  # noqa: F401
        import zarr  # noqa: F401
    except ImportError:
        raise EpiuqError(
            "store= needs an extra. Install it: pip install 'epiuq[cluster]'."
        ) from None
    target = Path(store).expanduser().absolute()
    partial = target.with_name(f"{target.name}.partial")
    for folder, marker in ((target, "progress.json"), (partial, ".zgroup")):
        is_empty = not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
        if not is_empty and not (folder / marker).exists():
            raise EpiuqError(f"{folder}: exists, and is not a store of ours. Choose another path.")
    fresh = {"fingerprint": _fingerprint(identity), "seed": identity.attrs["seed"], "done": 0}

    def is_this_run(log: Attributes) -> bool:
        same_seed = not seed_given or log.get("seed") == fresh["seed"]
        return log.get("fingerprint") == fresh["fingerprint"] and same_seed

    if not (seed_given and is_this_run(_read_log(target))):
        log = _read_log(partial) if is_this_run(_read_log(partial)) else fresh
        with _writing(target):
            _fill(partial, identity.assign_attrs(seed=log["seed"]), parts(log["seed"]), log)
            _swap(partial, target)
    stored = xr.open_zarr(target)
    return stored.rename(json.loads(stored.attrs.pop("renamed", "{}")))


def _folder_names(part: xr.Dataset) -> dict[Hashable, str]:
    """Each variable of a store is a folder, whose name must suit macOS and Windows as well."""
    taken: set[str] = set()
    names: dict[Hashable, str] = {}
    for name in sorted(map(str, part.variables), key=lambda name: name not in part.dims):
        folder = with_portable_labels(name, name in part.coords).translate(_NOT_IN_FOLDERS)
        while folder.casefold() in taken or is_reserved_name(folder):
            folder += "_"
        taken.add(folder.casefold())
        if folder != name:
            names[name] = folder
    return names


def _fill(folder: Path, identity: xr.Dataset, parts: Iterable[Part], log: Attributes) -> None:
    for index, (region, compute) in enumerate(parts):
        if index >= log["done"]:
            part = compute()
            names = _folder_names(part)
            part = part.rename(names)
            if index == 0:
                identity = identity.rename({k: names[k] for k in names if k in identity.coords})
                if names:
                    identity.attrs["renamed"] = json.dumps({new: old for old, new in names.items()})
                _lay_out(folder, identity, part)
            values = part.drop_vars(list(part.coords)).drop_attrs()
            values.to_zarr(folder, mode="r+", region=region or None)
            write_text(folder / "progress.json", json.dumps({**log, "done": index + 1}))


def _swap(finished: Path, target: Path) -> None:
    earlier = target.with_name(f".{target.name}.{os.getpid()}.earlier")
    if target.exists():
        renamed(target, earlier)
    renamed(finished, target)
    shutil.rmtree(earlier, ignore_errors=True)


def read_netcdf(path: Path) -> xr.Dataset:
    try:
        return xr.load_dataset(path, engine="h5netcdf")
    except FileNotFoundError:
        raise EpiuqError(f"there is no file {path}. Check its name and folder.") from None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise EpiuqError(
            f"{path} cannot be read as a saved result ({error}). Save it again, with epiuq.save."
        ) from None
