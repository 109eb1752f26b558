"""Uses of a finished polynomial chaos expansion: cheap draws, and chaospy's own objects."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, warn, whole_number
from epiuq.libraries import load_chaospy
from epiuq.memory import require_memory
from epiuq.uq.sampling import random_levels
from epiuq.uq.sensitivity.chaos.expansion import POOR_FIT
from epiuq.uq.sensitivity.chaos.polynomials import Basis, joint_germ, univariate

_ENTRIES_AT_ONCE = 2**23


def _read(expansion: xr.Dataset, caller: str) -> tuple[list[str], np.ndarray, xr.DataArray]:
    """Return the families, the degrees as (term, parameter), and the coefficients with ``term``
    first.
    """
    is_whole = isinstance(expansion, xr.Dataset) and {"term", "parameter"} <= set(expansion.dims)
    if not is_whole or not {"coefficients", "degree", "family"} <= set(expansion.variables):
        raise EpiuqError(f"{caller} takes the result of pce(), with all of its parameters.")
    if (expansion["error"] > POOR_FIT).any():
        warn(
            f"the polynomial misses up to {min(float(expansion['error'].max()), 1):.0%} of the "
            "variance, and so will its draws."
        )
    return (
        expansion["family"].values.tolist(),
        expansion["degree"].transpose("term", ...).values,
        expansion["coefficients"].transpose("term", ...),
    )


def surrogate(fit: xr.Dataset, n: int = 10_000, *, seed: int | None = None) -> xr.DataArray:
    """Cheap draws of an output, from its polynomial chaos expansion.

    Parameters
    ----------
    fit : Dataset
        The result of ``pce``.
    n : int, default 10000
        How many draws.
    seed : int, default None
        The seed. None draws one, which the result records.

    Returns
    -------
    DataArray
        The output over ``sample`` and its own dimensions.

    Examples
    --------
    >>> fit = epiuq.pce(epiuq.load("sir"), "R0", order=4, seed=1)
    >>> epiuq.surrogate(fit, 500, seed=1).shape
    (500, 1)
    """
    families, degrees, coefficients = _read(fit, "surrogate")
    seed = read_seed(seed)
    levels = random_levels(seed, whole_number("n", n), len(families))
    require_memory(16 * n * coefficients[0].size, "Ask for fewer draws.")
    values = []
    for part in np.array_split(levels, 1 + n * len(degrees) // _ENTRIES_AT_ONCE):
        matrix = Basis(families, int(degrees.max()), part).matrix(degrees)
        values.append(np.tensordot(matrix, coefficients.values, 1))
    return xr.DataArray(
        np.concatenate(values),
        {"sample": np.arange(n), **coefficients.coords},
        ("sample", *coefficients.dims[1:]),
        name="value",
        attrs=results.derived(fit, "surrogate", {"n": n, "seed": seed}),
    )


def _monomials(
    families: list[str], degrees: np.ndarray, coefficients: np.ndarray
) -> dict[tuple[int, ...], np.ndarray]:
    """Return the expansion multiplied out: the coefficient of each product of powers."""
    x = np.polynomial.Polynomial([0, 1])
    factors = {family: univariate(family, int(degrees.max()), x) for family in set(families)}
    monomials: dict[tuple[int, ...], np.ndarray] = defaultdict(
        lambda: np.zeros(coefficients.shape[1:])
    )
    for term, coefficient in zip(degrees, coefficients):
        used = np.flatnonzero(term)
        weights = [factors[families[at]][term[at]].coef for at in used]
        for powers in itertools.product(*map(np.flatnonzero, weights)):
            exponents = np.zeros(len(families), int)
            exponents[used] = powers
            weight = math.prod(each[power] for each, power in zip(weights, powers))
            monomials[tuple(exponents.tolist())] += weight * coefficient
    return monomials


def to_chaospy(expansion: xr.Dataset) -> tuple[Any, Any]:
    """A polynomial chaos expansion as chaospy's own polynomial and distribution.

    The variables ``q0``, ``q1`` and so on stand for the parameters, in the order of ``parameter``.
    Each is uniform on (-1, 1) or standard normal, and has the same quantile as its parameter.
    Where parameters depend on each other, the variables are their independent normal scores, in
    the order of ``germ``. Powers of the parameters themselves would lose every digit under
    a narrow prior.

    Parameters
    ----------
    expansion : Dataset
        The result of ``pce``.

    Returns
    -------
    tuple
        The polynomial, in the shape of the output's own dimensions, and the joint distribution of
        its variables.

    Examples
    --------
    >>> expansion = epiuq.pce(epiuq.load("sir"), "R0", order=4, seed=1)
    >>> polynomial, distribution = epiuq.to_chaospy(expansion)
    >>> import chaospy
    >>> chaospy.E(polynomial, distribution).round(2)
    array([3.04])
    """
    families, degrees, coefficients = _read(expansion, "to_chaospy")
    monomials = _monomials(families, degrees, coefficients.values)
    polynomial = load_chaospy().polynomial_from_attributes(
        list(monomials),
        list(monomials.values()),
        names=tuple(f"q{at}" for at in range(len(families))),
        retain_names=True,
    )
    return polynomial, joint_germ(families)
