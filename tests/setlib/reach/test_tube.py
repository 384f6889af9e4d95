"""Tubes of boxes against the exact sets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import setlib as sl
from setlib import reach
from tests.setlib.reach.systems import START, W, rngs


@given(rngs, st.booleans())
def test_a_tube_holds_the_exact_sets_and_equals_them_for_a_diagonal_matrix(rng, coupled):
    A = rng.normal(size=(2, 2)) * (1 if coupled else np.eye(2))
    offsets, X, room = rng.normal(size=(3, 2)), START, sl.Box([-1, -1], [1, 1])
    for offset, *ends in zip(
        offsets, *reach.outer_tube(A, X.lower, X.upper, offsets, W.upper, clip=room), strict=True
    ):
        X = (A @ X + offset + W).clip(room)
        excess = np.r_[X.bounding_box().lower - ends[0], ends[1] - X.bounding_box().upper]
        assert excess.min() >= -1e-9
        assert coupled or excess.max() <= 1e-12


def test_a_tube_takes_known_bounds_unless_they_leave_nothing():
    known = ([[0.5], [9], [0]], [[9], [9], [1]])
    lower, upper = reach.outer_tube([[1]], [0], [1], np.zeros((3, 1)), [[0], [1]], within=known)
    assert lower[..., 0].tolist() == [[0.5, 0.5, 0.5], [0.5, -0.5, 0]]
    assert upper[..., 0].tolist() == [[1, 1, 1], [2, 3, 1]]
