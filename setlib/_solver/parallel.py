"""Run independent solves on threads; HiGHS releases the interpreter lock."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from setlib._limits import applied, current

Task = TypeVar("Task")
Result = TypeVar("Result")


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
