"""Robust backward sets of chains, and constraints that are not sets."""

import numpy as np
import pytest

import setlib as sl
from benchmarks import plants, polytopes
from setlib import reach
from tests.setlib.reach.systems import LEFT, RIGHT, B, U, W, cube


def test_three_masses_go_three_steps_back_exactly_and_the_inner_sets_lie_within():
    plant, D = plants.chain(3, 0.5, 0.1), np.random.default_rng(0).normal(size=(12, 6))
    exact, inner = (polytopes.robust_sets(plant, 3, inner) for inner in (False, True))
    ratios = inner[-1].support(D) / exact[-1].support(D)
    assert ((ratios > 0.98) & (ratios <= 1 + 1e-9)).all()
    assert polytopes.is_steered_in(plant, inner, 0.9999 * inner[-1].support_point(D[0]))
    assert not polytopes.is_steered_in(plant, inner, 1.01 * exact[-1].support_point(D[0]))


def test_fifty_masses_need_the_inner_sets():
    plant = plants.chain(50, 0.5, 0.1, 50)
    sets = polytopes.robust_sets(plant, 2)
    assert polytopes.is_steered_in(plant, sets, 0.999 * sets[-1].support_point(np.ones(100)))
    with pytest.raises(sl.LimitError, match="inner=True"):
        polytopes.robust_sets(plants.chain(20, 0.5, 0.1, 20), 2, inner=False)


def test_in_the_plane_the_inner_set_has_most_of_the_area():
    plant = plants.integrators(1, 0.25)
    exact, inner = (polytopes.robust_sets(plant, 10, inner, 0.03)[-1] for inner in (False, True))
    assert 0.85 < inner.volume() / exact.volume() <= 1


@pytest.mark.parametrize(
    "system",
    [
        reach.LinearSystem(LEFT, B, inputs=U, noise=W),
        reach.LinearSystem([[0, 1], [0, 0]], B, inputs=U),
        reach.PiecewiseAffineSystem(
            [(([[1, 0]], [0]), LEFT, [0, 0]), (([[-1, 0]], [0]), RIGHT, [0, 0])]
        ),
    ],
)
def test_open_constraints_give_what_a_large_box_does(system):
    strip, box = ([[1, 0], [-1, 0]], [1, 0.5]), sl.Box([-0.5, -50], [1, 50])
    one, other = (reach.backward(system, cube(2, 1), 2, within=X)[-1] for X in (strip, box))
    assert one.volume() == pytest.approx(other.volume())
    assert one.is_subset(other)


def test_what_cannot_be_answered_is_refused():
    with pytest.raises(ValueError, match=r"open in the direction \[-?1, 0\]"):
        reach.backward(reach.LinearSystem([[0, 1], [0, 0]]), W, 1, within=([[0, 1]], [1]))
    pendulum = reach.NonlinearSystem([[1]], [([1], "sin", [1])])
    with pytest.raises(ValueError, match="never inner"):
        reach.backward(pendulum, U, 1, within=U, robust=True, inner=True)
    with pytest.raises(ValueError, match="outer reduction"):
        reach.backward(reach.LinearSystem([[1]]), U, 1, inner=True, outer_factors=3)


@pytest.mark.parametrize(
    ("unsafe", "step"),
    [
        ([sl.Box([9], [10]), ([[-1]], [-3.5])], 3),
        ([([[1]], [-9]), ([[-1]], [-2.5])], 2),
        ([[[[1]], [-9]], [[[-1]], [-2.5]]], 2),
        ([[[-1], [1]], [[-2.5], [9]]], 2),
        ([], None),
    ],
)
def test_an_unsafe_region_may_be_a_list(unsafe, step):
    drift = reach.LinearSystem([[1]], noise=sl.Box([0], [1]))
    assert reach.check_safety(drift, sl.Box([0], [1]), unsafe, 5).step == step
