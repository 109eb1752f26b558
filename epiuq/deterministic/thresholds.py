"""The value of one parameter at which a quantity reaches a target, for many draws at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Time
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.reproduction import r0_values
from epiuq.deterministic.validity import check_r0, warn_of_another_linearisation, warn_of_seasons
from epiuq.errors import warn
from epiuq.inference.locations import over_locations
from epiuq.memory import joined
from epiuq.model.model import Model
from epiuq.origins.choice import draws_from
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples

# How far from its current value a parameter is tried, as factors, nearest first.
_FACTORS = (1.1, 1.3, 1.6, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6, 1e9)


def _brackets(
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    current: np.ndarray,
    limits: tuple[float, float],
) -> np.ndarray:
    """For each draw, return two values on either side of the nearest change of sign; else NaN."""
    found = np.full((2, len(current)), np.nan)
    scale = np.where(current == 0, 0.01, np.abs(current))
    floor = np.where(current < 0, limits[0], max(limits[0], 0))
    at_current = excess(current, np.arange(len(current)))
    # First only in directions that come nearer, since far values can be costly to try.
    for thorough in (False, True):
        fronts = [(current.copy(), at_current.copy()) for _ in range(2)]
        for factor in _FACTORS:
            lower = np.where(current > 0, current / factor, current - scale * (factor - 1))
            for (reached, gap), trial in zip(fronts, (current + scale * (factor - 1), lower)):
                trial = np.clip(trial, floor, limits[1])
                promising = ~(abs(gap) > abs(at_current))
                tried = np.flatnonzero(
                    np.isnan(found[0]) & (trial != reached) & (promising | thorough)
                )
                if tried.size:
                    value = excess(trial[tried], tried)
                    crossed = tried[np.sign(value) * np.sign(gap[tried]) <= 0]
                    found[:, crossed] = np.sort([reached[crossed], trial[crossed]], axis=0)
                    valid = ~np.isnan(value)
                    reached[tried[valid]] = trial[tried[valid]]
                    gap[tried[valid]] = value[valid]
    return found


def solve_for(
    draws: Draws,
    label: str,
    quantity: Callable[[Draws], np.ndarray],
    target: float,
    accuracy: float = 1e-11,
) -> np.ndarray:
    """Return the value of ``label``, nearest its own and within its range, that meets the
    target.
    """
    from scipy.optimize.elementwise import find_root

    def excess(values: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.minimum(quantity(draws.varied({label: values}, which.astype(int))), 1e12) - target

    values = draws.model.inner.values
    current = joined(draws[part].table()[values.row[label]] for part in draws.parts())
    low, high = _brackets(excess, current, values.limits(label))
    roots = np.full(len(draws), np.nan)
    which = np.flatnonzero(~np.isnan(low))
    if which.size:
        found = find_root(
            excess, (low[which], high[which]), args=(which,), tolerances={"xrtol": accuracy}
        )
        roots[which] = np.where(found.success, found.x, np.nan)
    return roots


def threshold_values(
    draws: Draws, label: str, pathogen: str, linearisation: Linearisation
) -> np.ndarray:
    draws = draws if linearisation.at == "initial" else draws.in_declared_compartments()
    r0_values(
        draws, linearisation, pathogen
    )  # so that invalid draws raise, rather than look rootless
    return solve_for(draws, label, lambda varied: r0_values(varied, linearisation, pathogen), 1.0)


@over_locations
def threshold(
    model: Model,
    parameter: str,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    at: At = "disease-free",
    time: Time | None = None,
) -> xr.DataArray:
    """The value of a parameter at which each pathogen's R0 is 1.

    Parameters
    ----------
    model : Model
        The model.
    parameter : str
        The parameter to vary.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    at : str or dict, default "disease-free"
        The state to linearise at: ``"disease-free"``, ``"initial"``, or the values of compartments.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    DataArray
        Over ``sample`` and ``pathogen``: the crossing nearest the current value, or NaN if R0 does
        not cross 1 within the parameter's range.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> round(epiuq.threshold(epiuq.load("sir"), "beta").item(), 6)
    0.1
    """
    draws = draws_from(model, samples, origin)
    label = model.inner.label(parameter)
    pathogens = model.inner.require_pathogens()
    linearisation = Linearisation.of(draws, at, time)
    roots = np.stack([threshold_values(draws, label, p, linearisation) for p in pathogens], axis=-1)
    check_r0(draws, linearisation)
    warn_of_seasons(linearisation)
    warn_of_another_linearisation(draws, samples, origin, linearisation)
    missing = np.isnan(roots).sum(axis=0)
    for pathogen, count in zip(pathogens, missing):
        if count and (count < len(draws) or missing.min() == len(draws)):
            share = f" for {count} of {len(draws)} samples" if draws.dims else ""
            warn(
                f"no value of {label} in its range gives {pathogen} an R0 of 1{share}; that is NaN."
            )
    return xr.DataArray(
        roots.reshape(*draws.shape, -1),
        {**draws.coords(), "pathogen": pathogens},
        (*draws.dims, "pathogen"),
        name="threshold",
        attrs=results.attributes(model, "threshold", {"parameter": label, "at": at, "time": time})
        | draws.initial.attributes(),
    )
