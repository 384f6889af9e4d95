"""Smaller descriptions and enclosures."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import setlib as sl
from tests.setlib.reference import general, random_expression
from tests.setlib.shapes import around, dims, rngs


def width(X):
    return X.Gc.shape[1] + X.Gb.shape[1]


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
