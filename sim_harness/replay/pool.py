"""Runs independent jobs on the cores that are there, and shows their progress."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import Progress

from stationd.errors import StationError

T = TypeVar("T")
Report = Callable[[float], object]  # A job calls this with the share of its work that is done.
Job = Callable[[Report], T]

MOST_WORKERS = 5  # Each holds a whole run in memory.
LINE_EVERY_S = 10
_shares: Any = None  # In a worker, this is the array from which its parent reads the progress.


def _start_worker(shares: Any) -> None:
    global _shares
    _shares = shares
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C then ends the worker without a traceback.
    threading.Thread(target=_exit_when_parent_ends, daemon=True).start()


def _exit_when_parent_ends() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _work(index: int, job: Job[T]) -> T:
    answer = job(lambda share: _shares.__setitem__(index, share))
    _shares[index] = 1
    return answer


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def part_of(report: Report, start: float, end: float) -> Report:
    """Returns the report for one step of a job, which maps the step's 0 to 1 onto `start` to `end`."""
    return lambda share: report(start + share * (end - start))


@contextmanager
def showing_progress(label: str) -> Iterator[Report]:
    """A terminal gets a bar. A log or a pipe gets a line now and then, and none from a short run."""
    if sys.stderr.isatty():
        # The bar has no refreshing thread, since the workers may be forked.
        with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
            task = bar.add_task(label, total=1)
            yield lambda share: bar.update(task, completed=share, refresh=True)
        return
    next_line_s = time.monotonic() + LINE_EVERY_S

    def write_line(share: float) -> None:
        nonlocal next_line_s
        if time.monotonic() >= next_line_s:
            next_line_s = time.monotonic() + LINE_EVERY_S
            print(f"{label}: {share:.0%}", file=sys.stderr, flush=True)

    yield write_line


def run_all(label: str, jobs: Sequence[Job[T]], *, one_by_one: bool = False) -> list[T]:
    """Runs the jobs, in worker processes if there are cores for it, and returns their results in order."""
    cores = 1 if one_by_one else _cores()
    # One worker more keeps an odd last job from running alone.
    workers = min(len(jobs), cores + bool(len(jobs) % cores), MOST_WORKERS)
    with showing_progress(label) as show:
        if workers > 1:
            return _in_workers(jobs, workers, show)
        answers: list[T] = []
        for job in jobs:
            answers.append(job(part_of(show, len(answers) / len(jobs), (len(answers) + 1) / len(jobs))))
        return answers


def _in_workers(jobs: Sequence[Job[T]], workers: int, show: Report) -> list[T]:
    shares = multiprocessing.RawArray("d", len(jobs))
    pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(shares,))
    try:
        futures = [pool.submit(_work, index, job) for index, job in enumerate(jobs)]
        while True:
            done, running = wait(futures, 0.2, FIRST_EXCEPTION)
            answers = {future: future.result() for future in done}
            if not running:
                return [answers[future] for future in futures]
            show(sum(shares) / len(jobs))
    except BrokenProcessPool:
        raise StationError("a worker process was ended; the machine may be short of memory") from None
    finally:
        pool.shutdown(cancel_futures=True)
