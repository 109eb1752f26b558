"""How cost grows, and what the first and the smallest call cost."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from functools import partial

import epiuq
from benchmarks.measuring import PEAK, Row, best_of, duration, in_new_process, require
from benchmarks.workloads import coinfection, sir

_FIRST = "import epiuq; runs = epiuq.simulate(epiuq.load('sir')); assert abs(runs.R[-1] - 9406) < 1"


def threads() -> Iterator[Row]:
    run = partial(epiuq.simulate, coinfection().model(), method="gillespie", seed=1)
    calls = [
        partial(run, replicates=count, threads=each)
        for count, each in ((20_000, 1), (20_000, 2), (2000, 1))
    ]
    (one, two, tenth), results = best_of(*calls, clock=time.perf_counter)
    yield Row(
        "W2 on two threads",
        duration(two),
        f"one thread: {duration(one)}",
        f"{one / two:.2f}x",
        require(results[0].equals(results[1]), "identical"),
    )
    check = require(
        results[0].isel(replicate=slice(2000)).equals(results[2]), "shared runs identical"
    )
    yield Row(
        "W2, ten times the runs",
        duration(one),
        f"a tenth: {duration(tenth)}",
        f"{one / tenth:.1f}x the time",
        check,
    )


def overhead() -> Iterator[Row]:
    model = sir().model()
    (seconds,), (runs,) = best_of(
        lambda: epiuq.simulate(model), clock=time.perf_counter, rounds=300
    )
    yield Row(
        "One SIR ODE, warm",
        duration(seconds),
        check=require(abs(runs["R"][-1] - 9406) < 1, "final size right"),
    )
    yield Row(
        "`epiuq --help`",
        duration(
            min(in_new_process("from epiuq.cli import main; main(['--help'])")[0] for _ in range(3))
        ),
    )
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (in_new_process(_FIRST, EPIUQ_CACHE=cache)[0] for _ in range(4))
    yield Row("First SIR result, empty cache", duration(cold), check="final size right")
    yield Row("First SIR result, new process", duration(min(warm)), check="final size right")


def memory() -> Iterator[Row]:
    run = (
        "import epiuq; m = epiuq.load('oguntolu2025', scenario='small'); r = epiuq.simulate(m, "
        "range(1, 51), method='gillespie', replicates="
    )
    base, peak = (int(in_new_process(f"{run}{count}); {PEAK}")[1]) for count in (1, 100_000))
    size = 100_000 * 50 * 21 * 8
    yield Row(
        f"Peak memory for a result of {size / 1e6:.0f} MB",
        f"{peak / 1e6:.0f} MB",
        f"one run: {base / 1e6:.0f} MB",
        f"{(peak - base) / size:.2f}x the result",
    )
    with tempfile.TemporaryDirectory() as folder:
        check = "b = epiuq.bands(r); assert r.sizes['replicate'] == 10**6 and b.N.notnull().all()"
        seconds, peak_text = in_new_process(
            f"{run}10**6, store='{folder}/runs.zarr'); {check}; {PEAK}"
        )
    yield Row(
        "A million runs to Zarr, and their bands",
        f"{duration(seconds)}, {int(peak_text) / 1e6:.0f} MB",
    )
    fade = (
        "import epiuq; r = epiuq.extinction(epiuq.load('yusuf2020', scenario='small'), "
        "method='gillespie', replicates=10**{})"
    )
    for power in (6, 7):
        seconds, peak_text = in_new_process(
            f"{fade.format(power)}; assert abs(r.probability[1] - 0.488) < 0.005; {PEAK}"
        )
        yield Row(
            f"{10**power:,} introductions, yusuf2020",
            f"{duration(seconds)}, {int(peak_text) / 1e6:.0f} MB",
            check="within 0.005 of theory",
        )


def strata() -> Iterator[Row]:
    for patches in (10, 100):
        code = (
            "import epiuq; from benchmarks.workloads import stratified; m = "
            f"stratified({patches}); r = epiuq.simulate(m, outputs='prevalence'); assert "
            "abs(epiuq.r0(m) - 2) < 1e-6; print(len(m.inner.network.flows)); "
        )
        with tempfile.TemporaryDirectory() as cache:
            seconds, printed = in_new_process(code + PEAK, EPIUQ_CACHE=cache)
        flows, peak = map(int, printed.split())
        yield Row(
            f"16 ages, {patches} patches, {flows:,} flows: ODE and R0, cold",
            f"{duration(seconds)}, {peak / 1e6:.0f} MB",
            check="R0 exact",
        )
