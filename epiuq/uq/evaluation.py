"""Any output of a model, for each sample."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq.aliases import Times
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, warn
from epiuq.inference.locations import over_locations
from epiuq.model.model import Model
from epiuq.origins.choice import draws_from
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, Response, ResponseOptions


@over_locations
def evaluate(
    model: Model,
    output: OutputChoice,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    times: Times | None = None,
    method: str = "ode",
    seed: int | None = None,
    **options: Unpack[ResponseOptions],
) -> xr.DataArray:
    """An output, as ``sobol`` takes it, for each sample.

    Beyond what ``simulate`` knows, an expression may use ``R0``, ``extinction``, ``endemic(x)`` (x
    at the steady state that the ODE reaches) and ``threshold(parameter)``.

    Parameters
    ----------
    model : Model
        The model.
    output : str or callable
        A name, an expression, or a function from the Dataset of ``simulate`` to a DataArray.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default "ode"
        The solver, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        ``replicates`` for a stochastic method; ``at`` and ``time``, as for ``r0``; ``dispersion``,
        as for ``extinction``; ``versus``, a scenario whose output is subtracted, where ``""`` is
        none; and the options of ``simulate``.

    Returns
    -------
    DataArray
        The output over ``sample``, ``replicate`` and its own dimensions.

    Examples
    --------
    >>> epiuq.evaluate(epiuq.load("sir"), "1 - 1 / R0", samples={"beta": [0.2]}).values
    array([[0.5]])
    """
    seed = read_seed(seed)
    draws = draws_from(model, samples, origin, seed, options)
    response = Response(draws, output, times, method, seed, options)
    draws.require_valid()
    response.warn_of_starting_over(draws, samples, origin)
    values, failure = response(draws if draws.dims else replace(draws, ids=np.zeros(1, int)))
    if failure and not draws.dims:
        raise EpiuqError(failure)
    if failure:
        warn(f"the output is NaN for some samples: {failure}")
    own = ("replicate",) * response.is_random
    values = values.reshape(draws.shape + (response.replicates,) * len(own) + (-1,))
    coords = draws.coords("value") | dict.fromkeys(own, np.arange(response.replicates))
    dataset = response.dataset(
        "evaluate", {"value": response.variable(values, *draws.dims, *own)}, coords, {}
    )
    is_condition = isinstance(output, str) and response.outputs[0].is_condition
    notes = {"is_condition": 1} if is_condition and options.get("versus") is None else {}
    return dataset["value"].assign_attrs(dataset.attrs | notes)
