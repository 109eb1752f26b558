"""The joint prior with derivatives, in coordinates u that suit the data.

Apart from a hierarchy, u is the normal scores z. A parameter in a hierarchy is y = μ + σ z on some
scale, such as its logarithm, where its parents set μ and σ. Sampling z (uncentred) suits few data,
and sampling y (centred) suits many. If the data say that y is near m, with precision λ, then given
its parents y has the mean M = w μ + (1 - w) m and the sd σ √w, where w = 1 / (1 + λ σ²). We sample

    u = (y - M) / (σ √w),

which is centred where the data outweigh the prior, and uncentred where σ is small, in the neck of
the funnel (compare Gorinova, Moore and Hoffman 2020). Any λ and m give the same posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from epiuq.compiler.jacobians import Differentiable
from epiuq.expressions import graph
from epiuq.model.priors.joint import Batch, JointPrior
from epiuq.model.priors.prior import Truncated

_DIFFERENCE = 1e-7
_STRENGTHS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1.0, 4.0)  # of λ, as a share of the curvature in y


class Centring(NamedTuple):
    """λ and m, each as (parameter, 1)."""

    precision: np.ndarray
    centre: np.ndarray

    def weight(self, scale: np.ndarray) -> np.ndarray:
        return 1 / (1 + self.precision * scale**2)

    def line(self, location: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b such that z = a + b u."""
        weight = self.weight(scale)
        return self.precision * scale * weight * (self.centre - location), np.sqrt(weight)


class Placed(NamedTuple):
    """Points as the prior sees them. Arrays are (parameter, point)."""

    z: np.ndarray
    location: np.ndarray
    scale: np.ndarray
    values: np.ndarray
    log_prior: np.ndarray  # of u, without its constant
    pulled_back: Callable[[np.ndarray], np.ndarray]  # from derivatives by the values, to u

    def centring(self, precision: np.ndarray) -> Centring:
        """Return the centring with this λ under which u has a mean near 0 at these points."""
        pull = 1 - 1 / (1 + precision * self.scale**2)  # 1 - w
        offset = (pull * self.location + self.scale * self.z).mean(axis=1, keepdims=True)
        centre = offset / np.maximum(pull.mean(axis=1, keepdims=True), 1e-300)
        return Centring(precision, np.where(precision > 0, centre, 0))


class _Slopes(NamedTuple):
    """Derivatives by u and by each argument, as (input, parameter, point)."""

    of_value: np.ndarray
    of_correction: np.ndarray


