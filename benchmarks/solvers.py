"""Each solver against its fastest peer: one core, CPU time, through the public interface."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import epiuq
from benchmarks import peers
from benchmarks.measuring import Row, best_of, duration, paths, require, same_means
from benchmarks.workloads import (
    COINFECTION_RATES,
    Workload,
    coinfection,
    coinfection_slopes,
    sir,
    spread_rates,
)


def _race(
    workload: Workload, peer: peers.Runner, ours: int, theirs: int, **options: Any
) -> tuple[float, float, np.ndarray, np.ndarray]:
    model = workload.model()
    options = options if "samples" in options else {"replicates": ours, "seed": 1, **options}
    times, results = best_of(
        lambda: epiuq.simulate(model, threads=1, **options), lambda: peer(theirs)
    )
    return times[0] / ours, times[1] / theirs, paths(results[0], workload.state), results[1]


def _row(name: str, peer: str, ours: float, theirs: float, check: str) -> Row:
    return Row(name, duration(ours), f"{peer}: {duration(theirs)}", f"{theirs / ours:.1f}x", check)


def _exact(
    name: str, workload: Workload, peer: str, runner: peers.Runner, ours: int, theirs: int
) -> Row:
    mine, other, *results = _race(workload, runner, ours, theirs, method="gillespie")
    return _row(name, peer, mine, other, same_means(*results))


def w1() -> Iterator[Row]:
    yield _exact("W1 exact SIR", sir(), "rebop core", peers.rebop_core(sir()), 8192, 1000)


def w2() -> Iterator[Row]:
    runner = peers.gillespy2(coinfection(), "SSACSolver")
    yield _exact("W2 exact co-infection", coinfection(), "GillesPy2 -O3", runner, 4096, 400)


def _reference(workload: Workload, rates: Any, scale: float = 1) -> np.ndarray:
    start = np.array(list(workload.state.values())) / scale
    solution = solve_ivp(
        lambda _, y: coinfection_slopes(y, rates),
        (0, workload.stop),
        start,
        "DOP853",
        workload.times,
        rtol=1e-12,
        atol=1e-12,
    )
    return scale * solution.y.T


def w3() -> Iterator[Row]:
    workload = coinfection(1000)
    mine, other, *results = _race(
        workload, peers.gillespy2(workload, "TauLeapingCSolver"), 4096, 200, method="tau-leap"
    )
    exact = _reference(workload, list(COINFECTION_RATES.values()), 1000)
    errors = [np.abs(each.mean(axis=0) / exact - 1).max() for each in results]
    yield _row(
        "W3 tau-leap",
        "GillesPy2 -O3",
        mine,
        other,
        require(errors[0] < 0.002, f"mean off by {errors[0]:.2%}; peer {errors[1]:.1%}"),
    )


def w4() -> Iterator[Row]:
    workload = coinfection()
    draws = spread_rates(40_000)
    exact = np.array([_reference(workload, rates) for rates in draws[:100]])
    for name in ("numbalsoda", "diffrax"):
        samples = dict(zip(COINFECTION_RATES, draws.T))
        mine, other, *results = _race(
            workload,
            getattr(peers, name)(workload),
            len(draws),
            10_000,
            samples=samples,
            **peers.TOLERANCES,
        )
        errors = [np.abs(each[:100] / exact - 1).max() for each in results]
        yield _row(
            "W4 ODE ensemble",
            name,
            mine,
            other,
            require(errors[0] < 1e-5, f"error {errors[0]:.0e}; peer {errors[1]:.0e}"),
        )


def w5() -> Iterator[Row]:
    workload = coinfection(100)
    mine, other, *results = _race(
        workload,
        peers.numpy_langevin(workload, 0.01),
        4096,
        1000,
        method="euler-maruyama",
        step=0.01,
    )
    spread = np.abs(results[0][:, 20].std(axis=0) / results[1][:, 20].std(axis=0) - 1).max()
    yield _row(
        "W5 Euler-Maruyama",
        "NumPy",
        mine,
        other,
        same_means(*results) + require(spread < 0.12, f", sd within {spread:.0%}"),
    )


def uneven() -> Iterator[Row]:
    workload = sir(cases=1, r0=1.3)
    yield _exact(
        "Exact SIR, 77% die out early",
        workload,
        "rebop core",
        peers.rebop_core(workload),
        40_000,
        5000,
    )


def published() -> Iterator[Row]:
    """GillesPy2 has no named expressions, nor max(); the floors it would set never bind."""
    for name, scenario, stop in (("oguntolu2025", "small", 50), ("shah2021", None, 20)):
        model = epiuq.load(name, scenario=scenario)
        spec = model.to_dict()
        flows = []
        for flow in model.flows:
            ends, rate = flow.replace("max(0, ", "(").split(":")
            for key, formula in reversed(spec["expressions"].items()):
                rate = re.sub(rf"\b{key}\b", f"({formula})", rate)
            flows.append((*(end.strip() for end in ends.split("->")), rate.strip()))
        plain = Workload(
            {k: int(v) for k, v in model.compartments.items()}, model.parameters, flows, stop
        )
        runner = peers.gillespy2(_with_safe_names(plain), "SSACSolver")
        yield _exact(f"{name}, exact", plain, "GillesPy2 -O3", runner, 4096, 400)


def _with_safe_names(workload: Workload) -> Workload:
    def safe(text: str) -> str:
        return re.sub(r"\b([A-Za-z]\w*)", r"x_\1_", text)

    state, values = (
        {safe(k): v for k, v in each.items()} for each in (workload.state, workload.values)
    )
    return replace(
        workload,
        state=state,
        values=values,
        flows=[tuple(map(safe, flow)) for flow in workload.flows],
    )
