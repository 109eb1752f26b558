"""Polynomial chaos: a polynomial stand-in for an output, with moments and indices read off it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Priors, Times
from epiuq.engine.streams import read_seed, subseed
from epiuq.errors import EpiuqError, warn, whole_number
from epiuq.files.stores import require_memory
from epiuq.model.draws import priors_of
from epiuq.model.model import Model
from epiuq.uq.response import OutputChoice, Response, ResponseOptions
from epiuq.uq.sampling import draws_at, random_levels, recorded_priors
from epiuq.uq.sensitivity.polynomials import (
    LeastSquares,
    all_degrees,
    basis,
    best_nested_fit,
    family_for,
    useful_terms,
)
from epiuq.uq.sensitivity.warnings import OutputCheck

HIGHEST_ORDER = 14
MOST_FULL_TERMS = 2000
MOST_ENTRIES = 10**8
DEFAULT_N = 2048
DEFAULT_REPLICATES = 4
POOR_FIT = 0.02


@dataclass(frozen=True)
class _Plan:
    """The size of a fit, settled before any run."""

    n: int
    order: int
    sizes: list[int]  # the numbers of terms to choose between; none if the fit is sparse

    @classmethod
    def of(cls, count: int, n: int | None, order: int | None) -> _Plan:
        terms = [math.comb(count + each, count) for each in range(HIGHEST_ORDER + 1)]
        if order is not None and whole_number("order", order) > HIGHEST_ORDER:
            raise EpiuqError(
                f"order is limited to {HIGHEST_ORDER}. For so rough an output, use sobol()."
            )
        if n is None:
            full = order is not None and terms[int(order)] <= MOST_FULL_TERMS
            n = (
                2 ** math.ceil(math.log2(max(256, 2.2 * terms[int(order or 0)])))
                if full
                else DEFAULT_N
            )
        n = whole_number("n", n, max(16, count + 2))
        full_order = max(
            each for each, size in enumerate(terms) if size <= min(n / 2, MOST_FULL_TERMS)
        )
        if order is None and full_order >= 3:
            plan = cls(n, full_order, terms[1 : full_order + 1])
        elif order is None:
            plan = cls(
                n,
                max(each for each in (1, 2, 3) if each == 1 or n * terms[each] <= MOST_ENTRIES / 2),
                [],
            )
        else:
            plan = cls(n, int(order), [terms[int(order)]] if order <= full_order else [])
        if n * terms[plan.order] > MOST_ENTRIES:
            raise EpiuqError(
                f"order {plan.order} in {count} parameters has {terms[plan.order]:,} terms, too "
                f"many to fit to {n:,} runs. Lower the order or n, or screen the parameters with "
                "morris() first."
            )
        return plan


def _sparse_fit(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, LeastSquares]:
    """Choosing terms flatters the leave-one-out error, so a quarter of the runs judge the fit."""
    train = 3 * len(values) // 4
    terms = useful_terms(
        matrix[:train], values[:train], min(matrix.shape[1], train // 3, MOST_FULL_TERMS)
    )
    matrix = matrix[:, terms]
    sizes = np.unique(np.geomspace(1, len(terms), 12).round().astype(int)).tolist()
    fits = [best_nested_fit(matrix[:train], values[:train], [size]).coefficients for size in sizes]
    errors = np.array(
        [((values[train:] - matrix[train:, : len(c)] @ c) ** 2).mean(axis=0) for c in fits]
    )
    best = int((errors / (values.var(axis=0) + 1e-300)).sum(axis=1).argmin())
    fit = best_nested_fit(matrix, values, [sizes[best]])
    return terms[: sizes[best]], LeastSquares(fit.coefficients, errors[best], fit.variances)


def pce(
    model: Model,
    output: OutputChoice,
    *,
    n: int | None = None,
    priors: Priors | None = None,
    times: Times | None = None,
    method: str = "ode",
    seed: int | None = None,
    order: int | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.Dataset:
    """A polynomial chaos expansion, with the moments and Sobol indices that it implies.

    With more terms than half the runs, only the useful ones are kept.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    n : int, default None
        The number of runs. None suits it to the order.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default "ode"
        The solver, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.
    order : int, default None
        The polynomial's order. None gives each time the order with the least error.
    **options
        ``replicates`` for a stochastic method; ``at`` and ``time``, as for ``r0``; ``dispersion``,
        as for ``extinction``; and the options of ``simulate``.

    Returns
    -------
    Dataset
        ``mean``, ``sd``, ``S1``, ``ST``, ``order`` and ``error``, the share of the variance that is
        missed on unseen runs; and the polynomial, as ``coefficients`` and ``degree``. Write
        ``result["mean"]``, since ``result.mean`` is xarray's method.

    References
    ----------
    Sudret (2008), Reliability Engineering and System Safety 93, 964-979.

    Examples
    --------
    >>> round(epiuq.pce(epiuq.load("sir"), "R0", order=4, seed=1)["mean"].item(), 2)
    3.04
    """
    from scipy.stats import qmc

    response = Response(model, output, times, method, seed, options, DEFAULT_REPLICATES)
    found = priors_of(model, priors)
    plan = _Plan.of(len(found), n, order)
    families = [family_for(prior) for prior in found.values()]
    levels = qmc.Sobol(len(found), rng=subseed(response.seed, 0)).random_base2(
        math.ceil(math.log2(plan.n))
    )[: plan.n]
    draws = draws_at(model, found, levels)
    checked = OutputCheck(response)
    response.check(draws)
    runs = checked(draws)
    centre = runs.mean(axis=(0, 1))
    values = np.where(checked.undefined, 0, runs.mean(axis=1) - centre)
    degrees = all_degrees(len(found), plan.order)
    matrix = basis(families, degrees, levels)
    terms, fit = (
        (slice(None), best_nested_fit(matrix, values, plan.sizes))
        if plan.sizes
        else _sparse_fit(matrix, values)
    )
    degrees = degrees[terms]
    coefficients = fit.coefficients
    # Chance in the runs adds to every squared coefficient and to the error; take it out of both.
    chance = (
        runs.var(axis=1, ddof=1).mean(axis=0) if response.replicates > 1 else np.zeros(len(centre))
    )
    noise = chance / response.replicates
    shares = (coefficients**2 - noise * fit.variances)[1:]
    variance = np.maximum(shares.sum(axis=0), 0)
    involved = degrees[1:] > 0
    coefficients[0] += centre
    with np.errstate(all="ignore"):
        error = checked.blank(
            np.maximum(fit.error - noise, 0) / np.maximum(values.var(axis=0) - noise, 1e-300)
        )
        first, total = (
            (terms.T @ shares) / variance
            for terms in (involved & (involved.sum(axis=1) == 1)[:, None], involved)
        )
        extra = (
            {"noise": response.variable(checked.blank(chance / (chance + variance)))}
            if response.replicates > 1
            else {}
        )
    attrs = (
        checked.report()
        | recorded_priors(found)
        | {"order": plan.order, "terms": len(degrees), "n": plan.n}
    )
    if (
        poor := error > POOR_FIT + 3 * noise / np.maximum(variance, 1e-300) / math.sqrt(plan.n)
    ).any():
        warn(
            f"the polynomial is a poor surrogate for {response.describe(poor)}: it misses up to "
            f"{min(error[poor].max(), 1):.0%} of the variance. Raise n or the order, or use "
            "sobol()."
        )
    variables = {
        "mean": response.variable(coefficients[0]),
        "sd": response.variable(np.sqrt(variance) + 0 * centre),
        "S1": response.variable(checked.blank(first), "parameter"),
        "ST": response.variable(checked.blank(total), "parameter"),
        "error": response.variable(error),
        "order": response.variable(
            (degrees.sum(axis=1)[:, None] * (coefficients != 0)).max(axis=0)
        ),
        "coefficients": response.variable(coefficients, "term"),
        "degree": (("term", "parameter"), degrees),
    }
    coords = {"parameter": list(found), "family": ("parameter", families)}
    return response.dataset(
        "pce", variables | extra, coords, {"n": n, "order": order}
    ).assign_attrs(attrs)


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
    if not isinstance(fit, xr.Dataset) or "coefficients" not in fit:
        raise EpiuqError("surrogate takes the result of pce().")
    if (fit["error"] > POOR_FIT).any():
        warn(
            f"the polynomial misses up to {min(float(fit['error'].max()), 1):.0%} of the "
            "variance, and so will its draws."
        )
    coefficients = fit["coefficients"].transpose("term", ...)
    seed = read_seed(seed)
    levels = random_levels(seed, whole_number("n", n), fit.sizes["parameter"])
    require_memory(16 * n * coefficients[0].size, "Ask for fewer draws.")
    families = fit["family"].values.tolist()
    degrees = fit["degree"].values
    parts = np.array_split(levels, 1 + n * len(degrees) // 2**23)
    values = np.concatenate(
        [np.tensordot(basis(families, degrees, part), coefficients.values, 1) for part in parts]
    )
    return xr.DataArray(
        values,
        {"sample": np.arange(n), **coefficients.coords},
        ("sample", *coefficients.dims[1:]),
        name="value",
        attrs=results.derived(fit, "surrogate", {"n": n, "seed": seed}),
    )
