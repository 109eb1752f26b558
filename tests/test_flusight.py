"""The influenza benchmark, on an epidemic of our own making."""

import numpy as np
import pandas as pd

from validation import flusight

WEEKS = pd.date_range("2030-10-05", periods=9, freq="7D")
REFERENCE = WEEKS[6]


def forecast(folder, counts, later_counts):
    """``counts`` is the round's own table, even if it runs past the last week that was known."""
    folder.mkdir()
    (folder / "locations.csv").write_text("location,fips,population\nXX,7,2000000\n")
    rounds = {REFERENCE: counts, WEEKS[-1]: later_counts}
    tables = [
        pd.DataFrame({"location": "XX", "reference_date": day, "date": WEEKS, "admissions": values})
        for day, values in rounds.items()
    ]
    pd.concat(tables).to_csv(folder / "vintages.csv", index=False)
    vintages = flusight.read_vintages(folder)
    path = flusight.submit(vintages, np.datetime64(REFERENCE, "s"), folder, leaves_out=False)
    return pd.read_csv(path, dtype={"location": str})


def test_nothing_dated_after_the_last_known_week_changes_a_forecast(tmp_path):
    counts = [5, 7, 9, 14, 18, 27, 40, 55, 80]
    usual = forecast(tmp_path / "usual", counts, counts)
    assert usual.equals(forecast(tmp_path / "future", [*counts[:6], 900, 0, 900], [1] * 9))
    assert not usual.equals(forecast(tmp_path / "past", [*counts[:5], 35, *counts[6:]], counts))
    assert len(usual) == 4 * 23 and set(usual["location"]) == {"07"}
    assert sorted(set(usual["horizon"])) == [0, 1, 2, 3]
