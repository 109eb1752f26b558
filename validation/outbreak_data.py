"""Simulate the data of studies/outbreak.toml: ``python -m validation.outbreak_data``."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import epiuq

STUDIES = Path(__file__).parents[1] / "studies"
DAYS = 42
TRUTH = {
    "beta[region]": [0.62, 0.5],
    "cases_weekday[day_of_week]": [1.3, 1.2, 1.1, 1.1, 1.1, 0.6, 0.6],
}
ARRIVING = [0.4, 0.35, 0.25]  # the share of a day's reports that is entered each day
VINTAGES = 21


def main() -> None:
    model = epiuq.load(STUDIES / "models" / "outbreak.toml")
    model = model.replace(parameters=TRUTH)
    days = pd.date_range("2025-03-03", periods=DAYS)
    asked = {"method": "gillespie", "replicates": 1, "seed": 1}
    cases = epiuq.forecast(model, days.values, samples={"control": [0.2]}, **asked)[
        "cases"
    ].squeeze()
    entered = (
        np.random.default_rng(1).multinomial(cases.values.astype(int), ARRIVING).cumsum(axis=-1)
    )
    rows = [
        (days[known], days[day], region, entered[day, at, min(known - day, 2)])
        for known in range(DAYS - VINTAGES, DAYS)
        for at, region in enumerate(cases["region"].values)
        # Each release repeats only the days that can still change.
        for day in range(0 if known == DAYS - VINTAGES else known - 2, known + 1)
    ]
    table = pd.DataFrame(rows, columns=["as_of", "date", "region", "cases"])
    table.to_csv(STUDIES / "outbreak_cases.csv", index=False)


if __name__ == "__main__":
    main()
