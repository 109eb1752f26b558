"""Superspreading: a branching process whose offspring are negative binomial (Lloyd-Smith 2005).

Each case has one gamma-distributed infectiousness, which scales its children of every kind.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from epiuq.errors import EpiuqError, between, located
from epiuq.generations.matrix import mean_offspring
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.model.network import Network
from epiuq.simulation.draws import Draws

# The shape k of that gamma distribution: a number, or the name of a parameter.
Dispersion: TypeAlias = float | str


def read_dispersion(
    model: Model, dispersion: object, timeline: Timeline | None
) -> Dispersion | None:
    if dispersion is None:
        return None
    if timeline is not None:
        raise EpiuqError(
            "dispersion gives the probability of eventual extinction, since it says how many a "
            "case infects but not when. Drop times, or drop dispersion."
        )
    if isinstance(dispersion, str):
        with located("dispersion"):
            return model.inner.label(dispersion)
    return math.inf if dispersion == math.inf else between("dispersion", dispersion)


def dispersed_survival(
    draws: Draws, network: Network, target: str, table: np.ndarray, dispersion: Dispersion
) -> np.ndarray:
    """Return the probability that one case's line survives, as (kind, draw), by Newton's method
    from 1.
    """
    if isinstance(dispersion, str):
        shapes = table[draws.model.inner.rows[dispersion]]
        if (invalid := shapes <= 0).any():
            raise EpiuqError(
                f"the dispersion {dispersion} must be above 0, but is {shapes[invalid][0]:g}. Give "
                "it a positive value, and a prior such as a lognormal."
            )
    else:
        shapes = np.full(table.shape[1], dispersion)
    shapes = np.minimum(shapes, 1e100)[:, None]
    with np.errstate(all="ignore"):
        starts, means = mean_offspring(network, target, table)
    is_known = np.isfinite(table).all(axis=0) & np.isfinite(means).all(axis=(0, 1))
    means = np.where(is_known, means, 0).transpose(2, 0, 1)
    # A negative mean is that of a kind of case which multiplies without any new infection.
    means = np.where(means < -1e-9 * np.abs(means).max(initial=0), 1e30, means.clip(0))
    shapes = np.where(is_known[:, None], shapes, 1)

    def offspring_survive(survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each kind, return that some child's line does, and its slope in their mean number."""
        relative = np.einsum("dks,ds->dk", means, survival) / shapes
        logs = -shapes * np.log1p(relative)
        return -np.expm1(logs), np.exp(logs) / (1 + relative)

    survival = np.ones((len(means), len(starts)))
    for _ in range(200):
        after, slopes = (each[:, starts] for each in offspring_survive(survival))
        jacobian = (1 + 1e-15) * np.eye(len(starts)) - slopes[..., None] * means[:, starts]
        change = np.linalg.solve(jacobian, (survival - after)[..., None])[..., 0].clip(0, survival)
        survival = np.where(survival - change < 1e-14, 0, survival - change)
        if (change <= 1e-15 * survival + 1e-17).all():
            break
    return np.where(is_known, offspring_survive(survival)[0].T, np.nan)
