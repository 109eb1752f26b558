"""Elimination planning: how far one parameter must move for extinction to be likely enough."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Time
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.thresholds import solve_for
from epiuq.deterministic.validity import spread_out
from epiuq.engine.streams import read_seed
from epiuq.errors import between, one_of, warn, warn_if_given, whole_number
from epiuq.inference.locations import over_locations
from epiuq.model.model import Model
from epiuq.origins.choice import draws_from, warn_of_rerunning
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.solvers.options import RunOptions, recorded, settings_for
from epiuq.solvers.registry import COUNTING_METHODS
from epiuq.stochastic.branching import extinction_values, finish_branching
from epiuq.stochastic.extinction import DRAWS_AT_ONCE, ESCAPE_ERROR
from epiuq.stochastic.fadeout import Fadeout
from epiuq.stochastic.validity import warn_of_importation


@over_locations
def elimination(
    model: Model,
    parameter: str,
    probability: float,
    *,
    by: Time | None = None,
    pathogen: str | None = None,
    method: str = "branching",
    samples: Samples | None = None,
    origin: str | None = None,
    replicates: int = 2000,
    at: At = "disease-free",
    level: float = 0.95,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The value of a parameter at which extinction has a given probability.

    Parameters
    ----------
    model : Model
        The model.
    parameter : str
        The parameter to vary.
    probability : float
        The probability to reach.
    by : number or date, default None
        The time by which infection must be gone. None means early fade-out.
    pathogen : str, default None
        The pathogen. With several, None means all of them together.
    method : str, default "branching"
        ``"branching"``, or a solver that counts persons.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    replicates : int, default 2000
        The number of runs for each value tried, when simulating.
    at : str or dict, default "disease-free"
        The state to linearise at: ``"disease-free"``, ``"initial"``, or the values of compartments.
    level : float, default 0.95
        The coverage of the intervals.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        ``value`` over ``sample``, with ``lower`` and ``upper``, which cover the spread over samples
        and the error of simulation.

    References
    ----------
    Allen and van den Driessche (2013), Mathematical Biosciences 243, 99-108.

    Examples
    --------
    >>> model = epiuq.load("sir", scenario="small")
    >>> round(epiuq.elimination(model, "beta", 0.5)["value"].item(), 4)
    0.2
    """
    seed = None if method == "branching" else read_seed(seed)
    draws = draws_from(model, samples, origin, seed, options)
    model = draws.model
    label = model.inner.label(parameter)
    model.inner.require_pathogens()
    targets = list(model.inner.extinction_sets)
    linearisation = Linearisation.of(draws, at).for_outbreak()
    target = targets[-1] if pathogen is None else one_of("pathogen", pathogen, targets)
    timeline = None if by is None else model.inner.timeline([by], draws.start)
    warn_of_rerunning(draws, samples, origin, timeline)
    draws.initial.report(draws)
    goal = between("probability", probability, 0, 1)
    tail = (1 - between("level", level, 0, 1)) / 2
    asked = {
        "parameter": label,
        "probability": goal,
        "by": by,
        "pathogen": target,
        "method": method,
        "at": at,
    }
    if one_of("method", method, ["branching", *COUNTING_METHODS]) == "branching":
        settings_for("ode", options)
        unused = dict.fromkeys(recorded(options), True)
        warn_if_given('method="branching"', replicates=replicates != 2000, **unused)
        warn_if_given("one exact value", level=level != 0.95 and not draws.dims)
        now = extinction_values(draws, linearisation, target, timeline)
        finish_branching(draws, linearisation, timeline, now.T, from_start=True)
        value = solve_for(
            draws, label, lambda d: extinction_values(d, linearisation, target, timeline)[0], goal
        )
        ends = np.array([value, value])
    else:
        settings = settings_for(method, options)
        runs = range(whole_number("replicates", replicates))
        require_counts(draws, settings.solver)
        warn_of_importation(draws, timeline)
        fadeout = Fadeout(draws, linearisation, settings, timeline, read_seed(seed), ESCAPE_ERROR)
        if doubt := fadeout.starts(spread_out(draws))[1]:
            warn(doubt)

        def simulated(varied: Draws) -> np.ndarray:
            parts = (fadeout.count(varied[part], runs) for part in varied.parts(DRAWS_AT_ONCE))
            return np.concatenate(
                [counts.hits[:, 0, targets.index(target)] for counts in parts]
            ) / len(runs)

        margin = NormalDist().inv_cdf(1 - tail) * math.sqrt(goal * (1 - goal) / len(runs))
        value, *others = (
            solve_for(draws, label, simulated, goal + shift, 1e-3) for shift in (0, -margin, margin)
        )
        ends = np.sort([value, *others], axis=0)[[0, -1]]
        asked |= {"replicates": replicates, **recorded(options)}
    if missing := int(np.isnan(ends).any(axis=0).sum()):
        share = f" for {missing} of {len(draws)} samples" if draws.dims else ""
        warn(
            f"no value of {label} in its range gives a probability of {goal:g}{share}; that is NaN."
        )
    variables = {
        "value": (draws.dims, value.reshape(draws.shape)),
        "lower": np.quantile(ends[0], tail),
        "upper": np.quantile(ends[1], 1 - tail),
    }
    coords = {name: each for name, each in draws.coords().items() if name not in variables}
    attrs = results.attributes(model, "elimination", asked, seed) | draws.initial.attributes()
    return xr.Dataset(
        variables, {**coords, "pathogen": target}, {**attrs, "level": level, "parameter": label}
    )
