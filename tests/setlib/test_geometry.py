"""Property tests of the operations that need leaves, vertices or facets."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.spatial import ConvexHull
from scipy.stats import kstest

import setlib as sl
from tests.setlib.reference import general, random_expression, random_set

rngs = st.integers(0, 2**32).map(np.random.default_rng)
dims = st.integers(1, 3)


def around(rng, X, count):
    box = X.bounding_box()
    return rng.uniform(box.lower - 0.1, box.upper + 0.1, (count, X.dim))


def overlapping_pair(rng, dim):
    (X, x), (Y, y) = random_expression(rng, dim, 1), random_set(rng, dim)
    return X, Y + (x - y)


def width(X):
    return X.Gc.shape[1] + X.Gb.shape[1]


@given(rngs, dims)
def test_leaves_are_convex_and_not_empty_and_make_up_the_set(rng, dim):
    X, _ = random_expression(rng, dim, 2)
    points = around(rng, X, 30)
    for form in (X, general(X)):
        leaves = form.leaves()
        assert all(
            isinstance(leaf, sl.ConstrainedZonotope) and not leaf.is_empty() for leaf in leaves
        )
        assert (sl.union(*leaves).contains(points) == X.contains(points)).all()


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


@given(rngs, dims)
def test_the_difference_is_what_one_holds_and_the_other_does_not(rng, dim):
    X, Y = overlapping_pair(rng, dim)
    points = around(rng, X, 40)
    assert (X.difference(Y).contains(points) == (X.contains(points) & ~Y.contains(points))).all()


def test_difference_and_subset_above_three_dimensions():
    rng = np.random.default_rng(0)
    X, Y = sl.Zonotope(rng.normal(size=(5, 7)), np.zeros(5)), sl.Box([-2] * 5, [2] * 5)
    rest, points = X.difference(Y), X.sample(60, rng)
    assert (rest.contains(points) == ~Y.contains(points)).all()
    assert X.is_subset(rest | Y)
    assert X.point_outside(0.99 * rest | Y) is not None


@given(rngs, dims)
def test_volume_obeys_inclusion_and_exclusion(rng, dim):
    (X, x), (Y, y) = random_set(rng, dim), random_set(rng, dim)
    Y = Y + (x - y)
    assert (X | Y).volume() + (X & Y).volume() == pytest.approx(X.volume() + Y.volume(), rel=1e-7)


@given(rngs, st.integers(1, 5))
def test_the_volume_of_a_union_of_boxes_equals_a_count_of_cells(rng, dim):
    lower = rng.integers(0, 4, (5, dim))
    upper = lower + rng.integers(0, 4, (5, dim))
    cells = {
        cell
        for ends in zip(lower, upper, strict=True)
        for cell in itertools.product(*map(range, *ends))
    }
    assert sl.union(*map(sl.Box, lower, upper)).volume() == pytest.approx(len(cells))


@pytest.mark.parametrize("dim", [2, 5])
def test_the_estimated_volume_brackets_the_exact_one(dim):
    rng = np.random.default_rng(dim)
    X = sl.Zonotope(rng.normal(size=(dim, dim + 2)), np.zeros(dim))
    both = X | (X + np.full(dim, 50)) | 0.5 * X
    estimate = both.estimate_volume(4000, rng)
    assert estimate.lower <= 2 * X.volume() <= estimate.upper < 1.5 * estimate.lower


def test_samples_are_uniform_with_overlaps_counted_once():
    left, right = sl.Box([0, 0], [2, 1]), sl.from_vertices([[1, 0], [4, 0], [4, 1], [1, 1]])
    strip = left | right | sl.Box([9, 0], [9, 1])
    for X in (strip, general(strip)):
        x, y = X.sample(3000, 0).T
        assert min(kstest(x / 4, "uniform").pvalue, kstest(y, "uniform").pvalue) > 0.01
    corner = sl.from_halfspaces(np.vstack((-np.eye(4), np.ones(4))), [0, 0, 0, 0, 1])
    assert kstest(corner.sample(500, 0).sum(axis=1) ** 4, "uniform").pvalue > 0.01


@given(rngs, dims)
def test_a_subset_has_no_witness_and_a_witness_is_real(rng, dim):
    X, Y = overlapping_pair(rng, dim)
    assert (X & Y).is_subset(Y)
    H = rng.normal(size=(1, dim))
    level = H @ around(rng, X, 1)[0]
    assert X.is_subset(X.intersect_halfspaces(H, level) | X.intersect_halfspaces(-H, -level))
    witness = X.point_outside(Y)
    if witness is None:
        assert Y.contains(X.sample(30, rng)).all()
    else:
        assert witness in X
        assert witness not in Y


def test_a_small_hole_in_a_union_is_found():
    square, hole = sl.Box([0, 0], [1, 1]), sl.Zonotope([[1e-5, 1e-5], [0, 1e-5]], [0.3, 0.6])
    assert square.point_outside(square.difference(hole)) in hole


def test_a_polytope_from_half_spaces_needs_no_vertices_to_contain_a_set():
    rng = np.random.default_rng(0)
    H, X = rng.normal(size=(60, 12)), sl.Zonotope(rng.normal(size=(12, 30)), np.ones(12))
    h = X.support(H)
    assert X.is_subset(sl.from_halfspaces(H, h))
    h[7] -= 1e-3
    assert H[7] @ X.point_outside(sl.from_halfspaces(H, h)) > h[7]


def test_containment_of_zonotopes_with_too_many_facets_to_list():
    X = sl.Zonotope(np.random.default_rng(0).normal(size=(10, 40)), np.zeros(10))
    assert X.is_subset(X.reduce_outer(factors=25))
    assert (0.9 * X).is_subset(X)
    assert (1.001 * X).point_outside(X) is not None


@given(rngs, st.integers(1, 2))
def test_the_pontryagin_difference_holds_exactly_the_places_where_the_other_fits(rng, dim):
    X, _ = random_set(rng, dim)
    W = 0.15 * random_set(rng, dim, rng.choice(["box", "zonotope", "constrained"]))[0]
    fits = X.pontryagin_difference(W)
    for x in [*around(rng, X, 4), *(() if fits.is_empty() else fits.sample(3, rng))]:
        assert (x in fits) == (W + x).is_subset(X)


def test_the_pontryagin_difference_crosses_seams_and_keeps_exact_fits():
    corridor = sl.Box([0, 0], [2, 1]) | sl.Box([2, 0], [4, 1]) | sl.Box([3, 1], [4, 3])
    fits = corridor.pontryagin_difference(sl.Box([0, 0], [1, 1]))
    assert fits.contains([[1.5, 0], [3, 2], [1.5, 0.01], [2.9, 1]]).tolist() == [
        True,
        True,
        False,
        False,
    ]
    rod = corridor.pontryagin_difference(sl.Box([0, 0], [0, 1.5]))
    assert rod.contains([[3, 0], [3.5, 1.5], [2, 0], [0, 0]]).tolist() == [True, True, False, False]


@given(rngs, dims)
def test_an_interval_map_holds_every_image(rng, dim):
    X, x = random_expression(rng, dim, 1)
    lower = rng.normal(size=(2, dim))
    upper = lower + rng.random((2, dim))
    assert np.where(rng.random((2, dim)) < 0.5, lower, upper) @ x in X.interval_map_outer(
        lower, upper
    )


@given(rngs, dims, st.booleans())
def test_simplifying_keeps_the_set_and_never_grows_it(rng, dim, flatten):
    X, x = random_expression(rng, dim, 2)
    X = general(X) if flatten else X
    simple, D, points = X.simplify(), rng.normal(size=(6, dim)), around(rng, X, 20)
    assert x in simple
    np.testing.assert_allclose(simple.support(D), X.support(D), atol=1e-8)
    assert (simple.contains(points) == X.contains(points)).all()
    assert width(simple) <= width(X)
    assert len(simple.b) <= len(X.b)


def test_simplifying_removes_what_does_nothing():
    X = sl.Zonotope([[1, 1, 0.5], [0, 1, -1]], [0, 0])
    assert width((X & sl.Zonotope([[9, 1], [1, 9]], [0, 0])).simplify()) == 3
    far = general(X | (X + np.array([9, 0]))).intersect_halfspaces([[1, 0]], [4])
    assert type(far.simplify()) is sl.Zonotope


@given(rngs, st.integers(1, 4), st.integers(0, 30), st.integers(1, 3))
def test_a_reduction_holds_the_set_within_its_budget(rng, dim, extra, pieces):
    X, x = random_expression(rng, dim, 2)
    members = np.vstack((x, X.support_point(rng.normal(size=(6, dim)))))
    by_factors, by_pieces = X.reduce_outer(factors=dim + extra), X.reduce_outer(pieces=pieces)
    assert by_factors.contains(members).all()
    assert by_pieces.contains(members).all()
    assert width(by_factors) <= dim + extra
    assert len(by_pieces.leaves()) <= pieces


def test_a_reduction_is_far_tighter_than_a_box_and_copes_with_countless_leaves():
    X = sl.Zonotope([[1, 1, 1.1, 0.9, 0.1], [1, 1.1, 1, 1, -0.1]], [0, 0])
    for form in (X, X & X):
        assert (
            form.reduce_outer(factors=4).volume() < 1.3 * X.volume() < X.bounding_box().volume() / 4
        )
    Gb = np.random.default_rng(0).normal(size=(2, 30))
    dust = sl.HybridZonotope([], Gb, [0, 0], [], [], [])
    assert Gb.sum(axis=1) in dust.reduce_outer(factors=6)
    assert len(dust.reduce_outer(pieces=2, time_limit=60).leaves()) == 1


@given(rngs, st.integers(1, 5))
def test_the_nearest_point_equals_bounded_least_squares_on_each_leaf(rng, dim):
    Gc, Gb, x = rng.normal(size=(dim, 3)), 2 * rng.normal(size=(dim, 3)), 4 * rng.normal(size=dim)
    X = sl.HybridZonotope(Gc, Gb, np.zeros(dim), [], [], [])
    signs = itertools.product((-1, 1), repeat=3)
    least = min(lsq_linear(Gc, x - Gb @ v, (-1, 1), method="bvls").cost for v in signs)
    for form in (X, sl.union(*X.leaves()), general(sl.union(*X.leaves()))):
        assert form.distance(x) == pytest.approx(np.sqrt(2 * least), abs=1e-7)
    assert X.nearest_point(x) in X
    assert X.distance(sl.Box(x, x)) == pytest.approx(X.distance(x), abs=1e-7)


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


def test_a_limit_can_be_set_for_one_call():
    X = sl.HybridZonotope([[0.1]], [[1, 2, 4]], [0], [], [], [])
    with sl.limits(pieces=4):
        assert len(X.leaves(piece_limit=8)) == 8
        with pytest.raises(sl.LimitError):
            X.leaves()
