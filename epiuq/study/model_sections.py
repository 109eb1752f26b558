"""The report's sections on thresholds, equilibria, control and extinction."""

from __future__ import annotations

import json

import xarray as xr

from epiuq import plots
from epiuq.study.report.sections import (
    Section,
    Subject,
    each_series,
    figure,
    in_words,
    interval,
    of,
    over_samples,
    panels,
    percent,
    tabulated,
    when,
)


def _value(values: xr.DataArray) -> str:
    return interval(values) if "sample" in values.dims else figure(values)


def r0(subject: Subject) -> Section:
    result = subject.result
    state = json.loads(result.attrs["options"])["at"]
    state = f"the {state} state" if isinstance(state, str) else "a chosen state"
    drawn = f", for {result.sizes['sample']:,} parameter draws" if "sample" in result.dims else ""
    held = f", {result.attrs['meaning']}" if "meaning" in result.attrs else ""
    section = Section(
        "Basic reproduction number",
        f"R0 was computed from the next-generation matrix at {state}{held}{drawn}.",
    )
    for label, where in each_series(result["R0"]):
        values = result["R0"].sel(where)
        chance = (
            "; the chance that it exceeds 1 is "
            f"{percent((values > 1).where(values.notnull()).mean(skipna=False))}"
            if drawn
            else ""
        )
        section.findings.append(f"R0 of {label} is {_value(values)}{chance}.")
    section.table = over_samples(result, ["R0"])
    if drawn:
        section.panels = panels(plots.distribution, result, result["R0"], "R0")
        section.caption = "R0 over the parameter draws."
        section.table["P(R0 > 1)"] = (
            (result["R0"] > 1).where(result["R0"].notnull()).mean("sample", skipna=False).values
        )
    return section


def quantity(subject: Subject) -> Section:
    """Any result whose first variable is a number for each pathogen, stratum or sample."""
    result = subject.result
    kind = subject.analysis.kind
    keys = subject.analysis.keys
    what = {
        "threshold": f"The value of {keys.get('parameter')} at which R0 = 1",
        "invasion": "The invasion number",
        "mean_extinction_time": "The mean time to extinction",
        "introductions": "The chance that one introduced case dies out",
    }.get(kind, keys.get("output", kind))
    name = next(iter(result.data_vars))
    section = Section(what, table=over_samples(result, [name]))
    last, at = (
        (result.isel(time=-1), f" at {when(result)}") if "time" in result.dims else (result, "")
    )
    for label, where in each_series(last[name]):
        if kind != "introductions" and (values := last[name].sel(where)).notnull().any():
            label = label.replace(", ", " against resident ") if kind == "invasion" else label
            section.findings.append(
                f"{what}{at} is {_value(values)}" + (f" for {label}." if label else ".")
            )
    return section


def r0_grid(subject: Subject) -> Section:
    grid = subject.result["R0"]
    drawn = panels(plots.r0_grid, grid, grid, keeps=grid.dims[:-1]) if grid.ndim <= 3 else []
    return Section(
        f"R0 over {in_words(list(map(str, grid.dims[:-1])))}",
        panels=drawn,
        table=tabulated(subject.result),
    )


def equilibria(subject: Subject) -> Section:
    result = subject.result
    found = [
        f"{kind} ({'stable' if stable else 'unstable'})"
        for kind, stable in zip(result["kind"].values, result["stable"].values)
    ]
    names = [name for name in result.data_vars if result[name].dims == ("equilibrium",)]
    method = "Equilibria were found by Newton's method from many starts, which can miss one."
    return Section(
        "Equilibria",
        method,
        [f"The equilibria found are: {in_words(found) or 'none'}."],
        table=tabulated(result, names),
    )


def bifurcation(subject: Subject) -> Section:
    result = subject.result
    parameter = subject.result.attrs["parameter"]
    output = "prevalence" if "prevalence" in result else str(next(iter(result.data_vars)))
    shown = result[output].where(result[output].max("point") > 0, drop=result[output].ndim > 1)
    folds = [figure(value, 5) for value in result["value"].values[result["fold"].values]]
    return Section(
        f"Bifurcation along {parameter}",
        f"Equilibria were followed along {parameter} by pseudo-arclength continuation.",
        [
            f"A branch of equilibria folds back at {parameter} = {in_words(folds)}."
            if folds
            else f"No branch of equilibria was found to fold along {parameter}."
        ],
        panels=panels(plots.bifurcation, result, shown, output),
        table=tabulated(result, [output, "stable"]),
    )


