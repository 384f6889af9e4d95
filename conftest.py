"""Settings shared by the tests and by the examples in docstrings."""

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

import cogstate
import setlib

mpl.use("Agg")
# The matrices are small, and the tests run on several processes already.
threadpool_limits(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # Examples are seeds, which do not shrink.
    report_multiple_bugs=False,
    max_examples=8,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=250)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(np=np, sl=setlib, cs=cogstate)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Keep each file on one process, since its tests share costly results."""
    from xdist.scheduler import LoadFileScheduling

    config.option.loadscopereorder = False
    return LoadFileScheduling(config, log)


def pytest_collection_modifyitems(items):
    """Start with the longest, so that no process is left working alone at the end."""
    longest = ("test_docs.py", "test_slice.py", "tests/cogstate/")
    items.sort(key=lambda item: not any(name in item.nodeid for name in longest))
