"""Independent answers, each by a method that shares nothing with setlib or with the peers' input.

A box is an array of two rows, its lower and its upper corner.
"""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.problems import Array, Estimation, General, Linear, Network, Switching

_TIGHT: Any = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _lp_box(G: Array, **problem: Any) -> Array | None:
    ends = []
    for sign, row in itertools.product((1, -1), G):
        found = linprog(sign * row, options=_TIGHT, **problem)
        if found.status == 2:
            return None
        ends.append(row @ found.x)
    return np.reshape(ends, (2, -1))


def _around(points: Array) -> Array:
    return np.array([points.min(axis=0), points.max(axis=0)])


def estimate_box(problem: Estimation) -> Array:
    """Solve over the states and errors of all steps, with no zonotopes."""
    n, steps = len(problem.A), len(problem.outputs)
    now, after = sparse.eye_array(steps, steps + 1), sparse.eye_array(steps, steps + 1, k=1)
    moves = sparse.kron(after, np.eye(n)) - sparse.kron(now, problem.A)
    rows = sparse.vstack((moves, sparse.kron(after, problem.C)))
    errors = [(-problem.noise, problem.noise)] * (n * steps)
    errors += [(-problem.error, problem.error)] * problem.outputs.size
    box = _lp_box(
        np.eye(n, sum(rows.shape), n * steps),
        A_eq=sparse.hstack((rows, sparse.eye_array(len(errors)))),
        b_eq=np.r_[np.zeros(n * steps), problem.outputs.ravel()],
        bounds=[(-1, 1)] * n + [(None, None)] * (n * steps) + errors,
    )
    return np.asarray(box)


def enumerated_box(X: General) -> Array:
    """Solve linear programs for every choice of the binaries."""
    corners: list[Array] = []
    for signs in map(np.array, itertools.product((-1.0, 1.0), repeat=X.Gb.shape[1])):
        box = _lp_box(X.Gc, A_eq=X.Ac, b_eq=X.b - X.Ab @ signs, bounds=(-1, 1))
        corners.extend(() if box is None else box + X.c + X.Gb @ signs)
    return _around(np.array(corners))


def union_box(parts: list[tuple[Array, Array]]) -> Array:
    """List every corner of every zonotope."""
    signs = np.array(list(itertools.product((-1, 1), repeat=parts[0][0].shape[1])))
    return _around(np.concatenate([signs @ G.T + c for G, c in parts]))


def linear_box(problem: Linear) -> Array:
    """Add up the supports of the images of the noise."""
    power, half = np.eye(len(problem.A)), np.zeros(len(problem.A))
    for _ in range(problem.steps):
        half, power = half + np.abs(power @ problem.noise).sum(axis=1), power @ problem.A
    half += np.abs(power).sum(axis=1)
    return np.array([-half, half])


def _clip(polygon: Array, height: Array) -> Array:
    """Keep the part of a polygon where an affine function, given at the vertices, is positive."""
    if height.min() >= 0 or height.max() <= 0:
        return polygon if height.max() > 0 else polygon[:0]
    kept = []
    for i in range(len(polygon)):
        if height[i - 1] * height[i] < 0:
            share = height[i - 1] / (height[i - 1] - height[i])
            kept.append(polygon[i - 1] + share * (polygon[i] - polygon[i - 1]))
        if height[i] >= 0:
            kept.append(polygon[i])
    return np.array(kept)


_SQUARE = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])


def switching_polygons(problem: Switching) -> list[Array]:
    """Move polygons; they stay well inside the regions' outer walls."""
    polygons = [_SQUARE @ problem.G.T + problem.c]
    for _ in range(problem.steps):
        parts = [
            _clip(polygon, sign * polygon[:, 0]) @ A.T + c
            for polygon in polygons
            for sign, (_, _, A, c) in zip((-1, 1), problem.modes, strict=True)
        ]
        polygons = [part for part in parts if len(part)]
    return polygons


def switching_box(problem: Switching) -> Array:
    return _around(np.concatenate(switching_polygons(problem)))


def network_box(problem: Network) -> Array:
    """Split the square of inputs one polygon at a time; return the box of the graph."""
    polygons = [problem.reach * np.hstack((_SQUARE, _SQUARE))]
    for depth, (W, b) in enumerate(zip(problem.weights, problem.biases, strict=True), 1):
        inputs = [p[:, 2:] if depth == 1 else np.maximum(p[:, 2:], 0) for p in polygons]
        polygons = [
            np.hstack((p[:, :2], x @ W.T + b)) for p, x in zip(polygons, inputs, strict=True)
        ]
        for column in range(2, 2 + len(b)) if depth < len(problem.weights) else ():
            halves = (_clip(p, sign * p[:, column]) for p in polygons for sign in (1, -1))
            polygons = [half for half in halves if len(half)]
    return _around(np.concatenate(polygons))
