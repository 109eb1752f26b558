"""Read ``samples`` and ``origin`` together, and warn where a default hides the choice."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from epiuq.aliases import Keys, Time
from epiuq.engine.ensemble import Settings
from epiuq.engine.streams import Purpose, open_streams, subseed, uniforms
from epiuq.errors import EpiuqError, collecting, listing, one_of, warn
from epiuq.inference.fit import Fit
from epiuq.inference.locations import LATEST_ORIGIN, local_values
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model, require_model
from epiuq.origins.handover import FitOrigin
from epiuq.origins.too_late import warn_of_initial_state, warn_of_past_events
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples, drawn_under
from epiuq.solvers.options import PLACEMENT, settings_for

ORIGINS = ("fit", "start")
DEFAULT_RUNS = 1000  # of one point, where its past or its scenario is uncertain
_COMPARED_DRAWS = 4
_NOTICEABLE = 1e-3  # relative difference between the two origins' answers


def fit_behind(model: Model, samples: Samples | None, origin: Time | None) -> Fit:
    """Return the fit that made ``samples``. For other draws, the past is that of the plain
    model.
    """
    fit = Fit.read(samples, like=model)
    if fit is None:
        if _is_posterior(samples) and (origin is None or model.scenario):
            warn(
                "these posterior draws do not record their fit, so the origin and the fitted model "
                "are not known. Pass the whole Dataset from calibrate()."
            )
        is_later = origin is not None and model.inner.time_of(origin) > model.start
        past = model.replace(scenario=None) if model.scenario and is_later else model
        return Fit(past, [], model.start)
    if lacking := [
        each.value for each in fit.model.inner.states if each.value not in model.inner.rows
    ]:
        raise EpiuqError(
            f"the posterior was fitted with {listing(lacking)}, which this model lacks. Fit it "
            "again, or pass plain draws: samples=posterior.drop_attrs()."
        )
    return fit


def on_calendar_of(fitted: Model, model: Model) -> Model:
    date = fitted.inner.start_date
    if date and not model.inner.start_date:
        model = model.replace(start_date=date)
    if (date, fitted.start) != (model.inner.start_date, model.start):
        raise EpiuqError(
            "the posterior was fitted with another start or start_date. Use the same, or fit again."
        )
    return model


def _is_posterior(samples: object) -> bool:
    if isinstance(samples, xr.Dataset | xr.DataArray):
        return bool({"chain", "draw"} & {*samples.dims, *samples.coords})
    if isinstance(samples, Mapping):
        return any(map(_is_posterior, samples.values()))
    return bool({"chain", "draw"} & set(getattr(getattr(samples, "index", None), "names", ())))


def with_scenario_draws(
    draws: Draws, labels: Collection[str], seed: int, by_row: bool = False
) -> Draws:
    """Return these of the scenario's own priors, drawn afresh.

    ``by_row`` gives a parameter the same random numbers under every scenario.
    """
    if draws.ids is None or not labels:
        return draws
    priors = draws.model.inner.values.priors
    own = draws.model.inner.scenario_priors
    replicates = np.zeros(len(draws), int)
    streams = open_streams(subseed(seed, Purpose.SCENARIO_DRAWS), draws.ids, replicates)
    order = [*own, *(label for label in priors if label not in own)]
    places = draws.model.inner.rows if by_row else {label: at for at, label in enumerate(order)}
    levels = uniforms(streams, np.array([places[label] for label in priors]))
    table = draws.model.inner.values.table(draws.columns, len(draws), scenario=False)
    kept = {k: table[draws.model.inner.rows[k]] for k in priors if k not in labels}
    drawn = priors.from_uniform(levels, kept)
    return replace(draws, columns=draws.columns | {label: drawn[label] for label in labels})


def to_redraw(draws: Draws, samples: Samples | None) -> list[str]:
    """Return what the scenario's own priors draw afresh at the origin."""
    model = draws.model
    own = list(model.inner.scenario_priors)
    under_scenario = drawn_under(samples, model.scenario)
    if under_scenario is None and (replaced := [label for label in own if label in draws.columns]):
        warn(
            f"from the origin on, the prior of scenario '{model.scenario}' takes the place of the "
            f"samples' {listing(replaced)}. To keep them, remove that prior."
        )
    return [label for label in own if not (under_scenario and label in draws.columns)]


