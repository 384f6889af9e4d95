"""Leaves, and nearest points."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import setlib as sl
from tests.setlib.reference import general, random_expression
from tests.setlib.shapes import around, dims, rngs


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


def test_a_limit_can_be_set_for_one_call():
    X = sl.HybridZonotope([[0.1]], [[1, 2, 4]], [0], [], [], [])
    with sl.limits(pieces=4):
        assert len(X.leaves(piece_limit=8)) == 8
        with pytest.raises(sl.LimitError):
            X.leaves()
