"""Problems with known likelihoods, for the particle filter and the samplers.

The two measles models are those of King and Ionides's course on simulation-based inference, and of
He, Ionides and King (2010). They take their data from a folder that the caller names.
"""

import numpy as np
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
