"""Fits, in a study and in its report."""

from __future__ import annotations

import json
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import epiuq
from epiuq import plots
from epiuq.solvers.methods import SOLVERS
from epiuq.study.kinds.checks import counted
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import (
    Section,
    Subject,
    figure,
    in_words,
    interval,
    method_of,
    over_samples,
    tabulated,
)


def _likelihood_of(result: xr.Dataset) -> str:
    solver = SOLVERS[method_of(result)].title
    if "particles" not in result.attrs:
        return f"with the exact likelihood of {solver}"
    return f"with a filter of {result.attrs['particles']:,} particles, run by {solver}"


def calibrate(subject: Subject) -> Section:
    result = subject.result
    names = [str(name) for name in subject.result.data_vars]
    r_hat, ess, priors = (json.loads(result.attrs[key]) for key in ("r_hat", "ess", "priors"))
    rows = [
        [
            name,
            str(priors[name]),
            *np.quantile(result[name], [0.5, 0.025, 0.975]),
            r_hat[name],
            round(ess[name]),
        ]
        for name in names
    ]
    series = in_words(
        [f"{each.column} ({each.family})" for each in subject.analysis.model.inner.observations]
    )

    def panel(name: str) -> Callable[[Axes], object]:
        return lambda ax: plots.posterior(result, name, ax=ax)

    return Section(
        "Calibration",
        f"The model was fitted to {series}, {_likelihood_of(result)}. The posterior was sampled by "
        f"tempering and population MCMC ({result.sizes['chain']} chains, R-hat at most "
        f"{max(r_hat.values()):.3f}, at least {min(ess.values()):,.0f} effective draws).",
        [
            "The fit gives "
            f"{in_words([f'{name} = {interval(result[name])}' for name in names[:4]])}."
        ],
        [f"The log evidence is {result.attrs['log_evidence']:.1f}."],
        panels=[("", panel(name)) for name in names],
        caption="Each posterior against its prior. Where the two are alike, the data say little.",
        table=pd.DataFrame(
            rows,
            columns=["parameter", "prior", "median", "2.5%", "97.5%", "R-hat", "effective draws"],
        ),
    )


def best_fit(subject: Subject) -> Section:
    values = in_words(
        [f"{name} = {figure(value, 4)}" for name, value in subject.result.data_vars.items()]
    )
    return Section(
        "Best fit",
        f"The best fit was sought {_likelihood_of(subject.result)}.",
        [f"The best fit is {values}."],
        table=tabulated(subject.result),
    )


def log_likelihood(subject: Subject) -> Section:
    result = subject.result
    error = result["error"].median().item()
    about = f", with a standard error of {figure(error, 2)}" if error else ""
    values = result["log_likelihood"]
    value = interval(values) if values.dims else f"{values.item():.2f}"
    return Section(
        "Likelihood",
        f"The data were weighed {_likelihood_of(result)}.",
        [f"The log-likelihood is {value}{about}."],
        table=over_samples(result, ["pointwise"]),
    )


_FITTING_KEYS = tuple(key for key in SOLVER_KEYS if key != "method")
_PARTICLES = {"particles": counted("particles")}
KINDS = {
    "calibrate": Kind(
        epiuq.calibrate,
        calibrate,
        _FITTING_KEYS,
        checks={"ess": counted("ess"), "steps": counted("steps"), **_PARTICLES},
        supplies="samples",
    ),
    "best_fit": Kind(
        epiuq.best_fit, best_fit, _FITTING_KEYS, checks=_PARTICLES, supplies="samples"
    ),
    "log_likelihood": Kind(epiuq.log_likelihood, log_likelihood, _FITTING_KEYS, checks=_PARTICLES),
}
