"""Partial rank correlation on a Latin hypercube (Marino et al. 2008)."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import Priors, Times
from epiuq.engine.streams import Purpose, subseed
from epiuq.errors import between, listing, warn, whole_number
from epiuq.inference.locations import over_locations
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.results import recorded_priors
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, ResponseOptions
from epiuq.uq.sensitivity.after_fit import response_under
from epiuq.uq.sensitivity.inputs import Inputs
from epiuq.uq.sensitivity.output_checks import OutputCheck

DEFAULT_REPLICATES = 8
_BINS = 8
_CLEAR_CHANGE = 4.5  # standard errors
_RANK_INFLATION = 1.06  # of the variance of Fisher's z (Fieller, Hartley and Pearson 1957)


def _is_monotone(ranks: np.ndarray, partial: np.ndarray) -> np.ndarray:
    """Return False for a cell whose partial residuals clearly rise and clearly fall along
    ``ranks``.
    """
    bins = np.array_split(partial[np.argsort(ranks)], _BINS)
    means = np.array([each.mean(axis=0) for each in bins])
    error = np.sqrt(2 * np.mean([each.var(axis=0) for each in bins], axis=0) / len(bins[-1]))
    rise = (means - np.minimum.accumulate(means)).max(axis=0)
    fall = (np.maximum.accumulate(means) - means).max(axis=0)
    return ~(np.minimum(rise, fall) > np.maximum(_CLEAR_CHANGE * error, 0.02 * len(ranks)))


@over_locations
def prcc(
    model: Model,
    output: OutputChoice,
    *,
    n: int = 2000,
    priors: Priors | None = None,
    times: Times | None = None,
    method: str = "ode",
    seed: int | None = None,
    level: float = 0.95,
    samples: Samples | None = None,
    origin: str | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.Dataset:
    """Partial rank correlation coefficients, on a Latin hypercube.

    They measure only monotone effects. A stochastic output is averaged over its replicates.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    n : int, default 2000
        The number of draws.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default "ode"
        The solver, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.
    level : float, default 0.95
        The coverage of the intervals.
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
        ``prcc``, ``lower``, ``upper``, ``p_value`` and ``monotone``, over ``parameter`` and the
        output's dimensions.

    References
    ----------
    Marino and others (2008), Journal of Theoretical Biology 254, 178-196.

    Examples
    --------
    >>> np.sign(epiuq.prcc(epiuq.load("sir"), "R0", seed=1)["prcc"].values.ravel())
    array([ 1., -1.])
    """
    from scipy import stats

    response, fitted = response_under(
        model, output, samples, origin, times, method, seed, options, DEFAULT_REPLICATES
    )
    inputs = Inputs.of(response, fitted, samples, priors)
    found = inputs.one_by_one("prcc")
    n = whole_number("n", n, max(4 * _BINS, len(found) + 10))
    cells = math.prod(response.sizes.values()) * (response.replicates + 4)
    require_memory(8 * n * (5 * len(found) + cells), "Use a smaller n, or fewer times.")
    levels = stats.qmc.LatinHypercube(
        len(found), rng=subseed(response.seed, Purpose.PRIOR_DRAWS)
    ).random(n)
    draws = inputs.draws_at(levels)
    checked = OutputCheck(response)
    response.check(draws)
    y = stats.rankdata(np.nan_to_num(checked(draws).mean(axis=1)), axis=0) - (n + 1) / 2
    x = (
        stats.rankdata(np.transpose([draws.columns[label] for label in found]), axis=0)
        - (n + 1) / 2
    )
    inverse = np.linalg.pinv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    residuals = y - x @ slopes
    unexplained = (residuals**2).sum(axis=0)
    freedom = n - len(found) - 1
    with np.errstate(all="ignore"):
        # Where one parameter fixes the ranks, the others have nothing left to explain.
        slopes = np.where(np.abs(slopes) < 1e-10, 0, slopes)
        r = slopes / np.sqrt(slopes**2 + np.maximum(unexplained, 1e-9) * np.diag(inverse)[:, None])
        z = np.arctanh(r)
        statistic = r * np.sqrt(freedom / (1 - r * r))
    margin = stats.norm.ppf((1 + between("level", level, 0, 1)) / 2) * math.sqrt(
        _RANK_INFLATION / (freedom - 1)
    )
    measures = {
        "prcc": r,
        "lower": np.tanh(z - margin),
        "upper": np.tanh(z + margin),
        "p_value": 2 * stats.t.sf(np.abs(statistic), freedom),
    }
    monotone = (
        np.array(
            [_is_monotone(x[:, k], residuals + x[:, [k]] * slopes[k]) for k in range(len(found))]
        )
        | checked.undefined
    )
    attrs = checked.report()
    if not monotone.all():
        names = [label for label, each in zip(found, monotone) if not each.all()]
        warn(
            f"{response.describe(~monotone.all(axis=0))} is not monotone in {listing(names)}, so "
            "PRCC understates the effect. Use sobol()."
        )
    elif (poor := ~checked.undefined & (unexplained > 0.6 * (y**2).sum(axis=0))).any():
        warn(
            f"monotone effects explain little of {response.describe(poor)}; the rest is "
            "interaction or simulation noise. Use sobol()."
        )
    variables = {
        name: response.variable(checked.blank(values), "parameter")
        for name, values in measures.items()
    }
    variables["monotone"] = response.variable(monotone, "parameter")
    dataset = response.dataset("prcc", variables, {"parameter": list(found)}, {"n": n})
    return dataset.assign_attrs(attrs | recorded_priors(found), level=level)
