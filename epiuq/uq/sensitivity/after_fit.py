"""An output under a posterior: each draw's own past, and its forecast from there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiuq.aliases import Keys, Times
from epiuq.engine.ensemble import Intervals
from epiuq.engine.streams import on_interval
from epiuq.errors import EpiuqError, collecting
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.trajectories import intervals_of
from epiuq.model.model import Model
from epiuq.model.outputs import Output
from epiuq.origins.handover import on_calendar_of, state_at_origin
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.uq.response import OutputChoice, Response


class _Forecast(Response):
    fit: Fit

    def simulation(
        self, draws: Draws, outputs: list[Output], streams: np.ndarray | None
    ) -> Simulation:
        rows = state_at_origin(self.fit, draws, draws, self.fit.origin, self.seed, self.settings)
        return replace(super().simulation(draws, outputs, streams), resumed=rows)


class _Reconstruction(Response):
    """It follows each draw's filtered path through the fit's stops, and then goes on."""

    fit: Fit

    def simulation(
        self, draws: Draws, outputs: list[Output], streams: np.ndarray | None
    ) -> Simulation:
        plain = super().simulation(draws, outputs, streams)
        past = intervals_of(self.fit, draws, self.seed, self.settings).streams.repeat(
            self.replicates, 2
        )
        later = plain.timeline.times[plain.timeline.times > self.fit.origin]
        fresh = plain.starts().part().streams
        intervals = np.array(
            [*past, *(on_interval(fresh, interval) for interval in range(len(later)))]
        )
        return replace(
            plain, intervals=Intervals(np.append(self.fit.observation_times, later), intervals)
        )


def response_after(
    fit: Fit | None,
    model: Model,
    output: OutputChoice,
    times: Times | None,
    method: str | None,
    seed: int | None,
    options: Keys,
) -> Response:
    """By default, it takes the fit's method and options."""
    if fit is None or not fit.series:
        return Response(model, output, times, method or "ode", seed, options)
    model = on_calendar_of(fit.model, model)
    with collecting([]):
        plain = Response(model, output, times, "ode", seed, {})
    if not plain.runs or plain.timeline is None:
        return Response(model, output, times, method or "ode", seed, options)
    method = method or fit.method
    options = {**(fit.options if method == fit.method else {}), **options}
    first = plain.timeline.times[0]
    response: _Forecast | _Reconstruction
    if first > fit.origin:
        response = _Forecast(model, output, times, method, seed, options)
        response.timeline = replace(plain.timeline, opens=fit.origin)
        response.coords |= response.timeline.coords()
    elif fit.is_random:
        if model is not fit.model or method != fit.method:
            raise EpiuqError(
                f"up to t = {fit.origin:g}, a stochastic fit has only the paths of its own model "
                "and method. Ask for later times."
            )
        response = _Reconstruction(model, output, times, method, seed, options)
    else:
        return Response(model, output, times, method, seed, options)
    response.fit = fit
    return response
