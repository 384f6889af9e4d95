"""Answers in physical units, far from the origin, and where sets only touch."""

import itertools
import pickle

import numpy as np
import pytest

import setlib as sl
from setlib import reach
from tests.setlib.reference import general

V = sl.from_vertices
FAR = 1e5


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def ends(X):
    box = X.bounding_box()
    return np.array([box.lower, box.upper])


def far_edge():
    """The segment from (FAR, FAR) to (FAR + 1, FAR), as the contact of a triangle and a box."""
    triangle = V([[FAR, FAR], [FAR + 1, FAR], [FAR, FAR - 1]])
    return triangle & sl.Box([FAR, FAR], [FAR + 9, FAR + 9])


def test_simplifying_keeps_the_edge_of_a_turned_square():
    edge = (turn(np.pi / 2) @ sl.Box([-1, -1], [1, 1]) & sl.Box([1, -5], [2, 5])).simplify()
    np.testing.assert_allclose(ends(edge), [[1, -1], [1, 1]], atol=1e-12)
    assert edge.contains([[1, -1], [1, 0], [1, 1]]).all()


def test_a_quarter_turn_keeps_a_flat_set_in_its_plane():
    turned = turn(np.pi / 2) @ sl.Box([0, 1], [0, 2])
    assert turned.contains([[-1, 0], [-1.5, 0], [-1.5, 1e-12]]).tolist() == [True, True, False]


def test_a_small_entry_that_is_no_rotation_counts_in_full():
    sheared = np.array([[1, 1e-16], [0, 1]]) @ sl.Box([0, 1e7], [0, 2e7])
    assert sheared.contains([[1e-9, 1e7], [0, 1e7]]).tolist() == [True, False]


def _saved(name):
    def through_a_file(X, folder):
        sl.save(X, folder / "set", name)
        return sl.load(folder / "set")

    return through_a_file


SAME_SET = {
    "itself": lambda X, _: X,
    "simplified": lambda X, _: X.simplify(),
    "hybrid": lambda X, _: X.to_hybrid(),
    "in a union": lambda X, _: (X | X + 0 * X).to_hybrid(),
    "product": lambda X, _: sl.cartesian_product(X, sl.Box([7], [9])).project([0, 1]),
    "turned and back": lambda X, _: turn(-1) @ (turn(1) @ X),
    "clipped": lambda X, _: X.clip(sl.Box([-1, -1e-3], [1, 0])),
    "pickled": lambda X, _: pickle.loads(pickle.dumps(X)),
    **{name: _saved(name) for name in ("setlib", "zonoopt", "zonoopt-01", "matlab")},
}


@pytest.mark.parametrize("operation", SAME_SET)
def test_a_contact_far_away_survives_the_move_to_the_origin(operation, tmp_path):
    edge = SAME_SET[operation](far_edge() - [FAR, FAR], tmp_path)
    assert edge.contains([[0, 0], [0.5, 0], [1, 0], [0.5, 1e-7]]).tolist() == [1, 1, 1, 0]
    np.testing.assert_allclose(ends(edge), [[0, 0], [1, 0]], atol=1e-8)
    assert (edge.support([[1, 0], [-1, 0], [0, 1], [0, -1]]) >= [1, 0, 0, 0]).all()


def test_a_contact_far_away_can_be_widened_and_is_not_safe():
    widened = far_edge() + sl.Box([-1e5, -1e5], [1e5, 1e5])
    np.testing.assert_allclose(ends(widened), [[0, 0], [2e5 + 1, 2e5]], atol=1e-8)
    to_origin = reach.LinearSystem(np.eye(2), c=[-FAR, -FAR])
    verdict = reach.check_safety(to_origin, far_edge(), sl.Box([0.4, -1], [0.6, 1]), 1)
    assert (verdict.safe, verdict.step) == (False, 1)


@pytest.mark.parametrize("form", [lambda X: X, general])
def test_a_long_edge_far_along_a_short_axis_is_shared(form):
    triangle = V([[0, FAR], [1000, FAR], [0, FAR - 1]])
    edge = form(triangle & sl.Box([0, FAR], [1000, FAR + 1]))
    np.testing.assert_allclose(ends(edge), [[0, FAR], [1000, FAR]], rtol=0, atol=1e-6)
    assert len(edge.vertices()) == 2


def test_a_thousand_moves_in_one_direction_keep_a_point():
    point = sl.Box([0, 1], [0, 1])
    for _ in range(1000):
        point = point.affine_map([[1, 0.1], [0, 1]], [0, 0])
    assert point.contains([[100, 1], [100 + 1e-9, 1]]).tolist() == [True, False]


@pytest.mark.parametrize("budget", [{}, {"outer_factors": 4}])
def test_rounding_does_not_blow_up_under_a_rotation(budget):
    segment = sl.Zonotope([[1], [0]], [3, 0])
    turned = reach.forward(reach.LinearSystem(turn(np.pi / 4)), segment, 400, **budget)[-1]
    assert turned.contains([[4, 0], [3, 1e-9]]).tolist() == [True, False]


def test_rounding_does_not_blow_up_under_a_steep_controller():
    # The two neurons cancel but for a gain of -0.5.
    plant = reach.LinearSystem([[1]], [[1]])
    loop = reach.ClosedLoop(plant, [[[100], [100]], [[1, -1.005]]], [[0, 0], [1]])
    last = reach.forward(loop, sl.Box([1], [3]), 30)[-1]
    np.testing.assert_allclose(ends(last), [[2 - 2**-30], [2 + 2**-30]], atol=1e-11)


