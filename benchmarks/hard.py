"""Stiff models, large models and long tables, against what a user would write by hand."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numba
import numpy as np

import epiuq
from benchmarks.measuring import Row, best_of, duration, require, same_means

PATCH_SIZE = 200
SPAN = 30.0
_YEAR = np.linspace(0, 365, 74)
_HOST = np.array([1e6, 0.0, 1.0])


def _lsoda() -> Any:
    from numbalsoda import lsoda, lsoda_sig

    @numba.cfunc(lsoda_sig)
    def slopes(_time: float, y: Any, out: Any, p: Any) -> None:
        infections = p[0] * y[0] * y[2]
        out[0] = 1e4 - 0.01 * y[0] - infections
        out[1] = infections - y[1]
        out[2] = p[1] * y[1] - p[2] * y[2]

    @numba.njit
    def virus(address: int, draws: np.ndarray, rtol: float) -> np.ndarray:
        paths = np.empty((len(draws), len(_YEAR)))
        for at in range(len(draws)):
            paths[at] = lsoda(address, _HOST.copy(), _YEAR.copy(), draws[at], rtol, 1e-9)[0][:, 2]
        return paths

    return lambda draws, rtol: virus(slopes.address, draws, rtol)


def w7() -> Iterator[Row]:
    """HIV within one host. Production rises with clearance, so only the stiffness changes."""
    model = epiuq.Model(
        flows=[
            "-> T : 1e4",
            "T -> : 0.01 * T",
            "T -> I : k * T * V",
            "I -> : I",
            "-> V : p * I",
            "V -> : c * V",
        ],
        compartments=dict(zip("TIV", _HOST)),
        parameters={"k": 2.4e-8, "p": 3000, "c": 23},
    )
    peer = _lsoda()
    for clearance in (23, 230, 2300):
        draws = np.random.default_rng(0).uniform(0.75, 1.25, (512, 3))
        draws *= [2.4e-8, 3000 * clearance / 23, 0]
        draws[:, 2] = clearance
        ours = partial(epiuq.simulate, model, _YEAR, samples=dict(zip("kpc", draws.T)), threads=1)
        (mine, other), (runs, theirs) = best_of(ours, partial(peer, draws, 1e-7))
        exact = peer(draws, 1e-11)
        errors = [np.abs(each / exact - 1).max() for each in (runs["V"].values, theirs)]
        yield Row(
            f"W7 stiff ODE, clearance {clearance:,}",
            duration(mine / len(draws)),
            f"LSODA: {duration(other / len(draws))}",
            f"{other / mine:.1f}x",
            require(errors[0] < 2 * errors[1], f"error {errors[0]:.0e}; peer {errors[1]:.0e}"),
        )


@numba.njit
def _refresh(tree: np.ndarray, people: np.ndarray, patch: int) -> None:
    healthy, infected = people[patch]
    first = len(tree) // 2 + 4 * patch
    tree[first] = 0.3 * healthy * infected / PATCH_SIZE
    tree[first + 1] = 0.1 * infected
    tree[first + 2] = 0.01 * healthy
    tree[first + 3] = 0.01 * infected
    tree[first // 2 + 1] = tree[first + 2] + tree[first + 3]
    node = first // 2
    while node:
        tree[node] = tree[2 * node] + tree[2 * node + 1]
        node //= 2


@numba.njit
def _ring_by_hand(patches: int, runs: int) -> np.ndarray:
    """The direct method on a binary tree of rates. ``patches`` is a power of two."""
    totals = np.empty((runs, 1))
    for run in range(runs):
        people = np.empty((patches, 2), np.int64)
        people[:, 0] = PATCH_SIZE - PATCH_SIZE // 10
        people[:, 1] = PATCH_SIZE // 10
        tree = np.zeros(8 * patches)
        for patch in range(patches):
            _refresh(tree, people, patch)
        time = -np.log(np.random.random()) / tree[1]
        while time < SPAN:
            node = 1
            position = np.random.random() * tree[1]
            while node < 4 * patches:
                is_right = position >= tree[2 * node]
                position -= is_right * tree[2 * node]
                node = 2 * node + is_right
            patch, flow = divmod(node - 4 * patches, 4)
            people[patch, flow % 2] -= 1
            if flow < 2:
                people[patch, 1 - flow] += 1
            else:
                people[(patch + 1) % patches, flow % 2] += 1
                _refresh(tree, people, (patch + 1) % patches)
            _refresh(tree, people, patch)
            time -= np.log(np.random.random()) / tree[1]
        totals[run] = people[:, 1].sum()
    return totals


def _ring(patches: int) -> epiuq.Model:
    return epiuq.Model(
        strata={"patch": [f"p{k}" for k in range(patches)]},
        flows=[
            f"S[patch] -> I[patch] : 0.3 * S[patch] * I[patch] / {PATCH_SIZE}",
            "I[patch] -> S[patch] : 0.1 * I[patch]",
            *(
                f"{x}[patch] -> {x}[to] : move[patch, to] * {x}[patch] for to in patch"
                for x in "SI"
            ),
        ],
        compartments={"S[patch]": PATCH_SIZE - PATCH_SIZE // 10, "I[patch]": PATCH_SIZE // 10},
        parameters={
            "move[patch, patch]": {"value": 0.01 * np.roll(np.eye(patches), 1, 1), "fixed": True}
        },
    )


def w8() -> Iterator[Row]:
    for patches, runs in ((16, 256), (64, 64), (256, 32)):
        options = {"method": "gillespie", "replicates": runs, "outputs": "sum(I)", "seed": 1}
        ours = partial(epiuq.simulate, _ring(patches), [SPAN], threads=1, **options)
        (mine, other), (found, theirs) = best_of(
            ours, partial(_ring_by_hand, patches, runs), rounds=3
        )
        yield Row(
            f"W8 exact SIS, {4 * patches:,} flows",
            duration(mine / runs),
            f"a tree of rates: {duration(other / runs)}",
            f"{other / mine:.1f}x",
            same_means(found["sum(I)"].values, theirs),
        )


def covariate() -> Iterator[Row]:
    """Each call declares a new table, and so builds its model and its kernel afresh."""
    days = np.arange(14_600.0)
    scales = itertools.count(1)

    def integral() -> float:
        values = (scale := next(scales)) * (2 + np.sin(days / 58))
        table = {"times": days, "values": values, "interpolation": "linear"}
        model = epiuq.Model(flows=["-> X : rate"], compartments={"X": 0}, tables={"rate": table})
        return epiuq.simulate(model, [days[-1]])["X"].item() / scale

    (seconds,), (found,) = best_of(integral)
    is_right = abs(found / np.trapezoid(2 + np.sin(days / 58)) - 1) < 1e-9
    yield Row(
        "A covariate of 14,600 rows", duration(seconds), check=require(is_right, "integral right")
    )
