import sys

import pytest

import cogstate as cs
from tests.commands import run_here

COMMAND = [sys.executable, "-m", "cogstate"]
READING = ["--states", "trust,risk,workload", "--inputs", "complexity", "--scale", "0:100:5"]


@pytest.fixture(scope="session")
def prior():
    return cs.fit_prior(cs.simulate(24, seed=21).recordings)


@pytest.fixture(scope="session")
def command():
    def run(*arguments, lines=None, succeeds=True):
        status, printed, complaints = run_here(list(map(str, arguments)), lines or b"")
        assert (status == 0) == succeeds, complaints
        return printed if succeeds else complaints

    return run
