"""Fit a model's ODE to case data: the posterior, the best point, and what is wrong with either."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Attributes, Coordinates, Priors, Variables
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, listing, warn, whole_number
from epiuq.model.draws import Draws, priors_of
from epiuq.model.model import Model, require_model
from epiuq.model.priors import Prior
from epiuq.solvers.options import RunOptions, recorded
from epiuq.uq.inference.fit import Fit
from epiuq.uq.inference.likelihood import Likelihood
from epiuq.uq.inference.observation import FAMILIES
from epiuq.uq.inference.sampler import POPULATION, Chains, run_chains, tempered
from epiuq.uq.sampling import recorded_priors

MOST_PARAMETERS = 100
BAD_R_HAT = 1.05
FEW_DRAWS = 400
_CHECKED_DRAWS = 1000
_SURPRISING = 0.002
_FURTHEST_SCORE = 35  # a prior's tail beyond this is too small a number to hold


class _Fitting:
    def __init__(
        self,
        model: Model,
        data: xr.Dataset,
        priors: Priors | None,
        seed: int | None,
        options: Mapping[str, object],
    ) -> None:
        self.likelihood = Likelihood(require_model(model), data, options)
        self.model = self.likelihood.model
        self.seed = read_seed(seed)
        self.priors = priors_of(self.model, priors)
        if len(self.priors) > MOST_PARAMETERS:
            raise EpiuqError(
                f"up to {MOST_PARAMETERS} parameters can be fitted, not {len(self.priors)}. Fix "
                "some."
            )
        self.generator = np.random.default_rng(self.seed)

    def draws(self, scores: np.ndarray) -> Draws:
        columns = zip(self.priors.items(), scores.T)
        return Draws.of(self.model, {label: prior.at_score(z) for (label, prior), z in columns})

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.likelihood(self.draws(scores))

    def near_posterior(self) -> np.ndarray:
        points = self.generator.standard_normal((POPULATION, len(self.priors)))
        possible = np.isfinite(self(points))
        if not possible.any():
            raise EpiuqError(
                "under every draw from the priors, "
                f"{self.likelihood.why_impossible(self.draws(points))}"
            )
        if self.likelihood.failure:
            warn(
                "some draws from the priors cannot be run, and are ruled out. The first: "
                f"{self.likelihood.failure}"
            )
        return tempered(self, points, self.generator)

    def result(
        self, analysis: str, asked: Attributes, variables: Variables, coords: Coordinates
    ) -> xr.Dataset:
        series = self.likelihood.series
        fit = Fit(self.model, series, origin=max(float(each.times[-1]) for each in series))
        attrs = results.attributes(self.model, analysis, asked, self.seed)
        return fit.to_dataset(variables, coords, attrs | recorded_priors(self.priors))


def _piles_up(prior: Prior, values: np.ndarray) -> float | None:
    """The bound, if any, that the posterior's density is highest against."""
    levels = prior.level(values)
    for bound, level in zip(prior.support, (0, 1)):
        gaps = [
            np.quantile(np.abs(each), [0.025, 0.5])
            for each in (values - np.clip(bound, -1e300, 1e300), levels - level)
        ]
        if (
            np.isfinite(bound)
            and gaps[1][1] < 0.25
            and all(near <= 0.08 * middle for near, middle in gaps)
        ):
            return bound
    return None


def _review_parameters(priors: Mapping[str, Prior], chains: Chains, draws: Draws) -> None:
    scores = chains.scores.reshape(-1, len(priors))
    idle = (np.abs(scores.mean(axis=0)) < 0.25) & (scores.std(axis=0) > 0.9)
    if idle.any():
        names = [label for label, is_idle in zip(priors, idle) if is_idle]
        warn(
            f"the data do not inform {listing(names)}: the posterior is much the same as the prior."
        )
    for (label, prior), column in zip(priors.items(), scores.T):
        if np.abs(column).max() > _FURTHEST_SCORE:
            warn(
                f"the posterior of {label} is too far out in its prior's tail to be trusted. Widen "
                "the prior."
            )
        if (bound := _piles_up(prior, draws.columns[label])) is not None:
            warn(
                f"the posterior of {label} piles up at its bound, {bound:g}. Widen the prior, or "
                "doubt the model."
            )


def _persistence(residuals: np.ndarray) -> np.ndarray:
    return (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1)


