"""Is the probability that an outbreak ends calibrated? ``python -m validation.outbreak_ends``."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import epiuq

DAYS = np.arange(1, 15)
EDGES = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
FIRST_REPORTS = 2  # nobody fits an outbreak before they have heard of it
END = 1000
MAJOR = 500  # people ever infected
OUTBREAK = epiuq.Model(
    flows=["S -> E : beta * S * I / 20000", "onset = E -> I : 0.3 * E", "I -> R : 0.25 * I"],
    compartments={"S": 19998, "E": 2, "I": 0, "R": 0},
    parameters={"beta": 0.4},
    pathogens={"x": ["E", "I"]},
    priors={"beta": "uniform(0.33, 0.55)"},
    observations={"cases": "binomial(onset, 0.6)"},
)


def outbreaks() -> Iterator[tuple[xr.Dataset, bool]]:
    """Yield the reports of each outbreak that was noticed, and whether it then faded out."""
    for seed in itertools.count():
        truth = epiuq.sample(OUTBREAK, 1, seed=seed)
        run = epiuq.forecast(OUTBREAK, [*DAYS, END], samples=truth, method="gillespie", seed=seed)
        run = run.squeeze(drop=True)
        data = run[["cases"]].sel(time=DAYS).reset_coords(drop=True)
        if data["cases"].sum() >= FIRST_REPORTS:
            yield data, run["R"].sel(time=END).item() < MAJOR


def predictions(count: int = 200) -> tuple[np.ndarray, np.ndarray]:
    """Return each outbreak's probability of ending given its data, and whether it did."""
    found = []
    for seed, (data, ended) in enumerate(itertools.islice(outbreaks(), count)):
        with warnings.catch_warnings(action="ignore", category=epiuq.EpiuqWarning):
            fit = epiuq.calibrate(OUTBREAK, data, method="gillespie", ess=200, seed=seed)
            ends = epiuq.extinction(OUTBREAK, samples=fit, origin="fit")
        found.append((ends["probability"].mean().item(), ended))
    probabilities, outcomes = np.transpose(found)
    return probabilities, outcomes


def main() -> None:
    probabilities, ended = predictions()
    bins = np.digitize(probabilities, EDGES[1:-1])
    rows = {
        f"{low} to {high}": bins == at for at, (low, high) in enumerate(itertools.pairwise(EDGES))
    }
    print("| Probability given | Outbreaks | Expected to end | Ended |\n|---|--:|--:|--:|")
    for label, chosen in (rows | {"All": bins >= 0}).items():
        given = probabilities[chosen]
        error = np.sqrt((given * (1 - given)).sum())
        print(
            f"| {label} | {chosen.sum()} | {given.sum():.1f} ± {error:.1f} | "
            f"{ended[chosen].sum():.0f} |"
        )
    print(f"Brier score {np.mean((probabilities - ended) ** 2):.3f}, against {ended.var():.3f}")


if __name__ == "__main__":
    main()
