"""The posterior of a model's parameters, given case data."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import Attributes, Coordinates, Priors, Variables
from epiuq.engine.streams import read_seed
from epiuq.errors import one_of, warn, whole_number
from epiuq.inference.checks import check_parameters, check_residuals, check_size
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.trajectories import FILTER_LABEL, stored_rows
from epiuq.inference.locations import has_locations, on_each_locations_data
from epiuq.inference.posterior import OdePosterior, posterior_for, with_gradients_if_apt
from epiuq.inference.samplers.density import Chains, Sampler
from epiuq.inference.samplers.hmc import Hamiltonian
from epiuq.inference.samplers.population_mcmc import PopulationMcmc
from epiuq.inference.samplers.settings import SETTINGS
from epiuq.memory import require_memory
from epiuq.model.model import Model
from epiuq.simulation.samples import RECORD
from epiuq.solvers.options import RunOptions, recorded

SAMPLERS = (Hamiltonian.name, PopulationMcmc.name)


def _with_worst_diagnostics(posterior: xr.Dataset) -> xr.Dataset:
    """Give a posterior over locations the worst of their diagnostics, and their joint evidence."""
    records = [json.loads(each) for each in posterior[RECORD].values]
    for key, worst in (("r_hat", max), ("ess", min)):
        found = [json.loads(each[key]) for each in records]
        posterior.attrs[key] = json.dumps({k: worst(each[k] for each in found) for k in found[0]})
    posterior.attrs["sampler"] = ", ".join(sorted({each["sampler"] for each in records}))
    if counts := [each["divergences"] for each in records if "divergences" in each]:
        posterior.attrs["divergences"] = sum(counts)
    if doubts := [each["no_evidence"] for each in records if "no_evidence" in each]:
        posterior.attrs["no_evidence"] = doubts[0]
    return posterior.assign_attrs(
        converged=min(each["converged"] for each in records),
        log_evidence=sum(each["log_evidence"] for each in records),
    )


def calibrate(
    model: Model,
    data: xr.Dataset,
    *,
    priors: Priors | None = None,
    seed: int | None = None,
    ess: int = 1000,
    steps: int = 10_000,
    method: str = "ode",
    particles: int | None = None,
    sampler: str | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The posterior of the uncertain parameters, given the data.

    Parameters
    ----------
    model : Model
        The model.
    data : Dataset or DataFrame
        Case data over ``time``, as ``read_cases`` gives them. Each ``location`` is taken apart.
    priors : dict, default None
        The prior of each uncertain parameter, in place of the model's.
    seed : int, default None
        The seed. None draws one, which the result records.
    ess : int, default 1000
        The number of effective draws to reach.
    steps : int, default 10000
        The most steps that the sampler may take.
    method : str, default "ode"
        The solver, as for ``simulate``. The model is fitted as this method runs it.
    particles : int, default None
        The size of each particle filter, for a stochastic method or a model with noise. None
        chooses it.
    sampler : str, default None
        ``"hmc"``, which follows gradients, or ``"population"``, which needs none. None takes
        ``"hmc"`` for more than 20 parameters, if gradients apply.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        Each parameter over ``chain`` and ``draw``. The attributes ``r_hat`` and ``ess`` hold the
        diagnostics, as JSON, and ``log_evidence`` is the log of the data's marginal likelihood.
        ``sampler`` names the one that was used, and ``divergences`` counts those of ``"hmc"``.
        After a stochastic fit, coordinates such as ``I(origin)`` hold each draw's last state.

    References
    ----------
    Andrieu and Roberts (2009), Annals of Statistics 37, 697-725.
    Neal (2011), in Handbook of Markov Chain Monte Carlo, 113-162.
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
    asked = {"ess": ess, "steps": steps, "method": method, "particles": particles}
    if sampler is not None:
        asked["sampler"] = one_of("sampler", sampler, SAMPLERS)
    if has_locations(data):
        arguments = {"priors": priors, "seed": seed, **asked, **options}
        return _with_worst_diagnostics(on_each_locations_data(calibrate, model, data, **arguments))
    fit = Fit.of(model, data, method, options, read_seed(seed))
    density = posterior_for(fit, priors, particles, options)
    labels = list(density.priors)
    ess = whole_number("ess", ess)
    require_memory(80 * ess, "Ask for a smaller ess.")
    steps = whole_number("steps", steps, 10)

    def sampled(by: Sampler) -> tuple[str, Chains, np.random.Generator]:
        generator = np.random.default_rng(fit.seed)
        return by.name, by.sample(density, ess, steps, generator), generator

    used, chains, generator = with_gradients_if_apt(
        density, sampler, partial(sampled, Hamiltonian()), partial(sampled, PopulationMcmc())
    )
    convergence = chains.convergence
    draws = density.draws(chains.population.z)
    converged = convergence.is_reached and not density.is_too_noisy
    if not converged:
        warn(
            f"the sampler has not converged after {chains.steps:,} steps: "
            f"{labels[convergence.r_hat.argmax()]} has an R-hat of {convergence.r_hat.max():.3f}, "
            f"and there are {convergence.ess.min():.0f} effective draws of the "
            f"{convergence.wanted:,} wanted. Raise steps, or fit fewer parameters."
        )
    if chains.divergences:
        warn(
            f"{chains.divergences:,} of the sampler's trajectories diverged even with short "
            "steps, so it may have missed a narrow part of the posterior. Narrow the priors, "
            'or compare sampler="population".'
        )
    check_parameters(density.priors, chains.population.z, draws)
    if isinstance(density, OdePosterior):
        check_residuals(density.likelihood, draws, generator)
        check_size(density.likelihood, draws)

    def by_chain(columns: Mapping[str, np.ndarray]) -> Variables:
        return {
            k: (("chain", "draw"), each.reshape(SETTINGS.chains, -1)) for k, each in columns.items()
        }

    coords: Coordinates = {
        "chain": np.arange(SETTINGS.chains),
        "draw": np.arange(len(draws) // SETTINGS.chains),
    }
    if fit.is_random:
        coords |= by_chain(
            dict(zip([FILTER_LABEL, *stored_rows(fit)], chains.population.filter_state.T))
        )
    attrs: Attributes = {"sampler": used}
    if chains.diverging is not None:
        places = np.argwhere(chains.diverging.reshape(SETTINGS.chains, -1))
        attrs["divergent_draws"] = json.dumps(places.tolist())
        attrs["divergences"] = chains.divergences
    if chains.evidence_doubt:
        attrs["no_evidence"] = chains.evidence_doubt
    posterior = density.result(
        "calibrate", asked | recorded(options), by_chain(draws.columns), coords
    )
    return posterior.assign_attrs(
        attrs,
        r_hat=json.dumps(dict(zip(labels, convergence.r_hat.tolist()))),
        ess=json.dumps(dict(zip(labels, convergence.ess.tolist()))),
        converged=int(converged),
        log_evidence=chains.log_evidence,
        prior_limits=json.dumps({label: prior.limits for label, prior in density.priors.items()}),
    )
