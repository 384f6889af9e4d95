"""Whether one set lies in another, with a point that shows it when it does not."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from setlib._arrays import EPS, Array, Entries
from setlib._errors import LimitError
from setlib._forms import faces, membership, piecewise, zonotopes
from setlib._forms.leaves import leaves, leaves_up_to
from setlib._forms.pieces import (
    TOUCH,
    Interval,
    Matrices,
    Piece,
    Pieces,
    as_matrices,
    identical,
    is_convex,
    is_zonotope,
    radius,
)
from setlib._forms.subtraction import VERTEX_DIMENSION, Cutter, cells_of, without
from setlib._forms.support import Oracle, axes, bounding_box
from setlib._limits import check_time, current
from setlib._solver.linear import Constraints, LinearProgram

_OPERATION = "subset test"
_LARGEST_CERTIFICATE = 20_000


def point_outside(first: Pieces, second: Pieces, dim: int) -> Array | None:
    """Return a point of `first` that is not in `second`, or None if there is none."""
    first = [piece for piece in first if not any(identical(piece, other) for other in second)]
    if not first:
        return None
    # Most failures show at an extreme point, which needs no leaves or facets.
    tips = np.concatenate([Oracle(piece).extremes(_probes(dim))[1] for piece in first])
    tips = tips[~np.isnan(tips).any(axis=1)]
    if not len(tips):
        return None
    box = bounding_box(second, dim)
    witness = _first_missing(second, tips)
    if witness is not None or box is None:
        return witness
    # Wide enough that membership refuses a witness, and within the promise of membership.
    margin = 2.4 * membership.TOLERANCE * radius(box) + 8 * EPS * float(np.abs(box).max())
    covers = leaves(second, _OPERATION)
    if len(covers) == 1:
        return _outside_convex(first, covers[0], margin)
    for part in without(cells_of(first, _OPERATION), covers, _OPERATION, margin):
        return faces.centre(part)
    return None


def _probes(dim: int) -> Array:
    return np.concatenate((axes(dim), np.random.default_rng(0).normal(size=(2 * dim - 2, dim))))


def _first_missing(pieces: Pieces, points: Array) -> Array | None:
    missing = points[~membership.contains(pieces, points)]
    return missing[0] if len(missing) else None


def _outside_convex(first: Pieces, cover: Piece, margin: float) -> Array | None:
    dim = len(as_matrices(cover).c)
    few_facets = is_zonotope(cover) and zonotopes.facet_count(as_matrices(cover).G) <= 500
    if dim > VERTEX_DIMENSION and not (isinstance(cover, Interval) or few_facets):
        first = [piece for piece in first if not _maps_into(as_matrices(piece), as_matrices(cover))]
        if not all(map(is_convex, first)):
            parts = leaves_up_to(first, current().carried) or []
            if parts and all(_maps_into(as_matrices(part), as_matrices(cover)) for part in parts):
                return None
        if not first:
            return None
    try:
        H, h = Cutter(cover, _OPERATION, margin).halfspaces
    except LimitError:
        check_time()
        corners = [faces.vertices(leaf, _OPERATION) for leaf in leaves(first, _OPERATION)]
        return _first_missing([cover], np.concatenate(corners))
    for piece in first:
        values, points = Oracle(piece).extremes(H, h)
        excess = np.where(np.isnan(points[:, 0]), -math.inf, values - h)
        if excess.max() > 0:
            return np.asarray(points[excess.argmax()])
    return None


def _maps_into(X: Matrices, Y: Matrices) -> bool:
    """Look for an affine map from the factors of X to those of Y, which proves containment.

    The map is g = T (f, 1), and it keeps g in the unit cube if no row of T has a 1-norm above 1
    (Sadraddini and Tedrake 2019). Finding none proves nothing.
    """
    p, q = len(X.binary) + 1, len(Y.binary)
    if p * q > _LARGEST_CERTIFICATE or q == 0:
        return False
    X = as_matrices(piecewise.translate(X, -Y.c))
    # The map need only be right on the plane A f = b, whose points (f, 1) these columns span.
    plane = np.column_stack((X.A.dense(len(X.b), p - 1), -X.b))
    span = null_space(plane) if len(plane) else np.eye(p)
    wanted = np.zeros((len(Y.c) + len(Y.b), p))
    wanted[: len(Y.c)] = np.column_stack((X.G, X.c))
    wanted[len(Y.c) :, -1] = Y.b
    maps = sparse.kron(np.concatenate((Y.G, Y.A.dense(len(Y.b), q))), span.T)
    # T = (u - v) / 2 with u and v in [-1, 1], so that |T| <= (u + v) / 2 + 1.
    totals = sparse.kron(sparse.eye_array(q), np.ones((1, p)))
    blocks: Any = [[maps, -maps, None], [totals, totals, sparse.eye_array(q)]]
    rows: Any = sparse.block_array(blocks).tocoo()
    rows.eliminate_zeros()
    A = Entries(rows.row.astype(np.intp), rows.col.astype(np.intp), rows.data)
    b = np.concatenate((2 * (wanted @ span).ravel(), np.full(q, 1.0 - 2 * p)))
    slack = TOUCH * A.row_sums(len(b), np.abs(A.values))
    width = 2 * p * q + q
    return LinearProgram(Constraints(A, b, slack, width)).maximise(np.zeros(width)) is not None