def handed_over(
    fit: Fit, past: Draws, redrawn: Collection[str], time: float, seed: int, placed: Settings
) -> Draws:
    """Return draws that follow the fitted model up to ``time``, and their own from there."""
    future = with_scenario_draws(past, redrawn, seed)
    if time == past.model.start:
        return future
    origin = replace(FitOrigin.of(fit, past, time, seed, placed), redrawn=tuple(redrawn))
    warn_of_past_events(origin, future)
    return replace(future, condition=origin)


def origin_of(fit: Fit, samples: Samples | None) -> float:
    """Return the time of the last datum, in any of the locations that go on together."""
    return max(fit.origin, getattr(samples, "attrs", {}).get(LATEST_ORIGIN, fit.origin))


def require_fit(model: Model, samples: Samples | None) -> None:
    if Fit.read(samples, require_model(model)) is None:
        raise EpiuqError(
            'origin="fit" needs samples that record their fit. Pass the whole Dataset from '
            "calibrate() or best_fit()."
        )


def draws_from(
    model: Model,
    samples: Samples | None,
    origin: str | None,
    seed: int | None = None,
    options: Keys | None = None,
) -> Draws:
    """Return the draws, each with its beginning. A random past is by default drawn with the
    fit's seed.
    """
    if origin is None or one_of("origin", origin, ORIGINS) == "start":
        return Draws.read(model, samples)
    require_fit(model, samples)
    fit = fit_behind(model, samples, None)
    model = on_calendar_of(fit.model, model)
    past = Draws.read(model, samples, reviewed=False)
    redrawn = to_redraw(past, samples)
    if len(past) == 1 and (redrawn or (fit.is_random and not past.at_origin)):
        past = past.repeated(np.arange(DEFAULT_RUNS))
    warn_of_initial_state(model, fit.model, local_values(samples))
    placed = settings_for("ode", {name: (options or {}).get(name) for name in PLACEMENT})
    seed = fit.seed if seed is None else seed
    return handed_over(fit, past, redrawn, origin_of(fit, samples), seed, placed)


def _answers_agree(
    fit: Fit, draws: Draws, samples: Samples | None, answer: Callable[[Draws], np.ndarray]
) -> bool:
    few = draws[np.unique(np.linspace(0, len(draws) - 1, _COMPARED_DRAWS).astype(int))]
    with collecting([]):
        try:
            fit_behind(draws.model, samples, None)
            few = replace(few, model=on_calendar_of(fit.model, draws.model))
            resumed = answer(handed_over(fit, few, (), fit.origin, fit.seed, fit.settings))
            restarted = answer(few)
        except EpiuqError:  # then the fit's origin is no choice that the user has
            return True
    if resumed.shape != restarted.shape:
        return False
    known = np.isfinite(resumed) & np.isfinite(restarted)
    floor = 1e-9 * np.abs(restarted[known]).max(initial=0)
    return np.allclose(resumed[known], restarted[known], rtol=_NOTICEABLE, atol=floor)


def warn_of_starting_over(
    draws: Draws,
    samples: Samples | None,
    origin: str | None,
    answer: Callable[[Draws], np.ndarray] | None = None,
) -> None:
    """Warn if no origin was named for a posterior, and its own would answer differently.

    ``answer`` is tried on a few draws from each origin. Without it, they are taken to differ.
    """
    fit = None if origin is not None else Fit.read(samples, draws.model)
    if fit is None or not fit.series or fit.origin <= draws.start:
        return
    if answer is None or not _answers_agree(fit, draws, samples, answer):
        warn(
            f"each draw starts over at t = {draws.start:g}, with the fitted parameters alone. Pass "
            f'origin="fit" to go on from its state at the last datum, t = {fit.origin:g}, or '
            'origin="start" to keep this answer.'
        )


def warn_of_rerunning(
    draws: Draws,
    samples: Samples | None,
    origin: str | None,
    timeline: Timeline | None,
    run: Callable[[Draws, np.ndarray], np.ndarray] | None = None,
) -> None:
    """Do the same for an answer at given times. ``run`` is given only if it is not random."""
    fit = None if origin is not None else Fit.read(samples, draws.model)
    if fit is None or timeline is None:
        return warn_of_starting_over(draws, samples, origin)
    later = timeline.times[timeline.times > fit.origin]
    if not later.size:
        return None
    if run is None or fit.is_random:
        return warn_of_starting_over(draws, samples, origin)
    if later.size == timeline.times.size:
        return warn_of_starting_over(draws, samples, origin, lambda few: run(few, later))
    if draws.model is fit.model:  # one run through the past and the future
        return None
    through = np.append(fit.origin, later)
    return warn_of_starting_over(draws, samples, origin, lambda few: run(few, through))
