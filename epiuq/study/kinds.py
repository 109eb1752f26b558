"""The analyses that a study can ask for, and the keys that each takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

import epiuq
from epiuq.model.model import Model
from epiuq.solvers.methods import OPTION_NAMES
from epiuq.uq.bands import ENSEMBLE_DIMS

SOLVER_KEYS = ("method", *OPTION_NAMES, "max_steps")
RESPONSE_KEYS = (*SOLVER_KEYS, "replicates", "at", "time")
# These come from the study or the command line, not from an analysis's own keys.
SUPPLIED = ("model", "data", "seed", "threads", "options")


def _summary(runs: xr.Dataset, levels: Any, simultaneous: bool) -> xr.Dataset:
    return (
        epiuq.bands(runs, levels, simultaneous=simultaneous)
        if set(ENSEMBLE_DIMS) & set(runs.dims)
        else runs
    )


def _simulate(
    model: Model,
    *,
    seed: int,
    times: Any = None,
    samples: Any = None,
    replicates: Any = None,
    outputs: Any = None,
    store: Any = None,
    levels: Any = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
    **options: Any,
) -> xr.Dataset:
    runs = epiuq.simulate(
        model,
        times,
        samples=samples,
        replicates=replicates,
        outputs=outputs,
        store=store,
        seed=seed,
        **options,
    )
    return _summary(runs, levels, simultaneous)


def _forecast(
    model: Model,
    *,
    seed: int,
    times: Any = None,
    samples: Any = None,
    origin: Any = None,
    replicates: Any = None,
    outputs: Any = None,
    levels: Any = (0.5, 0.9, 0.95),
    simultaneous: bool = False,
    **options: Any,
) -> xr.Dataset:
    runs = epiuq.forecast(
        model,
        times,
        samples=samples,
        origin=origin,
        replicates=replicates,
        outputs=outputs,
        seed=seed,
        **options,
    )
    summary = _summary(runs, levels, simultaneous).drop_vars(
        [f"expected {each.name}" for each in model.inner.observations]
    )
    if runs.sizes.get("replicate", 1) > 1 or options.get("method", "ode") == "ode":
        for each in model.inner.observations:
            summary[f"sources of {each.name}"] = epiuq.spread(runs, each.name)["share"]
    return summary


def _averted(
    model: Model,
    *,
    seed: int,
    intervention: str,
    output: str = "incidence",
    times: Any = None,
    samples: Any = None,
    origin: Any = None,
    replicates: Any = None,
    **options: Any,
) -> xr.Dataset:
    shared = {
        "samples": samples,
        "origin": origin,
        "replicates": replicates,
        "outputs": [output],
        "seed": seed,
        **options,
    }
    if samples is None and model.priors:  # both sides need the same draws
        shared["samples"] = epiuq.sample(model, 1000, seed=seed)
    baseline, changed = (
        epiuq.forecast(each, times, **shared)
        for each in (model, model.replace(scenario=intervention))
    )
    return epiuq.averted(baseline, changed, output)


def _extinction(
    model: Model,
    *,
    seed: int,
    times: Any = None,
    samples: Any = None,
    at: Any = "disease-free",
    replicates: Any = None,
    precision: Any = None,
    cap: Any = None,
    method: str = "branching",
    **options: Any,
) -> xr.Dataset:
    shared = {"samples": samples, "at": at}
    found = epiuq.extinction(
        model,
        times,
        method=method,
        replicates=replicates,
        precision=precision,
        cap=cap,
        seed=seed,
        **shared,
        **options,
    )
    if method == "branching":
        return found
    return found.assign(theory=epiuq.extinction(model, times, **shared)["probability"])


@dataclass(frozen=True)
class Kind:
    function: Callable[..., Any] | str  # or the name of a public one
    extra_keys: tuple[str, ...] = ()

    @cached_property
    def run(self) -> Callable[..., Any]:
        return getattr(epiuq, self.function) if isinstance(self.function, str) else self.function

    @cached_property
    def arguments(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.run).parameters)

    @property
    def keys(self) -> list[str]:
        return [key for key in (*self.arguments, *self.extra_keys) if key not in SUPPLIED]

    @property
    def required(self) -> list[str]:
        return [
            k
            for k, each in self.arguments.items()
            if each.default is each.empty and k not in SUPPLIED
        ]


KINDS = {
    **{
        name: Kind(name)
        for name in (
            "r0",
            "r0_grid",
            "threshold",
            "invasion",
            "equilibria",
            "bifurcation",
            "criticality",
        )
    },
    **{
        name: Kind(name)
        for name in ("optimal_control", "introductions", "final_size", "mean_extinction_time")
    },
    **{name: Kind(name, RESPONSE_KEYS) for name in ("sobol", "morris", "prcc", "pce")},
    **{name: Kind(name, ("tolerance", "max_steps")) for name in ("rare_event", "elimination")},
    **{name: Kind(name, ("rtol", "atol")) for name in ("calibrate", "best_fit")},
    "elasticities": Kind("elasticities", ("at", "time")),
    "evaluate": Kind("evaluate", ("at", "time")),
    "backtest": Kind("backtest", SOLVER_KEYS),
    "extinction": Kind(_extinction, ("tolerance", "max_steps", "escape_error")),
    "simulate": Kind(_simulate, SOLVER_KEYS),
    "forecast": Kind(_forecast, SOLVER_KEYS),
    "averted": Kind(_averted, SOLVER_KEYS),
}
