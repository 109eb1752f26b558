"""Questions put to finished ensembles: peaks, cases averted, sources of spread, and pooling."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from statistics import NormalDist

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.errors import EpiuqError, between, is_number, one_of, shorten, time_label, unknown, warn
from epiuq.files.dates.intervals import as_numbers
from epiuq.files.stores import making_room
from epiuq.model.quantities import Kind
from epiuq.uq.bands import ENSEMBLE_DIMS, bands
from epiuq.uq.forecasting.periods import Quantity, kind_in

SOURCES = ("parameters", "chance", "reporting")


def series(runs: xr.Dataset | xr.DataArray, output: str | None) -> xr.DataArray:
    """Return one variable of an ensemble over time, with the ensemble's attributes."""
    if isinstance(runs, xr.Dataset):
        name = next(iter(runs.data_vars)) if output is None and len(runs.data_vars) == 1 else output
        if isinstance(name, str) and name not in runs and not name.isidentifier():
            raise EpiuqError(
                f"the runs have no output '{shorten(name)}'. To use an expression, list it in "
                "outputs= when you make them."
            )
        runs = runs[one_of("output", name, map(str, runs.data_vars))].assign_attrs(runs.attrs)
    if not isinstance(runs, xr.DataArray) or "time" not in runs.dims:
        raise EpiuqError(
            f"expected a result over time, from simulate() or forecast(); got {shorten(runs)}."
        )
    return runs


def _ensemble_dims(runs: xr.DataArray | xr.Dataset) -> list[str]:
    return [dim for dim in ENSEMBLE_DIMS if dim in runs.dims]


def _without_empty_period(curves: xr.DataArray) -> xr.DataArray:
    return curves.isel(time=slice(1, None)) if curves.isel(time=0).isnull().all() else curves


def _with_like_periods(curves: xr.DataArray) -> xr.DataArray:
    """A count over a longer period is higher for that reason alone."""
    if kind_in(curves) is not Kind.COUNT or "period_start" not in curves.coords:
        return curves
    lengths = as_numbers(curves["time"].values) - as_numbers(curves["period_start"].values)
    if len(lengths) > 1 and lengths[0] > 1.15 * lengths[1:].max():
        curves = curves.isel(time=slice(1, None))
        lengths = lengths[1:]
        if (curves.fillna(0).argmax("time") == 0).mean() > 0.025:
            warn(
                "some runs peak before the first time, within the first period. Ask for earlier "
                "times."
            )
    if lengths.max() > 1.15 * np.median(lengths):
        warn(
            "the periods differ in length, so the highest count need not be the peak. Use even "
            "times."
        )
    return curves


def peaks(runs: xr.Dataset | xr.DataArray, output: str | None = None) -> xr.Dataset:
    """The size and the time of each trajectory's highest value.

    The peak of a band is not the band of the peaks: curves that peak apart flatten each other.

    Parameters
    ----------
    runs : Dataset or DataArray
        Trajectories from ``simulate`` or ``forecast``.
    output : str, default None
        The variable. It may be left out if there is only one.

    Returns
    -------
    Dataset
        ``size`` and ``timing`` over the ensemble's dimensions; ``bands`` takes them.

    Examples
    --------
    >>> round(epiuq.peaks(epiuq.simulate(epiuq.load("sir")), "prevalence")["size"].item(), 2)
    0.3
    """
    curves = _with_like_periods(_without_empty_period(series(runs, output)))
    curves = making_room(curves, "size", "timing")
    size = curves.max("time", skipna=False)
    timing = curves.idxmax("time").where(size.notnull())
    if (rising := float((timing == curves["time"].values[-1]).mean())) > 0.025:
        warn(
            f"{rising:.0%} of the runs are highest at the last time, so their peaks are later and "
            "higher. Run for longer."
        )
    return xr.Dataset(
        {"size": size, "timing": timing},
        attrs=results.derived(curves, "peaks", {"output": curves.name}),
    )


def _over_all_periods(
    runs: xr.Dataset | xr.DataArray, curves: xr.DataArray, output: str
) -> xr.DataArray:
    """``curves`` are the output over the periods that are not empty."""
    others = runs.data_vars if isinstance(runs, xr.Dataset) else {}
    own = curves.to_dataset(name=output).assign_attrs(runs.attrs)
    periods = slice(-curves.sizes["time"], None)
    for name, array in others.items():
        if name not in own.variables and "time" in array.dims:
            own[name] = array.variable.isel(time=periods)
    return Quantity(own, output).over(np.arange(curves.sizes["time"]))


