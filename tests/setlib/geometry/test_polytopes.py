"""Facets, vertices, balls and inner differences in many dimensions, against closed forms."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import setlib as sl
from setlib._solver import batch
from tests.setlib.reach.systems import cube, rngs


def same_points(first, second):
    gaps = np.abs(np.array(first)[:, None] - second).max(axis=2)
    return len(first) == len(second) and max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-8


@given(rngs)
@pytest.mark.parametrize("structure", [True, False])
def test_a_batch_of_programs_agrees_with_scipy(structure, rng):
    H = rng.integers(-2, 3, (12, 4)) / 8
    h, D = rng.integers(-1, 4, 12) / 8, np.vstack((H[:4], rng.normal(size=(3, 4))))
    with sl.limits(structure=structure):
        found = batch.maximise(H, h, D)
    for d, bound in zip(D, found.bounds, strict=True):
        best = linprog(-d, H, h, bounds=(-1, 1))
        assert bound == (pytest.approx(-best.fun, abs=1e-9) if best.status == 0 else -np.inf)


def test_the_triangle_has_three_rows_and_its_ball():
    triangle = sl.from_halfspaces([[-1, 0], [0, -1], [1, 1], [2, 2], [1, 0]], [0, 0, 1, 2, 1])
    assert len(triangle.halfspaces()[1]) == 3
    centre, radius = sl.from_vertices([[0, 0], [4, 0], [0, 3]]).chebyshev_ball()
    assert (*centre, radius) == pytest.approx((1, 1, 1))


@given(rngs)
def test_a_polygon_keeps_its_edges_among_rows_that_touch_repeat_or_miss(rng):
    hull = ConvexHull(rng.integers(-20, 21, (12, 2)))
    corners, scale = hull.points[hull.vertices], 10.0 ** rng.integers(-6, 7, 2)
    edges = (np.roll(corners, -1, axis=0) - corners)[:, ::-1] * (1, -1)
    H = rng.permutation(np.vstack((edges, 3 * edges[:2], rng.integers(-3, 4, (15, 2)))))
    h = (H @ corners.T).max(axis=1)
    H, h = np.vstack((H, H)), np.append(h, h + 10.0 ** rng.integers(-12, 3, len(h)))
    found, sides = sl.from_halfspaces(H / scale, h).halfspaces()
    assert len(sides) == len(edges)
    gaps = (sides[:, None] - found @ (corners * scale).T) / (np.abs(found) @ scale)[:, None]
    assert gaps.min() > -1e-9
    assert ((gaps < 1e-9).sum(axis=1) == 2).all()


def test_balls_of_boxes_flat_sets_and_what_has_none():
    assert sl.Box([0, 0], [2, 6]).chebyshev_ball()[1] == 1
    assert sl.from_vertices([[0, 0], [1, 1]]).chebyshev_ball()[1] == 0
    corner = sl.Box([0] * 9, [1] * 9).intersect_halfspaces([[1] * 9], [1])
    assert corner.chebyshev_ball()[1] == pytest.approx(1 / 12)
    with pytest.raises(sl.EmptySetError):
        sl.empty(2).chebyshev_ball()
    with pytest.raises(ValueError, match="2 leaves"):
        (sl.Box([0], [1]) | sl.Box([2], [3])).chebyshev_ball()


@given(rngs)
def test_sums_and_projections_have_the_facets_and_vertices_of_their_hull(rng):
    X = sl.from_halfspaces(np.vstack((rng.normal(size=(4, 5)), np.eye(5), -np.eye(5))), np.ones(14))
    step = rng.normal(size=(4, 1))
    shadow = X.project(range(4)) + sl.Zonotope(step, np.zeros(4))
    H, h = X.halfspaces()
    corners = [
        np.linalg.solve(H[rows], h[rows])
        for rows in map(list, itertools.combinations(range(len(h)), 5))
        if abs(np.linalg.det(H[rows])) > 1e-9
    ]
    corners = np.array([x[:4] for x in corners if (H @ x <= h + 1e-9).all()])
    hull = ConvexHull(np.vstack((corners + step.T, corners - step.T)))
    assert same_points(shadow.vertices(), hull.points[hull.vertices])
    H, h = shadow.halfspaces()
    planes = np.unique(hull.equations.round(9) + 0.0, axis=0)
    assert same_points(np.column_stack((H, -h)), planes)


@pytest.mark.parametrize("dim", [8, 11])
def test_the_vertices_of_a_leaning_cube(dim):
    M = np.eye(dim) + 0.05 * np.random.default_rng(0).normal(size=(dim, dim))
    signs = sl.from_halfspaces(np.vstack((M, -M)), np.ones(2 * dim)).vertices() @ M.T
    assert np.abs(np.abs(signs) - 1).max() < 1e-9
    assert len(np.unique(signs.round(), axis=0)) == len(signs) == 2**dim


@pytest.mark.parametrize(
    ("dim", "total", "below", "on"),
    [(10, 2.5, 416, 360), (14, 3, sum(math.comb(14, k) for k in range(4)), math.comb(14, 3))],
)
def test_the_vertices_of_a_cube_below_a_plane_and_on_it(dim, total, below, on):
    unit, ones = sl.Box([0] * dim, [1] * dim), np.ones((1, dim))
    assert len(unit.intersect_halfspaces(ones, [total]).vertices()) == below
    as_equation = unit.intersect(sl.Box([total], [total]), ones)
    as_two_rows = unit.intersect_halfspaces(np.vstack((ones, -ones)), [total, -total])
    assert len(as_equation.vertices()) == len(as_two_rows.vertices()) == on
    assert len(as_equation.halfspaces()[1]) == 2 * dim + 2


def test_vertices_on_very_many_facets_and_of_zonotopes():
    signs = np.array(list(itertools.product([-1, 1], repeat=6)))
    assert same_points(
        sl.from_halfspaces(signs, np.ones(64)).vertices(), np.r_[np.eye(6), -np.eye(6)]
    )
    G = np.random.default_rng(0).normal(size=(7, 10))
    assert len(sl.Zonotope(G, np.zeros(7)).vertices()) == 2 * sum(math.comb(9, i) for i in range(7))
    # The generators e_i - e_j of the permutohedron are far from general position.
    edges = np.array([a - b for a, b in itertools.combinations(np.eye(5), 2)]).T / 2
    orders = np.array(list(itertools.permutations(range(5))), float)
    assert same_points(sl.Zonotope(edges, np.full(5, 2.0)).vertices(), orders)
    assert len(sl.Zonotope(edges[:4], np.zeros(4)).halfspaces()[1]) == 2**5 - 2


@given(rngs)
def test_the_inner_difference_leaves_room_and_is_exact_for_half_spaces(rng):
    cut = cube(3, 2).intersect_halfspaces(rng.normal(size=(3, 3)), [1, 1, 1])
    W, D = sl.from_vertices(0.05 * rng.normal(size=(4, 3))), rng.normal(size=(20, 3))
    exact = cut.pontryagin_difference(W).support(D)
    assert cut.pontryagin_difference(W, inner=True).support(D) == pytest.approx(exact)
    for X in (
        cut + sl.Zonotope(rng.normal(size=(3, 2)), np.zeros(3)),
        cut | cut.translate([9, 0, 0]),
    ):
        inner = X.pontryagin_difference(W, inner=True)
        assert (inner + W).is_subset(X)
        assert inner.volume() > 0.7 * X.pontryagin_difference(W).volume()


def test_the_inner_difference_of_a_flat_set():
    plane = sl.Zonotope([[1, 0, 1], [0, 1, 1], [1, 1, 2]], np.zeros(3))
    along = sl.Zonotope([[0.1], [0], [0.1]], [0, 0, 5])
    assert [0, 0, -5] in plane.pontryagin_difference(along, inner=True)
    assert plane.pontryagin_difference(cube(3, 0.01), inner=True).is_empty()
    assert plane.pontryagin_difference(30 * along, inner=True).is_empty()


def test_large_zonotopes_are_compared_without_their_facets():
    rng = np.random.default_rng(0)
    A, W = 0.9 * np.linalg.qr(rng.normal(size=(4, 4))).Q, cube(4, 0.1)
    Z = sl.reach.minimal_invariant_outer(sl.reach.LinearSystem(A, noise=W))
    assert (A @ Z + W).is_subset(Z)
    assert (A @ Z + 1.001 * W).point_outside(Z) not in Z
    G, T = rng.normal(size=(12, 150)), rng.normal(size=(150, 140))
    T *= 0.9 / np.abs(T).sum(axis=1, keepdims=True)
    assert sl.Zonotope(G @ T, np.zeros(12)).is_subset(sl.Zonotope(G, np.zeros(12)))
