"""Containment guarantees for random expressions over all set types."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import setlib as sl
from setlib._solver import search
from tests.setlib import reference
from tests.setlib.reference import KINDS, general, random_expression, random_set

rngs = st.integers(0, 2**32).map(np.random.default_rng)
dims = st.integers(1, 3)


def ends(X):
    box = X.bounding_box()
    return np.array([box.lower, box.upper])


@given(rngs, dims, st.integers(1, 4), st.sampled_from([1, 4, 64]))
def test_members_of_the_operands_give_members_of_the_result(rng, dim, depth, carried):
    with sl.limits(carried=carried):
        X, x = random_expression(rng, dim, depth)
    assert x in X
    assert x in general(X)
    assert not X.is_empty()
    d = rng.normal(size=dim)
    assert X.support(d) >= d @ x - 1e-12


@given(rngs, dims, st.integers(0, 2))
def test_the_box_equals_enumeration(rng, dim, depth):
    X, _ = random_expression(rng, dim, depth)
    assume(X.Gb.shape[1] <= 7)
    np.testing.assert_allclose(ends(X), reference.box(X), atol=1e-7)


@given(rngs, dims, st.integers(0, 2))
def test_membership_equals_enumeration(rng, dim, depth):
    X, x = random_expression(rng, dim, depth)
    assume(X.Gb.shape[1] <= 6)
    points = x + rng.normal(size=(4, dim))
    gaps = np.array([reference.gap(X, point) for point in points])
    clear = (gaps < 1e-10) | (gaps > 1e-5)
    assert (X.contains(points) == (gaps < 1e-10))[clear].all()


@given(rngs, dims, st.integers(0, 2))
def test_a_batch_of_points_agrees_with_one_at_a_time(rng, dim, depth):
    X, x = random_expression(rng, dim, depth)
    points = np.vstack((x + rng.normal(size=(70, dim)), x, X.support_point(np.eye(dim))))
    one_by_one = [point in X for point in points]
    assert all(one_by_one[70:])
    assert X.contains(points).tolist() == one_by_one
    assert general(X).contains(points).tolist() == one_by_one


@given(st.integers(0, 2**32), dims, st.integers(1, 3))
def test_closed_forms_the_search_and_the_milp_agree(seed, dim, depth):
    X, _ = random_expression(np.random.default_rng(seed), dim, depth)
    with sl.limits(structure=False):
        by_milp = ends(random_expression(np.random.default_rng(seed), dim, depth)[0])
    tolerance = 1e-6 * np.ptp(ends(X), axis=0).max() / 2 + 1e-11
    np.testing.assert_allclose(by_milp, ends(X), atol=tolerance, rtol=0)
    np.testing.assert_allclose(ends(general(X)), ends(X), atol=tolerance, rtol=0)


@given(rngs, dims, st.integers(1, 3))
def test_handing_over_midway_gives_the_same_box(rng, dim, depth):
    X, _ = random_expression(rng, dim, depth)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "NODE_BUDGET", 2 - 4 * X.Gb.shape[1])
        handed_over = ends(general(X))
    tolerance = 1e-6 * np.ptp(ends(X), axis=0).max() / 2 + 1e-11
    np.testing.assert_allclose(handed_over, ends(X), atol=tolerance, rtol=0)


@given(rngs, dims, st.sampled_from([(1e-6, 0), (1e6, 0), (1, 1e6), (1e-2, 1e4)]))
def test_the_promises_hold_at_any_scale_and_place(rng, dim, placement):
    scale, offset = placement
    X, x = random_expression(rng, dim, 2)
    radius = np.ptp(ends(X), axis=0).max() / 2
    assume(radius > 0.05)
    d = rng.normal(size=dim)
    d /= np.linalg.norm(d)
    tip = X.support_point(d)
    for moved in (scale * X + np.full(dim, offset), general(scale * X + np.full(dim, offset))):
        np.testing.assert_allclose((ends(moved) - offset) / scale, ends(X), atol=1e-6 * radius)
        assert scale * x + offset in moved
        assert scale * tip + offset in moved
        assert scale * (tip + 1.1e-7 * radius * d) + offset not in moved


@pytest.mark.parametrize(("first", "second"), list(itertools.product(KINDS, repeat=2)))
def test_operations_mean_what_their_formulas_say(first, second):
    rng = np.random.default_rng(KINDS.index(first) * 10 + KINDS.index(second))
    (X, x), (Y, y) = random_set(rng, 2, first), random_set(rng, 2, second)
    Y = Y + (x - y)
    points, D = x + rng.normal(size=(40, 2)), rng.normal(size=(4, 2))
    R, H = rng.normal(size=(2, 2)), rng.normal(size=(1, 2))
    in_x, in_y = X.contains(points), Y.contains(points)
    assert ((X & Y).contains(points) == (in_x & in_y)).all()
    assert ((X | Y).contains(points) == (in_x | in_y)).all()
    assert (X.intersect(Y, R).contains(points) == (in_x & Y.contains(points @ R.T))).all()
    below = (points @ H.T <= H @ x)[:, 0]
    assert (X.intersect_halfspaces(H, H @ x).contains(points) == (in_x & below)).all()
    pairs = np.hstack((points, points[::-1]))
    assert (sl.cartesian_product(X, Y).contains(pairs) == (in_x & in_y[::-1])).all()
    total = reference.support(X, D) + reference.support(Y, D)
    np.testing.assert_allclose((X + Y).support(D), total, atol=1e-7)
    np.testing.assert_allclose((R @ X).support(D), reference.support(X, D @ R), atol=1e-7)


@given(rngs, st.sampled_from([1, 64]))
def test_clamping_adds_no_point_that_is_not_an_image(rng, carried):
    X, x = random_set(rng, 2)
    lower, upper = x - rng.uniform(0, 1, 2), x + rng.uniform(0, 1, 2)
    with sl.limits(carried=carried):
        clamped = X.clip(sl.Box(lower, upper))
    for point in np.clip(x + rng.normal(size=(8, 2)), lower, upper):
        sources = sl.Box(np.where(point == lower, -99, point), np.where(point == upper, 99, point))
        assert (point in clamped) == (not (X & sources).is_empty())
    assert clamped.is_subset(X.clip(sl.Box(lower, upper), outer=True))
