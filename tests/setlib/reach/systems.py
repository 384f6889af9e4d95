"""Systems and networks that several tests share."""

import numpy as np
from hypothesis import strategies as st

import setlib as sl
from benchmarks.plants import cube  # noqa: F401 (shared from here)

rngs = st.integers(0, 2**32).map(np.random.default_rng)
LEFT, RIGHT = np.array([[0.75, 0.25], [-0.25, 0.75]]), np.array([[0.75, -0.25], [0.25, 0.75]])
U, W, B = sl.Box([-0.1], [0.1]), sl.Box([-0.02] * 2, [0.02] * 2), np.array([[0.5], [1]])
START = sl.Box([-0.3, 0.8], [0.2, 1.1])


def network(rng, *sizes):
    weights = [
        rng.normal(size=shape) / np.sqrt(shape[1]) for shape in zip(sizes[1:], sizes, strict=False)
    ]
    return weights, [0.3 * rng.normal(size=size) for size in sizes[1:]]


def evaluate(weights, biases, x):
    for depth, (M, b) in enumerate(zip(weights, biases, strict=True)):
        x = (np.maximum(x, 0) if depth else x) @ M.T + b
    return x