def averted(
    baseline: xr.Dataset,
    intervention: xr.Dataset,
    output: str = "incidence",
    *,
    level: float = 0.95,
) -> xr.Dataset:
    """How many fewer events an intervention gives, from runs paired by seed and sample.

    Parameters
    ----------
    baseline : Dataset
        Trajectories without the intervention.
    intervention : Dataset
        The same runs with it.
    output : str, default "incidence"
        A count is summed over time, and a stock is compared at the last time. A ratio of counts is
        worked out from their sums, if the runs hold them.
    level : float, default 0.95
        The coverage of the intervals.

    Returns
    -------
    Dataset
        ``averted`` and its ``share`` of the baseline's total, over ``bound``; and the ``mean``,
        with the half-width ``mean_conf`` that comes of having only so many pairs.

    Examples
    --------
    >>> model = epiuq.load("sir")
    >>> halved = model.replace(parameters={"beta": 0.15})
    >>> found = epiuq.averted(epiuq.simulate(model), epiuq.simulate(halved))
    >>> round(found["share"].sel(bound="median").item(), 1)
    0.4
    """
    before, after = (
        making_room(_without_empty_period(series(runs, output)), "averted", "share", "mean")
        for runs in (baseline, intervention)
    )
    shared = before.coords.keys() & after.coords.keys()
    shared -= {
        name for each in (before, after) for name in json.loads(each.attrs.get("redrawn", "[]"))
    }
    if before.sizes != after.sizes or not all(
        before[k].variable.equals(after[k].variable) for k in shared
    ):
        raise EpiuqError(
            "the two results differ in their times, samples or replicates. Run both with the same."
        )
    is_random = "replicate" in before.dims or "column" in before.attrs
    if is_random and before.attrs.get("seed") != after.attrs.get("seed"):
        raise EpiuqError(
            "the two results have different seeds, so their runs are not pairs. Give both one seed."
        )
    total, remaining = (
        _over_all_periods(runs, curves, output)
        for runs, curves in ((baseline, before), (intervention, after))
    )
    saved = total - remaining
    ends = before["date" if "date" in before.coords else "time"].values
    label = time_label(ends[-1]) if ends.dtype.kind == "M" else f"time {ends[-1]:g}"
    span = (
        f"in the {len(ends)} periods to {label}"
        if before.attrs.get("counts_events")
        else f"at {label}"
    )
    pairs = xr.Dataset(
        {"averted": saved, "share": (saved / total.where(total != 0)).where(saved != 0, 0)}
    )
    pairs = pairs if _ensemble_dims(pairs) else pairs.expand_dims("sample")
    dims = _ensemble_dims(pairs)
    # One pair of ODE runs is the whole answer, and no poor sample of it.
    is_exact = not is_random and pairs.sizes[dims[0]] == 1
    members = pairs.isel({dims[0]: [0, 0]}) if is_exact else pairs
    summary = bands(members, between("level", level, 0, 1)).squeeze("level")
    units = (
        pairs["averted"].mean(dims[1:], skipna=False)
        if pairs.sizes[dims[0]] > 1
        else pairs["averted"].squeeze(dims[0])
    )
    over = _ensemble_dims(units)
    count = math.prod(units.sizes[dim] for dim in _ensemble_dims(units))
    summary["mean"] = pairs["averted"].mean(dims, skipna=False)
    spread_of_units = (
        units.std(over, ddof=1, skipna=False) if count > 1 else summary["mean"] * np.nan
    )
    summary["mean_conf"] = (
        NormalDist().inv_cdf((1 + level) / 2) * spread_of_units / math.sqrt(count)
    )
    summary.attrs = results.derived(after, "averted", {"output": output}) | {
        "baseline": before.attrs.get("model", ""),
        "span": span,
    }
    return summary


def is_stochastic(runs: xr.Dataset) -> bool:
    method = json.loads(runs.attrs.get("options", "{}")).get("method", "ode")
    return method != "ode" or bool(json.loads(runs.attrs.get("model", "{}")).get("noise"))


def spread(runs: xr.Dataset, output: str) -> xr.Dataset:
    """How much of a forecast's variance is due to parameters, randomness and reporting.

    After a stochastic fit each draw has its own state at the origin, so ``parameters`` is all that
    the fit leaves unknown, that state included, and ``chance`` is the randomness still to come.
    ``shapley`` gives the share of the parameters alone.

    Parameters
    ----------
    runs : Dataset
        Trajectories. A stochastic method needs at least two replicates.
    output : str
        The variable.

    Returns
    -------
    Dataset
        ``share`` and ``sd``, over ``source`` and ``time``.

    Examples
    --------
    >>> runs = epiuq.forecast(epiuq.load("seir"), [7, 14], seed=1)
    >>> epiuq.spread(runs, "cases")["source"].values.tolist()
    ['parameters', 'chance', 'reporting']
    """
    curves = series(runs, output)
    expected = runs.get(f"expected {output}", curves)
    dims = _ensemble_dims(curves)
    repeats = curves.sizes.get("replicate", 1)
    is_random = is_stochastic(runs)
    if not dims or (is_random and repeats < 2):
        raise EpiuqError(
            "spread needs an ensemble, and a stochastic one needs replicates of at least 2."
        )
    reporting = ((curves - expected) ** 2).mean(dims, skipna=False)
    chance = (
        expected.var("replicate", ddof=1, skipna=False).mean(dims[:-1], skipna=False)
        if repeats > 1
        else 0 * reporting
    )
    parameters = 0 * reporting
    if curves.sizes.get("sample", 1) > 1:
        means = expected.mean(dims[1:], skipna=False)
        parameters = (means.var("sample", ddof=1, skipna=False) - chance / repeats).clip(0)
    variances = (
        xr.concat([parameters, chance, reporting], "source")
        .drop_attrs()
        .assign_coords(source=list(SOURCES))
    )
    variables = {"share": variances / variances.sum("source", skipna=False), "sd": variances**0.5}
    return xr.Dataset(variables, attrs=results.derived(runs, "spread", {"output": output}))