def _review_fit(fitting: _Fitting, draws: Draws) -> None:
    """Compare the data with data simulated from the fit: how likely, and how streaky, they are."""
    for series, arguments in fitting.likelihood.arguments(draws):
        family = FAMILIES[series.observation.family]
        simulated = family.draw(
            fitting.generator.uniform(1e-12, 1, (2, *arguments.shape[1:])), *arguments
        )
        with np.errstate(all="ignore"):
            real, fake = (family.log_density(y, *arguments) for y in (series.values, simulated))
        middle = family.mean(*arguments)
        streaks = [_persistence(np.sign(y - middle)) for y in (series.values, simulated)]
        if np.mean(fake.sum(axis=1) <= real.sum(axis=1)) < _SURPRISING:
            cause = (
                "it is too far from them, most of all at "
                f"{series.labels[int((real - fake).mean(axis=0).argmin())]}"
            )
        elif np.mean(streaks[1] >= streaks[0]) < _SURPRISING:
            cause = "it stays above or below them for long stretches"
        else:
            continue
        warn(
            f"the fit misses the data of {series.observation.column}: {cause}. Change the model, "
            "or allow more noise."
        )


def calibrate(
    model: Model,
    data: xr.Dataset,
    *,
    priors: Priors | None = None,
    seed: int | None = None,
    ess: int = 1000,
    steps: int = 10_000,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The posterior of the uncertain parameters, given the data.

    Parameters
    ----------
    model : Model
        The model.
    data : Dataset
        Case data over ``time``, as ``read_cases`` gives them.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.
    ess : int, default 1000
        The number of effective draws to reach.
    steps : int, default 10000
        The most steps that the sampler may take.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        Each parameter over ``chain`` and ``draw``. The attributes ``r_hat`` and ``ess`` hold the
        diagnostics, as JSON.

    References
    ----------
    Vehtari and others (2021), Bayesian Analysis 16, 667-718.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> round(epiuq.calibrate(model, data, seed=1)["rate"].mean().item())
    10
    """
    fitting = _Fitting(model, data, priors, seed, options)
    labels = list(fitting.priors)
    ess = whole_number("ess", ess)
    steps = whole_number("steps", steps, 10)
    chains = run_chains(fitting, fitting.near_posterior(), ess, steps, fitting.generator)
    walkers = chains.scores.shape[1]
    draws = fitting.draws(chains.scores.reshape(-1, len(labels)))
    converged = chains.r_hat.max() <= BAD_R_HAT and chains.ess.min() >= min(ess, FEW_DRAWS)
    if not converged:
        warn(
            f"the sampler has not converged after {chains.steps:,} steps: "
            f"{labels[chains.r_hat.argmax()]} has an R-hat of {chains.r_hat.max():.2f}, and there "
            f"are {chains.ess.min():.0f} effective draws. Raise steps, or fit fewer parameters."
        )
    _review_parameters(fitting.priors, chains, draws)
    _review_fit(fitting, draws[:: max(1, len(draws) // _CHECKED_DRAWS)])
    posterior = fitting.result(
        "calibrate",
        {"ess": ess, "steps": steps, **recorded(options)},
        {
            label: (("chain", "draw"), values.reshape(-1, walkers).T)
            for label, values in draws.columns.items()
        },
        {"chain": np.arange(walkers), "draw": np.arange(len(chains.scores))},
    )
    return posterior.assign_attrs(
        r_hat=json.dumps(dict(zip(labels, chains.r_hat.tolist()))),
        ess=json.dumps(dict(zip(labels, chains.ess.tolist()))),
        converged=int(converged),
        prior_limits=json.dumps({label: prior.limits for label, prior in fitting.priors.items()}),
    )


def best_fit(
    model: Model,
    data: xr.Dataset,
    *,
    priors: Priors | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The values with the highest likelihood.

    The priors only choose the parameters and bound them. With ``normal`` observations of a fixed sd
    this is least squares.

    Parameters
    ----------
    model : Model
        The model.
    data : Dataset
        Case data over ``time``, as ``read_cases`` gives them.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        Each parameter, for use as ``samples``. The attribute ``log_likelihood`` has the maximum.

    References
    ----------
    Storn and Price (1997), Journal of Global Optimization 11, 341-359.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> round(epiuq.best_fit(model, data, seed=1)["rate"].item(), 2)
    10.0
    """
    from scipy.optimize import differential_evolution

    fitting = _Fitting(model, data, priors, seed, {"rtol": 1e-9, **options})
    found = differential_evolution(
        lambda scores: -fitting(np.atleast_2d(scores.T)),
        [(-8, 8)] * len(fitting.priors),
        init=fitting.near_posterior()[: max(64, 8 * len(fitting.priors))],
        rng=fitting.generator,
        tol=0,
        atol=1e-8,
        maxiter=2000,
        recombination=0.9,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    if np.ptp(found.population_energies) > 1e-3:
        warn("the search for the best fit has not converged. Fit fewer parameters.")
    values = {label: column[0] for label, column in fitting.draws(found.x[None]).columns.items()}
    for (label, prior), score in zip(fitting.priors.items(), found.x):
        if abs(score) > 4:
            warn(
                f"the best fit of {label}, {values[label]:.6g}, is at the edge of {prior}. Widen "
                "it, or doubt the model."
            )
    best = fitting.result("best_fit", recorded(options), values, {})
    return best.assign_attrs(log_likelihood=-found.fun)
