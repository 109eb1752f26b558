"""Outputs under several scenarios, on shared draws and random streams."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Coordinates, Outputs, Replicates, Times
from epiuq.engine.streams import read_seed
from epiuq.errors import (
    EpiuqError,
    as_list,
    collecting,
    listing,
    located,
    one_of,
    warn,
    warn_if_given,
)
from epiuq.inference.fit import Fit
from epiuq.inference.locations import over_locations
from epiuq.model.model import Model, require_model
from epiuq.model.outputs import Output
from epiuq.origins.choice import DEFAULT_RUNS, ORIGINS, draws_from, to_redraw, with_scenario_draws
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.simulation.samples import Samples
from epiuq.solvers.options import RunOptions, read_replicates, recorded, settings_for
from epiuq.uq.response import Response
from epiuq.uq.sampling import sample

BASELINE = "baseline"


def models_for(model: Model, strategies: str | Sequence[str]) -> dict[str, Model]:
    names = as_list(strategies)
    if not names or len(set(names)) < len(names) or BASELINE in names:
        raise EpiuqError(
            f"strategies needs one or more different scenarios. '{BASELINE}', with none, is added."
        )
    with located("strategies"):
        chosen = {name: model.replace(scenario=name) for name in names}
    return {BASELINE: model.replace(scenario=None) if model.scenario else model, **chosen}


def _draws_for(
    model: Model, samples: Samples | None, origin: str | None, seed: int, options: RunOptions
) -> Draws:
    if origin == "fit":
        draws = draws_from(model, samples, origin, seed, options)
    else:
        draws = Draws.read(model, samples, reviewed=False)
    if len(draws) == 1 and model.inner.scenario_priors:
        draws = draws.repeated(np.arange(DEFAULT_RUNS))
    with collecting([]):  # to draw them afresh is the point here
        redrawn = to_redraw(draws, samples)
    return with_scenario_draws(draws, redrawn, seed, by_row=True)


def _parameters(draws: Mapping[str, Draws], *taken: str) -> Coordinates:
    """A parameter that one strategy draws differently is also given as ``beta(strategy)``."""
    coords: Coordinates = {}
    for strategy, each in draws.items():
        for name, values in each.coords(*taken).items():
            is_other = (
                name in coords
                and name != "sample"
                and not np.array_equal(coords[name][1], values[1])
            )
            coords[f"{name}({strategy})" if is_other else name] = values
    return coords


def _by_analysis(simulation: Simulation, output: Output, text: str) -> xr.Variable:
    """An output such as R0 needs no run, and is the same at every time."""
    response = Response(simulation.draws, text, None, "ode", simulation.seed, {})
    if response.runs:
        raise EpiuqError(f"'{output.name}' mixes an analysis with a run. Ask for the two apart.")
    values = response(simulation.draws).values[:, 0]
    return xr.Variable(*response.variable(values, "sample"))


def _runs(simulation: Simulation, outputs: Outputs) -> xr.Dataset:
    asked = simulation.draws.model.inner.outputs(outputs)
    runs = replace(simulation, outputs=[each for each in asked if not each.analyses]).dataset()
    for each in asked:
        if each.analyses:
            text = outputs[each.name] if isinstance(outputs, Mapping) else each.name
            runs = runs.assign_coords(results.labels(each.coords))
            runs[each.name] = _by_analysis(simulation, each, text)
        if each.is_condition:
            runs[each.name].attrs["is_condition"] = 1
    drawn = [name for name, coord in runs.coords.items() if coord.dims == ("sample",)]
    return runs[[each.name for each in asked]].drop_vars(drawn, errors="ignore")


@over_locations
def compare(
    model: Model,
    strategies: str | Sequence[str],
    outputs: Outputs,
    *,
    times: Times | None = None,
    samples: Samples | None = None,
    origin: str | None = None,
    method: str | None = None,
    replicates: Replicates | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Outputs under several scenarios. They share draws and random streams, so they differ by the
    strategy alone.

    Parameters
    ----------
    model : Model
        The model.
    strategies : str or list
        Names of its scenarios. ``baseline``, with no scenario, is put first.
    outputs : str, list or dict
        Names or expressions, or a dict that names them, as ``{"cost": "total(40 * doses, 0.03)"}``.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    samples : Dataset, DataFrame or dict of arrays, default None
        A posterior, or any draws. None means 1,000 from the priors. A scenario's own priors are
        drawn afresh.
    origin : str, default None
        ``"fit"`` or ``"start"``. None means that the strategies begin at a posterior's last datum.
    method : str, default None
        The solver, as for ``simulate``. None means the fit's, with its options, or else the ODE.
    replicates : int or list of int, default None
        How many stochastic runs to make for each sample, or which. None means one.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        Each output over ``strategy``, ``sample``, ``replicate``, ``time`` and its own dimensions.
        The mean of a condition, such as ``prevalence < 0.01``, is its probability.

    Examples
    --------
    >>> model = epiuq.load("sir").replace(scenarios={"masks": {"parameters": {"beta": "beta / 2"}}})
    >>> epiuq.compare(model, ["masks"], "R", times=[100], seed=1)["R"].dims
    ('strategy', 'sample', 'time')
    """
    models = models_for(require_model(model), strategies)
    if model.scenario and model.scenario not in models:
        warn(f"the scenario '{model.scenario}' has no effect here, unless a strategy includes it.")
    seed = read_seed(seed)
    fit = Fit.read(samples, models[BASELINE])
    origin = "fit" if origin is None and fit is not None else origin
    one_of("origin", origin or "start", ORIGINS)
    method = method or (fit.method if fit else "ode")
    given = {**(fit.options if fit and method == fit.method else {}), **recorded(options)}
    settings = settings_for(method, {**options, **given})
    if samples is None and models[BASELINE].priors:
        samples = sample(models[BASELINE], DEFAULT_RUNS, seed=seed)
    indices = None
    if settings.solver.is_random_for(model.inner.network):
        indices = read_replicates(1 if replicates is None else replicates)
    else:
        warn_if_given("the ODE without noise", replicates=replicates is not None)
    draws = {
        name: _draws_for(each, samples, origin, seed, options) for name, each in models.items()
    }
    largest = max(draws.values(), key=len)
    ids = np.zeros(1, int) if largest.ids is None else largest.ids
    draws = {
        name: each if each.shape == ids.shape else each.repeated(ids)
        for name, each in draws.items()
    }
    draws[BASELINE].initial.report(draws[BASELINE])
    found = []
    for name, each in draws.items():
        with located(f"strategy '{name}'"):
            require_counts(each, settings.solver)
            timeline = each.model.inner.timeline(times, each.start)
            found.append(_runs(Simulation(each, timeline, [], settings, indices, seed), outputs))
    runs = xr.concat(found, "strategy", data_vars="all", coords="minimal", compat="override")
    if clash := {"strategy"} & {*runs.data_vars, *model.inner.names.scope.strata}:
        raise EpiuqError(f"'{listing(clash)}' names a dimension here. Choose another name.")
    asked = {"strategies": list(models)[1:], "outputs": outputs, "method": method, **given}
    attrs = results.attributes(draws[BASELINE].model, "compare", asked, seed)
    runs = runs.assign_coords(_parameters(draws, "strategy", *map(str, runs.data_vars)))
    return runs.assign_coords(strategy=list(models)).assign_attrs(
        attrs | largest.initial.attributes()
    )
