"""One catalogue of awkward sets, crossed with every operation.

Each entry is given with the vertices of its leaves and its volume, which the answers are
checked against. All run as built and from their general matrices alone.
"""

import pickle
from typing import NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import setlib as sl
from tests.setlib.reference import general

SQUARE = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
TRIANGLE = np.array([[0.0, 0], [2, 0], [0, 2]])


class Case(NamedTuple):
    X: sl.HybridZonotope
    corners: np.ndarray
    volume: float
    leaves: int = 1

    @property
    def size(self):
        return (np.ptp(self.corners, axis=0).max() or 1.0) if len(self.corners) else 1.0

    @property
    def middle(self):
        return self.corners.mean(axis=0) if len(self.corners) else np.zeros(self.X.dim)

    def cube(self, half):
        return sl.Box(self.middle - half * self.size, self.middle + half * self.size)

    def check(self, Y, corners=None):
        """Check that Y has the hull of these corners, and holds them."""
        corners = self.corners if corners is None else corners
        assert Y.is_empty() == (not len(corners))
        D = np.random.default_rng(0).normal(size=(8, Y.dim))
        expected = (corners @ D.T).max(axis=0, initial=-np.inf)
        np.testing.assert_allclose(Y.support(D), expected, rtol=0, atol=1e-6 * self.size)
        assert Y.contains(corners).all()


def pair(scale, offset):
    X = sl.from_vertices(TRIANGLE) | sl.Zonotope(np.eye(2), [5, 0])
    corners = np.vstack((TRIANGLE, SQUARE + np.array([5, 0])))
    return Case(scale * X + np.full(2, offset), scale * corners + offset, 6 * scale**2, 2)


CATALOGUE = {
    "empty": Case(sl.empty(2), np.zeros((0, 2)), 0, 0),
    "infeasible": Case(
        sl.ConstrainedZonotope(np.eye(2), [0, 0], [[1, 1], [1, -1]], [1.5, 1.5]),
        np.zeros((0, 2)),
        0,
        0,
    ),
    "point": Case(sl.Box([1, 2], [1, 2]), np.array([[1.0, 2]]), 0),
    "pinned point": Case(
        sl.ConstrainedZonotope(np.eye(2), [0, 0], [[0.1, 0.7]], [0.8]), np.ones((1, 2)), 0
    ),
    "segment": Case(sl.Zonotope([[1], [2]], [0, 0]), np.array([[1.0, 2], [-1, -2]]), 0),
    "flat slice": Case(
        sl.Box([0] * 3, [1] * 3).intersect(sl.Box([1], [1]), [[1, 1, 1]]), np.eye(3), 0
    ),
    "1-D": Case(
        sl.HybridZonotope([[1]], [[3]], [0], [], [], []), np.array([[-4.0], [-2], [2], [4]]), 4, 2
    ),
    "repeated": Case(sl.Zonotope([[0.5, -0.5, 0, 0], [0, 0, 0, 1]], [0, 0]), SQUARE, 4),
    "thin": Case(sl.from_vertices(TRIANGLE * [1, 1e-6]), TRIANGLE * [1, 1e-6], 2e-6),
    "tiny": pair(1e-6, 0),
    "huge": pair(1e6, 0),
    "far": pair(0.125, 1e6),
}


@pytest.fixture(
    params=[(name, form) for name in CATALOGUE for form in ("built", "general")], ids="-".join
)
def case(request):
    name, form = request.param
    entry = CATALOGUE[name]
    return entry._replace(X=general(entry.X)) if form == "general" else entry


def test_maps_sums_and_products(case):
    X, V, n = case.X, case.corners, case.X.dim
    M, v = np.arange(2.0 * n).reshape(2, n) - 1, case.size * np.ones(n)
    case.check(X)
    case.check(M @ X, V @ M.T)
    case.check(-X + v, v - V)
    case.check(X.project([n - 1]), V[:, -1:])
    case.check(X + X, (V[:, None] + V).reshape(-1, n))
    case.check(
        sl.cartesian_product(X, X), np.array([[*a, *b] for a in V for b in V]).reshape(-1, 2 * n)
    )
    case.check(X.interval_map_outer(M, M), V @ M.T)


def test_intersections_unions_and_clamping(case):
    X, V, n = case.X, case.corners, case.X.dim
    case.check(X & X)
    case.check(X & case.cube(2))
    case.check(X | X | sl.empty(n))
    case.check(X.intersect_halfspaces(np.eye(n), V.max(axis=0, initial=-1)))
    assert (X & (X + np.full(n, 3 * case.size))).is_empty()
    box = case.cube(0.2)
    assert X.clip(box).contains(np.clip(V, box.lower, box.upper)).all()
    assert X.clip(box).is_subset(box)


