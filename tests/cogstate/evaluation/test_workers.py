"""People on other processes give the results of one."""

import distributed
import numpy as np
import pytest

import cogstate as cs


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
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        for method in ("conformant", "calibrated"):
            options = {"train_reports": 4, "horizons": [5], "method": method}
            expected = cs.evaluate(people, **options)
            check_same(expected, cs.evaluate(people, jobs=2, **options))
            check_same(expected, cs.evaluate(people, cluster=cluster.scheduler_address, **options))
