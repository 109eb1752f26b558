"""Find the separate modes of a posterior, by climbing from many draws of the prior."""

from __future__ import annotations

from functools import partial

import numpy as np

from epiuq.errors import warn
from epiuq.inference.samplers.climbing import climbed, some_steps
from epiuq.inference.samplers.density import LogDensity, NoGradient, SmoothDensity
from epiuq.inference.samplers.normal import Normal
from epiuq.inference.samplers.settings import HMC
from epiuq.inference.samplers.smc import from_priors

_DIFFERENCE = 1e-5
_SPARE = 16  # draws of the prior, for each start
_AGREEMENT = 0.01


def _check_gradient(smooth: SmoothDensity, u: np.ndarray, generator: np.random.Generator) -> None:
    """An endemic start that depends on the path to it, as where an epidemic burns out, has no
    gradient by the implicit function theorem. A difference shows that, and anything like it.
    """
    steps = _DIFFERENCE * generator.standard_normal(u.shape)
    promised = (smooth(u)[1] * steps).sum(axis=1)
    with np.errstate(all="ignore"):
        found = (smooth(u + steps)[0] - smooth(u - steps)[0]) / 2
        if np.mean(np.abs(found - promised) > _AGREEMENT * np.abs(found)) > 0.5:
            raise NoGradient("the gradient does not agree with differences of the likelihood")


def starting_points(
    density: LogDensity, smooth: SmoothDensity, generator: np.random.Generator
) -> np.ndarray:
    """Return draws of the prior that have climbed some way, and ready the gradient for them."""
    count = HMC.starts if density.size > HMC.few_parameters else 2 * HMC.starts
    # A batch costs little, and the data may be possible under only a few draws of the prior.
    points = from_priors(density, _SPARE * count, generator).z[::_SPARE]
    smooth.settle(points, is_rough=True)
    _check_gradient(smooth, points, generator)
    found = some_steps(smooth, points, np.eye(smooth.size), HMC.gain)
    if not np.isfinite(found.values).any():
        raise NoGradient("steps of a fixed length fail under every draw from the priors")
    return found.points[np.argsort(-found.values)[: np.isfinite(found.values).sum()]]


def _are_apart(smooth: SmoothDensity, higher: np.ndarray, lower: np.ndarray) -> bool:
    """Return whether a valley lies between two summits."""
    values = smooth(lower + np.linspace(0, 1, 16)[:, None] * (higher - lower))[0]
    return not values.min() > values[0] - HMC.valley


def modes_of(smooth: SmoothDensity, points: np.ndarray) -> list[Normal]:
    """Return Laplace's approximation at each mode that may matter, the heaviest first."""
    laplace = partial(Normal.at, smooth, smooth.scores, HMC.least_curvature)
    for rounds in HMC.climbing_rounds:
        best = laplace(points[0])
        smooth.settle(points[:1], is_rough=True)
        points = smooth.recentre(points[:1], best.curvature, points)
        points = climbed(smooth, laplace, points, rounds, HMC.gain).points
    heights = smooth.exact(points)[0]
    modes: list[Normal] = []
    masses: list[float] = []
    for at in np.argsort(-heights)[: np.isfinite(heights).sum()]:
        if all(_are_apart(smooth, mode.centre, points[at]) for mode in modes):
            modes.append(laplace(points[at]))
            masses.append(heights[at] + modes[-1].log_volume)
    if not modes:
        raise NoGradient("the gradient leads to values that the model cannot run")
    modes = [modes[at] for at in np.argsort(masses)[::-1] if masses[at] > max(masses) - HMC.light]
    if len(modes) > HMC.max_modes:
        warn(
            f"the posterior has at least {len(modes)} separate modes, and only {HMC.max_modes} are "
            'sampled. Narrow the priors, or try sampler="population".'
        )
    return modes[: HMC.max_modes]