def test_the_same_set_in_other_forms(case, tmp_path):
    X = case.X
    for Y in (X.simplify(), X.convex_hull(), X.to_hybrid(), pickle.loads(pickle.dumps(X))):
        case.check(Y)
    case.check(sl.union(sl.empty(X.dim), *X.leaves()))
    for name in ("setlib", "zonoopt", "zonoopt-01", "matlab"):
        sl.save(X, tmp_path / "set", name)
        case.check(sl.load(tmp_path / "set"))
    if case.leaves == 1:
        case.check(sl.from_halfspaces(*X.halfspaces()))
        case.check(sl.from_vertices(X.vertices()))


def test_enclosures(case):
    X = case.X
    for Y in (X.convex_relaxation(), X.reduce_outer(pieces=1), X.reduce_outer(factors=X.dim + 1)):
        assert X.is_subset(Y)
        assert Y.contains(case.corners).all()


def test_geometry(case):
    X = case.X
    assert len(X.leaves()) == case.leaves
    assert len(X.vertices()) == len(case.corners)
    case.check(X, X.vertices())
    assert X.volume() == pytest.approx(case.volume, rel=1e-6, abs=0)
    assert X.estimate_volume(200, 0).value == pytest.approx(case.volume, rel=1e-6, abs=0)
    if case.leaves:
        assert X.contains(X.sample(20, 0)).all()
        assert X.contains(X.sample(20, 0, uniform=False)).all()
        np.testing.assert_allclose(
            X.bounding_box().upper, case.corners.max(axis=0), rtol=0, atol=5e-7 * case.size
        )
    else:
        for query in (
            X.bounding_box,
            X.halfspaces,
            lambda: X.sample(1),
            lambda: X.nearest_point([0, 0]),
        ):
            with pytest.raises(sl.EmptySetError):
                query()


def test_differences_and_subsets(case):
    X, n = case.X, case.X.dim
    around = case.cube(2)
    assert X.is_subset(general(X))
    assert X.difference(X).is_empty()
    case.check(X.difference(X + np.full(n, 3 * case.size)))
    assert X.complement(around).volume() == pytest.approx(around.volume() - case.volume, rel=1e-7)
    witness = around.point_outside(X)
    assert witness in around
    assert witness not in X
    shift = np.full(n, case.size)
    case.check(X.pontryagin_difference(sl.Box(shift, shift)), case.corners - shift)
    assert X.pontryagin_difference(sl.Box(-shift, shift)).is_empty()


def test_distance(case):
    if not case.leaves:
        assert case.X.distance(case.middle) == np.inf
        return
    d = np.arange(1.0, case.X.dim + 1)
    tip = case.corners[(case.corners @ d).argmax()]
    outside = tip + case.size * d
    np.testing.assert_allclose(case.X.nearest_point(outside), tip, rtol=0, atol=1e-6 * case.size)
    assert case.X.distance([outside, tip]) / case.size == pytest.approx(
        [np.linalg.norm(d), 0], abs=1e-6
    )


def test_plots_and_cvxpy(case):
    plt.close("all")
    ax = sl.plot(case.X)
    assert len(ax.lines) + len(ax.patches) + len(ax.collections) == case.leaves
    x = cp.Variable(case.X.dim)
    constraints = sl.cvxpy_constraints((case.X + -case.middle) * (1 / case.size), x)
    best = cp.Problem(cp.Maximize(cp.sum(x)), constraints).solve(solver="HIGHS")
    expected = (case.corners - case.middle).sum(axis=1).max(initial=-np.inf) / case.size
    assert best == pytest.approx(expected, abs=1e-5)


def test_reachability(case):
    X, V, n = case.X, case.corners, case.X.dim
    halving = sl.reach.PiecewiseAffineSystem([(case.cube(2), np.eye(n) / 2, np.zeros(n))])
    case.check(sl.reach.forward(halving, X, 1)[1], V / 2)
    case.check(sl.reach.backward(halving, 0.5 * X, 1)[1])
    identity = (
        [np.vstack((np.eye(n), -np.eye(n))), np.hstack((np.eye(n), -np.eye(n)))],
        [np.r_[-case.middle, case.middle], case.middle],
    )
    case.check(sl.reach.relu_image(*identity, X))
    assert sl.reach.check_safety(halving, X, 0.5 * X, 1).safe == (not case.leaves)
