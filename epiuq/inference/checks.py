"""What is doubtful about a fit: its parameters, its residuals, and whether the ODE can serve."""

from __future__ import annotations

import numpy as np
from scipy import special

from epiuq.errors import listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import STATE
from epiuq.inference.likelihood.exact import Likelihood
from epiuq.model.network import Network
from epiuq.model.observations import reporting_priors
from epiuq.model.outputs import Output
from epiuq.model.priors.joint import JointPrior
from epiuq.model.priors.prior import Prior
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation

_CHECKED_DRAWS = 1000
_SURPRISING = 0.002
_FEW_SERIES = 4
_MAX_Z = 35  # a prior's tail beyond this is too small a number to hold
_TIED = 20  # its variance, over that which is left once the others are known
_FEW_INFECTED = 100
_SMALL_COUNT = 20


def _piles_up(prior: Prior, values: np.ndarray) -> float | None:
    """Return the bound, if any, that the posterior's density is highest against."""
    levels = prior.distribution.level(values)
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


def _is_tied(z: np.ndarray) -> np.ndarray:
    """Return whether the other parameters explain most of each one's variance. Then the data do
    inform it, together with them, even if its own distribution is unchanged.
    """
    precision = np.linalg.pinv(np.atleast_2d(np.cov(z.T)), hermitian=True)
    return np.diag(precision) * z.var(axis=0) > _TIED


def check_parameters(priors: JointPrior, z: np.ndarray, draws: Draws) -> None:
    deciles = np.linspace(0.1, 0.9, 9)
    below = (z[:, :, None] < special.ndtri(deciles)).mean(axis=0)
    idle = (np.abs(below - deciles).max(axis=1) < 0.1) & (z.std(axis=0) > 0.9)
    idle &= ~_is_tied(z)
    # What informs one parameter informs all that depend on it.
    informed = {priors.input_of[label] for label, is_idle in zip(priors, idle) if not is_idle}
    informed.update(k for each in draws.model.inner.observations for k in reporting_priors(each))
    if names := [label for label in priors if priors.input_of[label] not in informed]:
        warn(
            f"the data do not inform {listing(names)}: the posterior is much the same as the prior."
        )
    for (label, prior), column in zip(priors.items(), z.T):
        if np.abs(column).max() > _MAX_Z:
            warn(
                f"the posterior of {label} is too far out in its prior's tail to be trusted. Widen "
                "the prior."
            )
        # A spread of 0 between groups is a finding, and no fault of its prior.
        is_plain = priors.has_own_distribution(label) and priors.following([label]) == [label]
        if is_plain and (bound := _piles_up(prior, draws.columns[label])) is not None:
            warn(
                f"the posterior of {label} piles up at its bound, {bound:g}. Widen the prior, or "
                "doubt the model."
            )


def _persistence(residuals: np.ndarray) -> np.ndarray:
    return (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1)


def _is_surprising(margins: np.ndarray, series: int) -> bool:
    """Return whether simulated data hardly ever do as badly, that is, have a margin of 0 or more.

    Among many series that happens by chance, so a normal tail must also pass Bonferroni's test.
    """
    if np.mean(margins >= 0) >= _SURPRISING:
        return False
    if series <= _FEW_SERIES or not np.isfinite(margins).all():
        return True
    return bool(margins.mean() < special.ndtri(_SURPRISING / series) * margins.std())


def check_residuals(likelihood: Likelihood, draws: Draws, generator: np.random.Generator) -> None:
    """Compare the data with data simulated from the fit: how likely, and how streaky, they are."""
    some = draws[:: max(1, len(draws) // _CHECKED_DRAWS)]
    count = len(likelihood.fit.series)
    for series, given in likelihood.predict(some).distributions:
        simulated = given.draw(list(generator.uniform(1e-12, 1, (2, len(some), len(series.times)))))
        real, fake = (given.log_density(y) for y in (series.values, simulated))
        middle = given.mean()
        streaks = [_persistence(np.sign(y - middle)) for y in (series.values, simulated)]
        if _is_surprising(real.sum(axis=1) - fake.sum(axis=1), count):
            cause = (
                "it is too far from them, most of all at "
                f"{series.labels[int((real - fake).mean(axis=0).argmin())]}"
            )
        elif _is_surprising(streaks[1] - streaks[0], count):
            cause = "it stays above or below them for long stretches"
        else:
            continue
        warn(
            f"the fit misses the data of {series.observation.column}: {cause}. Let transmission "
            'drift, with [noise]; fit a stochastic model, with method="tau-leap" or "gillespie"; '
            "or allow more noise in the observation."
        )


def _spreaders(network: Network) -> list[int]:
    """Return the infected; if none is declared, the compartments that speed their own growth."""
    return list(network.infected) or [
        index
        for index, state in enumerate(network.states)
        if any(
            state in graph.symbols_in([flow.rate], STATE)
            and dict(flow.stoichiometry).get(index, 0) >= 0
            for flow in network.flows
        )
    ]


def check_size(likelihood: Likelihood, draws: Draws) -> None:
    """Among few cases, chance steers an epidemic, and the ODE has none."""
    network = likelihood.fit.model.inner.network
    counts = [each.values for each in likelihood.fit.series if each.observation.is_discrete]
    spreaders = _spreaders(network)
    if not (counts and spreaders):
        return
    infected = Output("infected", {}, (network.carrying(spreaders),))
    runs = Simulation(
        draws[:: len(draws) // 64], likelihood.timeline(draws), [infected], likelihood.settings
    )
    peak = np.median(runs.run(strict=False).values[0].max(axis=1))
    highest = max(each.max() for each in counts)
    if 1 < peak < _FEW_INFECTED or (1 < peak < 10 * _FEW_INFECTED and highest < _SMALL_COUNT):
        warn(
            f"the counts are small (up to {highest:g}, with at most about {peak:.0f} infected), so "
            "randomness matters, and the ODE's intervals are too narrow. Fit the stochastic model, "
            'with method="gillespie" or "tau-leap".'
        )
