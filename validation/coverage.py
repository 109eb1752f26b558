"""How often intervals hold the truth: ``python -m validation.coverage``."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

import epiuq

LEVELS = (0.5, 0.9)
WEEKS = 7.0 * np.arange(1, 9)
FITTED_WEEKS = 5
OUTBREAK = epiuq.Model(
    flows=["onset = S -> I : beta * S * I / 1000", "I -> R : gamma * I"],
    compartments={"S": 990, "I": 10, "R": 0},
    parameters={"beta": 0.3, "gamma": 0.15},
    priors={"beta": "uniform(0.25, 0.45)", "gamma": "uniform(0.1, 0.2)"},
    observations={"cases": "negbin(0.5 * onset, 20)"},
)

DRIFTING = OUTBREAK.replace(
    flows=["onset = S -> I : beta * exp(drift) * S * I / 1000", "I -> R : gamma * I"],
    noise={"drift": "random_walk(0.05)"},
)
# Each is simulated, fitted and forecast as one model under one method.
TRUTHS = {
    "ode": (OUTBREAK, "ode"),
    "gillespie": (OUTBREAK, "gillespie"),
    "gillespie with drift": (DRIFTING, "gillespie"),
}
ISHIGAMI = epiuq.Model(
    flows=[],
    compartments={"X": 0},
    parameters={"x1": 0, "x2": 0, "x3": 0},
    expressions={"f": "sin(x1) + 7 * sin(x2)^2 + 0.1 * x3^4 * sin(x1)"},
    priors=dict.fromkeys(("x1", "x2", "x3"), "uniform(-pi(), pi())"),
)
_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
ISHIGAMI_VARIANCE = _PARTS.sum()
ISHIGAMI_INDICES = (
    np.array([[[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[1, 0, 1], [0, 1, 0], [0, 0, 1]]])
    @ _PARTS
    / ISHIGAMI_VARIANCE
)


def _share_inside(draws: xr.DataArray, truth: float, generator: np.random.Generator) -> list[bool]:
    """Ties are broken at random, or an interval of whole counts would cover too often."""
    rank = (draws < truth).mean().item() + generator.uniform() * (draws == truth).mean().item()
    return [abs(rank - 0.5) <= level / 2 for level in LEVELS]


def fit_and_forecast(truth: str, count: int = 200) -> np.ndarray:
    """The share of outbreaks covered, as (beta, gamma, cases two weeks ahead; level)."""
    model, method = TRUTHS[truth]
    generator = np.random.default_rng(0)
    hits = []
    truths = epiuq.sample(model, count, seed=1)
    observed = epiuq.forecast(model, WEEKS, samples=truths, method=method, seed=2)["cases"]
    for index in range(count):
        cases = observed.isel(sample=index, drop=True).squeeze(drop=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", epiuq.EpiuqWarning)  # every data set counts
            posterior = epiuq.calibrate(
                model, cases[:FITTED_WEEKS], method=method, seed=index, ess=200, steps=300
            )
        ahead = epiuq.forecast(
            model, WEEKS[FITTED_WEEKS:], samples=posterior, seed=index, outputs=[]
        )
        pairs = [(posterior[name], truths[name][index].item()) for name in ("beta", "gamma")]
        pairs.append((ahead["cases"].isel(time=1), cases[FITTED_WEEKS + 1].item()))
        hits.append([_share_inside(draws, value, generator) for draws, value in pairs])
    return np.mean(hits, axis=0)


def sobol_intervals(n: int, seeds: int = 200) -> tuple[np.ndarray, np.ndarray]:
    """For each Ishigami index: the coverage, and the mean half-width over the error's own sd."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epiuq.EpiuqWarning)
        found = [epiuq.sobol(ISHIGAMI, "f", n=n, seed=seed) for seed in range(seeds)]
    errors = np.array([[each["S1"], each["ST"]] for each in found]) - ISHIGAMI_INDICES
    widths = np.array([[each["S1_conf"], each["ST_conf"]] for each in found])
    return (np.abs(errors) <= widths).mean(axis=0), widths.mean(axis=0) / errors.std(axis=0)


def _outbreak() -> tuple[Callable[[int], xr.Dataset], float]:
    flows = ["S -> I : 0.5 * S * I / 100", "I -> R : I"]
    model = epiuq.Model(flows=flows, compartments={"S": 99, "I": 1, "R": 0}, pathogens={"x": ["I"]})
    return lambda seed: epiuq.rare_event(model, size=50, seed=seed), epiuq.final_size(model)[
        50:
    ].sum().item()


def _fade_out() -> tuple[Callable[[int], xr.Dataset], float]:
    flows = ["S -> I : 2 * S * I / 120", "I -> S : I"]
    model = epiuq.Model(flows=flows, compartments={"S": 60, "I": 60}, pathogens={"x": ["I"]})
    return lambda seed: epiuq.rare_event(model, by=10, seed=seed), epiuq.extinction(
        model, [10], method="master"
    )["probability"].item()


RARE_EVENTS = {"outbreak": _outbreak, "fade-out": _fade_out}


def rare_intervals(name: str, seeds: int = 100) -> tuple[float, float]:
    """The coverage, and the largest relative error."""
    estimate, exact = RARE_EVENTS[name]()
    found = xr.concat([estimate(seed) for seed in range(seeds)], "seed")
    return ((found["lower"] <= exact) & (exact <= found["upper"])).mean().item(), abs(
        found["probability"] / exact - 1
    ).max().item()


if __name__ == "__main__":
    for size in (1024, 4096):
        print(
            f"Sobol, n = {size}: coverage and width",
            *(each.ravel().round(3) for each in sobol_intervals(size)),
        )
    for event in RARE_EVENTS:
        print(f"Rare {event}: coverage and largest error", rare_intervals(event))
    for truth in TRUTHS:
        print(f"{truth}: beta, gamma, forecast at {LEVELS}", fit_and_forecast(truth).tolist())