class _Quantiles:
    """The values of one batch of priors. Each depends on a few numbers alone, so its derivatives
    are differences, which serve for every family and range.
    """

    def __init__(self, batch: Batch, position: dict[str, int]) -> None:
        self.rows = np.array([position[label] for label in batch.labels])
        self._family = family = batch.priors[0].functions
        self._limits = batch.limits
        formulas = [x for each in zip(*(prior.formulas for prior in batch.priors)) for x in each]
        parents = graph.symbols_in(formulas)
        self.parents = [position[node.value] for node in parents]
        self.arguments = Differentiable(parents, formulas)
        low, high = family.support(*[np.nan] * len(batch.priors[0].formulas))
        is_uncut = (self._limits[0] <= low).all() and (self._limits[1] >= high).all()
        self._normal_in = family.normal_in if is_uncut else None
        self._is_positive = np.fmax(self._limits[0], low) >= 0

    def at(self, z: np.ndarray | float, arguments: Sequence[np.ndarray]) -> np.ndarray:
        if self._normal_in is None:
            return Truncated(self._family, arguments, self._limits).at(ndtr(z), ndtr(-z))
        forward, back = self._normal_in
        return back(forward(arguments[0]) + arguments[1] * z)

    def location_and_scale(self, arguments: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        if self._normal_in is not None:
            return self._normal_in[0](arguments[0]), arguments[1]
        ends = self.at(np.reshape([-1.0, 1.0], (2, 1, 1, 1)), arguments)
        low, high = np.where(self._is_positive, np.log(ends), ends)
        return (low + high) / 2, (high - low) / 2

    def nudged(self, u: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u and the arguments as (input, trial, parameter, point), with the steps.

        The first trial is as given, and each later one moves one input.
        """
        inputs = np.concatenate([u[None], arguments])
        sizes = np.abs(arguments) + 1e-3 * np.abs(arguments).max(axis=0, initial=0)
        steps = _DIFFERENCE * np.concatenate([1 + np.abs(u[None]), sizes])
        steps = steps if self.parents else steps[:1]
        trials = inputs[:, None].repeat(1 + len(steps), axis=1)
        for at, step in enumerate(steps):
            trials[at, at + 1] += step
        return trials, steps


@dataclass(frozen=True)
class Coordinates:
    priors: JointPrior
    stages: list[list[_Quantiles]]
    families: list[np.ndarray]  # the positions of the parameters that have the same parents
    centring: Centring

    @classmethod
    def of(cls, priors: JointPrior) -> Coordinates:
        """Begin uncentred. A parameter that is correlated with another stays so."""
        position = {label: at for at, label in enumerate(priors)}
        stages = [[_Quantiles(batch, position) for batch in stage] for stage in priors.stages]
        families: dict[object, list[int]] = {}
        for at, (label, prior) in enumerate(priors.items()):
            if prior.parents and at not in priors.copula[0]:
                names = [name.partition("[")[0] for name in (label, *prior.parents)]
                is_element = "[" in label
                families.setdefault(tuple(names[not is_element :]), []).append(at)
        zeros = np.zeros((len(priors), 1))
        return cls(priors, stages, list(map(np.array, families.values())), Centring(zeros, zeros))

    def _shares(self, stage: list[_Quantiles]) -> list[tuple[list[int], float]]:
        labels = list(self.priors)
        found = [([*map(labels.index, each.labels)], each.total) for each in self.priors.shares]
        return [each for each in found if any(each[0][0] in batch.rows for batch in stage)]

    def _place_batch(self, batch: _Quantiles, scores: np.ndarray, placed: Placed) -> _Slopes:
        """Fill in a batch's part of ``placed``, in which its parents already have their values."""
        rows = batch.rows
        arguments = batch.arguments(placed.values[batch.parents]).reshape(-1, *scores.shape)
        (u, *moved), steps = batch.nudged(scores, arguments)
        z, correction = u, np.zeros(u.shape)  # of the log prior, from a standard normal in u
        if batch.parents:
            location, scale = batch.location_and_scale(moved)
            shift, slope = Centring(*(x[rows] for x in self.centring)).line(location, scale)
            z = shift + slope * u
            correction = (u**2 - z**2) / 2 + np.log(slope)
            placed.location[rows], placed.scale[rows] = location[0], scale[0]
            placed.z[rows] += z[0] - u[0]
            placed.log_prior[:] += correction[0].sum(axis=0)
        values = batch.at(z, moved)
        placed.values[rows] = values[0]
        return _Slopes(*((each[1:] - each[0]) / steps for each in (values, correction)))

    def place(self, u: np.ndarray) -> Placed:
        """``u`` is (parameter, point)."""
        correlated, factor = self.priors.copula
        links: list[tuple[list[_Quantiles], list[_Slopes], list[np.ndarray]]] = []
        values = np.empty(u.shape)

        def pulled_back(by_values: np.ndarray) -> np.ndarray:
            by_values = by_values.copy()
            by_scores = np.empty(u.shape)
            for stage, slopes, sums in reversed(links):
                for (shared, total), size in zip(self._shares(stage), sums):
                    mean = (by_values[shared] * values[shared]).sum(axis=0) / total
                    by_values[shared] = (by_values[shared] - mean) / size
                for batch, (of_value, of_correction) in zip(stage, slopes):
                    by_inputs = by_values[batch.rows] * of_value + of_correction
                    by_scores[batch.rows] = by_inputs[0]
                    if batch.parents:
                        by_values[batch.parents] += batch.arguments.pulled_back(
                            values[batch.parents], by_inputs[1:].reshape(-1, u.shape[1])
                        )
            by_scores[correlated] = factor.T @ by_scores[correlated]
            return by_scores - u

        log_prior = -(u * u).sum(axis=0) / 2
        placed = Placed(
            u.copy(), np.zeros(u.shape), np.ones(u.shape), values, log_prior, pulled_back
        )
        scores = u.copy()
        scores[correlated] = factor @ u[correlated]
        for stage in self.stages:
            slopes = [self._place_batch(batch, scores[batch.rows], placed) for batch in stage]
            sums = []
            for shared, total in self._shares(stage):
                sums.append(np.maximum(values[shared], 1e-300).sum(axis=0) / total)
                values[shared] /= sums[-1]
            links.append((stage, slopes, sums))
        return placed

    def of_placed(self, placed: Placed) -> np.ndarray:
        """Return u at points that were placed in other coordinates."""
        shift, slope = self.centring.line(placed.location, placed.scale)
        return (placed.z - shift) / slope

    def recentred(self, placed: Placed, curvature: np.ndarray) -> Coordinates:
        """Return coordinates for the data, given the log posterior's curvature in each u.

        With draws to judge by, each family takes the share of its curvature under which the
        posterior is nearest to a normal. That is less where other parameters can stand in.
        """
        weight = self.centring.weight(placed.scale).mean(axis=1)
        in_y = (curvature / weight - 1).clip(0) / (placed.scale**2).mean(axis=1)
        precision = np.zeros((len(in_y), 1))
        for rows in self.families:
            precision[rows, 0] = np.nan_to_num(in_y[rows], posinf=0)
        for rows in self.families if placed.z.shape[1] > 2 * len(in_y) else ():
            trials = [precision.copy() for _ in _STRENGTHS]
            for trial, strength in zip(trials, _STRENGTHS):
                trial[rows] *= strength
            precision = min(trials, key=lambda each: self._misfit(placed, each))
        return replace(self, centring=placed.centring(precision))

    def _misfit(self, placed: Placed, precision: np.ndarray) -> float:
        """Return the Kullback-Leibler divergence from the nearest normal, less a constant."""
        centring = placed.centring(precision)
        u = replace(self, centring=centring).of_placed(placed)
        volume = np.linalg.slogdet(np.atleast_2d(np.cov(u)))[1]
        return float(volume + np.log(centring.weight(placed.scale)).mean(axis=1).sum()) / 2
