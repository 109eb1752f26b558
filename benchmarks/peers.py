"""The peers, each set up as favourably as we know how. A runner gives (run, time, compartment)."""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.workloads import Workload, coinfection_slopes, spread_rates

Runner = Callable[[int], np.ndarray]
TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}


def rebop_core(workload: Workload) -> Runner:
    """The Rust object itself, without the xarray wrapping, with SIR as mass action."""
    import rebop

    system = rebop.Gillespie()
    system.add_reaction(workload.values["b"], ["S", "I"], ["I", "I"])
    system.add_reaction(workload.values["r"], ["I"], ["R"])
    system.gillespie.set_init(workload.state)

    def run(count: int) -> np.ndarray:
        paths = np.empty((count, len(workload.state), workload.stop + 1))
        for seed, path in enumerate(paths, 1):
            found = system.gillespie.run(workload.stop, workload.stop, params={}, seed=seed)[1]
            path[:] = [found[name] for name in workload.state]
        return paths.swapaxes(1, 2)

    return run


def gillespy2(workload: Workload, solver: str) -> Runner:
    """Its C++ solvers, which it builds without optimisation unless the compiler adds it."""
    import gillespy2 as peer

    model = peer.Model()
    model.add([peer.Parameter(name, value) for name, value in workload.values.items()])
    model.add(
        [peer.Species(name, count, mode="discrete") for name, count in workload.state.items()]
    )
    for index, (source, target, rate) in enumerate(workload.flows):
        ends = [{name: 1} if name else {} for name in (source, target)]
        model.add(peer.Reaction(f"flow{index}", *ends, propensity_function=rate))
    model.timespan(workload.times)
    with tempfile.TemporaryDirectory() as tools:
        Path(tools, "g++").write_text(
            f'#!/bin/sh\nexec {shutil.which("g++")} -O3 -march=native "$@"\n'
        )
        Path(tools, "g++").chmod(0o700)
        with mock.patch.dict(
            os.environ, PATH=f"{tools}:{Path(sys.executable).parent}:{os.environ['PATH']}"
        ):
            built = getattr(peer, solver)(model=model)
            built.run(seed=1)

    def run(count: int) -> np.ndarray:
        paths = built.run(number_of_trajectories=count, seed=1)
        return np.array([[path[name] for name in workload.state] for path in paths]).swapaxes(1, 2)

    return run


def numbalsoda(workload: Workload) -> Runner:
    import numba
    from numbalsoda import dop853, lsoda_sig

    slopes = numba.njit(coinfection_slopes)
    times = workload.times
    start = np.array(list(workload.state.values()), float)

    @numba.cfunc(lsoda_sig)
    def derivative(_time: float, y: Any, out: Any, p: Any) -> None:
        out[0], out[1], out[2], out[3] = slopes(y, p)

    @numba.njit
    def solve(function: int, draws: np.ndarray) -> np.ndarray:
        paths = np.empty((len(draws), len(times), 4))
        for draw in range(len(draws)):
            paths[draw] = dop853(function, start.copy(), times.copy(), draws[draw], 1e-6, 1e-8)[0]
        return paths

    return lambda count: solve(derivative.address, spread_rates(count))


def diffrax(workload: Workload) -> Runner:
    import diffrax as peer
    import jax

    jax.config.update("jax_enable_x64", True)
    start = np.array(list(workload.state.values()), float)
    term = peer.ODETerm(lambda _, y, p: jax.numpy.stack(coinfection_slopes(y, p)))
    options = {
        "saveat": peer.SaveAt(ts=workload.times),
        "stepsize_controller": peer.PIDController(**TOLERANCES),
    }
    solve = jax.jit(
        jax.vmap(
            lambda p: (
                peer.diffeqsolve(
                    term, peer.Tsit5(), 0.0, 1.0 * workload.stop, None, start, p, **options
                ).ys
            )
        )
    )
    return lambda count: np.concatenate(
        [solve(part) for part in np.split(spread_rates(count), count // 1000)]
    )


def python_rates(
    flows: list[str], expressions: dict[str, str], states: list[str], parameters: list[str]
) -> tuple[Any, np.ndarray]:
    """The rates as a plain function of (states, parameters), and the (state, flow) changes."""
    ends = [re.fullmatch(r"\s*(\w*)\s*->\s*(\w*)\s*:(.*)", flow).groups() for flow in flows]  # type: ignore[union-attr]
    lines = [
        f"{', '.join(states)} = y",
        f"{', '.join(parameters)} = p",
        *(f"{k} = {v}" for k, v in expressions.items()),
    ]
    namespace: dict[str, Any] = {}
    exec(
        "def rates(y, p):\n "
        + "\n ".join([*lines, f"return [{','.join(rate for *_, rate in ends)}]"]),
        namespace,
    )
    return namespace["rates"], np.array(
        [[(name == b) - (name == a) for a, b, _ in ends] for name in states], float
    )


def numpy_langevin(workload: Workload, step: float) -> Runner:
    rates, changes = python_rates(
        workload.model().flows, {}, list(workload.state), list(workload.values)
    )

    def run(count: int) -> np.ndarray:
        generator = np.random.default_rng(0)
        means = np.empty((changes.shape[1], count))
        paths = [state := np.outer(list(workload.state.values()), np.ones(count))]
        for _ in range(workload.stop):
            for _ in range(round(1 / step)):
                for row, rate in zip(means, rates(state, list(workload.values.values()))):
                    row[:] = rate * step
                state = np.maximum(
                    state
                    + changes @ (means + np.sqrt(means) * generator.standard_normal(means.shape)),
                    0,
                )
            paths.append(state)
        return np.transpose(paths, (2, 0, 1))

    return run
