"""H1: a hierarchical fit of 96 parameters, against NumPyro at its best."""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import epiuq
from benchmarks.measuring import Row, duration, in_new_process, require

PEOPLE = 1e6
_SHARED = {
    "m_beta": (0.45, 0.2),
    "s_beta": (0.1, 0.5),
    "m_rho": (0.05, 0.5),
    "s_rho": (0.3, 0.5),
    "gamma": (0.25, 0.1),
    "k": (20, 0.5),
}
_H1_DATA = Path(__file__).parents[2] / "shared" / "hierarchy" / "cases.csv"


def h1_model(regions: int) -> epiuq.Model:
    """An SEIR epidemic in each region. Transmission and reporting have common distributions."""
    return epiuq.Model(
        strata={"region": [f"r{k + 1:02}" for k in range(regions)]},
        time_unit="day",
        flows=[
            f"S[region] -> E[region] : beta[region] * S[region] * I[region] / {PEOPLE}",
            "onset = E[region] -> I[region] : E[region] / 3",
            "I[region] -> : gamma * I[region]",
        ],
        compartments={"S[region]": f"{PEOPLE} - i0[region]", "E[region]": 0, "I[region]": "i0"},
        parameters={"beta[region]": 0.45, "i0[region]": 20, "rho[region]": 0.05}
        | {name: median for name, (median, _) in _SHARED.items()},
        priors={
            "beta[region]": "lognormal(m_beta, s_beta)",
            "i0[region]": "lognormal(20, 1)",
            "rho[region]": "lognormal(m_rho, s_rho)",
            **{name: f"lognormal{arguments}" for name, arguments in _SHARED.items()},
        },
        observations={"cases[region]": "negbin(rho[region] * onset[region] + 0.5, k)"},
    )


def h1_data(regions: int, weeks: int) -> xr.Dataset:
    """With another number of regions than H1's, the data are simulated from a draw of the prior."""
    if regions == 30:
        return epiuq.read_cases(_H1_DATA, strata="region").isel(time=slice(weeks))
    model = h1_model(regions)
    truth = epiuq.sample(model, 1, seed=1)
    run = epiuq.forecast(model, 7.0 * np.arange(1, weeks + 1), samples=truth, seed=1)
    return run[["cases"]].isel(sample=0).reset_coords(drop=True)


def _summary(began: float, ess: float, gamma: Any) -> str:
    return json.dumps([time.process_time() - began, ess, float(gamma.mean()), float(gamma.std())])


def by_epiuq(regions: int, weeks: int, ess: int) -> str:
    data = h1_data(regions, weeks)
    began = time.process_time()
    posterior = epiuq.calibrate(h1_model(regions), data, ess=ess, seed=1, threads=1)
    require(posterior.attrs["converged"] and not posterior.attrs["divergences"], "converged")
    return _summary(began, min(json.loads(posterior.attrs["ess"]).values()), posterior["gamma"])


def _numpyro_model(cases: np.ndarray) -> None:
    """It is centred, with one step of the Runge-Kutta method for each day."""
    import jax
    import numpyro
    from jax import numpy as jnp
    from numpyro.distributions import LogNormal, NegativeBinomial2

    regions, weeks = cases.shape
    p = {k: numpyro.sample(k, LogNormal(np.log(m), s)) for k, (m, s) in _SHARED.items()}
    own = {"beta": (p["m_beta"], p["s_beta"]), "i0": (20.0, 1.0), "rho": (p["m_rho"], p["s_rho"])}
    for name, (median, sigma) in own.items():
        p[name] = numpyro.sample(name, LogNormal(jnp.log(median), sigma).expand([regions]))

    def slopes(state: Any) -> Any:
        infections, onsets = p["beta"] * state[0] * state[2] / PEOPLE, state[1] / 3
        return jnp.stack([-infections, infections - onsets, onsets - p["gamma"] * state[2]])

    def day(state: Any, _: None) -> tuple[Any, Any]:
        stages = [slopes(state)]
        for share in (0.5, 0.5, 1):
            stages.append(slopes(state + share * stages[-1]))
        change = (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3]) / 6
        return state + change, -change[0] - change[1]

    start = jnp.stack([PEOPLE - p["i0"], 0 * p["i0"], p["i0"]])
    onsets = jax.lax.scan(day, start, length=7 * weeks)[1].reshape(weeks, 7, -1).sum(axis=1)
    numpyro.sample("y", NegativeBinomial2(p["rho"] * onsets + 0.5, p["k"]), obs=cases.T)


def by_numpyro() -> str:
    """Four chains of 1,000 and 2,000 steps, with a dense metric. They share one compiled step."""
    import jax
    from numpyro.infer import NUTS, init_to_median

    from epiuq.inference.samplers.diagnostics import effective_size

    jax.config.update("jax_enable_x64", True)
    cases = (h1_data(30, 14)["cases"].transpose("region", "time").values,)
    began = time.process_time()
    kernel = NUTS(
        _numpyro_model, dense_mass=True, init_strategy=init_to_median, max_tree_depth=(8, 10)
    )
    step = jax.jit(lambda state: kernel.sample(state, cases, {}))
    draws = []
    for key in jax.random.split(jax.random.PRNGKey(0), 4):
        state = kernel.init(key, 1000, None, cases, {})
        for _ in range(3000):
            state = step(state)
            draws.append(np.hstack([state.z["gamma"], *state.z.values()]))
    chains = np.reshape(draws, (4, 3000, -1))[:, 1000:]
    return _summary(began, effective_size(chains).min(), np.exp(chains[..., 0]))


def _alone(call: str) -> list[float]:
    """Each fit has a new process and an empty cache, so that its compiling is counted."""
    flags = "--xla_cpu_multi_thread_eigen=false"
    flags += " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
    with tempfile.TemporaryDirectory() as cache:
        code = f"from benchmarks.hierarchy import *; print({call})"
        return json.loads(in_new_process(code, EPIUQ_CACHE=cache, XLA_FLAGS=flags)[1])


def h1() -> Iterator[Row]:
    mine, ess, mean, sd = _alone("by_epiuq(30, 14, 3000)")
    other, their_ess, their_mean, _ = _alone("by_numpyro()")
    gap = abs(mean - their_mean) / sd
    yield Row(
        "H1, effective draws in a second",
        f"{ess / mine:.0f}",
        f"NumPyro: {their_ess / other:.1f}",
        f"{ess / mine / (their_ess / other):.1f}x",
        require(gap < 0.15, f"means of gamma {gap:.2f} sd apart"),
    )


def h1_sizes() -> Iterator[Row]:
    for name, regions, weeks in (
        ("H1", 30, 14),
        ("H1, 3 weeks", 30, 3),
        ("H1, 100 regions", 100, 14),
    ):
        seconds, ess, *_ = _alone(f"by_epiuq({regions}, {weeks}, 1000)")
        yield Row(f"{name}, by default", duration(seconds), check=f"{ess:,.0f} effective draws")
