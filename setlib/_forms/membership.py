"""Which points lie in a set."""

import math
from collections.abc import Callable

import numpy as np

from setlib._arrays import EPS, Array, Entries, Mask
from setlib._forms import zonotopes
from setlib._forms.leaves import leaves_up_to
from setlib._forms.pieces import (
    Interval,
    Matrices,
    Piece,
    Pieces,
    as_matrices,
    is_convex,
    is_zonotope,
    outer_box,
    outer_hull,
    radius,
)
from setlib._forms.support import bounding_box, constraints, needs_solver
from setlib._limits import current
from setlib._solver.linear import Constraints
from setlib._solver.screen import screen
from setlib._solver.search import Search

# Points are accepted within this share of the radius, and surely refused beyond twice that.
TOLERANCE = 2e-8

_SCREENED_BATCH = 8
_CHUNK_ENTRIES = 2**16


def contains(pieces: Pieces, points: Array) -> Mask:
    """Say which rows of `points` lie in the union."""
    inside = np.zeros(len(points), bool)
    if not pieces or not len(points):
        return inside
    dim = points.shape[1]
    share = TOLERANCE / math.sqrt(dim)
    generous = share * radius(outer_hull(pieces))
    known: list[float] = [] if any(map(needs_solver, pieces)) else [generous]

    def tolerance() -> float:
        # The true radius costs solves, and only points very near the boundary depend on it.
        if not known:
            box = bounding_box(pieces, dim)
            known.append(0.0 if box is None else share * radius(box))
        return known[0]

    for piece in sorted(pieces, key=needs_solver):
        rows = np.flatnonzero(~inside & _in_box(outer_box(piece), points, generous))
        if len(rows):
            inside[rows] = _in_piece(piece, points[rows], generous, tolerance)
    return inside


def _noise(box: Interval) -> Array:
    return 2 * EPS * np.maximum(np.abs(box.lower), np.abs(box.upper)) + 16 * EPS * (
        box.upper - box.lower
    )


def _in_box(box: Interval, points: Array, tolerance: float) -> Mask:
    margin = tolerance + _noise(box)
    return np.asarray(((points >= box.lower - margin) & (points <= box.upper + margin)).all(axis=1))


def _in_piece(piece: Piece, points: Array, generous: float, tolerance: Callable[[], float]) -> Mask:
    noise = _noise(outer_box(piece))
    X = as_matrices(piece)
    facets = math.comb(len(X.binary) + len(X.c), len(X.c) - 1)
    few_facets = (
        facets <= min(2000 + 20 * len(points), 20_000, 10**8 // len(X.c) ** 3)
        and current().structure
    )
    if isinstance(piece, Interval):
        gaps = (np.maximum(piece.lower - points, points - piece.upper) - noise).max(axis=1)
    elif is_zonotope(piece) and few_facets:
        gaps = _zonotope_gaps(X, points, noise)
    else:
        return _in_matrices(X, points, generous, noise, tolerance)
    doubtful = (gaps > 0) & (gaps <= generous)
    return np.asarray(gaps <= (tolerance() if doubtful.any() else 0.0))


def _zonotope_gaps(X: Matrices, points: Array, margin: Array) -> Array:
    """Return the half-width of the smallest cube that X must be widened by to hold each point.

    The widened zonotope is never flat, so its facets describe it.
    """
    normals = zonotopes.facet_normals(np.concatenate((X.G, np.eye(len(X.c))), axis=1))
    normals /= np.abs(normals).sum(axis=1, keepdims=True)
    reach = np.abs(normals @ X.G).sum(axis=1) + np.abs(normals) @ margin
    chunks = np.array_split(points - X.c, 1 + len(points) * len(normals) // _CHUNK_ENTRIES)
    return np.concatenate([(np.abs(chunk @ normals.T) - reach).max(axis=1) for chunk in chunks])


def _equations(X: Matrices, margin: Array, strict: bool = False) -> Constraints:
    """Return A f = b followed by G f = x - c, for x = c."""
    A, b, slack, width = constraints(X, strict)
    rows = Entries.join(A, Entries.of(X.G).moved(len(b), 0))
    return Constraints(rows, np.append(b, 0 * margin), np.append(slack, margin), width)


def _in_matrices(
    X: Matrices, points: Array, generous: float, noise: Array, tolerance: Callable[[], float]
) -> Mask:
    inside, undecided = np.zeros(len(points), bool), np.ones(len(points), bool)
    equations, exactly = _equations(X, generous + noise), constraints(X, strict=True)
    sides = np.concatenate((np.broadcast_to(X.b, (len(points), len(X.b))), points - X.c), axis=1)
    batched = len(points) >= _SCREENED_BATCH and current().structure
    if batched and 0 < len(equations.b) * equations.width <= 1_000_000:
        exact = np.append(exactly.slack, 16 * noise.clip(max=generous / 16))
        held, refused = screen(equations, sides, exact)
        inside = held & is_convex(X)
        undecided = ~(inside | refused)
    if batched and not is_convex(X) and undecided.sum() >= 8 * _SCREENED_BATCH:
        parts = leaves_up_to([X], int(undecided.sum()) // 16)
        if parts is not None:
            for leaf in parts:
                rows = np.flatnonzero(undecided & ~inside)
                rows = rows[_in_box(outer_box(leaf), points[rows], generous)]
                inside[rows] = _in_piece(leaf, points[rows], generous, tolerance)
            return inside
    if not undecided.any():
        return inside
    search = Search(equations, X.binary)
    for row in np.flatnonzero(undecided):
        search.program.retarget(sides[row])
        witness = search.member()
        if witness is None:
            continue
        # The witness has whole binaries, and is rechecked in the user's units.
        miss = np.abs(X.G @ witness - sides[row, len(X.b) :]) - 2 * noise
        if (miss.max() <= 0 or miss.max() <= 2 * tolerance()) and _meets(exactly, witness):
            inside[row] = True
            continue
        # A leaf that exists only thanks to its slack, where sets far from the origin touch,
        # keeps that slack. Any other must hold the point without it.
        own = Search(exactly, X.binary)
        own.fix(witness[X.binary])
        strict = own.program.maximise(np.zeros(len(witness))) is not None
        again = _equations(X, tolerance() + noise, strict)._replace(b=sides[row])
        inside[row] = Search(again, X.binary).member() is not None
    return inside


def _meets(rows: Constraints, point: Array) -> bool:
    totals = rows.A.row_sums(len(rows.b), rows.A.values * point[rows.A.columns])
    return bool((np.abs(totals - rows.b) <= 4 * rows.slack).all())
