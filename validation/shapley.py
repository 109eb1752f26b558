"""Shapley effects against closed forms: ``python -m validation.shapley``."""

import itertools
import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

import epiuq
from epiuq.uq.sensitivity.shapley import DEFAULT_DRAWS
from validation.coverage import ISHIGAMI, ISHIGAMI_INDICES

# From a seed to an estimate, and the exact effects and first-order shares as (2, parameter).
Problem = tuple[Callable[[int], xr.Dataset], np.ndarray]
SAMPLES = 4000


def linear_gaussian(size: int, correlation: float, count: int = SAMPLES) -> Problem:
    """Neighbouring parameters are correlated. The last is independent, and has no effect."""
    names = [f"x{k}" for k in range(size)]
    weights = np.append(np.resize([1.0, 2.0, -0.5], size - 1), 0)
    covariance = correlation ** np.abs(np.subtract.outer(range(size), range(size)))
    covariance[-1, :-1] = covariance[:-1, -1] = 0
    model = epiuq.Model(
        flows=[],
        compartments={"X": 0},
        parameters=dict.fromkeys(names, 0),
        expressions={"f": " + ".join(f"{w} * {name}" for w, name in zip(weights, names))},
    )

    def explained(subset: tuple[int, ...]) -> float:
        own = (covariance @ weights)[list(subset)]
        variance = own @ np.linalg.solve(covariance[np.ix_(subset, subset)], own) if subset else 0
        return variance / (weights @ covariance @ weights)

    effects = np.zeros(size)
    for at, members in itertools.product(range(size), range(size)):
        for subset in itertools.combinations(set(range(size)) - {at}, members):
            gain = explained((*subset, at)) - explained(subset)
            effects[at] += gain / (size * math.comb(size - 1, members))

    def estimate(seed: int) -> xr.Dataset:
        draws = np.random.default_rng(seed).multivariate_normal(np.zeros(size), covariance, count)
        return epiuq.shapley(model, "f", samples=dict(zip(names, draws.T)), seed=seed)

    return estimate, np.array([effects, [explained((at,)) for at in range(size)]])


def ishigami(size: int) -> Problem:
    idle = [f"x{k + 1}" for k in range(3, size)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epiuq.EpiuqWarning)  # that nothing uses them
        model = epiuq.Model(
            **ISHIGAMI.to_dict()
            | {
                "parameters": dict.fromkeys([*ISHIGAMI.parameters, *idle], 0),
                "priors": ISHIGAMI.priors | dict.fromkeys(idle, "uniform(0, 1)"),
            }
        )
    # Its only interaction is between two parameters, which share it equally.
    exact = np.array([ISHIGAMI_INDICES.mean(axis=0), ISHIGAMI_INDICES[0]])
    return lambda seed: epiuq.shapley(model, "f", seed=seed), np.pad(exact, ((0, 0), (0, size - 3)))


PROBLEMS = {
    "linear, 3 parameters, correlation 0.95": partial(linear_gaussian, 3, 0.95),
    "linear, 10 parameters, correlation 0.5": partial(linear_gaussian, 10, 0.5),
    "the same, at the default size": partial(linear_gaussian, 10, 0.5, DEFAULT_DRAWS),
    "linear, 10 parameters, correlation 0.95": partial(linear_gaussian, 10, 0.95),
    "Ishigami, 3 parameters": partial(ishigami, 3),
    "Ishigami, 10 parameters": partial(ishigami, 10),
}


def errors_and_margins(problem: Problem, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """Each as (seed, effect or first order, parameter)."""
    estimate, exact = problem
    found = [estimate(seed) for seed in range(seeds)]
    values, margins = (
        np.array([[each[f"effect{end}"], each[f"first_order{end}"]] for each in found])
        for end in ("", "_conf")
    )
    return np.abs(values - exact), margins


if __name__ == "__main__":
    print(
        "| Problem | Largest error of an effect | Of a first-order share | Intervals held | At "
        "worst |"
    )
    for name, build in PROBLEMS.items():
        errors, margins = errors_and_margins(build(), 100)
        held = errors <= margins
        effect, first = errors.max(axis=(0, 2))
        print(
            f"| {name} | {effect:.3f} | {first:.3f} | {held.mean():.0%} | "
            f"{held.mean(axis=0).min():.0%} |"
        )
