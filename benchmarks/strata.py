"""W9: ages by regions with dense mixing, against matrix products in NumPy."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import epiuq
from benchmarks.measuring import PEAK, Row, best_of, duration, in_new_process, require, same_means
from benchmarks.workloads import AgesByRegions

TIMES = np.arange(0, 201, 10.0)
_TOLERANCES = {"rtol": 1e-6, "atol": 1e-6}
_STEP = 0.5
_TOLERANCE = 0.05


def _ode(w9: AgesByRegions, betas: np.ndarray) -> np.ndarray:
    def slopes(_time: float, state: np.ndarray) -> np.ndarray:
        s, e, i, r = state.reshape(4, len(betas), w9.ages, w9.regions)
        new = betas[:, None, None] * s * (w9.contacts @ i @ w9.mixing.T) / 1e4
        return np.stack(
            [0.01 * r - new, new - 0.3 * e, 0.3 * e - 0.2 * i, 0.2 * i - 0.01 * r]
        ).ravel()

    start = w9.start(len(betas))
    paths = solve_ivp(slopes, TIMES[[0, -1]], start.ravel(), t_eval=TIMES, **_TOLERANCES).y
    return paths.reshape(4, len(betas), -1, len(TIMES))[2].sum(axis=1)


def _per_head(w9: AgesByRegions, state: np.ndarray) -> np.ndarray:
    """Return the rate of leaving each compartment for the next."""
    rates = np.empty(state.shape)
    rates[0] = 0.05e-4 * (w9.contacts @ state[2] @ w9.mixing.T)
    rates[1:] = np.reshape([0.3, 0.2, 0.01], (3, 1, 1, 1))
    return rates


def _moved(state: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return state - counts + np.roll(counts, 1, axis=0)


def _multinomial(w9: AgesByRegions, runs: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    state = w9.start(runs).astype(int)
    for _ in range(round(TIMES[-1] / _STEP)):
        state = _moved(state, generator.binomial(state, -np.expm1(-_STEP * _per_head(w9, state))))
    return state[2].sum(axis=(1, 2))[:, None]


def _leaps(w9: AgesByRegions, runs: int) -> np.ndarray:
    """Two Poisson stages, single events where a count is under ten, and a step for each run in
    which no rate changes by more than the tolerance.
    """
    generator = np.random.default_rng(0)
    state = w9.start(runs)
    finals = []
    time = np.zeros((runs, 1, 1))
    proposed = time + 1
    across = {"axis": (0, 2, 3), "keepdims": True}
    while len(time):
        rates = state * _per_head(w9, state)
        is_critical = np.minimum(state, np.roll(state, -1, axis=0)) < 10
        leaping, single = rates * ~is_critical, rates * is_critical
        step = np.minimum(proposed, TIMES[-1] - time)
        ahead = np.maximum(_moved(state, leaping * step), 0)
        then = ahead * _per_head(w9, ahead)
        strain = np.abs(then - rates) / (np.maximum(rates, then) + 0.01 / step)
        strain = np.maximum(strain.max(**across)[0] / _TOLERANCE, 1e-9)
        proposed = step * np.minimum(0.85 / strain, 4)
        wait = generator.exponential(size=time.shape) / (single.sum(**across)[0] + 1e-300)
        fires = ((wait < step) & (strain <= 1)).ravel()
        step = np.minimum(wait, step) * (strain <= 1)
        early = generator.poisson(leaping * step / 2)
        midway = np.maximum(_moved(state, early), 0)
        late = np.maximum(2 * midway * _per_head(w9, midway) - rates, 0) * ~is_critical
        counts = early + generator.poisson(late * step / 2)
        totals = single.swapaxes(0, 1).reshape(len(time), -1).cumsum(axis=1)
        picks = (totals < generator.random((len(time), 1)) * totals[:, -1:]).sum(axis=1)
        kind, age, region = np.unravel_index(picks, (4, w9.ages, w9.regions))
        counts[kind, np.arange(len(time)), age, region] += fires
        state, time = np.maximum(_moved(state, counts), 0), time + step
        if (ended := time.ravel() >= TIMES[-1] - 1e-9).any():
            finals += state[2, ended].sum(axis=(1, 2)).tolist()
            state, time, proposed = state[:, ~ended], time[~ended], proposed[~ended]
    return np.array(finals)[:, None]


def _row(name: str, times: list[float], runs: int, check: str) -> Row:
    mine, other = (each / runs for each in times)
    return Row(name, duration(mine), f"NumPy: {duration(other)}", f"{other / mine:.1f}x", check)


def w9() -> Iterator[Row]:
    betas = np.random.default_rng(1).uniform(0.04, 0.06, 256)
    for regions in (10, 30):
        w9 = AgesByRegions(regions)
        run = partial(epiuq.simulate, w9.model(), outputs="sum(I)", threads=1)
        run = partial(run, TIMES, samples={"beta": betas})
        (usual, loose, other), (*found, theirs) = best_of(
            run, partial(run, **_TOLERANCES), partial(_ode, w9, betas), rounds=3
        )
        for name, mine, paths in zip(("our", "its"), (usual, loose), found):
            gap = np.abs(paths["sum(I)"].values / theirs - 1).max()
            check = require(gap < 1e-4, f"within {gap:.0e} of each other")
            title = f"W9 ODE, {regions} regions, at {name} tolerances"
            yield _row(title, [mine, other], len(betas), check)

    w9 = AgesByRegions(10, first_cases=20)
    runs = 32
    run = partial(
        epiuq.simulate, w9.model(), TIMES[-1:], outputs="sum(I)", replicates=runs, seed=1, threads=1
    )
    for method, options, peer in (
        ("euler-multinomial", {"step": _STEP}, _multinomial),
        ("tau-leap", {"tolerance": _TOLERANCE}, _leaps),
    ):
        times, (found, theirs) = best_of(
            partial(run, method=method, **options), partial(peer, w9, runs), rounds=1
        )
        check = same_means(found["sum(I)"].values, theirs)
        yield _row(f"W9 {method}, 10 regions", times, runs, check)


_THRESHOLDS = """
import time, epiuq
from benchmarks.workloads import AgesByRegions
w9 = AgesByRegions({})
model = w9.model()
began = time.process_time()
found = epiuq.r0(model).item(), epiuq.extinction(model)["probability"].item()
print(time.process_time() - began, max(abs(a / b - 1) for a, b in zip(found, w9.thresholds())))
"""


def w9_thresholds() -> Iterator[Row]:
    for regions in (10, 30, 100):
        with tempfile.TemporaryDirectory() as cache:
            printed = in_new_process(_THRESHOLDS.format(regions) + PEAK, EPIUQ_CACHE=cache)[1]
        seconds, error, peak = map(float, printed.split())
        yield Row(
            f"W9 R0 and extinction, {regions} regions, cold",
            f"{duration(seconds)}, {peak / 1e6:.0f} MB",
            check=require(error < 1e-9, f"error {error:.0e}"),
        )
