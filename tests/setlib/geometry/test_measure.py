"""Volumes and samples."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

import setlib as sl
from tests.setlib.reference import general, random_set
from tests.setlib.shapes import dims, rngs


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
