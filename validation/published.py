"""Recompute the "Ours" column and the flow diagram of each page in docs/models.

Run as ``python -m validation.published``. Rows are matched by their first cell.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import epiuq
from epiuq import Model

PAGES = Path(__file__).parents[1] / "docs" / "models"
Rows = dict[str, Any]


def at(model: Model, **values: float) -> Model:
    return model.replace(parameters=values)


def r0(model: Model, pathogen: str, **values: float) -> float:
    return epiuq.r0(at(model, **values)).sel(pathogen=pathogen).item()


def elasticities(model: Model, pathogen: str, *names: str) -> np.ndarray:
    return epiuq.elasticities(model, f"R0[{pathogen}]", parameters=names).values


def path(model: Model, output: str, times: Iterable[float]) -> np.ndarray:
    return epiuq.simulate(model, list(times), outputs=output)[output].values


def state(model: Model, kind: str, *names: str) -> list[float]:
    found = epiuq.equilibria(model)
    return [found[name].values[found["kind"].values == kind][-1] for name in names]


def oguntolu2025(model: Model) -> Rows:
    alone = at(model, e7=1)
    endemic = at(model, gamma=0.05, psi=0.7)
    reinfected = at(model, e9=0.6, beta_H=0.1)
    sweep = (0.1, 0.3, 0.5, 0.7, 0.9)
    branches = epiuq.bifurcation(reinfected, "beta_B", (1, 2.2))
    coefficient = (
        epiuq.criticality(model, "beta_B", samples={"e9": [0.25, 0.26]})["a"]
        .sel(pathogen="hbv")
        .values
    )
    return {
        "HIV R0, submodel without vaccination": r0(alone, "hiv"),
        "The same, beta_H = 0.1": r0(alone, "hiv", beta_H=0.1),
        "Table 13: the submodel's R0 for r = 0.1 to 0.9": [r0(alone, "hiv", r=r) for r in sweep],
        "HIV R0, full model": r0(model, "hiv"),
        "HBV R0": r0(model, "hbv"),
        "HBV R0, eps2 = 0.11": r0(model, "hbv", eps2=0.11),
        "HBV R0, gamma = 0.05 and psi = 0.7": r0(endemic, "hbv"),
        "Overall R0 at that setting": max(r0(endemic, "hiv"), r0(endemic, "hbv")),
        "Elasticity of the HIV submodel's R0 to beta_H, r, sigma1": elasticities(
            alone, "hiv", "beta_H", "r", "sigma1"
        ),
        "The same, to pi": elasticities(alone, "hiv", "pi"),
        "Elasticity of HBV R0 to beta_B, alpha, tau1": elasticities(
            model, "hbv", "beta_B", "alpha", "tau1"
        ),
        "e9 above which the HBV bifurcation is backward": np.interp(0, coefficient, [0.25, 0.26]),
        "beta_B at the fold, e9 = 0.6": branches["value"].values[branches["fold"].values],
    }


def yusuf2020(model: Model) -> Rows:
    spreading = at(model, tau=3.5, gamma=1.6)
    return {
        "R0 of HBV and of HIV": [r0(model, "hbv"), r0(model, "hiv")],
        "Elasticity of HBV R0 to gamma, mu, mu_B": elasticities(
            model, "hbv", "gamma", "mu", "mu_B"
        ),
        "Elasticity of HIV R0 to tau, mu, mu_H": elasticities(model, "hiv", "tau", "mu", "mu_H"),
        "HBV-only equilibrium: S and I_B, millions": np.divide(
            state(model, "hbv", "S", "I_B"), 1e6
        ),
        "Fig. 4.1: S at year 2, millions": path(spreading, "S", [2]) / 1e6,
        "Fig. 4.1: I_C at year 20, millions": path(spreading, "I_C", [20]) / 1e6,
        "Fig. 4.2: R0 of HBV and of HIV": [
            r0(model, p, tau=0.084, gamma=0.015, mu_B=0.011) for p in ("hbv", "hiv")
        ],
    }


def endashaw2022(model: Model) -> Rows:
    def both(quantity: Callable[[Model], float]) -> list[float]:
        return [quantity(model), quantity(at(model, d3=0.01))]

    def overall(**values: float) -> list[float]:
        return both(lambda each: epiuq.r0(at(each, **values)).max().item())

    return {
        "HBV R0": both(lambda each: r0(each, "hbv")),
        "HIV R0": both(lambda each: r0(each, "hiv")),
        "Fig. 3: R0": overall(h1=0.09, d0=0.5),
        "Fig. 4a: R0": overall(h1=0.9, h2=0.5),
        "Fig. 4b: R0": overall(h1=0.7, h2=0.6),
        "Fig. 4c: R0": overall(h1=0.8, h2=0.65),
        "tau1 at which HBV R0 is 1": both(
            lambda each: epiuq.threshold(each, "tau1").sel(pathogen="hbv").item()
        ),
        "tau2 at which HIV R0 is 1": both(
            lambda each: epiuq.threshold(each, "tau2").sel(pathogen="hiv").item()
        ),
        "Elasticity of HBV R0 to alpha1": both(lambda each: elasticities(each, "hbv", "alpha1")[0]),
        "Fig. 5c: P3 at year 1.5, tau1 = 0.9": both(
            lambda each: path(at(each, tau1=0.9), "P3", [1.5])[0]
        ),
    }


def dotia2019(model: Model) -> Rows:
    controls = ("u0", "u1", "u2", "u3")
    full = at(model, **dict.fromkeys(controls, 0.9))
    cost = "H1C + H2C + C_B + H1I + (50*u0^2 + 5*u1^2 + 5*u2^2 + 50*u3^2) / 2"
    plan = epiuq.optimal_control(model, dict.fromkeys(controls, (0, 0.9)), cost)
    return {
        "R0 of HIV and of HBV": [r0(model, "hiv"), r0(model, "hbv")],
        "HBV R0 without vaccination": r0(model, "hbv", delta=0),
        "HIV R0 with all controls at 0.9": r0(full, "hiv"),
        "H1C, H1I, H2C at year 20: with controls at 0.9, over without": [
            (path(full, name, [20]) / path(model, name, [20]))[0] for name in ("H1C", "H1I", "H2C")
        ],
        "S and V at year 5": [path(model, name, [5])[0] for name in "SV"],
        "Cost saved by optimal control": (plan["baseline_cost"] - plan["cost"]).item(),
    }


def shah2021(model: Model) -> Rows:
    return {
        "HIV R0": r0(model, "hiv"),
        "HBV R0": r0(model, "hbv"),
        "HIV invasion number": epiuq.invasion(model).sel(pathogen="hiv", resident="hbv").item(),
        "Elasticity of HIV R0 to B, beta_P, mu, delta": elasticities(
            model, "hiv", "B", "beta_P", "mu", "delta"
        ),
        "Fig. 2: peak of AB_maC": path(model, "AB_maC", np.linspace(0, 2, 2001)).max(),
        "Fig. 7: S and V_B at rest": state(model, "disease-free", "S", "V_B"),
    }


MODELS = {
    each.__name__: each for each in (dotia2019, endashaw2022, oguntolu2025, shah2021, yusuf2020)
}


def _number(value: float) -> str:
    return (
        f"{value:.4f}"
        if abs(value) < 10
        else f"{value:.2f}"
        if abs(value) < 1000
        else f"{value:,.0f}"
    )


def diagram(model: Model) -> str:
    """Thick arrows are infections. Births and deaths are left out."""
    network = model.inner.network
    carrying = model.pathogens
    names = list(model.compartments)
    infections = {flow for each in network.infections.values() for flow, _ in each}
    arrows = [
        f"  {names[flow.stoichiometry[0][0]]} {'==>' if index in infections else '-->'} "
        f"{names[flow.stoichiometry[1][0]]}"
        for index, flow in enumerate(network.flows)
        if len(flow.stoichiometry) == 2
    ]
    hiv = set(carrying["hiv"])
    hbv = set(carrying["hbv"])
    groups = {
        "hiv": (hiv - hbv, "#f6c9a8"),
        "hbv": (hbv - hiv, "#b5d9f0"),
        "both": (hiv & hbv, "#e3c2d6"),
    }
    styles = [
        f"  classDef {k} fill:{fill},color:#000\n  class {','.join(sorted(each))} {k}"
        for k, (each, fill) in groups.items()
    ]
    return "\n".join(["```mermaid", "flowchart LR", *dict.fromkeys(arrows), *styles, "```"])


def refreshed(name: str) -> str:
    model = epiuq.load(name)
    page = (PAGES / f"{name}.md").read_text()
    with warnings.catch_warnings():
        warnings.simplefilter("error", epiuq.EpiuqWarning)
        rows = MODELS[name](model)

    def row(found: re.Match[str]) -> str:
        label, paper, _, note = (cell.strip() for cell in found[0].split("|")[1:-1])
        return (
            f"| {label} | {paper} | {', '.join(map(_number, np.atleast_1d(rows.pop(label))))} | "
            f"{note} |"
        )

    page = re.sub(r"^\| (?!Quantity).*\|$", row, page, flags=re.MULTILINE)
    if rows:
        raise SystemExit(f"{name}.md has no row for {list(rows)}")
    return re.sub(r"```mermaid.*?```", lambda _: diagram(model), page, flags=re.DOTALL)


if __name__ == "__main__":
    for each in MODELS:
        (PAGES / f"{each}.md").write_text(refreshed(each))
