"""An output under a posterior: each draw's own past, and its forecast from there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiuq.aliases import Keys, Times
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, collecting
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.trajectories import intervals_of
from epiuq.model.model import Model, require_model
from epiuq.model.outputs import Output
from epiuq.origins.choice import draws_from, on_calendar_of
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice, Response


class Reconstruction(Response):
    """It follows each draw's filtered path through the fit's stops, and then goes on."""

    fit: Fit

    def simulation(
        self, draws: Draws, outputs: list[Output], streams: np.ndarray | None
    ) -> Simulation:
        plain = super().simulation(draws, outputs, streams)
        past = intervals_of(self.fit, draws, self.seed, self.settings)
        past = replace(past, streams=past.streams.repeat(self.replicates, 2))
        later = plain.timeline.times[plain.timeline.times > self.fit.origin]
        return replace(plain, intervals=past.followed_by(later, plain.starts().part().streams))


def response_under(
    model: Model,
    output: OutputChoice,
    samples: Samples | None,
    origin: str | None,
    times: Times | None,
    method: str | None,
    seed: int | None,
    options: Keys,
    replicates: int = 1,
) -> tuple[Response, Draws]:
    """By default, runs take the fit's method, and those for later times begin at its origin."""
    seed = read_seed(seed)
    fit = Fit.read(samples, require_model(model))
    kind = Response
    if fit is not None and fit.series:
        model = on_calendar_of(fit.model, model)
        with collecting([]):
            plain = Response(Draws(model), output, times, "ode", seed, {})
        if plain.runs and plain.timeline is not None:
            method = method or fit.method
            options = {**(fit.options if method == fit.method else {}), **options}
            if origin is None and plain.timeline.times[0] > fit.origin:
                origin = "fit"
            elif origin is None and fit.is_random:
                kind = Reconstruction
                _require_own_paths(fit, model, method, options)
    draws = draws_from(model, samples, origin, seed, options)
    response = kind(draws, output, times, method or "ode", seed, options, replicates)
    if fit is not None and isinstance(response, Reconstruction):
        response.fit = fit
    else:
        response.warn_of_starting_over(draws, samples, origin)
    return response, draws


def _require_own_paths(fit: Fit, model: Model, method: str, options: Keys) -> None:
    if model is not fit.model or method != fit.method or options.get("versus") is not None:
        raise EpiuqError(
            f"up to t = {fit.origin:g}, a stochastic fit has only the paths of its own model "
            'and method. Ask for later times, or pass origin="start".'
        )
