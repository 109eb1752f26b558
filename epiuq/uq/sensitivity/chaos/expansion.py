"""Polynomial chaos: a polynomial stand-in for an output, with moments and indices read off it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import Priors, Times, Variables
from epiuq.engine.streams import Purpose, subseed
from epiuq.errors import EpiuqError, is_number, one_of, shorten, warn, warn_if_given, whole_number
from epiuq.inference.locations import over_locations
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.results import recorded_priors
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, ResponseOptions
from epiuq.uq.sensitivity.after_fit import response_under
from epiuq.uq.sensitivity.chaos.polynomials import (
    Basis,
    family_for,
    grid_size,
    sparse_grid,
    term_count,
    term_degrees,
)
from epiuq.uq.sensitivity.chaos.regression import (
    MAX_ENTRIES,
    MAX_FITTED_TERMS,
    PolynomialFit,
    nested_fit,
    sparse_fit,
)
from epiuq.uq.sensitivity.inputs import Inputs
from epiuq.uq.sensitivity.output_checks import OutputCheck

MAX_ORDER = 14
MAX_DEGREES = 25_000_000  # terms times parameters: enough for order 3 in 100 parameters
MAX_NODES = 100_000
DEFAULT_N = 2048
DEFAULT_REPLICATES = 4
POOR_FIT = 0.02
_CHECKING_RUNS = 32  # off the grid, on which a projection's error is measured
_MAX_DEFAULT_GRID_ORDER = 6  # its outer nodes are 3.75 sd out, about as far as 2,048 runs reach


def _quasi_random(count: int, parameters: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    require_memory(40 * count * parameters, "Use a smaller n.")
    sequence = qmc.Sobol(parameters, rng=subseed(seed, Purpose.PRIOR_DRAWS))
    return sequence.random_base2(math.ceil(math.log2(count)))[:count]


class _Design(ABC):
    """Where the model is run, and how a polynomial is found from the runs."""

    order: int
    levels: np.ndarray  # points of the unit cube, as (point, parameter)

    def __init__(self, families: Sequence[str], truncation: float) -> None:
        self.families = families
        self.truncation = truncation

    def terms(self, order: int) -> int:
        return term_count(len(self.families), order, self.truncation)

    def degrees(self) -> np.ndarray:
        return term_degrees(len(self.families), self.order, self.truncation)

    def require_listable_terms(self) -> None:
        count = len(self.families)
        if self.terms(self.order) * count > MAX_DEGREES:
            raise EpiuqError(
                f"order {self.order} in {count} parameters has {self.terms(self.order):,} terms, "
                "too many to fit. Lower the order, give truncation=0.7, or screen the parameters "
                "with morris() first."
            )

    @abstractmethod
    def fit(self, values: np.ndarray) -> PolynomialFit:
        """Fit the values at ``levels``, which are (point, cell)."""


class _Regression(_Design):
    def __init__(
        self,
        families: Sequence[str],
        truncation: float,
        order: int | None,
        n: int | None,
        seed: int,
    ) -> None:
        super().__init__(families, truncation)
        n = self._default_n(order) if n is None else n
        n = whole_number("n", n, max(16, len(families) + 2))
        terms = [self.terms(each) for each in range(MAX_ORDER + 1)]
        full_order = sum(size <= min(n / 2, MAX_FITTED_TERMS) for size in terms) - 1
        # The numbers of terms to choose between. With none, the fit is sparse.
        self.sizes: list[int] = []
        if order is not None:
            self.order = order
            self.sizes = [terms[order]] if order <= full_order else []
        elif full_order >= 3:
            self.order = full_order
            self.sizes = terms[1 : full_order + 1]
        else:
            self.order = 1 + sum(n * terms[each] <= MAX_ENTRIES / 2 for each in (2, 3))
        self.require_listable_terms()
        if n * min(terms[self.order], MAX_FITTED_TERMS) > MAX_ENTRIES:
            raise EpiuqError(f"{n:,} runs are too many to fit at order {self.order}. Lower n.")
        self.levels = _quasi_random(n, len(families), seed)

    def _default_n(self, order: int | None) -> int:
        if order is None or self.terms(order) > MAX_FITTED_TERMS:
            return DEFAULT_N
        return 2 ** math.ceil(math.log2(max(256, 2.2 * self.terms(order))))

    def fit(self, values: np.ndarray) -> PolynomialFit:
        basis = Basis(self.families, self.order, self.levels)
        degrees = self.degrees()
        if self.sizes:
            return nested_fit(degrees, basis.matrix(degrees), values, self.sizes)
        return sparse_fit(basis, degrees, values)


class _Quadrature(_Design):
    """Each coefficient is the mean of the output times its term, by Smolyak's rule."""

    def __init__(
        self,
        families: Sequence[str],
        truncation: float,
        order: int | None,
        n: int | None,
        seed: int,
    ) -> None:
        super().__init__(families, truncation)
        count = len(families)
        if order is None:
            budget = whole_number("n", DEFAULT_N if n is None else n, grid_size(count, 1))
            orders = range(1, _MAX_DEFAULT_GRID_ORDER + 1)
            order = max(each for each in orders if grid_size(count, each) <= budget)
        else:
            warn_if_given("a grid of a given order", n=n is not None)
        self.order = order
        if grid_size(count, order) > MAX_NODES:
            raise EpiuqError(
                f"the grid of order {order} in {count} parameters has {grid_size(count, order):,} "
                f'nodes, and the limit is {MAX_NODES:,}. Lower the order, or use "regression".'
            )
        self.require_listable_terms()
        nodes, self.weights = sparse_grid(families, order)
        self.levels = np.vstack([nodes, _quasi_random(_CHECKING_RUNS, count, seed)])

    def fit(self, values: np.ndarray) -> PolynomialFit:
        basis = Basis(self.families, self.order, self.levels)
        degrees = self.degrees()
        nodes = len(self.weights)
        weighted = self.weights[:, None] * values[:nodes]
        misses = values[nodes:].copy()
        coefficients = []
        for part in np.array_split(degrees, 1 + 10 * len(degrees) * nodes // MAX_ENTRIES):
            matrix = basis.matrix(part)
            coefficients.append(matrix[:nodes].T @ weighted)
            misses -= matrix[nodes:] @ coefficients[-1]
        error = (misses**2).mean(axis=0)
        return PolynomialFit(degrees, np.vstack(coefficients), error, np.zeros((len(degrees), 1)))


DESIGNS = {"regression": _Regression, "quadrature": _Quadrature}


def read_truncation(truncation: object) -> float:
    if not (is_number(truncation) and 0.1 <= truncation <= 1):
        raise EpiuqError(f"truncation must be a number from 0.1 to 1; got {shorten(truncation)}.")
    return float(truncation)


def _read_order(order: int | None) -> int | None:
    if order is not None and (order := whole_number("order", order)) > MAX_ORDER:
        raise EpiuqError(f"order is limited to {MAX_ORDER}. For so rough an output, use sobol().")
    return order


def _germ_dimension(members: np.ndarray) -> str:
    return "parameter" if members.shape[0] == members.shape[1] else "germ"


def _expansion(
    design: _Design, checked: OutputCheck, runs: np.ndarray, members: np.ndarray
) -> Variables:
    """Fit the runs, which are (point, replicate, cell), and read off the moments and indices.

    In an orthonormal basis, each term's part of the variance is its squared coefficient.
    ``members`` says whether each germ belongs to each input.
    """
    response = checked.response
    centre = runs.mean(axis=(0, 1))
    values = np.where(checked.undefined, 0, runs.mean(axis=1) - centre)
    fit = design.fit(values)
    # Chance in the runs adds to every squared coefficient and to the error; take it out of both.
    chance = np.zeros(len(centre))
    if response.replicates > 1:
        chance = runs.var(axis=1, ddof=1).mean(axis=0)
    noise = chance / response.replicates
    shares = (fit.coefficients**2 - noise * fit.variances)[1:]
    variance = np.maximum(shares.sum(axis=0), 0)
    involved = (fit.degrees[1:] > 0) @ members
    alone = involved & (involved.sum(axis=1) == 1)[:, None]
    missed = np.maximum(fit.error - noise, 0)
    # A grid's nodes are no sample of the output, so their spread is not its variance.
    whole = variance + missed if isinstance(design, _Quadrature) else values.var(axis=0) - noise
    with np.errstate(all="ignore"):
        error = checked.blank(missed / np.maximum(whole, 1e-300))
        first = checked.blank(alone.T @ shares / variance)
        total = checked.blank(involved.T @ shares / variance)
        chance_share = checked.blank(chance / (chance + variance))
        allowance = 3 * noise / np.maximum(variance, 1e-300) / math.sqrt(len(runs))
    if (poor := error > POOR_FIT + allowance).any():
        warn(
            f"the polynomial is a poor surrogate for {response.describe(poor)}: it misses up to "
            f"{min(error[poor].max(), 1):.0%} of the variance. Raise n or the order, or use "
            "sobol()."
        )
    coefficients = fit.coefficients.copy()
    coefficients[0] += centre
    orders = fit.degrees.sum(axis=1)[:, None] * (coefficients != 0)
    variables = {
        "mean": response.variable(coefficients[0]),
        "sd": response.variable(np.where(np.isnan(centre), np.nan, np.sqrt(variance))),
        "S1": response.variable(first, "parameter"),
        "ST": response.variable(total, "parameter"),
        "error": response.variable(error),
        "order": response.variable(orders.max(axis=0)),
        "coefficients": response.variable(coefficients, "term"),
        "degree": (("term", _germ_dimension(members)), fit.degrees),
    }
    if response.replicates > 1:
        variables["noise"] = response.variable(chance_share)
    return variables


@over_locations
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
    truncation: float = 1.0,
    design: str = "regression",
    samples: Samples | None = None,
    origin: str | None = None,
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
    truncation : float, default 1.0
        A value q below 1 drops the higher interactions first. It keeps the terms whose degrees
        have a q-norm of at most the order.
    design : str, default "regression"
        ``"regression"`` is least squares on quasi-random runs. ``"quadrature"`` is projection on a
        sparse Smolyak grid, for a smooth output that is not random. With no ``order``, it takes the
        largest grid within ``n`` runs.
    samples : Dataset, default None
        A best fit, about which the ``priors`` vary. For a posterior, use ``sobol`` or ``shapley``.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None means ``"fit"`` for a run whose times are all after the data.
    **options
        ``replicates`` for a stochastic method; ``at`` and ``time``, as for ``r0``; ``dispersion``,
        as for ``extinction``; ``versus``, a scenario whose output is subtracted, where ``""`` is
        none; and the options of ``simulate``.

    Returns
    -------
    Dataset
        ``mean``, ``sd``, ``S1``, ``ST``, ``order`` and ``error``, the share of the variance that is
        missed on unseen runs; and the polynomial, as ``coefficients`` and ``degree``. Write
        ``result["mean"]``, since ``result.mean`` is xarray's method.

    References
    ----------
    Feinberg and Langtangen (2015), Journal of Computational Science 11, 46-57.
    Sudret (2008), Reliability Engineering and System Safety 93, 964-979.

    Examples
    --------
    >>> round(epiuq.pce(epiuq.load("sir"), "R0", order=4, seed=1)["mean"].item(), 2)
    3.04
    """
    response, fitted = response_under(
        model, output, samples, origin, times, method, seed, options, DEFAULT_REPLICATES
    )
    inputs = Inputs.of(response, fitted, samples, priors)
    found = inputs.one_by_one("pce")
    if one_of("design", design, DESIGNS) == "quadrature" and response.is_random:
        raise EpiuqError(
            "a sparse grid has large weights of both signs, which would multiply the noise of a "
            'random output. Use design="regression".'
        )
    families = [family_for(found[k]) if found.is_independent(k) else "hermite" for k in found]
    plan = DESIGNS[design](
        families, read_truncation(truncation), _read_order(order), n, response.seed
    )
    draws = inputs.draws_at(plan.levels)
    checked = OutputCheck(response)
    response.check(draws)
    runs = checked(draws)
    attrs = checked.report() | recorded_priors(found)
    names = list(dict.fromkeys(inputs.joined))
    members = np.equal.outer(inputs.joined, names)
    variables = _expansion(plan, checked, runs, members)
    germ = _germ_dimension(members)
    coords = {germ: list(found), "parameter": names, "family": (germ, families)}
    asked = {"n": n, "order": order, "truncation": truncation, "design": design}
    dataset = response.dataset("pce", variables, coords, asked)
    return dataset.assign_attrs(attrs, order=plan.order, terms=dataset.sizes["term"], n=len(draws))
