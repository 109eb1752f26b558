"""The likelihood as a sampler sees it: a function of the priors' normal scores.

In those scores every prior is a standard normal, with no edges.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Attributes, Coordinates, Keys, Priors, Variables
from epiuq.engine.ensemble import Settings
from epiuq.engine.tracing.dynamics import input_rows
from epiuq.errors import EpiuqError, warn
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.exact import Likelihood
from epiuq.inference.likelihood.particle_filter import (
    Filtered,
    filtered,
    hardest_datum,
    read_particles,
)
from epiuq.inference.likelihood.trajectories import stored_rows
from epiuq.model.draws import Draws, priors_of
from epiuq.results import recorded_priors
from epiuq.simulation.runs import network_for
from epiuq.solvers.options import settings_for

MAX_PARAMETERS = 100
_MIN_PARTICLES = 32
_MAX_WHILE_TEMPERING = 512
_MAX_PARTICLES = 20_000
_REPEATS = 4
_NOISY_VARIANCE = 4.0
_UNUSABLE_VARIANCE = 9.0


@dataclass(frozen=True)
class Population:
    z: np.ndarray  # (point, parameter)
    log_likelihood: np.ndarray  # log-likelihoods
    filter_state: np.ndarray  # (point, number): what a filter left, which stays with its point
    failure: str = ""  # why the first run that failed did so, if they were just evaluated

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __getitem__(self, which: np.ndarray | slice) -> Population:
        return Population(self.z[which], self.log_likelihood[which], self.filter_state[which])

    @classmethod
    def joined(cls, parts: Sequence[Population]) -> Population:
        fields = ((each.z, each.log_likelihood, each.filter_state) for each in parts)
        return cls(*map(np.concatenate, zip(*fields)))

    def log_posterior(self, inverse_temperature: float = 1.0) -> np.ndarray:
        squares = np.einsum("ij,ij->i", self.z, self.z)
        return (
            inverse_temperature * self.log_likelihood
            - (squares + self.z.shape[1] * math.log(2 * math.pi)) / 2
        )


class Posterior(ABC):
    is_exact = True
    particles = 0
    variance_too_high = False  # whether no affordable filter is precise enough to sample with

    def __init__(self, fit: Fit, priors: Priors | None, settings: Settings) -> None:
        self.fit = fit
        self.settings = settings
        self.priors = priors_of(fit.model, priors)
        if len(self.priors) > MAX_PARAMETERS:
            raise EpiuqError(
                f"up to {MAX_PARAMETERS} parameters can be fitted, not {len(self.priors)}. Fix "
                "some."
            )

    def draws(self, z: np.ndarray) -> Draws:
        columns = zip(self.priors.items(), z.T)
        return Draws.of(
            self.fit.model, {label: prior.from_normal(z) for (label, prior), z in columns}
        )

    def result(
        self, analysis: str, asked: Attributes, variables: Variables, coords: Coordinates
    ) -> xr.Dataset:
        attrs = results.attributes(self.fit.model, analysis, asked, self.fit.seed)
        attrs |= recorded_priors(self.priors)
        if not self.is_exact:
            attrs["particles"] = self.particles
        return replace(self.fit, particles=self.particles).to_dataset(variables, coords, attrs)

    @abstractmethod
    def __call__(self, z: np.ndarray) -> Population: ...

    @abstractmethod
    def why_impossible(self, z: np.ndarray) -> str: ...

    def tuned(self, population: Population, inverse_temperature: float) -> Population:
        """The points, with likelihoods that are precise enough for this heat."""
        return population

    def increase_particles(self) -> bool:
        """Whether more effort may make some impossible point possible; if so, it will be made."""
        return False


class OdePosterior(Posterior):
    def __init__(self, fit: Fit, priors: Priors | None, settings: Settings) -> None:
        super().__init__(fit, priors, settings)
        self.likelihood = Likelihood(fit, settings)

    def __call__(self, z: np.ndarray) -> Population:
        predicted = self.likelihood.predict(self.draws(z))
        return Population(z, predicted.log_likelihood(), np.empty((len(z), 0)), predicted.failure)

    def why_impossible(self, z: np.ndarray) -> str:
        return self.likelihood.predict(self.draws(z)).why_impossible()


class PseudoMarginalPosterior(Posterior):
    """Every evaluation is a fresh filter. A point carries its filter's label and final state."""

    is_exact = False

    def __init__(
        self, fit: Fit, priors: Priors | None, settings: Settings, particles: int | None
    ) -> None:
        super().__init__(fit, priors, settings)
        self.is_tunable = particles is None
        self.particles = particles or _MIN_PARTICLES
        self.filters_run = 0
        rows = input_rows(network_for(fit.model, [fit.arguments]))
        self.rows = [rows[node] for node in stored_rows(fit).values()]

    def filtered(self, z: np.ndarray, with_variance: bool = False) -> Filtered:
        labels = self.filters_run + np.arange(len(z))
        self.filters_run += len(z)
        draws = replace(self.draws(z), ids=labels)
        return filtered(self.fit, draws, self.particles, self.settings, with_variance)

    def __call__(self, z: np.ndarray) -> Population:
        labels = self.filters_run + np.arange(len(z))
        found = self.filtered(z)
        return Population(
            z, found.totals, np.column_stack([labels, found.ends[self.rows].T]), found.failure
        )

    def why_impossible(self, z: np.ndarray) -> str:
        """What stopped the draw that got furthest."""
        found = self.filtered(z[:64])
        reasons = [found.why_impossible[at] for at in np.argsort(found.pointwise.argmin(axis=1))]
        return next(filter(None, reversed(reasons)), "almost no particle can explain the data.")

    def increase_particles(self) -> bool:
        can = self.is_tunable and self.particles < _MAX_WHILE_TEMPERING
        self.particles *= 4 if can else 1
        return can

    def _variance(self, z: np.ndarray, inverse_temperature: float) -> float:
        """Of the log-likelihood times the heat, between filters at one point, on average."""
        log_likelihood = inverse_temperature * self(
            np.repeat(z, _REPEATS, axis=0)
        ).log_likelihood.reshape(-1, _REPEATS)
        with np.errstate(invalid="ignore"):
            shortfalls = np.fmax(log_likelihood - log_likelihood.max(axis=1, keepdims=True), -8)
        variances = shortfalls.var(axis=1, ddof=1)
        return float(np.where(np.isfinite(log_likelihood).any(axis=1), variances, 16).mean())

    def tuned(self, population: Population, inverse_temperature: float) -> Population:
        """Aim at a variance of 1 (Doucet, Pitt, Deligiannidis and Kohn 2015)."""
        before = self.particles
        is_final = inverse_temperature == 1
        if not (is_final or self.is_tunable):
            return population
        z = population.z[:: max(1, len(population) // (32 if is_final else 12))]
        most = (
            _MAX_PARTICLES
            if is_final
            else max(before, int(inverse_temperature * _MAX_WHILE_TEMPERING))
        )
        variance = self._variance(z, inverse_temperature)
        if self.is_tunable and is_final and variance < 0.6:
            self.particles = max(_MIN_PARTICLES, int(self.particles * variance / 0.7))
        while self.is_tunable and variance > 1.3 and self.particles < most:
            self.particles = min(most, int(self.particles * min(variance, 4)))
            variance = self._variance(z[:: 1 + self.particles // 4000], inverse_temperature)
        if is_final and variance > _NOISY_VARIANCE:
            self._give_warning(z[:8], variance, before)
        if self.particles == before:
            return population
        fresh = self(population.z)
        # A point whose new filter died takes the place of one that lived.
        lived = np.flatnonzero(fresh.log_likelihood > -np.inf)
        return (
            fresh[lived[np.arange(len(fresh)) * len(lived) // len(fresh)]] if lived.size else fresh
        )

    def _give_warning(self, z: np.ndarray, variance: float, affordable: int) -> None:
        hardest = hardest_datum(self.fit, self.filtered(z, with_variance=True))
        warn(
            f"with {self.particles:,} particles the likelihood is too noisy to sample well, most "
            f"of all at {hardest}. Check that value, allow more noise, or raise particles."
        )
        self.variance_too_high = variance > _UNUSABLE_VARIANCE or self.particles == _MAX_PARTICLES
        if self.variance_too_high:
            self.particles = affordable


def posterior_for(
    fit: Fit, priors: Priors | None, particles: int | None, options: Keys
) -> Posterior:
    particles = read_particles(fit, particles)
    settings = settings_for(fit.method, options)
    if fit.is_random:
        return PseudoMarginalPosterior(fit, priors, settings, particles)
    return OdePosterior(fit, priors, settings)
