"""Print the table in docs/performance.md: ``python -m benchmarks [NAME ...]``. Needs Linux."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import nullcontext

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import epiuq
from benchmarks import analyses, filters, hard, hierarchy, scaling, solvers, strata
from benchmarks.measuring import one_core
from epiuq.compiler.llvm.cpu import host, processor

ON_ONE_CORE = (
    *(solvers.w1, solvers.w2, solvers.w3, solvers.w4, solvers.w5, hard.w7, hard.w8),
    *(strata.w9, strata.w9_thresholds, hierarchy.h1, hierarchy.h1_sizes),
    *(filters.p1, filters.p2, solvers.uneven, solvers.published, hard.covariate),
    *(analyses.r0, analyses.sobol, analyses.chaos, analyses.rare),
)
ON_ALL_CORES = (
    scaling.threads,
    scaling.overhead,
    scaling.memory,
    scaling.strata,
    filters.posteriors,
)


def main(names: list[str]) -> None:
    known = {each.__name__: each for each in (*ON_ONE_CORE, *ON_ALL_CORES)}
    if set(names) - set(known):
        raise SystemExit(f"Choose from: {' '.join(known)}")
    warnings.simplefilter("ignore", epiuq.EpiuqWarning)
    print(f"Processor: {host()[0]}; code for {processor()[0]}\n")
    print("| Workload | epiuq | Against | Ratio | Check |\n|---|--:|---|--:|---|")
    for benchmark in (known[name] for name in names or known):
        with one_core() if benchmark in ON_ONE_CORE else nullcontext():
            for row in benchmark():
                print(row, flush=True)


main(sys.argv[1:])
