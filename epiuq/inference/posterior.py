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

MOST_PARAMETERS = 100
_FEWEST_PARTICLES = 32
_MOST_WHILE_TEMPERING = 512
_MOST_PARTICLES = 20_000
_REPEATS = 4
_NOISY_VARIANCE = 4.0
_HOPELESS_VARIANCE = 9.0


@dataclass(frozen=True)
class Points:
    scores: np.ndarray  # (point, parameter)
    logs: np.ndarray  # log-likelihoods
    carried: np.ndarray  # (point, number): what a filter left, which stays with its point

    def __len__(self) -> int:
        return len(self.logs)

    def __getitem__(self, which: np.ndarray | slice) -> Points:
        return Points(self.scores[which], self.logs[which], self.carried[which])

    @classmethod
    def joined(cls, parts: Sequence[Points]) -> Points:
        fields = ((each.scores, each.logs, each.carried) for each in parts)
        return cls(*map(np.concatenate, zip(*fields)))

    def log_posterior(self, heat: float = 1.0) -> np.ndarray:
        squares = np.einsum("ij,ij->i", self.scores, self.scores)
        return heat * self.logs - (squares + self.scores.shape[1] * math.log(2 * math.pi)) / 2


class Target(ABC):
    is_exact = True
    particles = 0
    is_hopeless = False  # whether no affordable filter is precise enough to sample with
    failure = ""  # why the first run that failed did so

    def __init__(self, fit: Fit, priors: Priors | None, settings: Settings) -> None:
        self.fit = fit
        self.settings = settings
        self.priors = priors_of(fit.model, priors)
        if len(self.priors) > MOST_PARAMETERS:
            raise EpiuqError(
                f"up to {MOST_PARAMETERS} parameters can be fitted, not {len(self.priors)}. Fix "
                "some."
            )

    def draws(self, scores: np.ndarray) -> Draws:
        columns = zip(self.priors.items(), scores.T)
        return Draws.of(self.fit.model, {label: prior.at_score(z) for (label, prior), z in columns})

    def result(
        self, analysis: str, asked: Attributes, variables: Variables, coords: Coordinates
    ) -> xr.Dataset:
        attrs = results.attributes(self.fit.model, analysis, asked, self.fit.seed)
        attrs |= recorded_priors(self.priors)
        if not self.is_exact:
            attrs["particles"] = self.particles
        return replace(self.fit, particles=self.particles).to_dataset(variables, coords, attrs)

    @abstractmethod
    def __call__(self, scores: np.ndarray) -> Points: ...

    @abstractmethod
    def why_impossible(self, scores: np.ndarray) -> str: ...

    def tuned(self, points: Points, heat: float) -> Points:
        """The points, with likelihoods that are precise enough for this heat."""
        return points

    def tries_harder(self) -> bool:
        """Whether more effort may make some impossible point possible; if so, it will be made."""
        return False


class ExactTarget(Target):
    def __init__(self, fit: Fit, priors: Priors | None, settings: Settings) -> None:
        super().__init__(fit, priors, settings)
        self.likelihood = Likelihood(fit, settings)

    def __call__(self, scores: np.ndarray) -> Points:
        logs = self.likelihood(self.draws(scores))
        self.failure = self.likelihood.failure
        return Points(scores, logs, np.empty((len(scores), 0)))

    def why_impossible(self, scores: np.ndarray) -> str:
        return self.likelihood.why_impossible(self.draws(scores))


