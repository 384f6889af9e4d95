import subprocess
import sys

import pytest

import cogstate as cs

COMMAND = [sys.executable, "-m", "cogstate"]
READING = ["--states", "trust,risk,workload", "--inputs", "complexity", "--scale", "0:100:5"]


@pytest.fixture(scope="session")
def prior():
    return cs.fit_prior(cs.simulate(24, seed=21).recordings)


@pytest.fixture(scope="session")
def command():
    def run(*arguments, lines=None, succeeds=True):
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)], input=lines, capture_output=True, timeout=300
        )
        assert b"Traceback" not in done.stderr, done.stderr.decode()
        assert (done.returncode == 0) == succeeds, done.stderr.decode()
        return done.stdout.decode() if succeeds else done.stderr.decode()

    return run
