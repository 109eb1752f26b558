"""Spread blocks over threads or a dask cluster, and show how far they have got."""

from __future__ import annotations

import itertools
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager

from epiuq.aliases import Client
from epiuq.engine.blocks import FailedRun, Job, Runner, run_alone
from epiuq.engine.driver import Block, Results

MakeBlock = Callable[[slice], Block]
_showing = threading.Lock()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """A bar that appears after a second, in a terminal or a notebook; only the outermost shows."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if total < 2 or not watched or not _showing.acquire(blocking=False):
        yield lambda _: None
        return
    try:
        from tqdm import tqdm

        with tqdm(total=total, unit=f" {unit}", delay=1, leave=False) as bar:
            yield bar.update
    finally:
        _showing.release()


def on_threads(
    job: Job, make: MakeBlock, spans: Sequence[slice], results: Results, threads: int
) -> Generator[tuple[slice, FailedRun | None], None, None]:
    cancelled = threading.Event()

    def work(span: slice) -> tuple[slice, FailedRun | None]:
        return span, Runner(job, make(span), results._replace(offset=span.start)).finish(cancelled)

    if threads == 1 or len(spans) == 1:
        yield from map(work, spans)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        for future in as_completed([pool.submit(work, span) for span in spans]):
            yield future.result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def on_cluster(
    job: Job, make: MakeBlock, spans: Sequence[slice], results: Results, client: Client
) -> Generator[tuple[slice, FailedRun | None], None, None]:
    """Blocks are pure functions of their arguments, so dask reruns those a lost worker held."""
    import distributed

    waiting = iter(spans)
    running: dict[object, slice] = {}
    finished = distributed.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for span in itertools.islice(waiting, count):
            future = client.submit(_Parcel(job, make(span)), pure=False)
            running[future] = span
            finished.add(future)

    try:
        submit(3 * cluster_threads(client))
        for future in finished:
            (part, failure) = future.result()
            span = running.pop(future)
            results.values[:, span] = part.values
            results.finals[:, span] = part.finals
            results.status[span] = part.status
            submit(1)
            yield (
                span,
                failure and FailedRun(span.start + failure.run, failure.status, failure.inputs),
            )
    finally:
        client.cancel(list(running))


class _Parcel:
    """A call that dask sends whole, rather than taking its tuples apart."""

    def __init__(self, job: Job, block: Block) -> None:
        self.job = job
        self.block = block

    def __call__(self) -> tuple[Results, FailedRun | None]:
        return run_alone(self.job, self.block)


def cluster_threads(client: Client) -> int:
    return max(2, sum(client.nthreads().values()))
