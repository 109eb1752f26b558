"""Forecast influenza admissions after the fact: ``python -m validation.flusight FOLDER OUT``.

FOLDER has locations.csv (location, fips, population) and vintages.csv (location, reference_date,
date, admissions). Each reference date gets one hubverse file under OUT. Earlier seasons enter only
through the settings of the built-in model, so admissions.csv is not needed. If FOLDER has the hub's
scores.csv, the comparison is printed.
"""

import argparse
import multiprocessing
import os
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import epiuq

WEEK = np.timedelta64(7, "D")
FITTED_WEEKS = 10
HORIZONS = np.arange(4)
MODEL_ID = "epiuq-influenza"
# A fixed number of particles keeps the time bounded when a count is far off.
FITTING = {"method": "euler-maruyama", "step": 1, "particles": 96, "ess": 300, "steps": 16}
LEFT_OUT = Path(__file__).with_name("flusight_left_out.toml")
HUB_MODELS = {
    "baseline": "FluSight-baseline",
    "ensemble": "FluSight-ensemble",
    "flusion": "UMass-flusion",
}


def season_of(date: np.datetime64) -> int:
    """The year in which the season began."""
    day = pd.Timestamp(date)
    return day.year - (day.month < 8)


def read_vintages(folder: Path) -> xr.Dataset:
    data = epiuq.read_cases(
        folder / "vintages.csv",
        columns="admissions",
        time="date",
        period=7,
        location="location",
        vintage="reference_date",
    )
    places = pd.read_csv(folder / "locations.csv", dtype={"fips": str}, index_col="location")
    places = places.loc[data["location"].values]
    return data.assign_coords(
        location=places["fips"].str.zfill(2).tolist(),
        population=("location", places["population"].to_numpy(float)),
    )


def without_gaps(counts: xr.DataArray) -> xr.DataArray:
    """A count far below those of the next three weeks means that hospitals were not reporting."""
    following = xr.concat([counts.shift(time=-ahead) for ahead in (1, 2, 3)], "ahead")
    is_gap = (4 * (counts + 2) < following.median("ahead")) & (following.count("ahead") > 1)
    return counts.where(~is_gap)


def known_on(vintages: xr.Dataset, reference: np.datetime64) -> xr.Dataset:
    """The latest weeks, with what the model needs to know of the season before them."""
    season = vintages["admissions"].sel(vintage=reference, drop=True)
    season = season.sel(time=slice(f"{season_of(reference)}-08-01", reference - WEEK))
    season = season.dropna("time", how="all").dropna("location", how="all")
    recent = without_gaps(season).isel(time=slice(-FITTED_WEEKS, None))
    first_two = recent.where(recent.notnull().cumsum("time") <= 2)
    return recent.to_dataset().assign_coords(
        first_week=first_two.mean("time").fillna(0),
        earlier=season.isel(time=slice(None, -FITTED_WEEKS)).sum("time"),
    )


def forecast_on(
    vintages: xr.Dataset, reference: np.datetime64, leaves_out: bool = False
) -> xr.Dataset:
    data = known_on(vintages, reference)
    start = data["period_start"].values[0].astype("datetime64[D]")
    new_year = np.datetime64(f"{season_of(reference)}-12-31") - start
    model = epiuq.load("influenza")
    if leaves_out:
        model = model.replace(
            **tomllib.loads(LEFT_OUT.read_text()).get(str(season_of(reference)), {})
        )
    model = model.replace(start_date=str(start), parameters={"new_year": int(new_year.astype(int))})
    seed = int(reference.astype("datetime64[D]").astype(int))
    with warnings.catch_warnings():
        # Ten counts leave the priors much as they were, and the sampler's run is cut short.
        warnings.filterwarnings("ignore", "(?!.*no result)", epiuq.EpiuqWarning)
        posterior = epiuq.calibrate(model, data, seed=seed, threads=1, **FITTING)
        times = reference + WEEK * np.append(-1, HORIZONS)
        runs = epiuq.forecast(
            model, times, samples=posterior, replicates=4, outputs=[], seed=seed, threads=1
        )
    return runs.isel(time=slice(1, None))


def submit(vintages: xr.Dataset, reference: np.datetime64, out: Path, leaves_out: bool) -> Path:
    return epiuq.export_hub(
        forecast_on(vintages, reference, leaves_out),
        out,
        model_id=MODEL_ID,
        reference_date=reference,
        targets={"admissions": "wk inc flu hosp"},
    )


def scored(folder: Path, files: list[Path]) -> pd.DataFrame:
    """The hub's scores, with ours from the files as they were written."""
    places = pd.read_csv(folder / "locations.csv", dtype={"fips": str}, index_col="location")
    hub = pd.read_csv(folder / "scores.csv")
    hub["location"] = places["fips"].str.zfill(2)[hub["location"]].to_numpy()
    keys = ["location", "reference_date", "horizon"]
    ours = pd.concat(pd.read_csv(path, dtype={"location": str}) for path in files)
    ours = ours.pivot(index=keys, columns="output_type_id", values="value")
    hub = hub.set_index(keys)
    ours, hub = ours.align(hub, join="inner", axis=0)
    observed = hub[["observed"]].to_numpy()
    for name, scale in (("wis", np.asarray), ("wis_log", np.log1p)):
        errors = scale(ours.to_numpy()) - scale(observed)
        hub[f"epiuq_{name}"] = 2 * (((errors > 0) - ours.columns.to_numpy()) * errors).mean(axis=1)
    for name, (low, high) in {"in50": (0.25, 0.75), "in95": (0.025, 0.975)}.items():
        hub[f"epiuq_{name}"] = hub["observed"].between(ours[low], ours[high])
    return hub.reset_index()


def print_comparison(scores: pd.DataFrame) -> None:
    seasons = scores["reference_date"].map(season_of)
    parts = {
        f"{year}-{(year + 1) % 100:02}": scores[seasons == year] for year in sorted(set(seasons))
    }
    print("| Season | Model | Relative WIS | On the log scale | 50% held | 95% held |")
    print("|---|---|--:|--:|--:|--:|")
    for season, part in {**parts, "All": scores}.items():
        for key, name in {"epiuq": "epiuq", **HUB_MODELS}.items():
            if f"{key}_wis" in part:
                both = part.dropna(subset=[f"{key}_wis", "baseline_wis"])
                wis, logs = (
                    both[f"{key}_{k}"].sum() / both[f"baseline_{k}"].sum()
                    for k in ("wis", "wis_log")
                )
                half, most = (both[f"{key}_{k}"].mean() for k in ("in50", "in95"))
                print(f"| {season} | {name} | {wis:.3f} | {logs:.3f} | {half:.0%} | {most:.0%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--left-out", action="store_true", help="for each season, use settings tuned without it"
    )
    asked = parser.parse_args()
    vintages = read_vintages(asked.folder)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        rounds = [
            pool.submit(submit, vintages.sel(vintage=[date]), date, asked.out, asked.left_out)
            for date in vintages["vintage"].values
        ]
        files = [each.result() for each in rounds]
    print(f"Wrote {len(files)} files to {files[0].parent}")
    if (asked.folder / "scores.csv").exists():
        print_comparison(scored(asked.folder, files))


if __name__ == "__main__":
    main()
