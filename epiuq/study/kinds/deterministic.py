"""R0, thresholds, equilibria and control, in a study and in its report."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

import epiuq
from epiuq import plots
from epiuq.deterministic.control import read_controls, read_cost
from epiuq.errors import EpiuqError, between, shorten
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec, table
from epiuq.simulation.draws import Draws
from epiuq.study.kinds.checks import positive
from epiuq.study.kinds.record import Kind
from epiuq.study.report.sections import (
    Panel,
    Picture,
    Section,
    Subject,
    quantity,
)
from epiuq.study.report.tables import over_samples, tabulated
from epiuq.study.report.wording import (
    at,
    estimate,
    figure,
    in_words,
    percent,
)


def _instant(subject: Subject) -> str:
    """Return when the rates were held still, as " on day 30". It is empty if they never change."""
    model = subject.analysis.model
    network = model.inner.network
    keys = subject.analysis.keys
    if "period" in keys or not (network.varies_in_time or network.events or network.noises):
        return ""
    timeline = Timeline.read(
        [keys.get("time", subject.result.attrs.get("origin", model.start))],
        model.inner.calendar,
        model.start,
    )
    return f" {at(xr.Dataset(coords=timeline.coords(), attrs=subject.result.attrs))}"


def _above_one(values: xr.DataArray) -> xr.DataArray:
    exceeds = (values > 1).where(values.notnull())
    return exceeds.mean("sample", skipna=False) if "sample" in values.dims else exceeds


def _verdict(values: xr.DataArray) -> str:
    share = _above_one(values).item()
    if np.isnan(share):
        return ""
    if share in (0, 1):
        return f", which is {'above' if share else 'not above'} the epidemic threshold of 1"
    return f", with a probability of {percent(share)} that it is above the epidemic threshold of 1"


def r0(subject: Subject) -> Section:
    result = subject.result
    state = json.loads(result.attrs["options"])["at"]
    state = f"the {state} state" if isinstance(state, str) else "a chosen state"
    drawn = f", for {result.sizes['sample']:,} parameter draws" if "sample" in result.dims else ""
    held = f", {result.attrs['meaning']}" if "meaning" in result.attrs else ""
    section = Section(
        "The basic reproduction number",
        f"R0 was computed from the next-generation matrix at {state}{held}{drawn}.",
        details=["R0 is the number of people that one case infects, when nobody else is infected."],
    )
    for label, where in subject.series(result["R0"]):
        values = result["R0"].sel(where)
        section.findings.append(
            f"R0 of {label}{_instant(subject)} is {estimate(values)}{_verdict(values)}."
        )
    section.table = over_samples(result, ["R0"])
    if drawn:
        panels = subject.panels(plots.distribution, result["R0"], output="R0")
        section.picture = Picture(panels, "R0 over the parameter draws.")
        section.table["P(R0 > 1)"] = _above_one(result["R0"]).values.ravel()
        section.shares = ["P(R0 > 1)"]
    return section


def r0_grid(subject: Subject) -> Section:
    grid = subject.result["R0"]
    drawn = subject.panels(plots.r0_grid, grid, keeps=grid.dims[:-1]) if grid.ndim <= 3 else []
    return Section(
        f"R0 over {in_words(list(map(subject.glossary.explained, grid.dims[:-1])))}",
        picture=Picture(drawn),
        table=tabulated(subject.result),
    )


def equilibria(subject: Subject) -> Section:
    result = subject.result
    found = [
        f"{subject.glossary.in_text(kind)} ({'stable' if stable else 'unstable'})"
        for kind, stable in zip(result["kind"].values, result["stable"].values)
    ]
    names = [name for name in result.data_vars if result[name].dims == ("equilibrium",)]
    method = "Equilibria were found by Newton's method from many starts, which can miss one."
    return Section(
        "Equilibria",
        method,
        [f"The equilibria that were found{_instant(subject)} are: {'; '.join(found) or 'none'}."],
        table=tabulated(result, names),
    )


def bifurcation(subject: Subject) -> Section:
    result = subject.result
    parameter = subject.glossary.explained(result.attrs["parameter"])
    output = "prevalence" if "prevalence" in result else str(next(iter(result.data_vars)))
    shown = result[output].where(result[output].max("point") > 0, drop=result[output].ndim > 1)
    folds = [figure(value, 5) for value in result["value"].values[result["fold"].values]]
    instant = _instant(subject)
    return Section(
        f"Bifurcation along {parameter}",
        f"Equilibria were followed along {parameter} by pseudo-arclength continuation.",
        [
            f"A branch of equilibria{instant} folds back where {parameter} is {in_words(folds)}."
            if folds
            else f"No branch of equilibria{instant} was found to fold along {parameter}."
        ],
        picture=Picture(subject.panels(plots.bifurcation, shown, output=output)),
        table=tabulated(result, [output, "stable"]),
    )


def criticality(subject: Subject) -> Section:
    result = subject.result
    section = Section(
        "Direction of the bifurcation at R0 = 1",
        "The direction of the bifurcation came from the centre-manifold coefficients.",
    )
    section.table = over_samples(result, ["threshold", "a", "b"])
    for label, where in subject.series(result["backward"]):
        if (backward := result["backward"].sel(where)).notnull().any():
            direction = (
                f"backward with probability {percent(backward.mean(skipna=False))}"
                if backward.ndim
                else "backward"
                if backward
                else "forward"
            )
            section.findings.append(
                f"The bifurcation of {label} at R0 = 1{_instant(subject)} is {direction}."
            )
    return section


def optimal_control(subject: Subject) -> Section:
    plan = subject.result
    return Section(
        "Optimal control",
        "Piecewise-linear controls were optimised by L-BFGS-B, with the adjoint gradient derived "
        "from the flows.",
        [
            f"The best schedule found costs {figure(plan['cost'], 6)}, against "
            f"{figure(plan['baseline_cost'], 6)} with the controls left as they are."
        ],
        picture=Picture([Panel("", lambda ax: plots.schedule(plan, ax=ax))]),
        table=tabulated(plan, plan.attrs["controls"].split()),
    )


def threshold(subject: Subject) -> Section:
    name = subject.analysis.keys["parameter"]
    what = f"The value of {subject.glossary.explained(name)} at which R0 = 1{_instant(subject)}"
    return quantity(subject, what, unit=subject.glossary.unit(name))


def invasion(subject: Subject) -> Section:
    return quantity(subject, f"The invasion number{_instant(subject)}", joint=" against resident ")


def _check_span(_model: Model, span: Sequence[float], _keys: Spec) -> None:
    if np.shape(span) != (2,):
        raise EpiuqError(f"needs [low, high]; got {shorten(span)}.")
    between("high", span[1], between("low", span[0], -np.inf))


def _check_grid(model: Model, grid: object, _keys: Spec) -> None:
    for name, values in table(grid).items():
        Draws.read(model, {name: values}).require_valid()


def _check_cost(model: Model, cost: str, _keys: Spec) -> None:
    read_cost(model, cost)


KINDS = {
    "r0": Kind(epiuq.r0, r0, needs_pathogen=True, checks={"period": positive("period")}),
    "r0_grid": Kind(epiuq.r0_grid, r0_grid, needs_pathogen=True, checks={"values": _check_grid}),
    "threshold": Kind(epiuq.threshold, threshold, needs_pathogen=True),
    "invasion": Kind(epiuq.invasion, invasion, needs_pathogen=True),
    "equilibria": Kind(epiuq.equilibria, equilibria),
    "bifurcation": Kind(epiuq.bifurcation, bifurcation, checks={"span": _check_span}),
    "criticality": Kind(epiuq.criticality, criticality, needs_pathogen=True),
}
CONTROL_KINDS = {
    "optimal_control": Kind(
        epiuq.optimal_control,
        optimal_control,
        checks={
            "controls": lambda model, controls, _: read_controls(model, controls),
            "cost": _check_cost,
            "final_cost": _check_cost,
        },
    ),
}
