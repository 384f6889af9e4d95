"""Floors below which the package is known to break. `.ci/oldest` tries all of them for real."""

import tomllib

import pytest

from tests import ROOT


@pytest.mark.parametrize(
    ("name", "least"),
    [
        pytest.param("typer", (0, 19), id="the first typer that takes Literal options"),
        pytest.param("pandas", (2, 2, 2), id="the first pandas that runs on numpy 2"),
        pytest.param("scipy", (1, 16), id="nnls in 1.15 misses the optimum"),
    ],
)
def test_a_version_that_cannot_work_is_not_allowed(name, least):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = dict(line.partition(">=")[::2] for line in project["dependencies"])
    assert tuple(map(int, floors[name].split("."))) >= least
