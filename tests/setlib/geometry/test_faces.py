"""Vertices, half-spaces and hulls, and the limits on them."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import setlib as sl
from tests.setlib.reference import random_expression, random_set
from tests.setlib.shapes import around, dims, rngs


@given(rngs, st.integers(2, 4))
def test_vertices_and_volume_of_a_zonotope_equal_those_of_all_its_corners(rng, dim):
    G = rng.integers(-2, 3, (dim, dim + 3))
    assume(np.linalg.matrix_rank(G) == dim)
    corners = np.array(list(itertools.product((-1, 1), repeat=dim + 3))) @ G.T
    hull = ConvexHull(np.unique(corners, axis=0))
    X = sl.Zonotope(G, np.zeros(dim))
    for form in (X, X & X):
        assert {*map(tuple, form.vertices().round(6))} == {*map(tuple, hull.points[hull.vertices])}
        assert form.volume() == pytest.approx(hull.volume)


@given(rngs, dims, st.sampled_from([1e-6, 1, 1e6]))
def test_half_spaces_describe_the_same_set_both_ways(rng, dim, scale):
    X = scale * random_set(rng, dim, rng.choice(["zonotope", "constrained", "vertices"]))[0]
    H, h = X.halfspaces()
    points, D = scale * around(rng, X * (1 / scale), 40), rng.normal(size=(5, dim))
    assert ((points @ H.T <= h).all(axis=1) == X.contains(points)).all()
    np.testing.assert_allclose(sl.from_halfspaces(H, h).support(D), X.support(D), atol=1e-8 * scale)


@given(rngs, dims)
def test_the_hull_has_the_same_support_and_holds_midpoints(rng, dim):
    X, x = random_expression(rng, dim, 1)
    hull, D = X.convex_hull(), rng.normal(size=(5, dim))
    assert isinstance(hull, sl.ConstrainedZonotope)
    np.testing.assert_allclose(hull.support(D), X.support(D), atol=1e-8)
    midpoints = (X.support_point(D) + x) / 2
    assert hull.contains(midpoints).all()
    assert X.convex_relaxation().contains(midpoints).all()


MANY_LEAVES = sl.HybridZonotope([[0.1]], [2.0 ** np.arange(40)], [0], [], [], [])
MANY_FACES = sl.Zonotope(np.random.default_rng(0).normal(size=(12, 60)), np.zeros(12))


@pytest.mark.parametrize(
    "query",
    [
        MANY_LEAVES.leaves,
        MANY_LEAVES.volume,
        MANY_LEAVES.convex_hull,
        MANY_FACES.vertices,
        MANY_FACES.volume,
        MANY_FACES.halfspaces,
        (MANY_FACES & (MANY_FACES + np.ones(12))).vertices,
        sl.Box([0] * 40, [1] * 40).vertices,
        lambda: sl.Box([-1] * 12, [1] * 12).difference(MANY_FACES),
    ],
)
def test_exponential_work_is_refused_with_the_way_to_raise_the_limit(query):
    with pytest.raises(sl.LimitError, match=r"setlib.limits\((pieces|faces)="), sl.limits(time=30):
        query()
