"""Sobol indices: SALib's design and estimators (Saltelli et al. 2010), for all outputs at once.

The design is several independently scrambled sequences. Their pooled sums give the estimates, and
leaving one out at a time gives intervals that respect the quasi-random design.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import Priors, Times, Variables
from epiuq.engine.running import workers
from epiuq.engine.streams import subseed
from epiuq.errors import EpiuqError, between, warn, warn_if_given, whole_number
from epiuq.inference.locations import over_locations
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.results import recorded_priors
from epiuq.simulation.runs import PART_BYTES
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, ReplicatedOptions
from epiuq.uq.sensitivity.after_fit import response_under
from epiuq.uq.sensitivity.groups import group_of_each
from epiuq.uq.sensitivity.inputs import Inputs
from epiuq.uq.sensitivity.output_checks import OutputCheck

SCRAMBLES = 8
DEFAULT_N = 2048
FIRST_N = 256
DEFAULT_BUDGET = 2_000_000
DEFAULT_REPLICATES = 4
WIDEST_CONVERGED = 0.1
Sums = dict[str, np.ndarray]


def _products(pattern: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a sum of products of different replicates, so that no noise is squared."""
    same = np.einsum(pattern, x, y)
    count = x.shape[-2]
    if count == 1:
        return same
    every = np.einsum(pattern, x.sum(axis=-2, keepdims=True), y.sum(axis=-2, keepdims=True))
    return (every - same) / (count * (count - 1))


def _sums(values: np.ndarray, factors: int) -> Sums:
    """Sum the products of (base point, row, replicate, cell), with rows in SALib's order: A, AB...,
    BA..., B.
    """
    a = values[:, 0]
    b = values[:, -1]
    ends = values[:, [0, -1]]
    steps = values[:, 1 : 1 + factors] - a[:, None]
    sums = {
        "count": np.array(float(len(values))),
        "all": values.mean(axis=(1, 2)).sum(axis=0),
        "ends": ends.mean(axis=(1, 2)).sum(axis=0),
        "squares": _products("nkrc,nkrc->c", ends, ends) / 2,
        "steps": steps.mean(axis=2).sum(axis=0),
        "first": _products("nrc,nkrc->kc", b, steps),
        "total": _products("nkrc,nkrc->kc", steps, steps) / 2,
    }
    if values.shape[2] > 1:
        sums["noise"] = ends.var(axis=2, ddof=1).mean(axis=1).sum(axis=0)
    if values.shape[1] > factors + 2:
        ab = values[:, 1 : 1 + factors]
        ba = values[:, 1 + factors : -1]
        sums["pairs"] = _products("njrc,nkrc->jkc", ba, ab) - _products("nrc,nrc->c", a, b)
        sums["pair steps"] = (ba - b[:, None]).mean(axis=2).sum(axis=0)
    return sums


def _variances(sums: Sums) -> Sums:
    """Return the variance that each index stands for, about the mean of all runs as in SALib."""
    mean = {name: value / sums["count"] for name, value in sums.items()}
    first = mean["first"] - mean["all"] * mean["steps"]
    parts = {"whole": mean["squares"] - mean["ends"] ** 2, "S1": first, "ST": mean["total"]}
    if "pairs" in mean:
        closed = mean["pairs"] - mean["all"] * (mean["pair steps"][:, None] + mean["steps"])
        pairs = closed - first[:, None] - first
        rows, columns = np.triu_indices(len(first))
        pairs[columns, rows] = pairs[rows, columns]
        pairs[np.diag_indices(len(first))] = np.nan
        parts["S2"] = pairs
    return parts | ({"noise": mean["noise"]} if "noise" in mean else {})


