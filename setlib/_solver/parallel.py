"""Run work on other threads; HiGHS and Qhull release the interpreter lock."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures import wait as wait_for
from typing import TypeVar

from setlib._limits import applied, check_time, current

Task = TypeVar("Task")
Result = TypeVar("Result")

_POLL_SECONDS = 0.05


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def map_on_threads(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Do the first task here and each other on a thread; an error or Ctrl-C here stops all."""
    stop = threading.Event()
    settings = current()._replace(cancelled=(*current().cancelled, stop))

    def run(task: Task) -> Result:
        with applied(settings):
            return work(task)

    with ThreadPoolExecutor(max(len(tasks) - 1, 1)) as pool:
        try:
            others = [pool.submit(run, task) for task in tasks[1:]]
            return [work(tasks[0]), *(future.result() for future in others)]
        finally:
            stop.set()


def interruptibly(
    work: Callable[[], Result], stop: threading.Event | None = None, wait: bool = False
) -> Result:
    """Do compiled work on another thread, while this one heeds Ctrl-C and the time limit.

    If this one ends first it sets `stop`, and unless told to `wait` leaves the work to run out.
    """
    pool = ThreadPoolExecutor(1)
    try:
        future = pool.submit(work)
        while not wait_for([future], _POLL_SECONDS).done:
            check_time()
        return future.result()
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(wait)
