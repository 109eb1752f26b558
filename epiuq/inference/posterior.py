"""A fit's posterior, as the density that samplers and optimisers see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Attributes, Coordinates, Keys, Priors, Variables
from epiuq.engine.ensemble import Settings
from epiuq.engine.tracing.dynamics import input_rows
from epiuq.errors import EpiuqError, warn
from epiuq.inference.fit import Fit
from epiuq.inference.gradient.posterior import SmoothPosterior
from epiuq.inference.likelihood.exact import Likelihood
from epiuq.inference.likelihood.particle_filter import (
    Filtered,
    filtered,
    hardest_datum,
    read_particles,
)
from epiuq.inference.likelihood.trajectories import stored_rows
from epiuq.inference.samplers.density import LogDensity, NoGradient, Population
from epiuq.inference.samplers.settings import HMC, SETTINGS
from epiuq.model.observations import reporting_priors
from epiuq.simulation.draws import Draws, priors_of
from epiuq.simulation.runs import network_for
from epiuq.solvers.options import settings_for

Result = TypeVar("Result")
_DEAD_FILTER = -8  # the log-likelihood below its best repeat that a filter which died is given


def _with_reporting_priors(fit: Fit, priors: Priors | None) -> Priors | None:
    added = {k: v for each in fit.series for k, v in reporting_priors(each.observation).items()}
    if not added:
        return priors
    own = dict(fit.model.priors if priors is None else priors)
    named = {key.partition("[")[0] for key in own}
    return own | {name: prior for name, prior in added.items() if name not in named}


def with_gradients_if_apt(
    density: LogDensity,
    sampler: str | None,
    with_gradients: Callable[[], Result],
    without: Callable[[], Result],
) -> Result:
    """Choose between the two ways to explore a density. ``sampler`` is the user's choice."""
    if sampler == "hmc" or (sampler is None and density.size >= HMC.from_parameters):
        try:
            return with_gradients()
        except NoGradient as reason:
            if sampler:
                warn(
                    f'sampler="hmc" cannot be used, since {reason}. The population samples instead.'
                )
    return without()


class Posterior(LogDensity):
    """It knows which parameter values belong to a point z."""

    def __init__(self, fit: Fit, priors: Priors | None, settings: Settings) -> None:
        self.fit = fit
        self.settings = settings
        self.priors = priors_of(fit.model, _with_reporting_priors(fit, priors))
        if len(self.priors) > SETTINGS.max_parameters:
            raise EpiuqError(
                f"up to {SETTINGS.max_parameters:,} parameters can be fitted, not "
                f"{len(self.priors):,}. Fix some."
            )
        for label in self.priors:  # which refuses a hierarchy that can draw invalid arguments
            self.priors.marginal(label)

    @property
    def size(self) -> int:
        return len(self.priors)

    def draws(self, z: np.ndarray) -> Draws:
        return Draws.of(self.fit.model, self.priors.from_normal(z))

    def parameters(self, z: np.ndarray) -> np.ndarray:
        return np.column_stack(list(self.priors.from_normal(z).values()))

    def result(
        self, analysis: str, asked: Attributes, variables: Variables, coords: Coordinates
    ) -> xr.Dataset:
        """Return a Dataset that records the fit and its priors."""
        attrs = results.attributes(self.fit.model, analysis, asked, self.fit.seed)
        attrs |= results.recorded_priors(self.priors)
        if self.is_stochastic:
            attrs["particles"] = self.fit.particles
        return self.fit.to_dataset(variables, coords, attrs)


class OdePosterior(Posterior):
    def __init__(self, fit: Fit, priors: Priors | None, settings: Settings) -> None:
        super().__init__(fit, priors, settings)
        self.likelihood = Likelihood(fit, settings)
        # Handing a few runs to other threads or machines would take longer than running them.
        self._on_one_thread = Likelihood(fit, replace(settings, threads=1, client=None))

    def __call__(self, z: np.ndarray) -> Population:
        likelihood = self.likelihood if len(z) > HMC.walkers else self._on_one_thread
        predicted = likelihood.predict(self.draws(z))
        return Population(z, predicted.log_likelihood(), np.empty((len(z), 0)), predicted.failure)

    def smooth(self) -> SmoothPosterior:
        return SmoothPosterior(self.fit, self.priors, self)

    def why_impossible(self, z: np.ndarray) -> str:
        return self.likelihood.predict(self.draws(z)).why_impossible()