def _as_samples(runs: xr.Dataset, names: Sequence[Hashable], count: int) -> xr.Dataset:
    """Return ``count`` of the trajectories, spread over the ensemble, along one dimension."""
    dims = _ensemble_dims(runs)
    runs = runs[list(names)]
    runs = runs.drop_vars(
        [name for name, coord in runs.coords.items() if set(dims) & set(coord.dims)]
    )
    shape = [runs.sizes[dim] for dim in dims]
    picks = np.unravel_index(
        np.resize(np.random.default_rng(0).permutation(math.prod(shape)), count), shape
    )
    return runs.isel({dim: xr.Variable("member ", at) for dim, at in zip(dims, picks)}).rename(
        {"member ": "sample"}
    )


def pool(
    forecasts: Mapping[str, xr.Dataset] | Sequence[xr.Dataset],
    weights: Mapping[str, float] | Sequence[float] | None = None,
) -> xr.Dataset:
    """A mixture of forecasts: whole trajectories from each, in proportion to its weight.

    Parameters
    ----------
    forecasts : dict or list of Datasets
        The forecasts, with the same times.
    weights : dict or list, default None
        The weight of each. None weights them equally.

    Returns
    -------
    Dataset
        The variables that they share, over ``sample``. The coordinate ``member`` says where each
        trajectory came from.

    References
    ----------
    Stone (1961), Annals of Mathematical Statistics 32, 1339-1342.

    Examples
    --------
    >>> runs = epiuq.forecast(epiuq.load("seir"), [7, 14], seed=1)
    >>> mixed = epiuq.pool({"a": runs, "b": runs}, {"a": 3, "b": 1})
    >>> float((mixed["member"] == "a").mean())
    0.75
    """
    named = (
        dict(forecasts)
        if isinstance(forecasts, Mapping)
        else {str(k): each for k, each in enumerate(forecasts)}
    )
    if not named or not all(
        isinstance(each, xr.Dataset) and _ensemble_dims(each) and "time" in each.dims
        for each in named.values()
    ):
        raise EpiuqError("pool takes a dict or a list of ensembles from forecast() or simulate().")
    if isinstance(weights, Mapping):
        for name in weights.keys() - named.keys():
            raise unknown("forecast in weights", name, named)
        weights = [weights.get(name, math.nan) for name in named]
    weights = [1] * len(named) if weights is None else list(weights)
    if (
        len(weights) != len(named)
        or not all(is_number(w) and 0 <= w < math.inf for w in weights)
        or not sum(weights)
    ):
        raise EpiuqError("weights needs a number, zero or more, for each forecast.")
    first = next(iter(named.values()))
    shares = np.divide(weights, sum(weights))
    names = [
        name for name in first.data_vars if all(name in each.data_vars for each in named.values())
    ]
    if not names:
        raise EpiuqError(
            "the forecasts have no variable in common. Give their observations the same name."
        )
    total = sum(
        math.prod(each.sizes[dim] for dim in _ensemble_dims(each)) for each in named.values()
    )
    counts = np.diff(np.round(np.append(0, np.cumsum(shares)) * total)).astype(int)
    try:
        parts = [_as_samples(each, names, count) for each, count in zip(named.values(), counts)]
        pooled = xr.concat(
            parts,
            "sample",
            join="exact",
            coords="minimal",
            compat="equals",
            combine_attrs="drop_conflicts",
        )
    except ValueError as error:
        raise EpiuqError(
            f"the forecasts differ in their times or labels ({shorten(error)}). Run all with the "
            "same."
        ) from None
    pooled.attrs = results.attributes(None, "pool", {"weights": dict(zip(named, shares.tolist()))})
    pooled.attrs["members"] = json.dumps(
        {name: each.attrs for name, each in named.items()}, default=str
    )
    return pooled.assign_coords(
        sample=np.arange(total), member=("sample", np.repeat(list(named), counts))
    )
