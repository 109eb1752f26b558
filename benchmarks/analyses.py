"""Whole analyses against the usual way of doing them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.integrate import odeint

import epiuq
from benchmarks.measuring import Row, best_of, cpu_time, duration, require
from benchmarks.peers import python_rates
from epiuq.compiler.math.linear_solve import Pattern
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.generations.matrix import next_generation, nudged
from epiuq.simulation.draws import Draws


def _ready_made(model: epiuq.Model, samples: object) -> list[list[np.ndarray]]:
    """F and V of each pathogen for each draw, which the peer gets for free."""
    network = model.inner.network
    table = nudged(network, Linearisation(model).table(Draws.read(model, samples)))
    inputs = (*network.parameters, *network.states)
    return [
        [
            Pattern.of(entries, len(carriers)).dense(
                Function(inputs, list(entries.values()))(table)
            )
            for entries in next_generation(network, name)
        ]
        for name, carriers in network.carriers.items()
    ]


def r0() -> Iterator[Row]:
    model = epiuq.load("oguntolu2025")
    samples = epiuq.sample(model, 100_000, seed=1)
    matrices = [
        [np.where(abs(m) < 1e-40, 0, m) for m in pair]
        for pair in _ready_made(model, samples.isel(sample=slice(10_000)))
    ]

    def loop() -> np.ndarray:
        return np.transpose(
            [
                [abs(np.linalg.eigvals(np.linalg.solve(v, f))).max() for f, v in zip(*pair)]
                for pair in matrices
            ]
        )

    (ours, theirs), (found, expected) = best_of(lambda: epiuq.r0(model, samples=samples), loop)
    error = np.abs(found.values[:10_000] / expected - 1).max()
    check = require(error < 1e-9, f"error {error:.0e}")
    yield Row(
        "R0, 100,000 draws",
        duration(ours),
        f"NumPy loop: {duration(10 * theirs)}",
        f"{10 * theirs / ours:.1f}x",
        check,
    )


def sobol() -> Iterator[Row]:
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    model = epiuq.load("oguntolu2025")
    times = np.arange(51.0)
    n = 4096
    names = list(model.priors)
    states = list(model.compartments)
    (ours,), (found,) = best_of(
        lambda: epiuq.sobol(model, "prevalence[hiv]", n=n, times=times[1:], seed=1, threads=1),
        rounds=2,
    )
    rates, changes = python_rates(
        model.flows, model.to_dict()["expressions"], states, list(model.parameters)
    )
    carries = np.isin(states, model.pathogens["hiv"])
    start = list(model.compartments.values())
    problem = {
        "num_vars": 12,
        "names": names,
        "bounds": [model.inner.values.priors[name].support for name in names],
    }
    began = cpu_time()
    curves = []
    for row in design.sample(problem, n, calc_second_order=False, seed=1):
        values = list((model.parameters | dict(zip(names, row.tolist()))).values())
        path = odeint(
            lambda y, _, p: changes @ rates(y.tolist(), p),
            start,
            times,
            (values,),
            rtol=1e-6,
            atol=1e-8,
        )
        curves.append(path[1:, carries].sum(axis=1) / path[1:].sum(axis=1))
    expected = [
        analysis.analyze(problem, y, calc_second_order=False, seed=1) for y in np.transpose(curves)
    ]
    theirs = cpu_time() - began
    gap = np.abs(found["ST"].values.T - [each["ST"] for each in expected])
    check = require(
        (
            gap <= 2 * found["ST_conf"].values.T + [each["ST_conf"] for each in expected] + 1e-6
        ).all(),
        "ST within the intervals",
    )
    yield Row(
        "Sobol study of prevalence",
        duration(ours),
        f"SALib and odeint: {duration(theirs)}",
        f"{theirs / ours:.0f}x",
        check,
    )


def chaos() -> Iterator[Row]:
    model = epiuq.load("oguntolu2025")
    times = np.arange(1.0, 51)
    samples = epiuq.sample(model, 1024, seed=1)
    (whole, runs), (found, _) = best_of(
        lambda: epiuq.pce(model, "prevalence[hiv]", order=3, times=times, seed=1, threads=1),
        lambda: epiuq.simulate(model, times, samples=samples, outputs="prevalence[hiv]", threads=1),
    )
    error = float(found["error"].max())
    yield Row(
        "Polynomial chaos, 12 parameters, order 3, beyond its runs",
        duration(whole - runs),
        check=require(error < 0.1, f"misses at most {error:.1%} of the variance"),
    )


def rare() -> Iterator[Row]:
    """Work is counted in events. Plain simulation needs 1 / (p e^2) runs for an error e."""
    outbreak = epiuq.Model(
        flows=["S -> I : 0.5*S*I/100", "I -> R : I"],
        compartments={"S": 99, "I": 1, "R": 0},
        pathogens={"x": ["I"]},
    )
    endemic = epiuq.Model(
        flows=["S -> I : 2*S*I/120", "I -> S : I"],
        compartments={"S": 60, "I": 60},
        pathogens={"x": ["I"]},
    )
    sizes = epiuq.final_size(outbreak)[:, 0]
    mean_size = float((sizes * sizes["infections"]).sum())
    infections = float(
        epiuq.simulate(endemic, [10], method="gillespie", replicates=1000, seed=1)[
            "incidence"
        ].mean()
    )
    cases = {
        "Outbreak of 50 at R0 = 0.5": (
            outbreak,
            {"size": 50},
            float(sizes[50:].sum()),
            2 * mean_size - 1,
        ),
        "SIS fade-out": (
            endemic,
            {"by": 10},
            epiuq.extinction(endemic, [10], method="master")["probability"].item(),
            2 * infections,
        ),
    }
    for name, (model, event, exact, events_a_run) in cases.items():
        found = [epiuq.rare_event(model, seed=seed, threads=1, **event) for seed in range(20)]
        error = math.sqrt(
            np.mean([(each["probability"].item() / exact - 1) ** 2 for each in found])
        )
        ours = np.mean([each.attrs["events"] for each in found])
        plain = events_a_run / (exact * error**2)
        check = require(error < 0.1, f"error {error:.1%} of {exact:.2e}")
        yield Row(
            name,
            f"{ours:.1e} events",
            f"plain simulation: {plain:.1e}",
            f"{float(format(plain / ours, '.1g')):,.0f}x",
            check,
        )
