"""The probability of extinction: by the branching process, by simulation or exactly."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Attributes, Replicates, Time, Times, Variables
from epiuq.deterministic.linearisation import Linearisation
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, between, listing, one_of, warn, warn_if_given, whole_number
from epiuq.inference.locations import over_locations
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.origins.choice import draws_from, warn_of_rerunning
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.solvers.options import RunOptions, read_replicates, recorded, settings_for
from epiuq.solvers.registry import COUNTING_METHODS
from epiuq.stochastic.branching import extinction_values, finish_branching, labelled
from epiuq.stochastic.dispersion import Dispersion, read_dispersion
from epiuq.stochastic.fadeout import SHARES, Fadeout, binomial_interval
from epiuq.stochastic.master import extinct_by
from epiuq.stochastic.validity import events_to_come, warn_of_importation

EXTINCTION_METHODS = ("branching", *COUNTING_METHODS, "master")
DEFAULT_REPLICATES = 1000
DRAWS_AT_ONCE = 512
ESCAPE_ERROR = 1e-4


def _simulated(
    fadeout: Fadeout, replicates: Replicates | None, precision: float | None, level: float
) -> Variables:
    draws = fadeout.draws
    timeline = fadeout.timeline
    if precision is not None and replicates is not None:
        raise EpiuqError("give either replicates or precision, not both.")
    if replicates is not None and (isinstance(replicates, range) or np.ndim(replicates)):
        indices: np.ndarray | range = read_replicates(replicates)
    else:
        indices = range(
            whole_number("replicates", DEFAULT_REPLICATES if replicates is None else replicates)
        )
    hits = []
    runs = []
    quantiles = []
    means = []
    doubt = ""
    for part in draws.parts(DRAWS_AT_ONCE):
        counts = fadeout.count(draws[part], indices, precision, level)
        doubt = doubt or counts.doubt
        hits.append(counts.hits)
        runs.append(np.full((len(counts.hits), 1, 1), counts.runs))
        if timeline is not None:
            quantiles.append(counts.quantiles(timeline.opens, timeline.times[-1])[:, None])
            means.append(counts.lived[:, None] / counts.runs)
    if doubt:
        warn(doubt)
    died = np.concatenate(hits)
    trials = np.concatenate(runs)
    lower, upper = binomial_interval(died, trials, level)
    arrays = {"probability": died / trials, "lower": lower, "upper": upper}
    variables = {
        name: labelled(values, draws, timeline, "pathogen") for name, values in arrays.items()
    }
    variables["replicates"] = labelled(trials[..., 0], draws, None)
    if timeline is not None:
        variables["censored"] = labelled(1 - arrays["probability"][:, -1:], draws, None, "pathogen")
        variables["extinct_by"] = labelled(
            np.concatenate(quantiles), draws, None, "share", "pathogen"
        )
        variables["restricted_mean"] = labelled(np.concatenate(means), draws, None, "pathogen")
    return variables


def _exact(draws: Draws, timeline: Timeline | None, cap: int | None) -> Variables:
    if timeline is None:
        raise EpiuqError(
            'method="master" needs times: in a finite population, extinction is certain in the end.'
        )
    targets = draws.model.inner.extinction_sets
    found = [
        [extinct_by(draws[at : at + 1], target, timeline, cap) for target in targets]
        for at in range(len(draws))
    ]
    extinct, lost = np.transpose(found, (2, 0, 3, 1))
    if (lost > 1e-6 * np.maximum(extinct, 1e-300)).any() and cap:
        warn(
            f"up to {lost.max():.2g} of the probability passed the cap, so the answer lies "
            "between lower and upper. Raise cap."
        )
    arrays = {"probability": extinct} | ({"lower": extinct, "upper": extinct + lost} if cap else {})
    return {name: labelled(values, draws, timeline, "pathogen") for name, values in arrays.items()}


@over_locations
def extinction(
    model: Model,
    times: Times | None = None,
    *,
    method: str = "branching",
    replicates: Replicates | None = None,
    samples: Samples | None = None,
    origin: str | None = None,
    at: At = "disease-free",
    seed: int | None = None,
    precision: float | None = None,
    level: float = 0.95,
    escape_error: float = ESCAPE_ERROR,
    cap: int | None = None,
    time: Time | None = None,
    dispersion: Dispersion | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The probability that each pathogen dies out, from the model's initial state.

    Parameters
    ----------
    model : Model
        The model.
    times : numbers, dates or dict, default None
        Give the probability by each of these times, whether early or after an outbreak. None asks
        for fade-out before a major outbreak.
    method : str, default "branching"
        ``"branching"`` for a few cases in a large population; a solver that counts persons, such as
        ``"gillespie"``; or ``"master"``, which is exact for small models.
    replicates : int or list of int, default None
        How many runs to make, or which. None means 1,000.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    at : str or dict, default "disease-free"
        The state to linearise at: ``"disease-free"``, ``"initial"``, or the values of compartments.
    seed : int, default None
        The seed. None draws one, which the result records.
    precision : float, default None
        In place of ``replicates``, the half-width that the intervals must reach.
    level : float, default 0.95
        The coverage of the intervals.
    escape_error : float, default 1e-4
        Without ``times``, a run counts as a major outbreak once it has less than this probability
        of fading out.
    cap : int, default None
        For ``"master"`` in an open population, the largest count that is followed.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.
    dispersion : float or str, default None
        The negative binomial k of the number that one case infects, or the name of a parameter that
        holds it. It replaces the model's own variation between cases. Smaller means more
        superspreading.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        ``probability`` over ``sample``, ``time`` and ``pathogen``. Simulation adds ``lower``,
        ``upper`` and ``replicates``, and with ``times`` also ``censored``, ``extinct_by`` and
        ``restricted_mean``.

    References
    ----------
    Allen and van den Driessche (2013), Mathematical Biosciences 243, 99-108.
    Lloyd-Smith, Schreiber, Kopp and Getz (2005), Nature 438, 355-359.

    Examples
    --------
    >>> model = epiuq.load("sir", scenario="small")
    >>> round(epiuq.extinction(model)["probability"].item(), 4)
    0.3333
    """
    method = one_of("method", method, EXTINCTION_METHODS)
    simulated = method in COUNTING_METHODS
    seed = read_seed(seed) if simulated else None
    draws = draws_from(model, samples, origin, seed, options)
    model = draws.model
    model.inner.require_pathogens()
    targets = list(model.inner.extinction_sets)
    linearisation = Linearisation.of(draws, at, time).for_outbreak()
    timeline = None if times is None else model.inner.timeline(times, linearisation.instant)
    warn_of_rerunning(draws, samples, origin, timeline)
    draws.initial.report(draws)
    unused: Attributes = {"cap": cap} if method != "master" else {}
    unused |= (
        {} if simulated else {"replicates": replicates, "precision": precision, **recorded(options)}
    )
    unused |= {} if method == "branching" else {"dispersion": dispersion}
    if ignored := [name for name, value in unused.items() if value is not None]:
        raise EpiuqError(
            f'{listing(ignored)} does not apply to method="{method}". Drop it, or change the '
            "method."
        )
    if not simulated:
        warn_if_given(f'method="{method}"', level=level != 0.95)
    if not simulated or timeline is not None:
        warn_if_given(
            "an answer by given times or by theory", escape_error=escape_error != ESCAPE_ERROR
        )
    if method == "master" or (simulated and timeline is not None):
        warn_if_given(
            "runs from the initial state, which need no linearisation", at=at != "disease-free"
        )
    dispersion = read_dispersion(model, dispersion, timeline)
    asked = {"method": method, **linearisation.options(), "cap": cap, "dispersion": dispersion}
    asked |= recorded(options)
    attrs: Attributes = {}
    if method == "branching":
        values = np.stack(
            [
                extinction_values(draws, linearisation, target, timeline, dispersion).T
                for target in targets
            ],
            axis=-1,
        )
        variables = {"probability": labelled(values, draws, timeline, "pathogen")}
        attrs = finish_branching(
            draws,
            linearisation,
            timeline,
            values,
            from_start=True,
            is_dispersed=dispersion is not None,
        )
    else:
        settings = settings_for(method if simulated else "gillespie", options)
        require_counts(draws, settings.solver)
        warn_of_importation(draws, timeline)
    if method == "master":
        variables = _exact(draws, timeline, None if cap is None else whole_number("cap", cap))
    elif seed is not None:
        error = between("escape_error", escape_error, 0, 0.5)
        precision = None if precision is None else between("precision", precision, 0.99e-5, 1)
        fadeout = Fadeout(draws, linearisation, settings, timeline, seed, error)
        variables = _simulated(fadeout, replicates, precision, between("level", level, 0, 1))
        asked |= {"replicates": replicates, "precision": precision, "level": level}
        attrs = {"level": level} if timeline else {"level": level, "escape_error": error}
        if timeline is None and (model.inner.network.varies_in_time or events_to_come(draws)):
            warn(
                "the model changes with time, so a major outbreak may yet be ended. Pass times "
                "to follow it."
            )
    coords = {
        **draws.coords("share"),
        **(timeline.coords() if timeline else {}),
        "pathogen": targets,
    }
    coords |= {"share": list(SHARES)} if "extinct_by" in variables else {}
    attrs |= results.attributes(model, "extinction", asked, seed) | draws.initial.attributes()
    return xr.Dataset(variables, {k: v for k, v in coords.items() if k not in variables}, attrs)
