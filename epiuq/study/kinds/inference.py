"""Fits, in a study and in its report."""

from __future__ import annotations

import json
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import epiuq
from epiuq import plots
from epiuq.study.kinds.checks import counted
from epiuq.study.kinds.record import Kind
from epiuq.study.report.sections import Section, Subject, figure, in_words, interval, tabulated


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
        f"The ODE was fitted to {series} by ensemble MCMC (emcee; {result.sizes['chain']} chains, "
        f"R-hat at most {max(r_hat.values()):.3f}, at least {min(ess.values()):,.0f} effective "
        "draws).",
        [
            "The fit gives "
            f"{in_words([f'{name} = {interval(result[name])}' for name in names[:4]])}."
        ],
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
        "The likelihood was maximised by differential evolution.",
        [f"The best fit is {values}."],
        table=tabulated(subject.result),
    )


KINDS = {
    "calibrate": Kind(
        epiuq.calibrate,
        calibrate,
        ("rtol", "atol"),
        checks={"ess": counted("ess"), "steps": counted("steps")},
        supplies="samples",
    ),
    "best_fit": Kind(epiuq.best_fit, best_fit, ("rtol", "atol"), supplies="samples"),
}