class _Design:
    def __init__(
        self,
        checked: OutputCheck,
        inputs: Inputs,
        groups: Sequence[str],
        second_order: bool,
    ) -> None:
        self.checked = checked
        self.response = checked.response
        self.inputs = inputs
        self.groups = list(groups)
        self.second_order = second_order
        self.factors = list(dict.fromkeys(groups))
        self.rows = (1 + second_order) * len(self.factors) + 2
        self.sums: list[Sums] = [{} for _ in range(SCRAMBLES)]
        self.centre: np.ndarray | None = None
        self.n = 0

    def _levels(self, scramble: int, n: int) -> np.ndarray:
        from SALib.sample import sobol as design

        problem = {
            "num_vars": len(self.groups),
            "names": self.inputs.labels,
            "bounds": [[0, 1]] * len(self.groups),
        }
        is_one_group = len(self.factors) == 1
        if not is_one_group and len(self.factors) < len(self.groups):
            problem["groups"] = self.groups
        seed = subseed(self.response.seed, scramble)
        levels = design.sample(
            problem, n // SCRAMBLES, calc_second_order=self.second_order, seed=seed
        )
        if is_one_group:  # SALib would ignore it. With every column swapped, AB is B and BA is A.
            by_point = levels.reshape(n // SCRAMBLES, -1, len(self.groups))
            rows = [0, -1, 0, -1] if self.second_order else [0, -1, -1]
            levels = by_point[:, rows].reshape(-1, len(self.groups))
        return levels[self.n // SCRAMBLES * self.rows :]

    def _parts(self, points: int) -> Iterator[range]:
        cells = math.prod(self.response.sizes.values())
        size = max(1, PART_BYTES // (8 * self.rows * self.response.replicates * cells))
        return (range(first, min(first + size, points)) for first in range(0, points, size))

    def grow(self, n: int) -> None:
        """Extend each sequence, so that there are ``n`` base points in all."""
        require_memory(10 * n * self.rows * len(self.groups), "Use a smaller n, or groups.")
        designs = [self.inputs.draws_at(self._levels(k, n)) for k in range(SCRAMBLES)]
        first_ids = [self.n * self.rows + k * len(designs[0]) for k in range(SCRAMBLES)]
        designs = [
            replace(draws, ids=first + np.arange(len(draws)))
            for draws, first in zip(designs, first_ids)
        ]
        for draws in designs:
            self.response.check(draws)
        with workers.progress((n - self.n) * self.rows, "draws") as advance:
            for sums, draws in zip(self.sums, designs):
                for points in self._parts(len(draws) // self.rows):
                    part = draws[points.start * self.rows : points.stop * self.rows]
                    assert part.ids is not None
                    # The rows of one base point share random numbers, which cancels most noise.
                    values = self.checked(part, part.ids // self.rows)
                    self.centre = values.mean(axis=(0, 1)) if self.centre is None else self.centre
                    values = (values - self.centre).reshape(
                        len(points), self.rows, *values.shape[1:]
                    )
                    for name, value in _sums(values, len(self.factors)).items():
                        sums[name] = sums.get(name, 0) + value
                    advance(len(part))
        self.n = n

    def _indices(self, sums: Sums) -> Sums:
        parts = _variances(sums)
        whole = parts.pop("whole")
        noise = parts.pop("noise", None)
        usable = ~self.checked.undefined
        indices = {
            name: np.where(usable & (whole > 0), part / whole, np.nan)
            for name, part in parts.items()
        }
        if noise is not None:
            indices["noise"] = self.checked.blank(noise / (noise + np.maximum(whole, 0)))
        if self.response.sizes.get("time", 0) > 1:
            for name in ("S1", "ST"):
                indices[f"{name}_overall"] = self._over_time(parts[name]) / self._over_time(whole)
        return indices

    def _over_time(self, values: np.ndarray) -> np.ndarray:
        """The values are integrated by the trapezium rule; times at which nothing varies add
        nothing.
        """
        times = np.asarray(
            self.response.coords.get("time", range(self.response.sizes["time"]))
        ).astype(float)
        gaps = np.diff(times)
        skipped = self.checked.constant | (
            np.isnan(self.checked.lowest) & (self.checked.failed == 0)
        )
        dims, cells = self.response.variable(
            np.where(skipped, 0, values), *["factor"] * (values.ndim - 1)
        )
        return np.moveaxis(cells, dims.index("time"), -1) @ (
            np.append(gaps, 0) + np.append(0, gaps)
        )

    def estimates(self, level: float) -> tuple[Sums, Sums]:
        """Return the indices, and the half-widths of their intervals."""
        from scipy.stats import t as student

        def pooled(sums: list[Sums]) -> Sums:
            with np.errstate(all="ignore"):
                return self._indices(
                    {name: np.sum([each[name] for each in sums], axis=0) for name in sums[0]}
                )

        jackknife = [pooled(self.sums[:k] + self.sums[k + 1 :]) for k in range(SCRAMBLES)]
        factor = student.ppf((1 + level) / 2, SCRAMBLES - 1) * math.sqrt(SCRAMBLES - 1)
        indices = pooled(self.sums)
        return indices, {
            name: factor * np.std([each[name] for each in jackknife], axis=0) for name in indices
        }

    def widest(self, widths: Sums) -> np.ndarray:
        """Return the widest half-width in each cell.

        If noise hides the mean's variance, there is no interval at all.
        """
        worst = np.maximum(widths["S1"], widths["ST"]).max(axis=0)
        if "S2" in widths:
            worst = np.maximum(worst, np.nan_to_num(widths["S2"]).max(axis=(0, 1)))
        return np.where(self.checked.undefined, 0, np.nan_to_num(worst, nan=np.inf))


def _labelled(design: _Design, indices: Sums, widths: Sums) -> Variables:
    response = design.response
    variables = {}
    for name in indices:
        for label, values in ((name, indices[name]), (f"{name}_conf", widths[name])):
            if name.endswith("overall"):
                variables[label] = (
                    ("parameter", *(dim for dim in response.sizes if dim != "time")),
                    values,
                )
            else:
                variables[label] = response.variable(
                    values, *("parameter", "partner")[: values.ndim - 1]
                )
    return variables


@over_locations
def sobol(
    model: Model,
    output: OutputChoice,
    *,
    n: int | None = None,
    priors: Priors | None = None,
    times: Times | None = None,
    method: str = "ode",
    seed: int | None = None,
    tolerance: float | None = None,
    budget: int = DEFAULT_BUDGET,
    second_order: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    level: float = 0.95,
    samples: Samples | None = None,
    origin: str | None = None,
    **options: Unpack[ReplicatedOptions],
) -> xr.Dataset:
    """First-order and total Sobol indices.

    With a stochastic method the indices are those of the mean response. Indices are never clipped,
    so small ones may come out negative.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    n : int, default None
        The number of base points, rounded up to a power of two. With d parameters, each costs d + 2
        runs. None means 2,048.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default "ode"
        The solver, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.
    tolerance : float, default None
        In place of ``n``, grow the design until every half-width is below this.
    budget : int, default 2_000_000
        The most runs that ``tolerance`` may use. The attribute ``stopped`` says which ended it.
    second_order : bool, default False
        Whether to add ``S2``, over ``parameter`` and ``partner``.
    groups : dict, default None
        ``{name: [parameters]}``, each to be treated as one.
    level : float, default 0.95
        The coverage of the intervals.
    samples : Dataset, default None
        A posterior, which becomes one input, ``fit``, beside the ``priors`` that are given.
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
        ``S1`` and ``ST`` over ``parameter`` and the output's dimensions, with half-widths such as
        ``S1_conf``. Over time, ``S1_overall`` and ``ST_overall`` weight each time by its variance.
        ``noise`` is the share of the variance that is stochastic.

    References
    ----------
    Saltelli and others (2010), Computer Physics Communications 181, 259-270.

    Examples
    --------
    >>> indices = epiuq.sobol(epiuq.load("sir"), "R0", seed=1)
    >>> indices["ST"].idxmax("parameter").item()
    'beta'
    """
    response, fitted = response_under(
        model, output, samples, origin, times, method, seed, options, DEFAULT_REPLICATES
    )
    if response.is_random and response.replicates < 2:
        raise EpiuqError(
            "telling simulation noise from the parameters needs replicates of at least 2."
        )
    if n is not None and tolerance is not None:
        raise EpiuqError("give either n or tolerance, not both.")
    if tolerance is None:
        warn_if_given(
            "a design of a fixed size, with no tolerance", budget=budget != DEFAULT_BUDGET
        )
    inputs = Inputs.of(response, fitted, samples, priors)
    level = between("level", level, 0, 1)
    wanted = WIDEST_CONVERGED if tolerance is None else between("tolerance", tolerance, 0, 1)
    design = _Design(
        OutputCheck(response),
        inputs,
        group_of_each(dict(zip(inputs.labels, inputs.joined)), groups),
        bool(second_order),
    )
    affordable = whole_number("budget", budget) // (design.rows * response.replicates)
    size = (
        whole_number("n", n)
        if n is not None
        else DEFAULT_N
        if tolerance is None
        else min(FIRST_N, affordable // 2)
    )
    design.grow(2 ** math.ceil(math.log2(max(size, 2 * SCRAMBLES))))
    indices, widths = design.estimates(level)
    while (
        tolerance is not None
        and design.widest(widths).max() > wanted
        and 2 * design.n <= affordable
    ):
        design.grow(2 * design.n)
        indices, widths = design.estimates(level)
    widest = design.widest(widths)
    converged = bool(widest.max() <= wanted)
    attrs = (
        design.checked.report()
        | recorded_priors(inputs.priors)
        | {"n": design.n, "level": level, "converged": int(converged)}
    )
    if tolerance is not None:
        attrs["stopped"] = "tolerance" if converged else "budget"
    if not converged:
        remedy = (
            "Raise n, or give a tolerance" if tolerance is None else "The budget is spent; raise it"
        )
        warn(
            f"the Sobol indices of {response.describe(widest > wanted)} have not converged: at n "
            f"= {design.n:,} a half-width is {widest.max():.3g}, above {wanted:g}. {remedy}. For "
            "a skewed output, take its log, or use delta()."
        )
    coords = {"parameter": design.factors, **({"partner": design.factors} if second_order else {})}
    asked = {
        "n": n,
        "tolerance": tolerance,
        "budget": tolerance and budget,
        "second_order": second_order,
        "groups": groups,
    }
    return response.dataset(
        "sobol", _labelled(design, indices, widths), coords, asked
    ).assign_attrs(attrs)
