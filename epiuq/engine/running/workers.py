"""Spread work over threads or a dask cluster, and show how far they have got."""

from __future__ import annotations

import itertools
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import partial
from typing import TypeVar

from epiuq.aliases import Client
from epiuq.engine.running.blocks import FailedRun, Job, Runner, run_alone
from epiuq.engine.running.driver import Block, Results

MakeBlock = Callable[[slice], Block]
Result = TypeVar("Result")
FIRST_LINE_AFTER = 30.0  # seconds; each later line waits twice as long
_showing = threading.Lock()
# One for each pool that this thread is working for.
_cancellations: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancellations", default=())


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _OccasionalLines:
    """In a log, where no bar can show, say now and then how long the work will take."""

    def __init__(self, total: int, unit: str) -> None:
        self.total = total
        self.unit = unit
        self.done = 0
        self.began = time.monotonic()
        self.next_line = FIRST_LINE_AFTER

    def __call__(self, count: int) -> None:
        self.done += count
        elapsed = time.monotonic() - self.began
        if elapsed >= self.next_line and 0 < self.done < self.total and sys.stderr is not None:
            self.next_line = 2 * elapsed
            minutes = elapsed * (self.total / self.done - 1) / 60
            line = (
                f"{self.done:,} of {self.total:,} {self.unit}, and about {minutes:,.1f} min to go"
            )
            print(f"epiuq: {line}", file=sys.stderr, flush=True)


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Show a bar that appears after a second, in a terminal or a notebook; only the outermost
    shows.
    """
    if total < 2 or not _showing.acquire(blocking=False):
        yield lambda _: None
        return
    try:
        if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            with tqdm(total=total, unit=f" {unit}", delay=1, leave=False) as bar:
                yield bar.update
        else:
            yield _OccasionalLines(total, unit)
    finally:
        _showing.release()


def stop_if_cancelled() -> None:
    """Ctrl-C reaches only the main thread, so long work on the others calls this as it goes."""
    if any(each.is_set() for each in _cancellations.get()):
        raise CancelledError


def _by_threads(
    calls: Sequence[Callable[[], Result]], threads: int
) -> Generator[tuple[int, Result], None, None]:
    """Return each call's position and result, as it finishes."""
    if threads == 1 or len(calls) == 1:
        yield from ((position, call()) for position, call in enumerate(calls))
        return
    cancelled = threading.Event()
    finished: queue.SimpleQueue[Future[tuple[int, Result]]] = queue.SimpleQueue()

    def work(position: int) -> tuple[int, Result]:
        _cancellations.set((*_cancellations.get(), cancelled))
        return position, calls[position]()

    pool = ThreadPoolExecutor(threads)
    try:
        for position in range(len(calls)):
            pool.submit(copy_context().run, work, position).add_done_callback(finished.put)
        waiting = len(calls)
        while waiting:
            try:
                future = finished.get(timeout=0.2)  # on Windows, an endless wait is deaf to Ctrl-C
            except queue.Empty:
                continue
            waiting -= 1
            yield future.result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def _by_cluster(
    calls: Iterable[Callable[[], Result]], client: Client
) -> Generator[tuple[int, Result], None, None]:
    """The calls are pure functions of their arguments, so dask reruns those a lost worker held."""
    import distributed

    waiting = enumerate(calls)
    running: dict[object, int] = {}
    finished = distributed.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for position, call in itertools.islice(waiting, count):
            future = client.submit(call, pure=False)
            running[future] = position
            finished.add(future)

    try:
        submit(3 * cluster_threads(client))
        for future in finished:
            result = future.result()
            position = running.pop(future)
            submit(1)
            yield position, result
    finally:
        client.cancel(list(running))


def results_of(
    calls: Sequence[Callable[[], Result]], threads: int, client: Client | None, unit: str
) -> list[Result]:
    """Make the calls side by side, and give their results in order."""
    done = _by_threads(calls, threads) if client is None else _by_cluster(calls, client)
    found = {}
    with closing(done), progress(len(calls), unit) as advance:
        for position, result in done:
            found[position] = result
            advance(1)
    return [found[position] for position in range(len(calls))]


def on_threads(
    job: Job, make: MakeBlock, spans: Sequence[slice], results: Results, threads: int
) -> Generator[tuple[slice, FailedRun | None], None, None]:
    def work(span: slice) -> FailedRun | None:
        runner = Runner(job, make(span), results._replace(offset=span.start))
        return runner.finish(stop_if_cancelled)

    with closing(_by_threads([partial(work, span) for span in spans], threads)) as done:
        yield from ((spans[position], failure) for position, failure in done)


def on_cluster(
    job: Job, make: MakeBlock, spans: Sequence[slice], results: Results, client: Client
) -> Generator[tuple[slice, FailedRun | None], None, None]:
    calls = (partial(run_alone, job, make(span)) for span in spans)
    with closing(_by_cluster(calls, client)) as done:
        for position, (part, failure) in done:
            span = spans[position]
            results.values[:, span] = part.values
            results.finals[:, span] = part.finals
            results.status[span] = part.status
            yield span, failure and replace(failure, run=span.start + failure.run)


def cluster_threads(client: Client) -> int:
    return max(2, sum(client.nthreads().values()))
