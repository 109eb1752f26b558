"""The particle filter against pypomp's, and the time that a posterior takes."""

import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import epiuq
from benchmarks.measuring import Row, best_of, duration, require
from validation import filters

DATA = Path(__file__).parents[2] / "shared" / "data"


def _pypomp_filter(particles: int, **model: Any) -> Callable[[], float]:
    import jax
    import pypomp

    pomp = pypomp.Pomp(**model | {"theta": pypomp.PompParameters(model["theta"])})

    def run() -> float:
        pomp.pfilter(particles, key=jax.random.key(1))
        return pomp.results()["logLik"].item()

    return run


def _pypomp_consett(data: xr.Dataset, particles: int) -> Callable[[], float]:
    import jax
    from jax import numpy as jnp
    from jax.scipy.stats import nbinom
    from pypomp.core.model_mechanics import vectorized
    from pypomp.random import fast_binomial

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": jnp.round(theta_["eta"] * 38_000), "I": 1.0, "H": 0.0}

    @vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        first, second = jax.random.split(key)
        risk = -jnp.expm1(-theta_["b"] * X_["I"] / 38_000 * dt)
        new = fast_binomial(first, X_["S"], risk)
        ended = fast_binomial(second, X_["I"], jnp.full_like(risk, -jnp.expm1(-2 * dt)))
        return {"S": X_["S"] - new, "I": X_["I"] + new - ended, "H": X_["H"] + ended}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        mean = theta_["rho"] * X_["H"]
        density = nbinom.logpmf(Y_["cases"], 10, 10 / (10 + mean))
        return jnp.where(mean > 0, density, jnp.where(Y_["cases"] > 0, -jnp.inf, 0))

    return _pypomp_filter(
        particles,
        ys=pd.DataFrame({"cases": data["cases"].values}, data["time"].values.astype(float)),
        theta=dict(filters.CONSETT.parameters),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=["H"],
    )


def _pypomp_london(model: epiuq.Model, data: xr.Dataset, particles: int) -> Callable[[], float]:
    """The same model, as pypomp ships it."""
    from pypomp.models.measles import model_001 as peer

    covariates = pd.read_csv(DATA / "measles_london_covariates.csv", index_col="day")
    covariates = covariates.rename(columns={"births": "birthrate"})
    names = {"R_0": "R0", "s": "sigmaSE", "c": "cohort", "a": "amplitude"}
    theta = {names.get(name, name): value for name, value in model.parameters.items()}
    return _pypomp_filter(
        particles,
        ys=pd.DataFrame({"cases": data["cases"].values * 1.0}, data["time"].values / 365.25),
        theta=theta | {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97},
        statenames=peer.statenames,
        t0=-2 / 365.25,
        rinit=peer.rinit,
        rproc=peer.rproc,
        dmeas=peer.dmeas,
        nstep=7,
        accumvars=peer.accumvars,
        covars=covariates.set_axis(covariates.index / 365.25),
    )


def _race(
    name: str,
    ours: Callable[[], xr.Dataset],
    build_peer: Callable[[], Callable[[], float]],
    steps: int,
    sd: float,
) -> Iterator[Row]:
    """pypomp works in single precision by default, and epiuq in double, so both are timed."""
    import jax

    for precision in ("single", "double"):
        with jax.enable_x64(precision == "double"):
            (mine, other), (found, peers) = best_of(ours, build_peer(), rounds=3)
        value = found["log_likelihood"].item()
        yield Row(
            f"{name}, a particle-step",
            duration(mine / steps),
            f"pypomp, {precision} precision: {duration(other / steps)}",
            f"{other / mine:.1f}x",
            require(abs(value - peers) < 6 * sd, f"log-likelihood {value:.1f}; peer {peers:.1f}"),
        )


def p1() -> Iterator[Row]:
    data = filters.consett_data(DATA)
    options = {"particles": 10_000, "seed": 1, "threads": 1, **filters.CONSETT_METHOD}
    yield from _race(
        "P1 filter",
        lambda: epiuq.log_likelihood(filters.CONSETT, data, **options),
        lambda: _pypomp_consett(data, 10_000),
        294 * 10_000,
        0.085,
    )


def p2() -> Iterator[Row]:
    model, data = filters.london(DATA)
    options = {"particles": 2000, "seed": 1, "threads": 1, **filters.LONDON_METHOD}
    yield from _race(
        "P2 filter",
        lambda: epiuq.log_likelihood(model, data, **options),
        lambda: _pypomp_london(model, data, 2000),
        5110 * 2000,
        1.9,
    )


def posteriors() -> Iterator[Row]:
    problems = {
        "P1's posterior": (filters.CONSETT, filters.consett_data(DATA), filters.CONSETT_METHOD),
        "SEIR, ten parameters, 120 counts": (*filters.stepped_seir(), {}),
    }
    for name, (model, data, options) in problems.items():
        began = time.perf_counter()
        posterior = epiuq.calibrate(model, data, seed=1, **options)
        seconds = time.perf_counter() - began
        r_hat, ess = (list(json.loads(posterior.attrs[key]).values()) for key in ("r_hat", "ess"))
        check = f"R-hat {np.max(r_hat):.3f}, {np.min(ess):,.0f} effective draws"
        yield Row(name, duration(seconds), check=require(posterior.attrs["converged"], check))
