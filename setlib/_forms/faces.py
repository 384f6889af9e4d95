"""Vertices and facets of one non-empty convex piece."""

import itertools
import math

import numpy as np

from setlib._arrays import Array
from setlib._errors import SolverError
from setlib._forms import piecewise, polytopes, zonotopes
from setlib._forms.pieces import Hull, Interval, Matrices, Piece, dimension, is_zonotope
from setlib._forms.support import Oracle, axes
from setlib._limits import check_count, check_time, current

# Points from the solver are trusted to this share of the generators that they are made of.
_NOISE = 2e-13
_ON_FACET = 1e-10
_MOST_CANDIDATE_ENTRIES = 5000


def farthest(oracle: Oracle, D: Array) -> Array:
    """Return extreme points of a piece that is known not to be empty."""
    points = oracle.extremes(D)[1]
    if np.isnan(points).any():
        raise SolverError("a piece is too thin to tell from an empty one")
    return points


def centre(piece: Piece) -> Array:
    """Return a point in the relative interior."""
    if isinstance(piece, Hull):
        return np.asarray(piece.points.mean(axis=0))
    return np.asarray(spanning_points(Oracle(piece))[0].mean(axis=0))


def spanning_points(oracle: Oracle) -> tuple[Array, polytopes.Frame]:
    """Return extreme points that span the affine hull of the piece, and their frame."""
    dim = dimension(oracle.piece)
    noise = _NOISE * np.abs(oracle.matrices.G).sum(axis=1)
    points = farthest(oracle, axes(dim))
    within = polytopes.frame(points, noise)
    while len(within.normals):
        across = np.concatenate((within.normals, -within.normals))
        points = np.concatenate((points, farthest(oracle, across)))
        before, within = within, polytopes.frame(points, noise)
        if len(within.axes) <= len(before.axes):
            break
    return points, within


def vertices(piece: Piece, operation: str) -> Array:
    """Return the vertices, one a row; those of a polygon come in order."""
    if isinstance(piece, Hull):
        return polytopes.extreme_points(piece.points)
    if isinstance(piece, Interval):
        sides = [sorted({low, high}) for low, high in zip(*piece, strict=True)]
        check_count(operation, "faces", math.prod(map(len, sides)))
        return _in_order(np.array(list(itertools.product(*sides))))
    if is_zonotope(piece):
        G = zonotopes.merge_parallel(piece.G)
        count, rank = G.shape[1], zonotopes.rank(G)
        if rank == count:
            check_count(operation, "faces", 2**count)
            signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
            return piece.c + _in_order(signs @ G.T)
        if np.count_nonzero(G) == G.size:  # Dense generators are as good as in general position.
            check_count(operation, "faces", 2 * sum(math.comb(count - 1, i) for i in range(rank)))
    corners = _basic_solutions(piece)
    points = _grow_hull(piece, operation) if corners is None else corners @ piece.G.T
    noise = _NOISE * np.abs(piece.G).sum(axis=1)
    points = polytopes.extreme_points(points, noise)
    return piece.c + np.where(np.ptp(points, axis=0) <= noise, points[0], points)


def _basic_solutions(X: Matrices) -> Array | None:
    """Return the vertices of the set of factors, if they are few and well conditioned.

    At a vertex all factors but one for each constraint are at a bound.
    """
    height, width = len(X.b), len(X.binary)
    count = math.comb(width, height) * 2 ** max(width - height, 0)
    if not height or not 0 < count * width <= _MOST_CANDIDATE_ENTRIES or not current().structure:
        return None
    A = X.A.dense(height, width)
    norms = np.abs(A).sum(axis=1)
    if not norms.all():
        return None
    A, b = A / norms[:, None], X.b / norms
    solved = np.array(list(itertools.combinations(range(width), height)))
    # A basis is singular or clearly not; anything between is left to the linear programs.
    least = np.linalg.svd(A[:, solved].swapaxes(0, 1), compute_uv=False)[:, -1]
    if ((least > 1e-15) & (least < 1e-3)).any() or least.max() < 1e-3:
        return None
    solved = solved[least >= 1e-3]
    bounded = np.array([np.setdiff1d(np.arange(width), basis, True) for basis in solved])
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=width - height)))
    rest = b[:, None] - A[:, bounded].swapaxes(0, 1) @ signs.T
    factors, which = np.empty((len(solved), width, len(signs))), np.arange(len(solved))[:, None]
    factors[which, solved] = np.linalg.solve(A[:, solved].swapaxes(0, 1), rest)
    factors[which, bounded] = signs.T
    candidates = factors.swapaxes(1, 2).reshape(-1, width)
    excess = np.abs(candidates).max(axis=1) - 1
    if ((excess > 1e-12) & (excess < 1e-6)).any() or excess.min() > 1e-12:
        return None
    return np.asarray(candidates[excess <= 1e-12].clip(-1, 1))


