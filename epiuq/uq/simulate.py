"""Run a model, in memory or into a store."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Attributes, Outputs, Replicates, Times
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, listing
from epiuq.files.stores import Part, write_in_parts
from epiuq.files.text import PathLike
from epiuq.inference.locations import over_locations
from epiuq.model.model import Model
from epiuq.model.outputs import refuse_analyses
from epiuq.origins.choice import draws_from, warn_of_rerunning
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.simulation.samples import Samples
from epiuq.solvers.options import SolverOptions, read_replicates, recorded, settings_for
from epiuq.solvers.registry import STOCHASTIC_METHODS


@over_locations
def simulate(
    model: Model,
    times: Times | None = None,
    *,
    method: str = "ode",
    replicates: Replicates | None = None,
    samples: Samples | None = None,
    origin: str | None = None,
    outputs: Outputs | None = None,
    seed: int | None = None,
    threads: int | None = None,
    store: PathLike | None = None,
    **options: Unpack[SolverOptions],
) -> xr.Dataset:
    """Run the model.

    Named flows and ``incidence`` count the events since the previous output time; they are not
    rates.

    Parameters
    ----------
    model : Model
        The model.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    method : str, default "ode"
        ``"ode"``, ``"gillespie"``, ``"tau-leap"``, ``"euler-multinomial"`` or
        ``"euler-maruyama"``.
    replicates : int or list of int, default None
        How many stochastic runs to make for each sample, or which. None means one.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    outputs : str, list or dict, default None
        Names or expressions, or a dict that names them. None means every compartment, expression
        and named flow, with ``prevalence`` and ``incidence``.
    seed : int, default None
        The seed. None draws one, which the result records.
    threads : int, default None
        How many threads to use. None means one for each core.
    store : path, default None
        A Zarr folder to write to, part by part. An interrupted run resumes there.
    **options
        ``rtol`` and ``atol`` for the ODE; ``tolerance`` for tau-leaping and Euler-Maruyama;
        ``step`` for a fixed step; ``max_steps``, a run's budget; and ``client``, a dask cluster to
        run on.

    Returns
    -------
    Dataset
        Each output over ``sample``, ``replicate``, ``time``, the strata and ``pathogen``, where
        they apply.

    References
    ----------
    Dormand and Prince (1980), Journal of Computational and Applied Mathematics 6, 19-26.
    Gillespie (1977), Journal of Physical Chemistry 81, 2340-2361.
    Anderson and Koyama (2012), Multiscale Modeling and Simulation 10, 1493-1524.

    Examples
    --------
    >>> model = epiuq.load("sir")
    >>> runs = epiuq.simulate(model, [10, 20], method="gillespie", replicates=50, seed=1)
    >>> runs["I"].dims
    ('replicate', 'time')
    """
    is_seed_given = seed is not None
    seed = read_seed(seed)
    draws = draws_from(model, samples, origin, seed, {**options, "threads": threads})
    model = draws.model
    settings = settings_for(method, {**options, "threads": threads})
    require_counts(draws, settings.solver)
    chosen = [refuse_analyses(output) for output in model.inner.outputs(outputs)]
    indices = None
    if settings.solver.is_random_for(model.inner.network):
        indices = read_replicates(1 if replicates is None else replicates)
    elif replicates is not None and len(read_replicates(replicates)) > 1:
        raise EpiuqError(
            "the ODE gives the same run every time. Drop replicates, add [noise], or choose a "
            "stochastic "
            f"method: {listing(STOCHASTIC_METHODS)}."
        )
    asked = {"method": method, "origin": origin, "outputs": outputs, **recorded(options)}
    attrs = results.attributes(model, "simulate", asked, seed) | draws.initial.attributes()
    timeline = model.inner.timeline(times, draws.start)
    simulation = Simulation(draws, timeline, chosen, settings, indices, seed)

    def run(few: Draws, later: np.ndarray) -> np.ndarray:
        span = model.inner.timeline(later, few.start)
        return replace(simulation, draws=few, timeline=span).run().values

    warn_of_rerunning(draws, samples, origin, timeline, run if indices is None else None)
    draws.initial.report(draws)
    if store is not None:
        return _stored(simulation, store, attrs, is_seed_given)
    runs = simulation.dataset()
    runs.attrs.update(attrs)
    return runs


def _stored(
    simulation: Simulation, store: PathLike, attrs: Attributes, seed_given: bool
) -> xr.Dataset:
    whole = simulation.draws.coords()
    if simulation.replicates is not None:
        whole["replicate"] = simulation.replicates

    def parts(seed: int) -> Iterator[Part]:
        for region, part in replace(simulation, seed=seed).parts():
            yield region, part.dataset

    identity = xr.Dataset(coords=whole | simulation.timeline.coords(), attrs=attrs)
    return write_in_parts(store, identity, parts, seed_given)
