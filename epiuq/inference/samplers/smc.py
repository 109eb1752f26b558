"""Carry a population of draws from the prior to the posterior."""

from __future__ import annotations

import numpy as np

from epiuq.engine.running import workers
from epiuq.errors import EpiuqError, warn
from epiuq.inference.likelihood.resampling import Resampling
from epiuq.inference.posterior import Points, Target
from epiuq.inference.samplers.proposals import Moves

ISLANDS = 4
_MOST_HEATS = 200
_MOST_TRIES = 6  # batches from the priors, in search of draws that are possible


def population_for(target: Target, ess: int = 1000) -> int:
    """Proposals learn the posterior's shape from the walkers, so more parameters need more."""
    size = len(target.priors)
    wanted = max(1024, 32 * size) if target.is_exact else np.clip(ess // 2, 96 + 16 * size, 2048)
    return int(wanted) // (2 * ISLANDS) * (2 * ISLANDS)


def from_priors(target: Target, count: int, generator: np.random.Generator) -> Points:
    """Draws from the priors under which the data are possible."""
    found = []
    for _ in range(_MOST_TRIES):
        points = target(generator.standard_normal((count, len(target.priors))))
        found.append(points[points.logs > -np.inf])
        if sum(map(len, found)) >= count // 2:
            break
        if len(found[-1]) < count // 50:
            target.tries_harder()
    possible = Points.joined(found)
    if not len(possible):
        raise EpiuqError(
            f"under every draw from the priors, {target.why_impossible(points.scores)}"
        )
    if target.failure:
        warn(
            "some draws from the priors cannot be run, and are ruled out. The first: "
            f"{target.failure}"
        )
    return possible[np.arange(count) * min(count, len(possible)) // count]


def tolerable_rise(logs: np.ndarray, most: float) -> float:
    """The power of the likelihood at which the weights keep half of the effective points."""
    logs = logs[logs > -np.inf] - logs.max()
    rise = most
    while (weights := np.exp(rise * logs)).sum() ** 2 < 0.5 * len(logs) * (weights**2).sum():
        rise *= 0.9
    return rise


def tempered(target: Target, count: int, generator: np.random.Generator) -> Points:
    """Carry draws from the prior to near the posterior, by raising the likelihood's power."""
    moves = Moves(target, generator)
    # A filter is dear, so its walkers make do with fewer moves at each heat.
    enough, most_steps = (2.5, 16) if target.is_exact else (0.8, 5)
    heat = 0.0
    with workers.progress(100, "% of tempering") as advance:
        points = from_priors(target, count, generator)
        for number in range(_MOST_HEATS):
            rise = 1 - heat if number == _MOST_HEATS - 1 else tolerable_rise(points.logs, 1 - heat)
            logs = (rise * points.logs).reshape(ISLANDS, -1)
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            points = points[Resampling(weights, generator.random(ISLANDS)).parents]
            before = heat
            heat = 1.0 if rise == 1 - heat else heat + rise
            points = target.tuned(points, heat)
            if points.logs.max() == -np.inf:
                raise EpiuqError(f"under every draw, {target.why_impossible(points.scores)}")
            moves.learn(points.scores[None])
            accepted = 0.0
            for _ in range(most_steps):
                moved = moves.step(points, heat)
                points = moved.points
                accepted += moved.accepted.mean()
                if accepted >= enough:
                    break
            advance(round(100 * heat**0.25) - round(100 * before**0.25))
            if heat == 1:
                break
    return points
