"""Simulation-based calibration of a hierarchy: ``python -m validation.hierarchy [SAMPLER]``.

Where the truth is drawn from the prior, its rank among the posterior's draws is uniform (Talts and
others 2018).
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
from scipy import stats

import epiuq

GROUPS = "abcd"
SIZES = (1, 30)
CHECKED = ("typical", "spread", "rate[a]")
MODEL = epiuq.Model(
    flows=["new = -> X[group] : rate[group]"],
    strata={"group": list(GROUPS)},
    compartments={"X[group]": 0},
    parameters={"rate[group]": 10, "typical": 10, "spread": 0.3},
    priors={
        "rate[group]": "lognormal(typical, spread)",
        "typical": "lognormal(10, 0.5)",
        "spread": "halfnormal(0.4)",
    },
    observations={f"cases_{each}": f"poisson(new[{each}])" for each in GROUPS},
)


def ranks(data_in_each: int, count: int, sampler: str = "population") -> np.ndarray:
    """Return the share of the posterior that is below the truth, as (fit, parameter)."""
    found = []
    for seed in range(count):
        truth = epiuq.sample(MODEL, 1, seed=seed)
        run = epiuq.forecast(MODEL, 1 + np.arange(data_in_each), samples=truth, seed=seed)
        data = run[[f"cases_{each}" for each in GROUPS]].isel(sample=0).reset_coords(drop=True)
        with warnings.catch_warnings(action="ignore", category=epiuq.EpiuqWarning):
            fit = epiuq.calibrate(MODEL, data, ess=200, sampler=sampler, seed=seed)
        found.append([(fit[name] < truth[name].item()).mean().item() for name in CHECKED])
    return np.array(found)


def main(sampler: str = "population") -> None:
    print("| Data in each group | Parameter | 50% held | 90% held | p of uniform ranks |")
    print("|--:|---|--:|--:|--:|")
    for size in SIZES:
        for name, each in zip(CHECKED, ranks(size, 200, sampler).T):
            half, most = (np.mean(np.abs(each - 0.5) < level / 2) for level in (0.5, 0.9))
            p_value = stats.kstest(each, "uniform").pvalue
            print(f"| {size} | `{name}` | {half:.1%} | {most:.1%} | {p_value:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
