"""Invariant sets against their definitions."""

import numpy as np
import pytest

import setlib as sl
from setlib import reach
from tests.setlib.reach.systems import LEFT, W


@pytest.mark.parametrize(
    "noise", [W, sl.Zonotope([[0.1], [0]], [1, 0]), sl.from_vertices([[0, 0], [0.1, 0], [0, 0.1]])]
)
def test_the_minimal_invariant_set_is_invariant_and_within_its_tolerance(noise):
    F = reach.minimal_invariant_outer(reach.LinearSystem(LEFT, noise=noise), 0.01)
    D = np.random.default_rng(0).normal(size=(20, 2))
    D /= np.abs(D).sum(axis=1, keepdims=True)
    series = sum(noise.support(D @ np.linalg.matrix_power(LEFT, k)) for k in range(150))
    assert (F.support(D @ LEFT) + noise.support(D) <= F.support(D) + 1e-10).all()
    assert (np.abs(F.support(D) - series - 0.005) <= 0.005 + 1e-10).all()


def test_the_maximal_invariant_set_holds_exactly_the_states_that_stay():
    A, room = np.array([[0.9, 0.6], [-0.2, 0.8]]), sl.Box([-1, -1], [1, 1])
    found = reach.maximal_invariant(reach.LinearSystem(A, noise=W), room)
    x = room.sample(300, 0)
    stays, margin = np.ones(300, bool), np.zeros(2)
    for power in (np.linalg.matrix_power(A, k) for k in range(200)):
        stays &= (np.abs(x @ power.T) + margin <= 1).all(axis=1)
        margin += np.abs(power) @ W.upper
    assert 0.2 < stays.mean() < 0.9
    assert (found.contains(x) == stays).all()
    assert reach.maximal_invariant(reach.LinearSystem(A, noise=30 * W), room).is_empty()


def test_the_maximal_control_invariant_set_of_a_double_integrator():
    system = reach.LinearSystem([[1, 1], [0, 1]], [[0], [1]], inputs=sl.Box([-1], [1]))
    found = reach.maximal_invariant(system, sl.Box([-5, -3], [5, 3]))
    # Braking from speed 3 covers 3 + 2 + 1.
    assert found.contains([[-1, 3], [-0.99, 3], [5, 0], [4.1, 1]]).tolist() == [
        True,
        False,
        True,
        False,
    ]
    with pytest.raises(sl.LimitError, match="max_steps"):
        reach.maximal_invariant(reach.LinearSystem([[1.01]]), sl.Box([-1], [1]), max_steps=20)