class FilteredTarget(Target):
    """Every evaluation is a fresh filter. A point carries its filter's label and final state."""

    is_exact = False

    def __init__(
        self, fit: Fit, priors: Priors | None, settings: Settings, particles: int | None
    ) -> None:
        super().__init__(fit, priors, settings)
        self.is_tunable = particles is None
        self.particles = particles or _FEWEST_PARTICLES
        self.filters_run = 0
        rows = input_rows(network_for(fit.model, [fit.arguments]))
        self.rows = [rows[node] for node in stored_rows(fit).values()]

    def filtered(self, scores: np.ndarray, with_variance: bool = False) -> Filtered:
        labels = self.filters_run + np.arange(len(scores))
        self.filters_run += len(scores)
        draws = replace(self.draws(scores), ids=labels)
        found = filtered(self.fit, draws, self.particles, self.settings, with_variance)
        self.failure = self.failure or found.failure
        return found

    def __call__(self, scores: np.ndarray) -> Points:
        labels = self.filters_run + np.arange(len(scores))
        found = self.filtered(scores)
        return Points(scores, found.totals, np.column_stack([labels, found.ends[self.rows].T]))

    def why_impossible(self, scores: np.ndarray) -> str:
        """What stopped the draw that got furthest."""
        found = self.filtered(scores[:64])
        reasons = [found.why_impossible[at] for at in np.argsort(found.pointwise.argmin(axis=1))]
        return next(filter(None, reversed(reasons)), "almost no particle can explain the data.")

    def tries_harder(self) -> bool:
        can = self.is_tunable and self.particles < _MOST_WHILE_TEMPERING
        self.particles *= 4 if can else 1
        return can

    def _variance(self, scores: np.ndarray, heat: float) -> float:
        """Of the log-likelihood times the heat, between filters at one point, on average."""
        logs = heat * self(np.repeat(scores, _REPEATS, axis=0)).logs.reshape(-1, _REPEATS)
        with np.errstate(invalid="ignore"):
            shortfalls = np.fmax(logs - logs.max(axis=1, keepdims=True), -8)
        variances = shortfalls.var(axis=1, ddof=1)
        return float(np.where(np.isfinite(logs).any(axis=1), variances, 16).mean())

    def tuned(self, points: Points, heat: float) -> Points:
        """Aim at a variance of 1 (Doucet, Pitt, Deligiannidis and Kohn 2015)."""
        before = self.particles
        is_final = heat == 1
        if not (is_final or self.is_tunable):
            return points
        scores = points.scores[:: max(1, len(points) // (32 if is_final else 12))]
        most = _MOST_PARTICLES if is_final else max(before, int(heat * _MOST_WHILE_TEMPERING))
        variance = self._variance(scores, heat)
        if self.is_tunable and is_final and variance < 0.6:
            self.particles = max(_FEWEST_PARTICLES, int(self.particles * variance / 0.7))
        while self.is_tunable and variance > 1.3 and self.particles < most:
            self.particles = min(most, int(self.particles * min(variance, 4)))
            variance = self._variance(scores[:: 1 + self.particles // 4000], heat)
        if is_final and variance > _NOISY_VARIANCE:
            self._give_warning(scores[:8], variance, before)
        if self.particles == before:
            return points
        fresh = self(points.scores)
        # A point whose new filter died takes the place of one that lived.
        lived = np.flatnonzero(fresh.logs > -np.inf)
        return (
            fresh[lived[np.arange(len(fresh)) * len(lived) // len(fresh)]] if lived.size else fresh
        )

    def _give_warning(self, scores: np.ndarray, variance: float, affordable: int) -> None:
        hardest = hardest_datum(self.fit, self.filtered(scores, with_variance=True))
        warn(
            f"with {self.particles:,} particles the likelihood is too noisy to sample well, most "
            f"of all at {hardest}. Check that value, allow more noise, or raise particles."
        )
        self.is_hopeless = variance > _HOPELESS_VARIANCE or self.particles == _MOST_PARTICLES
        if self.is_hopeless:
            self.particles = affordable


def target_for(fit: Fit, priors: Priors | None, particles: int | None, options: Keys) -> Target:
    particles = read_particles(fit, particles)
    settings = settings_for(fit.method, options)
    if fit.is_random:
        return FilteredTarget(fit, priors, settings, particles)
    return ExactTarget(fit, priors, settings)
