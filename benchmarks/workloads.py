"""The benchmark models, in a form that both epiuq and the peers are built from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import epiuq

COINFECTION_RATES = {"g": 0.4, "tau": 0.25, "mu": 0.012, "muB": 0.11, "muH": 0.09}


@dataclass(frozen=True)
class Workload:
    state: dict[str, int]
    values: dict[str, float]
    flows: list[tuple[str, str, str]]  # source, target, rate; "" is outside
    stop: int

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.stop + 1.0)

    def model(self) -> epiuq.Model:
        return epiuq.Model(
            flows=[f"{source} -> {target} : {rate}" for source, target, rate in self.flows],
            compartments=self.state,
            parameters=self.values,
            times={"stop": self.stop, "step": 1},
        )


def sir(cases: int = 10, r0: float = 3.0) -> Workload:
    flows = [("S", "I", "b*S*I"), ("I", "R", "r*I")]
    return Workload(
        {"S": 10_000 - cases, "I": cases, "R": 0}, {"b": r0 * 1e-5, "r": 0.1}, flows, 200
    )


def coinfection(scale: int = 1) -> Workload:
    """HIV and hepatitis B among 5,000 people, times ``scale``."""
    people = "(S+IB+IH+IC)"
    hbv = f"g*(IB+IC)/{people}"
    hiv = f"tau*(IH+IC)/{people}"
    infections = [("S", "IB", hbv), ("S", "IH", hiv), ("IB", "IC", hiv), ("IH", "IC", hbv)]
    deaths = {"S": "mu", "IB": "(mu+muB)", "IH": "(mu+muH)", "IC": "(mu+muB+muH)"}
    flows = [
        ("", "S", "births"),
        *((source, target, f"{source}*{force}") for source, target, force in infections),
        *((source, "", f"{rate}*{source}") for source, rate in deaths.items()),
    ]
    state = {name: count * scale for name, count in zip(deaths, (4400, 500, 85, 15))}
    return Workload(state, {"births": 60.0 * scale, **COINFECTION_RATES}, flows, 50)


def coinfection_slopes(y: Any, p: Any) -> tuple[Any, Any, Any, Any]:
    """The same ODE by hand, for the peers that take a function."""
    people = y[0] + y[1] + y[2] + y[3]
    hbv = p[0] * (y[1] + y[3]) / people
    hiv = p[1] * (y[2] + y[3]) / people
    return (
        60.0 - y[0] * (hbv + hiv + p[2]),
        y[0] * hbv - y[1] * (hiv + p[2] + p[3]),
        y[0] * hiv - y[2] * (hbv + p[2] + p[4]),
        y[1] * hiv + y[2] * hbv - y[3] * (p[2] + p[3] + p[4]),
    )


def spread_rates(count: int) -> np.ndarray:
    """(draw, rate): each within 25% of its value."""
    return np.random.default_rng(0).uniform(0.75, 1.25, (count, 5)) * list(
        COINFECTION_RATES.values()
    )


def stratified(patches: int, ages: int = 16) -> epiuq.Model:
    """SEIR with a contact matrix, and movement between each patch and its ten nearest."""
    distance = np.abs(np.subtract.outer(range(patches), range(patches)))
    near = (distance > 0) & (np.minimum(distance, patches - distance) <= 5)
    force = "beta * sum(C[age, b] * I[b, patch] / N[b, patch] for b in age)"
    return epiuq.Model(
        strata={"age": [f"a{k}" for k in range(ages)], "patch": [f"p{k}" for k in range(patches)]},
        flows=[
            f"S[age, patch] -> E[age, patch] : S[age, patch] * {force}",
            "E[age, patch] -> I[age, patch] : 0.3 * E[age, patch]",
            "I[age, patch] -> R[age, patch] : 0.25 * I[age, patch]",
            *(
                f"{c}[age, patch] -> {c}[age, q] : move * {c}[age, patch] for q in patch if "
                "near[patch, q]"
                for c in "SEIR"
            ),
        ],
        compartments={
            "S[age, patch]": 10_000,
            "E[age, patch]": 0,
            "I[age, patch]": 0,
            "R[age, patch]": 0,
            "I[a5, p0]": 20,
        },
        parameters={
            "beta": 0.05,
            "move": 0.001,
            "C[age, age]": np.full((ages, ages), 10 / ages),
            "near[patch, patch]": {"value": near.astype(int), "fixed": True},
        },
        expressions={
            "N[age, patch]": "S[age, patch] + E[age, patch] + I[age, patch] + R[age, patch]"
        },
        pathogens={"flu": ["E", "I"]},
    )


class AgesByRegions:
    """W9: SEIRS in groups of 10,000, where every age and region meets every other."""

    def __init__(self, regions: int, ages: int = 16, first_cases: int = 1) -> None:
        generator = np.random.default_rng(0)
        self.regions = regions
        self.ages = ages
        self.first_cases = first_cases
        self.contacts = generator.uniform(0.1, 1, (ages, ages))
        self.mixing = 0.9 * np.eye(regions) + 0.1 * generator.dirichlet(np.ones(regions), regions)

    def model(self) -> epiuq.Model:
        force = "beta * S[age, region] * sum(C[age, b] * met[b, region] for b in age)"
        return epiuq.Model(
            strata={
                "age": [f"a{k}" for k in range(self.ages)],
                "region": [f"r{k}" for k in range(self.regions)],
            },
            flows=[
                f"S[age, region] -> E[age, region] : {force}",
                "E[age, region] -> I[age, region] : 0.3 * E[age, region]",
                "I[age, region] -> R[age, region] : 0.2 * I[age, region]",
                "R[age, region] -> S[age, region] : 0.01 * R[age, region]",
            ],
            compartments={f"{name}[age, region]": 1e4 * (name == "S") for name in "SEIR"}
            | {"S[a0, r0]": 1e4 - self.first_cases, "I[a0, r0]": self.first_cases},
            parameters={
                "beta": 0.05,
                "C[age, age]": {"value": self.contacts, "fixed": True},
                "M[region, region]": {"value": self.mixing, "fixed": True},
            },
            expressions={"met[age, region]": "sum(M[region, q] * I[age, q] for q in region) / 1e4"},
            pathogens={"flu": ["E", "I"]},
        )

    def start(self, runs: int) -> np.ndarray:
        """Return (compartment, run, age, region)."""
        state = np.zeros((4, runs, self.ages, self.regions))
        state[0] = 1e4
        state[[0, 2], :, 0, 0] += [[-self.first_cases], [self.first_cases]]
        return state

    def thresholds(self) -> tuple[float, float]:
        """Return R0, and the probability of extinction by iterating its fixed point."""
        contacts = self.contacts * 0.05 / 0.2
        fades = np.zeros((self.ages, self.regions))
        for _ in range(500):
            fades = 1 / (1 + contacts.T @ (1 - fades) @ self.mixing)
        return np.linalg.eigvals(contacts).real.max(), fades[0, 0] ** self.first_cases
