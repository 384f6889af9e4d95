"""Run one case, and list the cases of a soak."""

import signal
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count

import setlib as sl
from tests.soak.families import FAMILIES, SHARES
from tests.soak.script import Abandoned, Script

# A case takes some hundredths of a second, so one that takes this long has stalled.
SECONDS_A_CASE = 20
# How long a call has to notice that its time is up, before it is interrupted.
SECONDS_OF_GRACE = 5
# Most cases run as a user would; the others turn off the fast paths, or force compact matrices.
LIMITS = [{}] * 8 + [{"structure": False}, {"carried": 1}]
# Soaks with different seeds share no case unless a family has more cases than this.
CASES_A_SEED = 1_000_000


@dataclass(frozen=True)
class Result:
    family: str
    seed: int
    counts: Counter
    failures: list
    names_used: set


def run_case(family, seed, *, plain=False, history=False):
    with tempfile.TemporaryDirectory() as folder:
        script = Script(f"{family}:{seed}", folder, plain=plain, history=history)
        limits = script.rng.choice(LIMITS)
        script.limits = ", ".join(f"{name}={value}" for name, value in limits.items())
        try:
            with _alarm(), sl.limits(time=SECONDS_A_CASE, **limits), suppress(Abandoned):
                FAMILIES[family](script)
        except Exception as error:
            script.count_crash(error)
    return Result(family, seed, script.counts, script.failures, script.names_used)


@contextmanager
def _alarm():
    """Interrupt a call that ignores its time limit, where the platform has alarms."""
    if not hasattr(signal, "SIGALRM"):
        yield
        return

    def interrupt(*_):
        raise TimeoutError("the case ran past its time limit")

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.alarm(SECONDS_A_CASE + SECONDS_OF_GRACE)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def cases(seed, families):
    """Yield (family, seed) for ever, in rounds that give each family its share."""
    for round_number in count():
        for family in families:
            share = SHARES[FAMILIES[family]]
            first = seed * CASES_A_SEED + round_number * share
            yield from ((family, first + k) for k in range(share))
