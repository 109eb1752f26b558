"""Borgonovo's delta, by SALib's estimator (Plischke, Borgonovo and Smith 2013, equation 26).

    delta = E[ integral of |f(y) - f(y | x)| dy ] / 2

The estimator sorts the runs into classes by x, and compares kernel densities of y. SALib's
``analyze`` is not called: it reseeds NumPy's global generator, changes the warning filters, and
smooths y itself, which fails for a skewed output.
"""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np
import xarray as xr
from scipy import special, stats

from epiuq.aliases import Priors, Times
from epiuq.engine.running import workers
from epiuq.errors import warn
from epiuq.inference.locations import over_locations
from epiuq.model.model import Model
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, ResponseOptions
from epiuq.uq.sensitivity.sampled_runs import SampledRuns, SampleSizes

_SIZES = SampleSizes(default=8192, least=256)
_PARTS = 4  # of successive runs, whose spread gives the error even for a Markov chain
_MAX_CLASSES = 24
_MIN_IN_A_CLASS = 32  # runs of one part
_GRID = np.linspace(-4, 4, 65)
_WIDEST_CONVERGED = 0.15


def _normal_scores(values: np.ndarray, tie_breaks: np.ndarray) -> np.ndarray:
    """Delta is the same for any increasing function of the output, and kernels suit this one best.

    Ties are broken at random. That spreads an atom, such as the runs that died out, over a stretch
    in the same way under every x, and so leaves delta as it is.
    """
    ranks = np.argsort(np.lexsort((tie_breaks, values)))
    return special.ndtri((ranks + 0.5) / len(values))


def _estimate(x: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """Return Delta, and the half-width of its 95% interval.

    Noise in the densities raises the estimate and smoothing lowers it, both in proportion to
    n^(-2/5) under Silverman's bandwidth. Estimates from parts of the runs show how much, so
    Richardson's extrapolation takes that bias out. What it leaves comes of the classes' width,
    and is within half of one class's share, which is added to the interval.
    """
    from SALib.analyze.delta import calc_delta

    classes = int(np.clip(len(x) // (_PARTS * _MIN_IN_A_CLASS), 2, _MAX_CLASSES))

    def plug_in(runs: np.ndarray) -> float:
        return calc_delta(scores[runs], _GRID, x[runs], np.linspace(0, len(runs), classes + 1))

    runs = np.arange(len(x))
    whole = plug_in(runs)
    parts = np.array([plug_in(part) for part in np.array_split(runs, _PARTS)])
    bias = (parts.mean() - whole) / (_PARTS**0.4 - 1)
    margin = stats.t.ppf(0.975, _PARTS - 1) * parts.std(ddof=1) / math.sqrt(_PARTS)
    return float(np.clip(whole - bias, 0, 1)), margin + 0.5 / classes


@over_locations
def delta(
    model: Model,
    output: OutputChoice,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    priors: Priors | None = None,
    n: int | None = None,
    times: Times | None = None,
    method: str | None = None,
    seed: int | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.Dataset:
    """Borgonovo's moment-independent index, for an output too skewed for its variance to settle.

    It is how far knowing one parameter would move the output's whole distribution, on average:
    from 0, for not at all, to 1. An output and its logarithm have the same index.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws, which may be dependent. For times after a posterior's data, the output is that of its
        ``forecast``. None draws from the priors.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None means ``"fit"`` for a run whose times are all after the data.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    n : int, default None
        The number of draws. None means all of the samples, or 8,192 from the priors.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default None
        The solver, as for ``simulate``. None means that of a posterior's fit, or else the ODE.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        ``replicates`` for a stochastic method; ``at`` and ``time``, as for ``r0``; ``dispersion``,
        as for ``extinction``; ``versus``, a scenario whose output is subtracted, where ``""`` is
        none; and the options of ``simulate``.

    Returns
    -------
    Dataset
        ``delta`` and the half-width ``delta_conf`` of its 95% interval, over ``parameter`` and the
        output's dimensions.

    References
    ----------
    Borgonovo (2007), Reliability Engineering and System Safety 92, 771-784.
    Plischke, Borgonovo and Smith (2013), European Journal of Operational Research 226, 536-550.

    Examples
    --------
    >>> epiuq.delta(epiuq.load("sir"), "R0", seed=1)["delta"].idxmax("parameter").item()
    'beta'
    """
    runs = SampledRuns.of(
        model, output, samples, origin, priors, n, times, method, seed, options, _SIZES
    )
    checked = runs.checked
    response = checked.response
    tie_breaks = np.random.default_rng(response.seed).random(len(runs.values))
    found = np.zeros((2, len(runs.varied), runs.values.shape[1]))
    cells = np.flatnonzero(~checked.undefined)
    with workers.progress(len(cells), "outputs") as advance:
        for cell in cells:
            scores = _normal_scores(runs.values[:, cell], tie_breaks)
            for at in np.flatnonzero(runs.varied):
                found[:, at, cell] = _estimate(runs.parameters[:, at], scores)
            advance(1)
    if (is_vague := found[1].max(axis=0) > _WIDEST_CONVERGED).any():
        warn(
            f"delta has not converged for {response.describe(is_vague)}: a half-width is "
            f"{found[1].max():.2f}. Use more draws."
        )
    variables = {
        name: response.variable(checked.blank(values), "parameter")
        for name, values in zip(("delta", "delta_conf"), found)
    }
    return runs.dataset("delta", variables)
