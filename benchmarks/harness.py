"""Time a call in a process of its own, under a time limit."""

import multiprocessing
import statistics
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from time import perf_counter
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

_MOST_REPEATS = 25

# Else the first call would pay for importing these. One that is not installed is passed over.
_IMPORTED_FIRST = ["benchmarks.suite", "sklearn.tree", "sklearn.metrics", "onnx"]


class Measurement(NamedTuple):
    """The median time, the memory that the first call added at its peak, and its answer."""

    seconds: float | None
    megabytes: float | None
    answer: Any
    failure: str | None = None
    waited: float | None = None


def _peak_megabytes() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def _child(
    pipe: Connection,
    call: Callable[..., Any],
    arguments: tuple[Any, ...],
    budget: float,
    threads: int | None,
) -> None:
    try:
        if threads:
            threadpool_limits(threads)
        before = _peak_megabytes()
        pipe.send("started")
        began = perf_counter()
        answer = call(*arguments)
        times = [perf_counter() - began]
        after = _peak_megabytes()
        pipe.send("answered")
        # The first call also pays for warming up, so one that is not long gets two more.
        budget = max(budget, 3.5 * times[0]) if times[0] < 2 * budget else budget
        while sum(times) + times[-1] < budget and len(times) < _MOST_REPEATS:
            began = perf_counter()
            call(*arguments)
            times.append(perf_counter() - began)
        added = None if before is None or after is None else after - before
        pipe.send(Measurement(statistics.median(times), added, answer))
    except Exception as error:  # A peer's failure is a result to report.
        pipe.send(Measurement(None, None, None, f"failed: {str(error)[:60]}"))


def measure(
    call: Callable[..., Any],
    *arguments: Any,
    limit: float,
    budget: float,
    threads: int | None = None,
) -> Measurement:
    """Repeat a call for about `budget` seconds, and stop it if the first takes over `limit`."""
    context: Any = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    if sys.platform != "win32":
        context.set_forkserver_preload(_IMPORTED_FIRST)
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, call, arguments, budget, threads))
    process.start()
    theirs.close()
    try:
        message = ours.recv()
        while not isinstance(message, Measurement):
            if not ours.poll(limit if message == "started" else limit + budget + 60):
                return Measurement(None, None, None, f"no answer in {limit:g} s", limit)
            message = ours.recv()
        return message
    except EOFError:
        return Measurement(None, None, None, "crashed")
    finally:
        process.kill()
        process.join()