@pytest.mark.parametrize("height", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("offset", [0, 1e3])
@pytest.mark.parametrize("more", [sl.empty(3), sl.Box([-1] * 3, [-0.5, -0.5, 0])])
def test_a_sharp_edge_does_not_reach_beyond_its_end(height, offset, more):
    base = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
    place = np.full(3, offset)
    wedge = V([*base, [0, 0, height]]) + place | more + place
    assert not (V([*base, [0.51, 0.51, 0]]) + place).is_subset(wedge)
    assert (V([*base, [0.5, 0.5, 0]]) + place).is_subset(wedge)


def test_a_thin_remainder_on_a_short_axis_is_kept():
    rest = sl.Box([0, 0], [7e6, 1e-4]).difference(sl.Box([0, 0], [7e6, 7e-5]))
    assert rest.volume() == pytest.approx(210)


def test_a_gap_on_a_short_axis_stops_an_erosion():
    strips = sl.Box([0, 0], [7e6, 1e-4]) | sl.Box([0, 2e-4], [7e6, 3e-4])
    assert strips.pontryagin_difference(sl.Box([0, 0], [0, 1.5e-4])).is_empty()


def test_a_union_of_segments_is_eroded_along_them():
    segments = V([[0, 0], [2, 2]]) | V([[2, 2], [3, 3]]) | V([[5, 0], [5, 9]])
    fits = segments.pontryagin_difference(V([[0, 0], [1, 1]]))
    np.testing.assert_allclose(ends(fits), [[0, 0], [2, 2]], atol=1e-8)
    assert fits.contains([[1.5, 1.5], [1.5, 1.501]]).tolist() == [True, False]


@pytest.mark.parametrize("form", [lambda X: X, general, lambda X: V(X.vertices())])
def test_a_short_axis_has_its_own_tolerance_and_distance(form):
    X = form(sl.Box([0, 0], [1e5, 1e-4]))
    assert [5e4, 7e-4] not in X
    assert X.distance([[5e4, 7e-4], [5e4, 5e-5]]).tolist() == [pytest.approx(6e-4), 0]


def test_a_huge_bound_that_stands_for_infinity_does_not_close_a_gap():
    for X in (sl.Box([0], [1]), sl.Zonotope([[0.25, 0.25]], [0.5])):
        assert (X & sl.Box([1.001], [1e20])).is_empty()


def test_an_invariant_set_that_is_reached_only_in_the_limit_is_invariant():
    system = reach.LinearSystem(np.diag([0.5, 1.1]), [[0], [1]], inputs=sl.Box([-1], [1]))
    lower, upper = ends(reach.maximal_invariant(system, sl.Box([-1e8, -20], [1e8, 20])))
    np.testing.assert_allclose([lower, upper], [[-1e8, -10], [1e8, 10]], rtol=1e-8)
    assert 1.1 * upper[1] - 1 <= upper[1]
    assert 1.1 * lower[1] + 1 >= lower[1]


def test_a_slow_escape_is_not_called_invariant():
    for inputs in (None, sl.Box([0], [0])):
        creeping = reach.LinearSystem([[1 + 1e-9]], inputs=inputs)
        with pytest.raises(sl.LimitError):
            reach.maximal_invariant(creeping, sl.Box([-1], [1]), max_steps=10)


def test_a_triangle_in_mixed_units_is_bounded():
    triangle = sl.from_halfspaces([[-1, 0], [0, -1], [1 / 7e6, 1 / 1e-6]], [0, 0, 1])
    assert triangle.volume() == pytest.approx(3.5)
    np.testing.assert_allclose(ends(triangle) / [7e6, 1e-6], [[0, 0], [1, 1]], atol=1e-9)


@pytest.mark.parametrize("square", [sl.Box([0, 0], [1, 1]), sl.Zonotope(np.eye(2) / 2, [0, 0.5])])
def test_a_cut_on_the_short_axis_of_a_stretched_set_counts(square):
    stretched = reach.forward(reach.LinearSystem(np.diag([1.1, 1])), square, 400)[-1]
    assert (stretched & sl.Box([-1, 2], [1, 3])).is_empty()
    assert (general(stretched) & sl.Box([-1, 2], [1, 3])).is_empty()


def test_a_shear_in_mixed_units_is_inverted():
    before = reach.backward(reach.LinearSystem([[1, 1e4], [0, 1]]), sl.Box([0, 0], [1, 1]), 1)[1]
    np.testing.assert_allclose(ends(before), [[-1e4, 0], [1, 1]], atol=1e-9)


@pytest.mark.parametrize("dim", [3, 5, 6])
def test_the_vertices_of_a_lattice_are_its_corners(dim):
    corners = V(list(itertools.product((0, 0.5, 1), repeat=dim))).vertices()
    assert sorted(map(tuple, corners)) == list(itertools.product((0, 1), repeat=dim))


def test_the_minimal_invariant_set_is_tight_on_a_short_axis():
    noise = sl.Box([-1e4, -1e-6], [1e4, 1e-6])
    found = reach.minimal_invariant_outer(reach.LinearSystem(np.eye(2) / 2, noise=noise))
    np.testing.assert_allclose(ends(found)[1], [2e4, 2e-6], rtol=1e-3)
