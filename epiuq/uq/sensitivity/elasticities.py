"""Normalised local sensitivity indices, by central differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import Times
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions.graph import PARAMETER
from epiuq.model.model import Model, require_model
from epiuq.simulation.draws import Draws
from epiuq.uq.response import OutputChoice, Response, ResponseOptions

_STEP = 1e-4
_RTOL = 1e-11


def elasticities(
    model: Model,
    output: OutputChoice = "R0",
    *,
    parameters: Sequence[str] | None = None,
    times: Times | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.DataArray:
    """Normalised local sensitivity indices, (p / y) dy/dp, at the model's values.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable, default "R0"
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    parameters : list of str, default None
        The parameters to vary. None means all.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    **options
        ``at`` and ``time``, as for ``r0``, and the ODE's options.

    Returns
    -------
    DataArray
        The % change in the output for 1% in each ``parameter``. It is NaN where the output is zero.

    References
    ----------
    Chitnis, Hyman and Cushing (2008), Bulletin of Mathematical Biology 70, 1272-1296.

    Examples
    --------
    >>> epiuq.elasticities(epiuq.load("sir")).values.ravel().round(6)
    array([ 1., -1.])
    """
    values = require_model(model).inner.values
    names = (
        [parameters]
        if isinstance(parameters, str)
        else model.parameters
        if parameters is None
        else parameters
    )
    labels = [values.label(name) for name in names]
    if options.get("samples") is not None:
        raise EpiuqError("elasticities are local, so they take no samples. Use shapley().")
    if not labels or "method" in options:
        raise EpiuqError(
            "elasticities needs parameters to vary, and takes no method: it uses the ODE."
        )
    response = Response(Draws(model), output, times, "ode", 0, options)
    response.is_random = False  # a derivative is taken with any noise held at its centre
    if options.get("rtol") is None:
        response.settings = replace(
            response.settings, solver=response.settings.solver.using(rtol=_RTOL)
        )
    at_centre, failure = response(Draws(model, ids=np.zeros(1, int)))
    centre = at_centre[0, 0]
    if failure:
        raise EpiuqError(failure)
    slopes: dict[str, np.ndarray] = {}
    for group in _independent_groups(model, labels):
        # Two steps to each side, so that one side alone serves at the edge of a parameter's range.
        factors = 1 + _STEP * np.kron(np.eye(len(group)), [-2, -1, 1, 2])
        draws = _scaled(model, dict(zip(group, factors)))
        evaluated = response(draws)
        failure = failure or evaluated.failure
        found = evaluated.values[:, 0]
        found[~draws.are_valid()] = np.nan
        far_down, down, up, far_up = found.reshape(len(group), 4, -1).transpose(1, 0, 2) - centre
        one_sided = np.where(np.isnan(up + far_up), far_down - 4 * down, 4 * up - far_up)
        slopes |= dict(
            zip(group, np.where(np.isnan(up - down), one_sided, up - down) / (2 * _STEP))
        )
    with np.errstate(all="ignore"):
        indices = np.array([slopes[label] for label in labels]) / np.where(
            centre == 0, np.nan, centre
        )
    broken = np.isnan(indices[:, np.isfinite(centre) & (centre != 0)]).any(axis=1)
    if broken.any():
        names = [label for label, is_broken in zip(labels, broken) if is_broken]
        warn(
            f"the output is undefined on both sides of the value of {listing(names)}; those are "
            f"NaN. {failure}"
        )
    dataset = response.dataset(
        "elasticities",
        {"elasticity": response.variable(indices, "parameter")},
        {"parameter": labels},
        {},
    )
    return dataset["elasticity"].assign_attrs(
        {key: value for key, value in dataset.attrs.items() if key != "seed"}
    )


def _scaled(model: Model, factors: Mapping[str, np.ndarray]) -> Draws:
    """Scale the values under the scenario, and those before it, which an endemic start follows."""
    values = model.inner.values
    own = values.table({}, 1, scenario=False)[:, 0]
    before = {label: own[values.row[label]] * row for label, row in factors.items()}
    after = {label: values.point[values.row[label]] * row for label, row in factors.items()}
    if model.inner.is_endemic:
        after = {k: v for k, v in after.items() if values.inputs[values.row[k]].kinds & PARAMETER}
    return Draws(model, before, np.arange(4 * len(factors)), after)


def _independent_groups(model: Model, labels: list[str]) -> list[list[str]]:
    """Return parameters that can be varied in one batch.

    A computed one, if held, would stop following.
    """
    computed = [label for label in labels if model.inner.is_computed(label)]
    plain = [label for label in labels if not model.inner.is_computed(label)]
    return [plain[first : first + 256] for first in range(0, len(plain), 256)] + [
        [label] for label in computed
    ]
