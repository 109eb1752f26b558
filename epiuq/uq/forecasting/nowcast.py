"""The final values of counts that are still being reported, with no model of the epidemic."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.engine.streams import read_seed, subseed
from epiuq.errors import located
from epiuq.inference.data import tidy
from epiuq.inference.observation.triangle import Triangle
from epiuq.memory import require_memory
from epiuq.model.quantities import Kind

DRAWS = 2000


def nowcast(data: xr.Dataset, *, seed: int | None = None) -> xr.Dataset:
    """Draws of each series' final counts, from how its earlier counts were revised.

    The errors of different days are drawn together, so sums over days have honest bands too.

    Parameters
    ----------
    data : Dataset
        Counts over ``vintage`` and ``time``, from ``read_cases(path, vintage=...)``.
    seed : int, default None
        The seed. None draws one, which the result records.

    Returns
    -------
    Dataset
        Each series over ``sample``, ``time`` and any strata or locations. ``bands`` and ``score``
        take it as they take a forecast.

    References
    ----------
    Mack (1993), ASTIN Bulletin 23, 213-225.
    Wolffram and others (2023), PLOS Computational Biology 19, e1011394.

    Examples
    --------
    >>> known = [[50, np.nan, np.nan], [100, 50, np.nan], [100, 100, 50]]
    >>> data = xr.Dataset(
    ...     {"cases": (("vintage", "time"), known)}, {"vintage": [1, 2, 3], "time": [1, 2, 3]}
    ... )
    >>> epiuq.nowcast(data, seed=1)["cases"].median("sample").round(-1).values
    array([100., 100., 100.])
    """
    data = tidy(data)
    seed = read_seed(seed)
    found = xr.Dataset(coords={"sample": np.arange(DRAWS)})
    for position, (name, array) in enumerate(data.data_vars.items()):
        others = [dim for dim in array.dims if dim not in ("vintage", "time")]
        shape = [array.sizes[dim] for dim in others]
        require_memory(
            8 * DRAWS * array.size // array.sizes.get("vintage", 1), "Pick fewer series."
        )
        draws = np.empty((DRAWS, array.sizes["time"], *shape))
        for place in np.ndindex(*shape):
            with located(name):
                triangle = Triangle.of(array.isel(dict(zip(others, place))))
            generator = np.random.default_rng(subseed(seed, position, *place))
            draws[(..., *place)] = triangle.final_counts(DRAWS, generator)
        attrs = {"column": str(name), **Kind.COUNT.attributes()}
        found[name] = ("sample", "time", *others), draws, attrs
    coords = {name: each for name, each in data.coords.items() if "vintage" not in each.dims}
    return found.assign_coords(coords).assign_attrs(results.attributes(None, "nowcast", {}, seed))
