"""Draw the README's picture: ``python -m validation.overview``."""

from pathlib import Path

from matplotlib.figure import Figure

import epiuq

figure = Figure(figsize=(12, 3.3), layout="constrained")
left, middle, right = figure.subplots(1, 3)
published = epiuq.load("oguntolu2025")
small = epiuq.load("yusuf2020", scenario="small")
drivers = epiuq.sobol(published, "R0[hiv]", n=4096, seed=1)
epiuq.plots.sobol(drivers.sortby("ST").tail(parameter=7), ax=left).set_title("What drives R0?")

simulated = epiuq.extinction(small, range(31), method="gillespie", seed=1)
epiuq.plots.extinction(simulated, epiuq.extinction(small, range(31)), pathogen="hbv", ax=middle)
middle.set_title("Will one case fade out?")

outbreak = epiuq.load("seir")
data = epiuq.forecast(outbreak, range(1, 26), samples={"beta": [0.6]}, seed=1)[["cases"]].squeeze()
fit = epiuq.calibrate(outbreak, data, priors={"beta": "uniform(0.4, 0.8)"}, seed=1)
runs = epiuq.forecast(outbreak, range(26, 81), samples=fit, method="tau-leap", seed=1)
epiuq.plots.fan(runs, "cases", data=data, ax=right).set_title("What happens next? (simulated data)")
figure.savefig(Path(__file__).parents[1] / "docs" / "overview.png", dpi=100)