def _in_order(corners: Array) -> Array:
    """Put the corners of a parallelogram, listed as a product, in order around it."""
    if len(corners) != 4:
        return corners
    mirrored = corners.shape[1] == 2 and np.linalg.det(corners[[2, 1]] - corners[0]) < 0
    return corners[[0, 1, 3, 2] if mirrored else [0, 2, 3, 1]]


def _grow_hull(X: Matrices, operation: str) -> Array:
    """Push out each facet of an inner hull until none moves; X is taken about its centre."""
    oracle = Oracle(piecewise.translate(X, -X.c))
    points, within = spanning_points(oracle)
    if len(within.axes) == 1:
        points = farthest(oracle, np.concatenate((within.projection.T, -within.projection.T)))
    settled: set[bytes] = set()
    while len(within.axes) > 1:
        check_time()
        hull = polytopes.qhull(within.local(points))
        check_count(operation, "faces", len(hull.equations))
        points = points[hull.vertices]
        waiting = {(np.round(row, 11) + 0.0).tobytes(): row for row in hull.equations}
        keys, fresh = [key for key in waiting if key not in settled], []
        # Growing by a fraction at a time lets the limit stop a hull before it explodes.
        size = max(len(points) // max(hull.ndim - 3, 1), 4)
        for start in range(0, len(keys), size):
            rows = np.array([waiting[key] for key in keys[start : start + size]])
            found = farthest(oracle, rows[:, :-1] @ within.projection.T)
            beyond = (within.local(found) * rows[:, :-1]).sum(axis=1) + rows[:, -1] > _ON_FACET
            settled.update(keys[start : start + size])
            fresh.extend(found[beyond])
            if len(fresh) >= size:
                break
        if not fresh:
            break
        points = np.concatenate((points, fresh))
    return points


def halfspaces(piece: Piece, operation: str) -> tuple[Array, Array]:
    """Return unit rows H and h such that the piece is {x : H x <= h}."""
    if isinstance(piece, Interval):
        return axes(len(piece.lower)), np.concatenate((piece.upper, -piece.lower))
    if isinstance(piece, Matrices) and is_zonotope(piece):
        G = zonotopes.merge_parallel(piece.G)
        if zonotopes.rank(G) == len(G):
            check_count(operation, "faces", 2 * zonotopes.facet_count(G))
            normals = zonotopes.facet_normals(G)
            H = np.concatenate((normals, -normals))
            return H, H @ piece.c + np.abs(H @ G).sum(axis=1)
    return _factor_bounds(piece) or polytopes.halfspaces(vertices(piece, operation))


def _factor_bounds(X: Piece) -> tuple[Array, Array] | None:
    """Return the bounds on the factors as half-spaces, if each point has only one set of factors.

    That is so for a box cut by half-spaces, which then needs no vertices in any dimension.
    """
    if not isinstance(X, Matrices) or len(X.binary) != len(X.c) + len(X.b):
        return None
    E = np.concatenate((X.G, X.A.dense(len(X.b), len(X.binary))))
    norms = np.abs(E).sum(axis=1)
    if not norms.all() or np.linalg.cond(E / norms[:, None]) > 1e4:
        return None
    inverse = np.linalg.inv(E / norms[:, None]) / norms
    H, offset = inverse[:, : len(X.c)], inverse[:, len(X.c) :] @ X.b
    moves = np.abs(H) @ norms[: len(X.c)] > 1e-11
    H, room = np.concatenate((H[moves], -H[moves])), np.r_[1 - offset[moves], 1 + offset[moves]]
    lengths = np.linalg.norm(H, axis=1)
    return H / lengths[:, None], (room + H @ X.c) / lengths
