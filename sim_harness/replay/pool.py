"""Runs independent jobs on the cores that are there, with a progress bar if someone is watching."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import Progress

from stationd.errors import StationError

T = TypeVar("T")
Report = Callable[[float], object]  # told the share of a job that is done
Job = Callable[[Report], T]

MOST_WORKERS = 5  # each holds a whole run in memory
_shares: Any = None  # in a worker: the array that its parent reads


def _start_worker(shares: Any) -> None:
    global _shares
    _shares = shares
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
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


def run_all(label: str, jobs: Sequence[Job[T]], *, one_by_one: bool = False) -> list[T]:
    cores = 1 if one_by_one else _cores()
    # One worker more keeps an odd last job from running alone.
    workers = min(len(jobs), cores + bool(len(jobs) % cores), MOST_WORKERS)
    console = Console(stderr=True)
    # No refreshing thread, since the workers may be forked.
    with Progress(
        console=console, transient=True, auto_refresh=False, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task(label, total=len(jobs))

        def show(done: float) -> None:
            bar.update(task, completed=done, refresh=True)

        if workers > 1:
            return _in_workers(jobs, workers, show)
        answers: list[T] = []
        for job in jobs:
            answers.append(job(lambda share: show(len(answers) + share)))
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
            show(sum(shares))
    except BrokenProcessPool:
        raise StationError("a worker process was ended; the machine may be short of memory") from None
    finally:
        pool.shutdown(cancel_futures=True)
