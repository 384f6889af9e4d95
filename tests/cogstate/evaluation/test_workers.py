"""People on other processes give the results of one."""

from contextlib import nullcontext
from unittest import mock

import distributed
import numpy as np
import pytest

import cogstate as cs
from cogstate._evaluation.workers import runner
from cogstate._methods.registry import METHODS
from tests.cogstate.evaluation.test_cluster import LOCAL


@pytest.fixture(scope="module")
def study():
    return cs.simulate(3, seed=61, steps=240).recordings


def check_same(first, second):
    assert (list(first.people), first.skipped) == (list(second.people), second.skipped)
    for one, other in zip(first.people.values(), second.people.values(), strict=True):
        np.testing.assert_array_equal([one.lower, one.upper], [other.lower, other.upper])
        np.testing.assert_array_equal([*one.forecasts.values()], [*other.forecasts.values()])


def test_processes_and_a_cluster_give_the_results_of_one_process(study):
    people = study | {"brief": study["sim01"][:20]}
    options = {"train_reports": 4, "horizons": [5]}
    expected = {method: cs.evaluate(people, method=method, **options) for method in METHODS}
    # Starting a process takes seconds, so one pool stands in for all that would be started.
    with runner(2, None) as pool, mock.patch("cogstate._evaluation.study.runner") as started:
        started.return_value = nullcontext(pool)
        for method in METHODS:
            check_same(expected[method], cs.evaluate(people, method=method, jobs=2, **options))
            started.assert_called_with(2, None)
    with distributed.LocalCluster(n_workers=2, processes=False, **LOCAL) as cluster:
        for method in METHODS:
            there = cs.evaluate(people, method=method, cluster=cluster.scheduler_address, **options)
            check_same(expected[method], there)
