"""Climb from many points at once, by limited-memory BFGS (Liu and Nocedal 1989).

SciPy's optimisers take one point at a time, and a gradient costs about the same for sixteen.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epiuq.engine.running import workers
from epiuq.inference.samplers.normal import Normal, Objective

_MEMORY = 8
_STEPS = 40  # before the curvature is measured afresh
_LONGEST_STEP = 1.0  # in any one coordinate, unless its standard deviation is more
_WIDEST = 4.0
_SUFFICIENT_GAIN = 1e-4  # Armijo's share of what the slope promises
_HOPELESS = 30  # how far below the best a point may end up, beyond one for each dimension


class Climbed(NamedTuple):
    """The best comes first."""

    points: np.ndarray
    values: np.ndarray
    is_done: np.ndarray

    def taken(self, which: np.ndarray) -> Climbed:
        return Climbed(*(each[which] for each in self))


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _directions(gradients: np.ndarray, moves: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """This is the two-loop recursion. The newest pair comes first, and unused ones are zero."""
    curvatures = [_dots(move, fall) for move, fall in zip(moves, falls)]
    weights = [(each > 0) / np.where(each > 0, each, 1) for each in curvatures]
    found = gradients.copy()
    shares = []
    for move, fall, weight in zip(moves, falls, weights):
        shares.append(weight * _dots(move, found))
        found -= shares[-1] * fall
    found *= np.where(curvatures[0] > 0, curvatures[0] / (_dots(falls[0], falls[0]) + 1e-300), 1)
    for move, fall, weight, share in reversed(list(zip(moves, falls, weights, shares))):
        found += (share - weight * _dots(fall, found)) * move
    return found


def some_steps(objective: Objective, points: np.ndarray, root: np.ndarray, gain: float) -> Climbed:
    """Climb in the coordinates that ``root`` whitens, until a step promises less than ``gain``.

    Each point backtracks along its own line, so none waits for another's search.
    """
    points = points.copy()
    values, gradients = objective(points)
    gradients = gradients @ root
    moves, falls = np.zeros((2, _MEMORY, *points.shape))
    lengths = np.ones((len(points), 1))
    is_done = ~np.isfinite(values)
    spreads = np.linalg.norm(root, axis=0).clip(1, _WIDEST)
    for _ in range(_STEPS):
        workers.stop_if_cancelled()
        directions = _directions(gradients, moves, falls)
        is_done |= (_dots(directions, gradients)[:, 0] < gain) | (lengths[:, 0] < 1e-8)
        if not (at := np.flatnonzero(~is_done)).size:
            break
        reach = np.abs(directions[at] @ root / spreads).max(axis=1, keepdims=True)
        steps = lengths[at] * directions[at] / np.maximum(reach / _LONGEST_STEP, 1)
        tried, slopes = objective(points[at] + steps @ root)
        slopes = slopes @ root
        gains = tried >= values[at] + _SUFFICIENT_GAIN * _dots(steps, gradients[at])[:, 0]
        lengths[at, 0] = np.where(gains, 1, lengths[at, 0] / 4)
        is_curved = gains & (_dots(steps, gradients[at] - slopes)[:, 0] > 0)
        for memory, newest in ((moves, steps), (falls, gradients[at] - slopes)):
            memory[1:, at[is_curved]] = memory[:-1, at[is_curved]]
            memory[0, at[is_curved]] = newest[is_curved]
        points[at[gains]] += steps[gains] @ root
        values[at[gains]], gradients[at[gains]] = tried[gains], slopes[gains]
    return Climbed(points, values, is_done)


def _are_distinct(objective: Objective, found: Climbed, normal: Normal) -> np.ndarray:
    """Return whether each point has not met a better one: it is far, or a dip lies between."""
    whitened = normal.whitened(found.points)
    gaps = np.linalg.norm(whitened[:, None] - whitened, axis=2)
    gaps[np.triu_indices(len(gaps))] = np.inf
    halfway = (found.points + found.points[gaps.argmin(axis=1)]) / 2
    return (gaps.min(axis=1) > 1) | (objective(halfway)[0] < found.values - 1)


def climbed(
    objective: Objective,
    laplace: Callable[[np.ndarray], Normal],
    points: np.ndarray,
    rounds: int,
    gain: float,
) -> Climbed:
    """Each round is scaled by the curvature at the best point that is still climbing.

    Points that meet a better one, or that cannot catch up, are dropped.
    """
    size = points.shape[1]
    found = Climbed(points.copy(), objective(points)[0], np.zeros(len(points), bool))
    for _ in range(rounds):
        found = found.taken(np.argsort(-found.values, kind="stable"))
        if not (at := np.flatnonzero(~found.is_done & np.isfinite(found.values))).size:
            break
        normal = laplace(found.points[at[0]])
        before = found.values.copy()
        for column, new in zip(found, some_steps(objective, found.points[at], normal.root, gain)):
            column[at] = new
        # A point that has come far may have stalled only because the scaling no longer suits it.
        found.is_done[at] &= found.values[at] - before[at] < 10 * gain
        with np.errstate(invalid="ignore"):
            prospects = found.values + 3 * (found.values - before)
        order = np.argsort(-found.values, kind="stable")
        found = found.taken(order[prospects[order] >= found.values.max() - _HOPELESS - size])
        found = found.taken(_are_distinct(objective, found, normal))
    return found
