"""The observer against the exact estimate and the true state."""

import copy
import pickle

import numpy as np
import pytest

import setlib as sl
from benchmarks import exact, observing, ours, problems
from setlib import reach
from setlib._sets import storage
from setlib._solver.staircase import banded
from tests import ROOT
from tests.setlib.reach.systems import LEFT, RIGHT, START, B, U, W, cube


def test_it_stays_small_and_close_to_the_exact_box():
    problem, states = observing.simulated(2, 1, 90)
    sets = list(observing.observed(problem))
    assert all(state in X for state, X in zip(states, sets, strict=True))
    assert max(X.Gc.shape[1] for X in sets) < 60 * 5
    box, (lower, upper) = sets[-1].bounding_box(), exact.estimate_box(problem)
    assert (box.lower <= lower + 1e-9).all()
    assert (box.upper - box.lower <= 1.03 * (upper - lower)).all()


def test_a_state_that_is_never_forgotten_still_has_a_bounded_size():
    turn = reach.LinearSystem([[0.6, 0.8], [-0.8, 0.6]], noise=cube(2, 1e-6))
    observer = reach.Observer(turn, [[1, 0]], cube(2, 1), cube(1, 0.1))
    sizes = [observer.step(None).Gc.shape[1] for _ in range(700)]
    assert max(sizes) <= 2 * 330


def test_a_switching_system_with_inputs_and_gaps():
    modes = [(([[1, 0]], [0]), LEFT, [0.2, 0.1]), (sl.Box([0, -9], [9, 9]), RIGHT, [-0.2, 0.1])]
    system, rng = (
        reach.PiecewiseAffineSystem(modes, B=B, inputs=U, noise=W),
        np.random.default_rng(0),
    )
    observer, x = reach.Observer(system, np.eye(2), START, cube(2, 0.2)), np.array([0.1, 1.0])
    for k in range(24):
        u = rng.uniform(-0.1, 0.1, 1)
        x = system.step(x, u, rng.choice([-0.02, 0.02], 2))
        y = np.where(rng.random(2) < 0.5, np.nan, x + rng.choice([-0.2, 0.2], 2))
        X = observer.step(y, u if k % 3 else None)
        assert x in X
        assert len(X.leaves()) <= 12
        observer = pickle.loads(pickle.dumps(observer))


def walker():
    walk = reach.LinearSystem([[1]], [[1]], noise=sl.Box([-1], [1]))
    return reach.Observer(walk, [[1], [2]], sl.Box([0], [0]), sl.Box([0, -1], [1, 1]))


def test_a_fault_or_bad_input_changes_nothing():
    observer = walker()
    first = observer.step([5.5, np.nan], [5])
    assert (first.lower, first.upper) == (pytest.approx([4.5]), pytest.approx([5.5]))
    twin = copy.deepcopy(observer)
    with pytest.raises(sl.EmptySetError, match=r"y = \[5.0, 14.0\]"):
        observer.step([5, 14])
    for y, u, cause in (
        ([1], None, "y has 1"),
        ([1, np.inf], None, "infinity"),
        (None, [1, 2], "u"),
    ):
        with pytest.raises(ValueError, match=cause):
            observer.step(y, u)
    assert observer.estimate is first
    assert repr(observer.step([None, 12])) == repr(twin.step([np.nan, 12]))


def test_what_it_cannot_observe_is_refused():
    pendulum = reach.NonlinearSystem([[1]], [([1], "sin", [1])])
    with pytest.raises(TypeError, match="LinearSystem or a PiecewiseAffineSystem"):
        reach.Observer(pendulum, [[1]], sl.Box([0], [1]))
    with pytest.raises(ValueError, match="noise has 2 dimensions"):
        reach.Observer(reach.LinearSystem([[1]]), [[1]], sl.Box([0], [1]), W)


def test_a_stored_observer_goes_on():
    stored = pickle.loads((ROOT / "tests" / "stored" / "observer-1.pickle").read_bytes())
    fresh = walker()
    for k in range(8):
        fresh.step([k, np.nan], [1])
    assert repr(stored.step([8.5, 16])) == repr(fresh.step([8.5, 16])) == "Box([7.5], [8.0])"


def test_a_long_exact_estimate_is_solved_in_a_banded_form():
    problem = problems.estimation(3, 110, 0)
    assert ours.estimate_box(problem) == pytest.approx(exact.estimate_box(problem), abs=1e-8)
    X = cube(3, 1)
    for y in problem.outputs:
        X = (problem.A @ X + cube(3, 0.02)).intersect(sl.Box(y - 0.1, y + 0.1), problem.C)
    rows = storage.matrices(X)
    assert len(banded(rows.A, len(rows.b), len(rows.binary)).A.values) < len(rows.A.values) / 4
    # Long matrices share their memory, which must not show when one set has two successors.
    low, high = (
        X.intersect_halfspaces([[sign, 0, 0]], [sign * X.sample(1, 0, uniform=False)[0, 0]])
        for sign in (1, -1)
    )
    assert low.support([1, 0, 0]) == pytest.approx(-high.support([-1, 0, 0]))
    assert high.support([1, 0, 0]) == pytest.approx(X.support([1, 0, 0]))
