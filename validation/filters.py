"""Problems with known likelihoods, for the particle filter and the samplers.

The two measles models are those of King and Ionides's course on simulation-based inference, and of
He, Ionides and King (2010). They take their data from a folder that the caller names.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import epiuq

SMALL_SIR = epiuq.Model(
    flows=["S -> I : beta * S * I / 50", "I -> R : gamma * I"],
    compartments={"S": 48, "I": 2, "R": 0},
    parameters={"beta": 1, "gamma": 0.35},
    priors={"beta": "uniform(0.2, 2.5)", "gamma": "uniform(0.1, 0.8)"},
    observations={"y": "poisson(0.8 * I)"},
)
SMALL_SIR_DATA = xr.Dataset(
    {"y": ("time", [1.0, 6, 9, 14, 21, 13, 15, 19, 10, 4, 7, 3])}, {"time": np.arange(1, 13)}
)

CONSETT = epiuq.Model(
    flows=["S -> I : b * S * I / 38000", "H = I -> R : 2 * I"],
    compartments={"S": "floor(eta * 38000 + 0.5)", "I": 1, "R": 0},
    parameters={"b": 3.62925, "rho": 0.0556942, "eta": 0.612564},
    priors={"b": "uniform(2, 30)", "rho": "uniform(0.01, 0.9)", "eta": "uniform(0.05, 0.9)"},
    observations={"cases": "negbin(rho * H, 10)"},
)
CONSETT_METHOD = {"method": "euler-multinomial", "step": 1 / 7}
LONDON_METHOD = {"method": "euler-multinomial", "step": 1}


def consett_data(folder: Path) -> xr.Dataset:
    return epiuq.read_cases(folder / "measles_consett_1948.csv").isel(time=slice(42))


def london(folder: Path) -> tuple[epiuq.Model, xr.Dataset]:
    """Time is in days, and the published rates are per year."""
    covariates = str(folder / "measles_london_covariates.csv")
    terms = ((7, 100), (115, 199), (252, 300), (308, 356))
    model = epiuq.Model(
        flows=[
            "-> S : births * ((1 - c) / 365.25 + c * (250.7 < u < 251.6))",
            "S -> E : beta * shock * (I + iota)^alpha * S / pop",
            "E -> I : sigma / 365.25 * E",
            "C = I -> : gamma / 365.25 * I",
            *(f"{name} -> : mu / 365.25 * {name}" for name in "SEI"),
        ],
        compartments={"S": 100_693, "E": 175, "I": 174},
        parameters={
            "R_0": 56.8,
            "sigma": 28.9,
            "gamma": 30.4,
            "mu": 0.02,
            "alpha": 0.976,
            "iota": 2.9,
            "a": 0.554,
            "c": 0.557,
            "s": 0.0878,
            "rho": 0.488,
            "psi": 0.116,
        },
        tables={
            name: {"csv": covariates, "column": name, "interpolation": "linear"}
            for name in ("pop", "births")
        },
        expressions={
            "u": "mod(t, 365.25)",
            "term": " or ".join(f"{first} <= u <= {last}" for first, last in terms),
            "q": "1 + a * 0.2411 / 0.7589 if term else 1 - a",
            "beta": "R_0 * q * (1 - exp(-(gamma + mu) / 365.25))",
            "m": "rho * C",
        },
        noise={"shock": "gamma_white(s * sqrt(365.25))"},
        observations={"cases": "rounded_normal(m, sqrt(m * (1 - rho + psi^2 * m)))"},
        times={"start": -2, "stop": 5200},
    )
    reports = pd.read_csv(folder / "measles_london.csv")
    return model, xr.Dataset({"cases": ("time", reports["cases"])}, {"time": reports["day"].values})


def stepped_seir(seed: int = 1) -> tuple[epiuq.Model, xr.Dataset]:
    """Ten uncertain, strongly correlated parameters, and 120 daily counts made from the model."""
    steps = {"b1": 0.6, "b2": 0.35, "b3": 0.18, "b4": 0.3, "b5": 0.22}
    model = epiuq.Model(
        flows=[
            "S -> E : beta * S * I / 1e6",
            "onset = E -> I : E / latent",
            "I -> R : I / infectious",
        ],
        compartments={"S": 1e6, "E": 0, "I": 20, "R": 0},
        parameters={**steps, "latent": 3, "infectious": 5, "reported": 0.3, "k": 20},
        tables={"beta": {"times": [0, 24, 48, 72, 96], "values": list(steps)}},
        priors={
            **dict.fromkeys(steps, "uniform(0.05, 1.5)"),
            "latent": "uniform(1, 7)",
            "infectious": "uniform(2, 10)",
            "I": "loguniform(1, 200)",
            "reported": "uniform(0.05, 0.9)",
            "k": "loguniform(2, 200)",
        },
        observations={"cases": "negbin(reported * onset, k)"},
    )
    truth = epiuq.forecast(model.replace(priors=None), np.arange(1, 121), replicates=1, seed=seed)
    return model, truth[["cases"]].squeeze(drop=True)
