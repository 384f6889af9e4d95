"""The nearest point of a set, from linear programs and least squares alone."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from setlib._arrays import Array
from setlib._errors import SolverError
from setlib._forms import piecewise, unions
from setlib._forms.pieces import Interval, Matrices, Pieces, as_matrices, outer_boxes
from setlib._forms.support import Oracle
from setlib._limits import check_count, check_time
from setlib._solver.search import Search, children

# A node of the search costs far less than a leaf that has to be kept.
_NODES_PER_PIECE = 8


def _closest_factors(
    X: Matrices, x: Array, extreme: Callable[[Array], Array | None]
) -> Array | None:
    """Minimise the distance over a convex set by Wolfe's method.

    Keep a few extreme points, find the nearest point of their hull, and ask for the extreme
    point in the direction of x, until that brings nothing nearer.
    """
    offset, spread = X.c - x, float(np.abs(X.G).sum(axis=1).max(initial=0.0))
    first = extreme(-offset @ X.G)
    if first is None:
        return None
    kept, best, distance = first[None], first, math.inf
    while True:
        check_time()
        points = kept @ X.G.T + offset
        scale = float(np.abs(points).max()) or 1.0
        system = np.vstack((points.T / scale, np.ones(len(kept))))
        weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(system))[0]
        factors = weights / weights.sum() @ kept
        gap = X.G @ factors + offset
        length = float(np.linalg.norm(gap))
        if length >= distance:
            return best
        best, distance = factors, length
        further = extreme(-gap @ X.G)
        if further is None or gap @ X.G @ (factors - further) <= 1e-14 * spread * length:
            return np.asarray(best)
        kept = np.vstack((kept[weights > 0], further))


def _nearest_in(X: Matrices, x: Array, beat: float) -> Array | None:
    """Branch on the binaries, nearest relaxation first; return a point nearer than `beat`."""
    search: Search = Oracle(X).search

    def extreme(cost: Array) -> Array | None:
        found = search.program.maximise(cost / (np.abs(cost).max(initial=0.0) or 1.0))
        return None if found is None else found.point

    ticket = itertools.count(0, -1)
    queue = [(0.0, next(ticket), np.zeros(np.count_nonzero(X.binary)))]
    best = None
    for visited in itertools.count():
        if not queue or queue[0][0] >= beat * (1 - 1e-12):
            break
        bound, _, pattern = heapq.heappop(queue)
        try:
            check_count("nearest point", "pieces", visited // _NODES_PER_PIECE)
            search.fix(pattern)
            factors = _closest_factors(X, x, extreme)
        except SolverError as error:
            error.lower, error.upper = bound, beat
            raise
        if factors is None:
            continue
        point = X.G @ factors + X.c
        distance = float(np.linalg.norm(X.G @ factors + (X.c - x)))
        values = factors[X.binary]
        doubt = np.where(pattern == 0, 1 - np.abs(values), 0.0)
        if distance >= beat:
            continue
        if doubt.max(initial=0.0) <= 1e-13:
            best, beat = point, distance
            continue
        index = int((doubt >= min(doubt.max(), 1e-6)).argmax())
        # Distances that differ by rounding must tie, so that the search dives.
        rank = bound if distance <= bound + 1e-13 * np.abs(X.G).sum() else distance
        for child in children(pattern, index, 1 if values[index] > 0 else -1):
            heapq.heappush(queue, (rank, next(ticket), child))
    return best


def nearest(pieces: Pieces, x: Array) -> Array | None:
    """Return a nearest point in the Euclidean norm, or None if the set is empty."""
    if not pieces:
        return None
    corners = np.clip(x, *outer_boxes(pieces))
    at_least = np.linalg.norm(corners - x, axis=1)
    best, distance = None, math.inf
    for index in np.argsort(at_least):
        if at_least[index] >= distance:
            break
        piece = pieces[index]
        is_box = isinstance(piece, Interval)
        point = corners[index] if is_box else _nearest_in(as_matrices(piece), x, distance)
        if point is not None:
            best, distance = point, float(np.linalg.norm(point - x))
    return best


def offsets(first: Pieces, second: Pieces, dim: int) -> Pieces:
    """Return {x - y}, whose distance from the origin is the distance between the two sets."""
    mirrored = [piecewise.linear(piece, -np.eye(dim)) for piece in second]
    return unions.pairwise(piecewise.add, first, mirrored)