def criticality(subject: Subject) -> Section:
    result = subject.result
    section = Section(
        "Direction of the bifurcation at R0 = 1",
        "The direction of the bifurcation came from the centre-manifold coefficients.",
    )
    section.table = over_samples(result, ["threshold", "a", "b"])
    for label, where in each_series(result["backward"]):
        if (backward := result["backward"].sel(where)).notnull().any():
            direction = (
                f"backward with probability {percent(backward.mean(skipna=False))}"
                if backward.ndim
                else "backward"
                if backward
                else "forward"
            )
            section.findings.append(f"The bifurcation of {label} at R0 = 1 is {direction}.")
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
        panels=[("", lambda ax: plots.schedule(plan, ax=ax))],
        table=tabulated(plan, plan.attrs["controls"].split()),
    )


def extinction(subject: Subject) -> Section:
    result = subject.result
    options = json.loads(subject.result.attrs["options"])
    last, event = (
        (result.isel(time=-1), f"by {when(result)}")
        if "time" in result.dims
        else (result, "before a major outbreak")
    )
    theory = result[["theory"]].rename(theory="probability") if "theory" in result else None
    method = "Extinction probabilities came from the multitype branching process of the flows"
    if "replicates" in result:
        method += (
            f" and from {int(result['replicates'].max()):,} {options['method']} runs, with exact "
            "binomial intervals"
        )
    section = Section(
        "Extinction",
        method + (" and from the master equation." if options["method"] == "master" else "."),
    )
    model = subject.analysis.model
    present = [
        name
        for name, members in model.pathogens.items()
        if any(model.compartments[each] for each in members)
    ]
    for label, where in each_series(last["probability"]):
        one = last.sel(where)
        ends = (
            f" (95% interval {figure(one['lower'])} to {figure(one['upper'])})"
            if "lower" in one and "sample" not in one.dims
            else ""
        )
        beside = (
            "; the branching process, which counts only early fade-out, gives "
            f"{_value(one['theory'])}"
            if theory is not None
            else ""
        )
        if label in present or (label == "all" and len(present) > 1):
            section.findings.append(
                f"The chance that {'all infection' if label == 'all' else label} dies out {event} "
                f"is {_value(one['probability'])}{ends}{beside}."
            )
    shown = {"pathogen": present + ["all"] * (len(present) > 1)} if present else {}
    section.panels = [("", lambda ax: plots.extinction(result, theory, ax=ax, **shown))]
    section.caption = (
        "Theory is the branching process, which holds for a few cases in a large population."
    )
    section.table = over_samples(
        result, [name for name in ("probability", "lower", "upper", "theory") if name in result]
    )
    return section


def rare_event(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    event = f"an outbreak of {keys['size']} or more" if "size" in keys else "extinction"
    event += f" by time {keys['by']}" if "by" in keys else ""
    return Section(
        "A rare event",
        f"The probability of {event} was estimated by multilevel splitting over "
        f"{result.attrs['levels']} levels.",
        [
            f"The chance of {event} is {figure(result['probability'])} (interval "
            f"{figure(result['lower'])} to {figure(result['upper'])})."
        ],
        table=tabulated(result),
    )


def elimination(subject: Subject) -> Section:
    result = subject.result
    keys = subject.analysis.keys
    ends = (
        f" (interval {figure(result['lower'])} to {figure(result['upper'])})"
        if result["lower"] != result["upper"]
        else ""
    )
    by = f" by time {keys['by']}" if "by" in keys else ""
    finding = (
        f"Extinction{of(str(result['pathogen'].values))}{by} has a chance of "
        f"{percent(keys['probability'])} at {keys['parameter']} = "
        f"{figure(result['value'].median(skipna=False))}{ends}."
    )
    return Section("Elimination", findings=[finding], table=over_samples(result, ["value"]))


def final_size(subject: Subject) -> Section:
    chances = subject.result["probability"]
    means = (chances * chances["infections"]).sum("infections")
    findings = [
        f"An outbreak of {label} infects {figure(means.sel(where))} people on average."
        for label, where in each_series(means)
    ]
    return Section(
        "Final size",
        "The final-size distribution came from the master equation.",
        findings,
        table=tabulated(subject.result),
    )
