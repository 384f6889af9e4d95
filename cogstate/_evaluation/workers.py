"""Run independent tasks here, on other processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeAlias

from threadpoolctl import threadpool_limits

from cogstate._evaluation.cluster import connected

# Calls a function with each tuple of arguments, and yields (position, result) as they finish.
Runner: TypeAlias = Callable[
    [Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[tuple[int, Any]]
]


def _single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    """The matrices are small, and one BLAS thread gives the same digits wherever a task runs."""
    with threadpool_limits(1):
        return function(*arguments)


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


def _here(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, Any]]:
    with threadpool_limits(1):
        yield from enumerate(function(*arguments) for arguments in tasks)


def _on(submit: Callable[..., Any], completed: Callable[[Any], Any]) -> Runner:
    def run(
        function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        futures = {submit(_single_threaded, function, *task): i for i, task in enumerate(tasks)}
        for future in completed(list(futures)):
            yield futures.pop(future), future.result()

    return run


@contextmanager
def _cluster(address: str) -> Iterator[Runner]:
    with connected(address) as connection:
        run = _on(connection.submit, connection.as_completed)
        yield lambda function, tasks: connection.watched(run(function, tasks))


@contextmanager
def runner(jobs: int, cluster: str | None) -> Iterator[Runner]:
    if cluster is not None:
        with _cluster(cluster) as run:
            yield run
    elif jobs == 1:
        yield _here
    else:
        # A fork after a multi-threaded solve hangs, so workers are spawned.
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield _on(pool.submit, as_completed)
        finally:
            pool.shutdown(cancel_futures=True)
