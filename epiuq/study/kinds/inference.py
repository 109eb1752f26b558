"""Fits, in a study and in its report."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import epiuq
from epiuq import plots
from epiuq.errors import collecting, listing
from epiuq.inference.data import Series
from epiuq.inference.fit import priors_behind
from epiuq.inference.strata import column_in
from epiuq.plots.fits import MAX_PAIRED, MAX_ROWS, by_array, fit_over_data, most_informed, thinned
from epiuq.plots.forests import forest_inches
from epiuq.simulation.samples import record_of
from epiuq.solvers.registry import SOLVERS
from epiuq.study.kinds.checks import counted, is_sampler
from epiuq.study.kinds.record import SOLVER_KEYS, Kind
from epiuq.study.report.sections import (
    MAX_PANELS,
    Panel,
    Picture,
    Section,
    Subject,
    method_of,
)
from epiuq.study.report.tables import over_samples, tabulated
from epiuq.study.report.wording import (
    estimate,
    figure,
    in_words,
    of,
)
from epiuq.uq.forecasting.reconstruction import replicated_data

_SAMPLERS = {"population": "tempering and population MCMC", "hmc": "Hamiltonian Monte Carlo"}
_MOST_NAMED = 12


def _likelihood_of(subject: Subject, result: xr.Dataset) -> str:
    solver = SOLVERS[method_of(result)].title
    data = subject.analysis.data
    observed = listing(
        f"{name} ~ {entry['distribution']}"
        for name, entry in subject.glossary.observations.items()
        if data is not None and column_in(data, subject.glossary.column(name)) is not None
    )
    if "particles" not in result.attrs:
        return f"with the exact likelihood of {solver}, taking {observed}"
    particles = result.attrs["particles"]
    return f"with a filter of {particles:,} particles, run by {solver}, taking {observed}"


def _each_fit(subject: Subject) -> list[tuple[str, xr.Dataset]]:
    """Return the fit of each location, with its label and its own attributes."""
    result = subject.result
    if "location" not in result.dims:
        return [("", result)]
    fits = (result.sel(location=each) for each in result["location"].values)
    return [
        (subject.glossary.label(each["location"].item()), each.assign_attrs(record_of(each)))
        for each in fits
    ]


def _over_the_data(subject: Subject) -> tuple[Picture, list[str]]:
    """Return the fit drawn over each series, and a sentence on how much of it the bands hold."""
    panels = []
    inside: dict[str, list[bool]] = defaultdict(list)
    for place, posterior in _each_fit(subject)[:MAX_PANELS]:
        with collecting([]):  # the fit has given its own warnings
            replicated = replicated_data(thinned(posterior), seed=0)
        for series, reports in replicated:
            title = ", ".join(filter(None, [place, *series.observation.where.values()]))
            panels.append(Panel(title, partial(fit_over_data, posterior, series, reports)))
            inside[series.observation.variable] += _within_band(series, reports)
    caption = (
        "The data, over the median and the bands of what the fitted model would report. The fit "
        "has seen these data, so only a backtest can show how well it forecasts."
    )
    if len(panels) > 2 * MAX_PANELS:
        caption += f" These are the first {2 * MAX_PANELS} of {len(panels)} series."
    counts = [
        f"{sum(held)} of the {len(held)} values of {subject.glossary.label(name)}"
        for name, held in inside.items()
        if held
    ]
    return Picture(panels, caption), [
        f"Of the data that it was fitted to, the model's 95% band holds {in_words(counts)}."
    ] * bool(counts)


def _within_band(series: Series, paths: np.ndarray) -> list[bool]:
    """Return whether each datum is within the band.

    A single path, as of the ODE's best fit, has no band.
    """
    if paths.shape[1] == 1:
        return []
    low, high = np.quantile(paths, [0.025, 0.975], axis=1)
    return ((low <= series.values) & (series.values <= high)).tolist()


def _estimates(subject: Subject, posterior: xr.Dataset, names: Iterable[Hashable]) -> str:
    glossary = subject.glossary
    return in_words(
        [
            f"{glossary.explained(name)} at {estimate(posterior[name], unit=glossary.unit(name))}"
            for name in names
        ]
    )


def _posterior_table(subject: Subject) -> pd.DataFrame:
    rows = []
    for place, posterior in _each_fit(subject):
        r_hat, ess = (json.loads(posterior.attrs[k]) for k in ("r_hat", "ess"))
        priors = priors_behind(posterior)
        for name, draws in posterior.data_vars.items():
            median, low, high = np.quantile(draws, [0.5, 0.025, 0.975])
            row = {"parameter": name, "prior": priors.described(str(name)), "median": median}
            row |= {"2.5%": low, "97.5%": high, "R-hat": r_hat[name]}
            row |= {"effective draws": round(ess[name]), "unit": subject.glossary.unit(name)}
            rows.append({"location": place, **row} if place else row)
    return pd.DataFrame(rows)


def _sampler_pictures(place: str, posterior: xr.Dataset) -> dict[str, Picture]:
    side = 2 + 0.75 * min(len(posterior), MAX_PAIRED)
    height = 1.3 + 0.3 * min(len(posterior), MAX_ROWS)
    pictures = {
        "pairs": Picture(
            [Panel(place, lambda ax: plots.pairs(posterior, ax=ax), (side, side))],
            "Each posterior is drawn against its prior. Where the two are alike, the data say "
            "little. A slanted cloud means that two parameters can stand in for each other.",
        ),
        "chains": Picture(
            [Panel(place, lambda ax: plots.diagnostics(posterior, ax=ax), (5.6, height))],
            "Chains that agree have their medians at 50% and their quartiles at 25% and 75%.",
        ),
    }
    if not (names := list(by_array(posterior))):
        return pictures
    forest = Panel(
        place, lambda ax: plots.forest(posterior, ax=ax), forest_inches(posterior, names)
    )
    caption = "Each parameter by stratum. The dotted line is the middle one of the medians."
    return {"strata": Picture([forest], caption), **pictures}


def calibrate(subject: Subject) -> Section:
    result = subject.result
    r_hat, ess = (json.loads(result.attrs[key]).values() for key in ("r_hat", "ess"))
    place, first = _each_fit(subject)[0]
    picture, held = _over_the_data(subject)
    findings = [f"The fit{of(place)} puts {_estimates(subject, first, most_informed(first, 2))}."]
    if not result.attrs["converged"]:
        findings.insert(0, "The fit has not converged, so its intervals cannot be trusted.")
    section = Section(
        "The posterior",
        f"The model was fitted {_likelihood_of(subject, first)}. The posterior was sampled by "
        f"{_SAMPLERS[first.attrs.get('sampler', 'population')]}, "
        f"with {result.sizes['chain']} chains, an R-hat of at most "
        f"{max(r_hat):.3f} and at least {min(ess):,.0f} effective draws.",
        findings,
        held,
        picture=picture,
        table=_posterior_table(subject),
        more=_sampler_pictures(place, first),
    )
    if place and result.sizes["location"] > MAX_PANELS:
        section.details.append(
            f"That is for the first {MAX_PANELS} of {result.sizes['location']} locations."
        )
    if "no_evidence" in result.attrs:
        section.details.append(f"There is no log evidence, since {result.attrs['no_evidence']}.")
    else:
        section.details.append(f"The log evidence is {result.attrs['log_evidence']:.1f}.")
    return section


def _to_name(best: xr.Dataset) -> list[Hashable]:
    """A sentence can hold a dozen values. The table has them all."""
    shared = [name for name in best if not str(name).endswith("]")]
    return list(best if len(best) <= _MOST_NAMED else shared or best)[:_MOST_NAMED]


def best_fit(subject: Subject) -> Section:
    fits = _each_fit(subject)
    findings = [
        f"The best fit{of(place)} puts {_estimates(subject, each, _to_name(each))}."
        for place, each in fits[:MAX_PANELS]
    ]
    return Section(
        "The best fit",
        f"The best fit was sought {_likelihood_of(subject, fits[0][1])}.",
        findings[:1],
        findings[1:],
        picture=_over_the_data(subject)[0],
        table=tabulated(subject.result),
    )


def log_likelihood(subject: Subject) -> Section:
    fits = _each_fit(subject)
    section = Section(
        "The likelihood",
        f"The data were weighed {_likelihood_of(subject, fits[0][1])}.",
        table=over_samples(subject.result, ["pointwise"]),
    )
    for place, each in fits[:MAX_PANELS]:
        error = each["error"].median().item()
        about = f", with a standard error of {figure(error, 2)}" if error else ""
        value = estimate(each["log_likelihood"], lambda number: f"{float(number):.2f}")
        section.findings.append(f"The log-likelihood{of(place)} is {value}{about}.")
    return section


_FITTING_KEYS = tuple(key for key in SOLVER_KEYS if key != "method")
_PARTICLES = {"particles": counted("particles")}
KINDS = {
    "calibrate": Kind(
        epiuq.calibrate,
        calibrate,
        _FITTING_KEYS,
        checks={
            "ess": counted("ess"),
            "steps": counted("steps"),
            "sampler": is_sampler,
            **_PARTICLES,
        },
        supplies="samples",
    ),
    "best_fit": Kind(
        epiuq.best_fit, best_fit, _FITTING_KEYS, checks=_PARTICLES, supplies="samples"
    ),
    "log_likelihood": Kind(epiuq.log_likelihood, log_likelihood, _FITTING_KEYS, checks=_PARTICLES),
}
