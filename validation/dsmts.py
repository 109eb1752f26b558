"""The Discrete Stochastic Model Test Suite: ``python -m validation.dsmts FOLDER``.

FOLDER holds cases from ``cases/stochastic`` of the SBML Test Suite (Evans, Gillespie and
Wilkinson 2008).
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import epiuq

RUNS = 10_000


@dataclass(frozen=True)
class Verdict:
    mean_failures: int  # times at which |Z| >= 3
    sd_failures: int  # times at which |Y| >= 5
    mean_excess: float  # the largest relative error beyond four standard errors
    sd_excess: float

    @property
    def passes(self) -> bool:
        """By the suite's rule, one failure in a case is chance, and more call for a rerun."""
        return max(self.mean_failures, self.sd_failures) <= 1


def enlarged(model: epiuq.Model) -> epiuq.Model:
    """With so many idle flows that exact simulation takes the tree of rates."""
    return model.replace(
        strata={"idle": [f"i{k}" for k in range(250)]},
        compartments={"Idle[idle]": 0},
        flows=[*model.flows[:1], "Idle[idle] -> : Idle[idle]", *model.flows[1:]],
    )


def judge(case: Path, method: str, seed: int, is_large: bool = False) -> Verdict:
    expected = pd.read_csv(case / f"{case.name}-results.csv")
    species = [name.removesuffix("-mean") for name in expected if name.endswith("-mean")]
    model = epiuq.load(case / f"{case.name}-sbml-l3v1.xml")
    model = enlarged(model) if is_large else model
    runs = epiuq.simulate(
        model, expected["time"], method=method, replicates=RUNS, outputs=species, seed=seed
    )
    values = np.hstack([runs[name].values for name in species])
    mean, sd = (
        np.hstack([expected[f"{name}-{part}"] for name in species]) for part in ("mean", "sd")
    )
    if (values[:, sd == 0] != mean[sd == 0]).any():
        return Verdict(len(sd), len(sd), np.inf, np.inf)
    scaled = (values - mean)[:, sd > 0] / sd[sd > 0]
    z = scaled.mean(axis=0) * np.sqrt(RUNS)
    y = ((scaled**2).mean(axis=0) - 1) * np.sqrt(RUNS / 2)
    mean_excess = (np.abs(z) - 4) / np.sqrt(RUNS) * (sd / np.where(mean == 0, 1, mean))[sd > 0]
    sd_excess = np.abs(scaled.std(axis=0) - 1) - 4 * (scaled**2).std(axis=0) / (2 * np.sqrt(RUNS))
    return Verdict(
        int((abs(z) >= 3).sum()),
        int((abs(y) >= 5).sum()),
        max(mean_excess.max(), 0),
        max(sd_excess.max(), 0),
    )


def exact_verdicts(case: Path, is_large: bool = False) -> list[Verdict]:
    """Failures come in streaks, since neighbouring times share their runs: so up to two reruns."""
    verdicts = [judge(case, "gillespie", int(case.name), is_large)]
    while not verdicts[-1].passes and len(verdicts) < 3:
        verdicts.append(judge(case, "gillespie", 1000 * len(verdicts) + int(case.name), is_large))
    return verdicts


def cases(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("0*") if path.is_dir())


if __name__ == "__main__":
    print("| Case | Direct method | Tree of rates | Tau-leap: excess error of mean, sd |")
    print("|---|---|---|---|")
    for each in cases(Path(sys.argv[1])):
        cells = []
        for is_large in (False, True):
            exact = exact_verdicts(each, is_large)
            failures = "; rerun ".join(f"{v.mean_failures}, {v.sd_failures}" for v in exact)
            cells.append(f"{'passes' if exact[-1].passes else 'fails'} ({failures})")
        leap = judge(each, "tau-leap", int(each.name))
        print(
            f"| {each.name} | {' | '.join(cells)} | {leap.mean_excess:.1%}, {leap.sd_excess:.1%} |"
        )
