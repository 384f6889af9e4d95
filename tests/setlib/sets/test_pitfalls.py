"""Awkward inputs that have misled other set libraries, with their right answers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse

import setlib as sl
from tests.setlib.reference import general

S = sl.Box([-1, -1], [1, 1])


@pytest.fixture(params=["as built", "from matrices", "solver only"])
def form(request):
    with sl.limits(structure=request.param != "solver only"):
        yield general if request.param == "from matrices" else lambda X: X


def Z(c, *generators):
    return sl.Zonotope(np.array(generators, float).reshape(len(generators), -1).T, c)


def check_box(X, lower, upper):
    box = X.bounding_box()
    slack = 1e-6 * np.max(np.subtract(upper, lower)) / 2 + 1e-12
    for excess in (lower - box.lower, box.upper - upper):
        assert (excess >= -1e-14).all()
        assert (excess <= slack).all()


def test_a_half_space_that_misses_leaves_nothing(form):
    assert form(S).intersect_halfspaces([[1, 0]], [-3]).is_empty()


def test_a_cut_hybrid_set_keeps_both_leaves(form):
    X = form(sl.HybridZonotope([[1]], [[3]], [0], [], [], []).intersect_halfspaces([[1]], [3]))
    left, right = sorted(X.leaves(), key=lambda leaf: leaf.support([1]))
    check_box(left, [-4], [-2])
    check_box(right, [2], [3])


@pytest.mark.parametrize(
    "nothing", [sl.empty(2), sl.ConstrainedZonotope(np.eye(2), [0, 0], [[1, 1]], [3])]
)
def test_the_empty_set_absorbs_sums_and_vanishes_in_unions(form, nothing):
    assert form(nothing + S).is_empty()
    check_box(form(nothing | S), [-1, -1], [1, 1])


def test_the_box_of_an_empty_intersection_is_an_error(form):
    with pytest.raises(sl.EmptySetError):
        (form(S) & form(S + np.array([5, 0]))).bounding_box()


def test_the_box_of_an_intersection_encloses_it(form):
    check_box(form(S) & form(sl.Box([0, 0], [2, 2])), [0, 0], [1, 1])


def test_sets_that_touch_intersect(form):
    assert form(Z([0], 1, -2) & Z([5], -1)).is_empty()
    check_box(form(Z([0], 1, -2) & Z([4], -1)), [3], [3])


def test_a_constraint_that_is_met_only_before_rounding(form):
    X = form(sl.ConstrainedZonotope([[2, 1]], [0], [[0.1, 0.7]], [0.8]))
    assert not X.is_empty()
    assert [3] in X
    check_box(X, [3], [3])


@pytest.mark.parametrize(
    "X",
    [
        sl.Box([-(0.1 + 0.7)], [0.1 + 0.7]),
        sl.Zonotope([[0.1, 0.7]], [0]),
        sl.ConstrainedZonotope([[0.1, 0.7]], [0], [], []),
        sl.HybridZonotope([[0.1, 0.7]], [], [0], [], [], []),
        sl.HybridZonotope([[0.1]], [[0.7]], [0], [], [], []),
    ],
)
def test_the_boundary_is_in_despite_rounding(form, X):
    assert [0.8] in form(X)
    assert [0.801] not in form(X)
    assert form(X).is_subset(X)


def test_no_generators_make_a_point(form):
    X = form(sl.Zonotope(np.zeros((2, 0)), [1, 2]))
    assert [X.vertices().tolist(), X.volume(), X.support([1, 1])] == [[[1, 2]], 0, 3]


def test_zero_and_parallel_generators(form):
    X = form(Z([0, 0], (1, 0), (0, 0), (-2, 0), (0, 1)))
    check_box(X, [-3, -1], [3, 1])
    assert len(X.vertices()) == 4


def test_opposite_generators_do_not_cancel(form):
    ends = form(Z([0, 0], (1, 1), (-1, -1))).simplify().vertices()
    assert sorted(ends.tolist()) == [[-2, -2], [2, 2]]


@pytest.mark.parametrize("s", [1e-6, 1, 1e6])
@pytest.mark.parametrize("frame", [sl.Box([-9, -9], [9, 9]), Z([0, 0], (9, 0), (0, 9))])
def test_an_octagon_at_any_scale(form, s, frame):
    X = form(s * Z([0, 0], (2, 0), (0, 2), (2, 2), (2, -2)) & s * frame)
    x, y = X.vertices().T
    assert len(x) == 8
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 / s**2 == pytest.approx(112)
    assert X.volume() / s**2 == pytest.approx(112)


def test_repeated_and_inner_vertices(form):
    X = form(sl.from_vertices([(0, 0), (-0.0, 0), (2, 0), (1, 0), (2, 0), (0, 2)]))
    assert len(X.vertices()) == 3
    assert X.volume() == pytest.approx(2)


def test_leaves_box_and_plot_agree_on_a_sliver(form):
    X = form(sl.Box([0], [1]) | sl.Box([2], [3])).intersect_halfspaces([[1]], [2 - 1e-7])
    assert len(X.leaves()) == 1
    check_box(X, [0], [1])
    assert len(sl.plot(X, plt.figure().add_subplot()).lines) == 1


def test_a_segment_cut_to_a_point_leaves_the_operand_alone(form):
    segment = form(sl.from_vertices([(1, 1), (3, 2)]))
    point = segment.intersect(sl.Box([2], [2]), [[1, 0]])
    np.testing.assert_allclose(point.vertices(), [[2, 1.5]])
    check_box(segment, [1, 1], [3, 2])


@pytest.mark.parametrize("angle", [0.3, 1.1, np.pi / 2])
def test_a_flat_set_is_not_cut_by_the_plane_that_it_lies_in(form, angle):
    R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    segment, normal = form(R @ Z([0.3, 0.7], (0.1, 0), (0.7, 0))), R[:, 1:].T
    ends = segment.bounding_box()
    check_box(segment.intersect_halfspaces(normal, [0.7]), ends.lower, ends.upper)
    check_box(segment.intersect(form(sl.Box([0.7], [0.7])), normal), ends.lower, ends.upper)


def test_small_integers_do_not_overflow(form):
    X = form(sl.Zonotope(np.array([[2]], np.int8), np.zeros(1, np.int8)))
    check_box(np.array([[100]], np.int8) @ X, [-200], [200])


@pytest.mark.parametrize(
    "H", [[[-1, 0], [0, -1], [0, 1]], [[0, 0], [0, -1], [0, 1]], [[-1, 1], [1, -1], [-1, -1]]]
)
def test_unbounded_half_spaces_say_so(H):
    with pytest.raises(ValueError, match="unbounded"):
        sl.from_halfspaces(H, [0, 0, 1])


def test_contradictory_half_spaces_are_empty_even_if_open():
    assert sl.from_halfspaces([[1, 1], [-1, -1]], [0, -1]).is_empty()


def test_a_flat_set_is_sampled(form):
    points = form(sl.Box([3, 0], [3, 2])).sample(50, np.random.default_rng(0))
    assert (points[:, 0] == 3).all()
    assert np.ptp(points[:, 1]) > 1.5


def test_degenerate_plots(form):
    def drawn(X):
        plt.close("all")
        ax = sl.plot(form(X))
        ax.figure.canvas.draw()
        return [len(line.get_xdata()) for line in ax.lines], len(ax.patches) + len(ax.collections)

    cube = sl.Box([-1] * 3, [1] * 3)
    assert drawn(sl.Box([1, 2], [1, 2])) == ([1], 0)
    assert drawn(Z([0, 0], (1, 1))) == ([2], 0)
    assert drawn(cube.intersect(sl.Box([0], [0]), [[1, 1, 1]])) == ([], 1)
    assert drawn(sl.empty(2)) == ([], 0)


def test_a_point_is_outside_in_every_shape(form):
    X = form(S)
    assert X.contains(np.array([0, 3])) is False
    assert X.contains(np.array([[0, 3]])).tolist() == [False]
    assert np.array([[0, 3]]) not in X
    assert X.contains([[0, 3], [0, 0]]).tolist() == [False, True]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("position", range(6))
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_nan_and_infinity_are_refused(bad, position, wrap):
    matrices = [wrap([[bad if index == position else 1.0]]) for index in range(6)]
    with pytest.raises(
        ValueError, match=["Gc", "Gb", "c", "Ac", "Ab", "b"][position] + " holds NaN"
    ):
        sl.HybridZonotope(*matrices)
    for make in (sl.Box, sl.Zonotope, sl.from_halfspaces):
        with pytest.raises(ValueError, match="NaN or infinity"):
            make([1.0], [bad])