class PseudoMarginalPosterior(Posterior):
    """Every evaluation is a fresh filter. A point carries its filter's label and final state."""

    is_stochastic = True

    def __init__(
        self, fit: Fit, priors: Priors | None, settings: Settings, particles: int | None
    ) -> None:
        super().__init__(fit, priors, settings)
        self._is_tunable = particles is None
        self._is_too_noisy = False
        self._filters_run = 0
        self._resize(particles or SETTINGS.min_particles)
        rows = input_rows(network_for(fit.model, [fit.arguments]))
        self._rows = [rows[node] for node in stored_rows(fit).values()]

    @property
    def particles(self) -> int:
        return self.fit.particles

    @property
    def is_too_noisy(self) -> bool:
        return self._is_too_noisy

    def _resize(self, particles: int) -> None:
        self.fit = replace(self.fit, particles=particles)

    def filtered(
        self, z: np.ndarray, particles: int | None = None, with_variance: bool = False
    ) -> Filtered:
        """Run a filter at each point, with labels, and so random numbers, that are new."""
        draws = replace(self.draws(z), ids=self._filters_run + np.arange(len(z)))
        self._filters_run += len(z)
        return filtered(self.fit, draws, particles or self.particles, self.settings, with_variance)

    def __call__(self, z: np.ndarray) -> Population:
        labels = self._filters_run + np.arange(len(z))
        found = self.filtered(z)
        state = np.column_stack([labels, found.ends[self._rows].T])
        return Population(z, found.totals, state, found.failure)

    def why_impossible(self, z: np.ndarray) -> str:
        """Say what stopped the draw that got furthest."""
        found = self.filtered(z[:64])
        reasons = [found.why_impossible[at] for at in np.argsort(found.pointwise.argmin(axis=1))]
        return next(filter(None, reversed(reasons)), "almost no particle can explain the data.")

    def increase_precision(self) -> None:
        if self._is_tunable and self.particles < SETTINGS.max_particles_while_tempering:
            self._resize(4 * self.particles)

    def _variance(self, z: np.ndarray, inverse_temperature: float) -> float:
        """Return the mean variance of the tempered log-likelihood, between filters at one point."""
        repeats = SETTINGS.variance_repeats
        logs = self.filtered(np.repeat(z, repeats, axis=0)).totals.reshape(-1, repeats)
        logs = inverse_temperature * logs
        with np.errstate(invalid="ignore"):
            shortfalls = np.fmax(logs - logs.max(axis=1, keepdims=True), _DEAD_FILTER)
        variances = shortfalls.var(axis=1, ddof=1)
        has_survivor = np.isfinite(logs).any(axis=1)
        return float(np.where(has_survivor, variances, _DEAD_FILTER**2 / 4).mean())

    def adapt(self, population: Population, inverse_temperature: float) -> Population:
        """Resize the filters, whose variance falls in proportion to their size."""
        before = self.particles
        is_final = inverse_temperature == 1
        if not (is_final or self._is_tunable):
            return population
        z = population.z[:: max(1, len(population) // (32 if is_final else 12))]
        most = max(before, int(inverse_temperature * SETTINGS.max_particles_while_tempering))
        most = SETTINGS.max_particles if is_final else most
        low, high = SETTINGS.variance_limits
        variance = self._variance(z, inverse_temperature)
        if self._is_tunable and is_final and variance < low:
            fewer = int(self.particles * variance / SETTINGS.variance_after_shrinking)
            self._resize(max(SETTINGS.min_particles, fewer))
        while self._is_tunable and variance > high and self.particles < most:
            self._resize(min(most, int(self.particles * min(variance, 4))))
            # Large filters are dear, so fewer of them are tried.
            variance = self._variance(z[:: 1 + self.particles // 4000], inverse_temperature)
        if is_final and variance > SETTINGS.noisy_variance:
            self._warn_of_noise(z[:8], variance, before)
        if self.particles == before:
            return population
        fresh = self(population.z)
        # A point whose new filter died takes the place of one that lived.
        lived = np.flatnonzero(fresh.log_likelihood > -np.inf)
        if not lived.size:
            return fresh
        return fresh[lived[np.arange(len(fresh)) * len(lived) // len(fresh)]]

    def _warn_of_noise(self, z: np.ndarray, variance: float, affordable: int) -> None:
        hardest = hardest_datum(self.fit, self.filtered(z, with_variance=True))
        warn(
            f"with {self.particles:,} particles the likelihood is too noisy to sample well, most "
            f"of all at {hardest}. Check that value, allow more noise, or raise particles."
        )
        if variance > SETTINGS.unusable_variance or self.particles == SETTINGS.max_particles:
            self._is_too_noisy = True
            self._resize(affordable)


def posterior_for(
    fit: Fit, priors: Priors | None, particles: int | None, options: Keys
) -> OdePosterior | PseudoMarginalPosterior:
    particles = read_particles(fit, particles)
    settings = settings_for(fit.method, options)
    if fit.is_random:
        return PseudoMarginalPosterior(fit, priors, settings, particles)
    return OdePosterior(fit, priors, settings)
