"""The record that describes a kind of analysis to study files and to the report."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import xarray as xr

from epiuq.errors import located, one_of
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec, table
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws, priors_of
from epiuq.solvers.options import settings_for
from epiuq.solvers.registry import OPTION_NAMES, SOLVERS
from epiuq.study.kinds.checks import USUAL_CHECKS, Check
from epiuq.study.report.sections import Section, Subject

SOLVER_KEYS = ("method", *OPTION_NAMES, "max_steps")
# These come from the study or the command line, not from an analysis's own keys.
SUPPLIED = ("model", "data", "seed", "threads", "client", "options")
COMMON_KEYS = ("kind", "model", "scenario", "title", "data")


@dataclass(frozen=True)
class Kind:
    """An analysis takes the named arguments of ``run`` as its keys, and ``options`` too."""

    run: Callable[..., xr.Dataset | xr.DataArray]
    section: Callable[[Subject], Section]
    options: tuple[str, ...] = ()
    needs_pathogen: bool = False
    methods: tuple[str, ...] = tuple(SOLVERS)
    checks: Mapping[str, Check] = field(default_factory=dict)  # beyond those of the usual keys
    supplies: str | None = None  # the key by which a later analysis can use this one's result
    takes_one_draw: bool = False  # so that `typical` may pick one from a posterior
    expects_fit: bool = False  # whether an earlier fit is probably meant as its samples

    @cached_property
    def arguments(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.run).parameters)

    @property
    def keys(self) -> list[str]:
        own = (*self.arguments, *self.options, *["typical"] * self.takes_one_draw)
        return [key for key in own if key not in SUPPLIED]

    @property
    def required(self) -> list[str]:
        return [
            key
            for key, argument in self.arguments.items()
            if argument.default is argument.empty and key not in SUPPLIED
        ]

    def check(self, model: Model, keys: Spec) -> None:
        """Refuse now what would otherwise be refused after an hour of runs."""
        table(keys, (*self.keys, *COMMON_KEYS), tuple(self.required))
        if self.needs_pathogen:
            model.inner.require_pathogens()
        if (
            "priors" in self.keys
            and "priors" not in keys
            and not isinstance(keys.get("samples"), str)
        ):
            priors_of(model, None)
        checks = {**USUAL_CHECKS, **self.checks}
        for key, value in keys.items():
            with located(key):
                if key == "method":
                    one_of("method", value, self.methods)
                else:
                    checks[key](model, value, keys)
        self._check_solver(model, keys)

    def _check_solver(self, model: Model, keys: Spec) -> None:
        default = self.arguments["method"].default if "method" in self.arguments else "ode"
        method = keys.get("method", default)
        is_the_fits = (
            "method" not in keys and self.expects_fit and isinstance(keys.get("samples"), str)
        )
        if method in SOLVERS and "method" in self.keys and not is_the_fits:
            options = {key: keys.get(key) for key in OPTION_NAMES if key not in self.arguments}
            solver = settings_for(method, options).solver
            require_counts(Draws(model), solver, typed="samples" not in keys)
