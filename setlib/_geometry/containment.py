"""Whether one set lies in another, with a point that shows it when it does not.

"Subset" is said only on an argument that bounds how far any point can be from the other set. A
facet that is passed by a little does not: at a sharp edge, the point may be far away.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from setlib._arrays import Array, Entries
from setlib._errors import LimitError
from setlib._forms import zonotopes
from setlib._forms.pieces import (
    Interval,
    Matrices,
    Piece,
    Pieces,
    as_matrices,
    dimension,
    identical,
    is_convex,
    is_zonotope,
    rounding,
)
from setlib._geometry import faces
from setlib._geometry.cutters import Cutter
from setlib._geometry.faces import VERTEX_DIMENSION
from setlib._geometry.subtraction import cells_of, without
from setlib._limits import check_time, checked, current
from setlib._queries import membership
from setlib._queries.leaves import leaves, leaves_up_to
from setlib._queries.support import Oracle, axes, bounding_box
from setlib._solver.linear import Constraints, LinearProgram
from setlib._tolerances import PLAY, ROUNDING, SUBSET, TOUCH, units

_OPERATION = "subset test"
_LARGEST_CERTIFICATE = 20_000
_FEW_FACETS = 500


def point_outside(first: Pieces, second: Pieces, dim: int) -> Array | None:
    """Return a point of `first` that is not in `second`, or None if there is none."""
    first = [one for one in checked(first) if not any(identical(one, other) for other in second)]
    if not first:
        return None
    # Most failures show at an extreme point, which needs no leaves or facets.
    box = bounding_box(second, dim)
    oracles, probes = [Oracle(piece) for piece in first], _probes(box, dim)
    tips = np.concatenate([oracle.extremes(probes)[1] for oracle in checked(oracles)])
    tips = tips[~np.isnan(tips).any(axis=1)]
    if box is None or not len(tips):
        return tips[0] if len(tips) else None
    blur = np.max([rounding(oracle.piece) + oracle.noise() for oracle in oracles], axis=0)
    # This is well past the tolerance of membership, which therefore refuses any witness.
    margin = SUBSET / math.sqrt(dim) * (box.upper - box.lower) / 2 + blur
    witness = _first_missing(second, tips, margin)
    if witness is not None:
        return witness
    covers = leaves(second, _OPERATION)
    if len(covers) == 1:
        return _outside_convex(first, covers[0], margin, blur)
    return _outside_union(first, covers, margin)


def _probes(box: Interval | None, dim: int) -> Array:
    widths = np.ones(dim) if box is None else box.upper - box.lower
    oblique = np.random.default_rng(0).normal(size=(2 * dim - 2, dim))
    return np.concatenate((axes(dim), oblique * (widths > 0) / units(widths)))


def _first_missing(pieces: Pieces, points: Array, margin: Array) -> Array | None:
    missing = points[~membership.contains(pieces, points, margin)]
    return missing[0] if len(missing) else None


def _outside_union(first: Pieces, covers: Pieces, margin: Array) -> Array | None:
    """Take the covers out as they are, and then, of any slivers that are left, widened."""
    slivers = []
    for part in without(cells_of(first, _OPERATION), covers, _OPERATION):
        witness = _first_missing(covers, faces.centre(part)[None], margin)
        if witness is not None:
            return witness
        slivers.append(part)
    blur = np.max([rounding(piece) for piece in covers], axis=0)
    for part in without(slivers, covers, _OPERATION, margin + 2 * blur):
        return faces.centre(part)
    return None


def _beyond(first: Pieces, H: Array, h: Array) -> Array:
    """Return for each half-space that is passed a point that passes it, the farthest first."""
    points, excess = [np.zeros((0, H.shape[1]))], [np.zeros(0)]
    for piece in checked(first):
        values, tips = Oracle(piece).extremes(H, h)
        passes = (values > h) & ~np.isnan(tips[:, 0])
        points.append(tips[passes])
        excess.append((values - h)[passes])
    return np.concatenate(points)[np.argsort(-np.concatenate(excess))]


def _outside_convex(first: Pieces, cover: Piece, margin: Array, blur: Array) -> Array | None:
    """`margin` is how far a witness must be outside; `blur` is the rounding of `first`."""
    dim = dimension(cover)
    few_facets = is_zonotope(cover) and zonotopes.facet_count(as_matrices(cover).G) <= _FEW_FACETS
    if dim > VERTEX_DIMENSION and not (isinstance(cover, Interval) or few_facets):
        first = _uncertified(first, as_matrices(cover))
        if not first:
            return None
    cutter = Cutter(cover, _OPERATION, margin)
    try:
        # The cover, grown about its centre by a share, is within that share of its width of itself.
        H, h, flat = cutter.facets
        unsure = cutter.doubt(H, h) + np.abs(H) @ blur
        grown = np.where(flat, np.abs(H) @ margin, SUBSET / math.sqrt(dim) * cutter.depths - unsure)
        suspects = _beyond(first, H, h + grown)
        if not len(suspects):
            return None
        witness = _first_missing([cover], suspects[: 4 * dim], margin)
        if witness is not None:
            return witness
        H, h, doubt = cutter.halfspaces
    except LimitError:
        check_time()
        corners = [faces.vertices(leaf, _OPERATION).points for leaf in leaves(first, _OPERATION)]
        return _first_missing([cover], np.concatenate(corners), margin)
    return next(iter(_beyond(first, H, h + 2 * doubt)), None)


def _uncertified(first: Pieces, cover: Matrices) -> Pieces:
    """Return the pieces that no certificate places in the cover."""
    first = [piece for piece in checked(first) if not _maps_into(as_matrices(piece), cover)]
    if not all(map(is_convex, first)):
        parts = leaves_up_to(first, current().carried) or []
        if parts and all(_maps_into(as_matrices(part), cover) for part in parts):
            return []
    return first


def _span_of_factors(X: Matrices) -> Array:
    """Return columns that span the points (f, 1) with A f = b, using only rows that hold firmly."""
    plane, norms = np.column_stack((X.A.dense(len(X.b), len(X.binary)), -X.b)), X.row_norms()
    firm = (X.slack <= PLAY * norms) & (norms > 0)
    if not firm.any():
        return np.eye(plane.shape[1])
    looseness = float((X.slack[firm] / norms[firm]).max()) + ROUNDING
    return np.asarray(null_space(plane[firm] / norms[firm, None], rcond=looseness / SUBSET))


def _maps_into(X: Matrices, Y: Matrices) -> bool:
    """Look for an affine map from the factors of X to those of Y, which proves containment.

    The map is g = T (f, 1), and it keeps g in the unit cube if no row of T has a 1-norm above 1
    (Sadraddini and Tedrake 2019). Finding none proves nothing.
    """
    p, q = len(X.binary) + 1, len(Y.binary)
    if p * q > _LARGEST_CERTIFICATE or q == 0:
        return False
    span = _span_of_factors(X)  # The map need only be right there.
    wanted = np.zeros((len(Y.c) + len(Y.b), p))
    wanted[: len(Y.c)] = np.column_stack((X.G, X.c - Y.c))
    wanted[len(Y.c) :, -1] = Y.b
    maps = sparse.kron(np.concatenate((Y.G, Y.A.dense(len(Y.b), q))), span.T)
    # T = (u - v) / 2 with u and v in [-1, 1], so that |T| <= (u + v) / 2 + 1.
    totals = sparse.kron(sparse.eye_array(q), np.ones((1, p)))
    blocks: Any = [[maps, -maps, None], [totals, totals, sparse.eye_array(q)]]
    rows: Any = sparse.block_array(blocks).tocoo()
    rows.eliminate_zeros()
    A = Entries(rows.row.astype(np.intp), rows.col.astype(np.intp), rows.data)
    b = np.concatenate((2 * (wanted @ span).ravel(), np.full(q, 1.0 - 2 * p)))
    # Rounding sits in the centres and the right-hand sides, which the last column multiplies.
    doubt = np.concatenate((rounding(X) + rounding(Y), Y.slack))
    slack = np.append(2 * np.outer(doubt, np.abs(span[-1])), np.zeros(q))
    leeway, width = TOUCH * A.row_sums(len(b), np.abs(A.values)), 2 * p * q + q
    program = LinearProgram(Constraints(A, b, slack, leeway, width))
    return program.maximise(np.zeros(width)) is not None
