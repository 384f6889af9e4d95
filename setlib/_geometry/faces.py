"""Vertices and facets of one non-empty convex piece."""

import itertools
import math

import numpy as np

from setlib._arrays import Array
from setlib._errors import SolverError
from setlib._forms import zonotopes
from setlib._forms.drift import Drift
from setlib._forms.pieces import (
    Hull,
    Interval,
    Matrices,
    Piece,
    charge,
    dimension,
    hidden_drift,
    is_constrained,
    is_zonotope,
    outer_box,
)
from setlib._geometry import point_hulls
from setlib._geometry.point_hulls import Facets, Frame
from setlib._geometry.qhull import convex_hull
from setlib._limits import check_count, check_time, checked, current
from setlib._queries.support import Oracle, axes, outer_support
from setlib._tolerances import (
    CHARGE,
    FLAT,
    LINEAR_BLUR,
    NEARLY_WHOLE,
    ROUNDING,
    SUBSET,
    THIN,
    TOUCH,
    WELL_CONDITIONED,
    nonzero,
)

# Up to this dimension, working on lists of vertices beats solving linear programs.
VERTEX_DIMENSION = 3

_MOST_CANDIDATE_ENTRIES = 5000


def flattened(piece: Piece) -> Piece:
    """Return the piece with no extent on the axes where all of its extent is drift."""
    box = outer_box(piece)
    drifted = (box.width > 0) & (box.width <= 2 * piece.drift.size)
    if isinstance(piece, Matrices):
        drifted |= box.width == 0
    if isinstance(piece, Hull) or not drifted.any():
        return piece
    drift = piece.drift.plus(drifted * box.width / 2)
    if isinstance(piece, Matrices):
        return piece.moved_to(piece.G * ~drifted[:, None], piece.c, drift)
    middle = box.lower + box.width / 2
    return Interval(
        np.where(drifted, middle, box.lower), np.where(drifted, middle, box.upper), drift
    )


def centred(X: Matrices) -> Matrices:
    return X.moved_to(X.G, 0 * X.c, X.drift.plus(CHARGE * np.abs(X.c)))


def farthest(oracle: Oracle, D: Array) -> Array:
    """Return extreme points of a piece that is known not to be empty."""
    points = oracle.extremes(D)[1]
    if np.isnan(points).any():
        # It was found not to be empty within a leeway, which solves may use up to twice over.
        oracle.loosen()
        points = oracle.extremes(D)[1]
    if np.isnan(points).any():
        raise SolverError("a piece is too thin to tell from an empty one")
    return points


def _found(oracle: Oracle, points: Array) -> Hull:
    return Hull(points, oracle.piece.drift.plus(oracle.noise()))


def centre(piece: Piece) -> Array:
    """Return a point in the relative interior."""
    if isinstance(piece, Interval):
        return piece.lower + (piece.upper - piece.lower) / 2
    if isinstance(piece, Matrices) and is_zonotope(piece):
        return piece.c
    points = (piece if isinstance(piece, Hull) else spanning_points(Oracle(piece))[0]).points
    return np.asarray(points[0] + (points - points[0]).mean(axis=0))


def spanning_points(oracle: Oracle) -> tuple[Hull, Frame]:
    """Return extreme points that span the affine hull of the piece, and their frame."""
    tips = oracle.axis_tips()
    if np.isnan(tips).any():
        tips = farthest(oracle, axes(dimension(oracle.piece)))
    hull = _found(oracle, tips)
    # Asking along the thin directions shows whether their extent is more than slack.
    coarse = hull.drift.plus(SUBSET * outer_box(hull).width)
    across, known = point_hulls.frame(Hull(hull.points, coarse)).normals, -1
    while True:
        if len(across):
            more = farthest(oracle, np.concatenate((across, -across)))
            hull = _found(oracle, np.concatenate((hull.points, more)))
        within = point_hulls.frame(hull)
        if not len(within.normals) or len(within.axes) <= known:
            return hull, within
        across, known = within.normals, len(within.axes)


def is_flat(piece: Piece) -> bool:
    return len(spanning_points(Oracle(piece))[1].normals) > 0


def vertices(piece: Piece, operation: str) -> Hull:
    """Return the vertices, one a row; those of a polygon come in order."""
    piece = flattened(piece)
    if isinstance(piece, Hull):
        return point_hulls.pruned(piece, operation)
    if isinstance(piece, Interval):
        sides = [sorted({low, high}) for low, high in zip(*outer_box(piece), strict=True)]
        check_count(operation, "faces", math.prod(map(len, sides)))
        return Hull(_in_order(_all_choices(sides)), piece.drift)
    if is_zonotope(piece):
        G = zonotopes.merge_parallel(piece.G)
        count, rank = G.shape[1], zonotopes.rank(G)
        if rank == count:
            check_count(operation, "faces", 2**count)
            corners = _all_choices([[-1.0, 1.0]] * count) @ G.T
            return Hull(piece.c + _in_order(corners), piece.drift)
        if np.count_nonzero(G) == G.size:  # Dense generators are as good as in general position.
            check_count(operation, "faces", 2 * sum(math.comb(count - 1, i) for i in range(rank)))
    # About its centre, the piece's vertices are told apart to more digits.
    about_centre = centred(piece)
    hull = _basic_solutions(about_centre) or _grow_hull(about_centre, operation)
    points, drift = point_hulls.pruned(hull, operation)
    return Hull(piece.c + np.where(np.ptp(points, axis=0) <= drift.size, points[0], points), drift)


def lasting_drift(piece: Piece) -> Drift:
    """Return the drift of the vertices of a piece that is not flat, for carrying on.

    Where slack matters they were found on the widened piece, so it has become part of their shape.
    Carrying it as well would multiply the drift each time a loop passes through vertices.
    """
    solved = is_constrained(piece) * 4 * LINEAR_BLUR
    return piece.drift.plus(charge(piece) + solved * outer_box(piece).width)


def _all_choices(sides: list[list[float]]) -> Array:
    """Return each way to take one value from every side, the last side changing fastest."""
    counts = [len(side) for side in sides]
    choices = np.empty((math.prod(counts), len(sides)))
    for column, side in enumerate(sides):
        run = np.repeat(side, math.prod(counts[column + 1 :]))
        choices[:, column] = np.tile(run, math.prod(counts[:column]))
    return choices


def _basic_solutions(X: Matrices) -> Hull | None:
    """Return the images of the vertices of the set of factors, if they are few and clear-cut.

    At a vertex all factors but one for each constraint are at a bound.
    """
    height, width = len(X.b), len(X.binary)
    count = math.comb(width, height) * 2 ** max(width - height, 0)
    if not height or not 0 < count * width <= _MOST_CANDIDATE_ENTRIES or not current().structure:
        return None
    norms = X.row_norms()
    if not norms.all():
        return None
    A, b = X.A.dense(height, width) / norms[:, None], X.b / norms
    solved = np.array(list(itertools.combinations(range(width), height)))
    # A basis is singular or clearly not; anything between is left to the linear programs.
    least = np.linalg.svd(A[:, solved].swapaxes(0, 1), compute_uv=False)[:, -1]
    regular = least >= WELL_CONDITIONED
    if not regular.any() or (least[~regular] > ROUNDING).any():
        return None
    play = float((X.slack / norms).max() / least[regular].min())
    if play > FLAT:
        return None
    solved = solved[regular]
    bounded = np.array([np.setdiff1d(np.arange(width), basis, True) for basis in solved])
    signs = _all_choices([[-1.0, 1.0]] * (width - height))
    rest = b[:, None] - A[:, bounded].swapaxes(0, 1) @ signs.T
    factors, which = np.empty((len(solved), width, len(signs))), np.arange(len(solved))[:, None]
    factors[which, solved] = np.linalg.solve(A[:, solved].swapaxes(0, 1), rest)
    factors[which, bounded] = signs.T
    candidates = factors.swapaxes(1, 2).reshape(-1, width)
    excess = np.abs(candidates).max(axis=1) - 1
    feasible = excess <= FLAT + 2 * play
    if not feasible.any() or (excess[~feasible] < NEARLY_WHOLE).any():
        return None
    noise = (TOUCH + 2 * play) * np.abs(X.G).sum(axis=1)
    return Hull(candidates[feasible].clip(-1, 1) @ X.G.T, X.drift.plus(noise))


def _in_order(corners: Array) -> Array:
    """Put the corners of a parallelogram, listed as a product, in order around it."""
    if len(corners) != 4:
        return corners
    mirrored = corners.shape[1] == 2 and np.linalg.slogdet(corners[[2, 1]] - corners[0])[0] < 0
    return corners[[0, 1, 3, 2] if mirrored else [0, 2, 3, 1]]


def _grow_hull(X: Matrices, operation: str) -> Hull:
    """Push out each facet of an inner hull until none moves."""
    oracle = Oracle(X)
    (points, _), within = spanning_points(oracle)
    if len(within.axes) == 1:
        points = farthest(oracle, np.concatenate((within.projection.T, -within.projection.T)))
    settled: set[bytes] = set()
    while len(within.axes) > 1:
        check_time()
        hull = convex_hull(within.local(points), operation)
        check_count(operation, "faces", len(hull.equations))
        points = points[hull.vertices]
        keyed = zip(np.round(hull.equations / THIN) + 0.0, hull.equations, strict=True)
        waiting = {key.tobytes(): row for key, row in keyed}
        keys, fresh = [key for key in waiting if key not in settled], []
        # Growing by a fraction at a time lets the limit stop a hull before it explodes.
        size = max(len(points) // max(hull.ndim - 3, 1), 4)
        for start in range(0, len(keys), size):
            rows = np.array([waiting[key] for key in keys[start : start + size]])
            normals = rows[:, :-1] @ within.projection.T
            found = farthest(oracle, normals)
            excess = (within.local(found) * rows[:, :-1]).sum(axis=1) + rows[:, -1]
            settled.update(keys[start : start + size])
            fresh.extend(found[excess > 4 * THIN + np.abs(normals) @ oracle.noise()])
            if len(fresh) >= size:
                break
        if not fresh:
            break
        points = np.concatenate((points, fresh))
    return _without_doubles(_found(oracle, points), oracle)


def _without_doubles(hull: Hull, oracle: Oracle) -> Hull:
    """Merge the several vertices into which slack splits one at a knife edge."""
    points, lost = hull.points, np.zeros(hull.points.shape[1])
    for tip, reach in checked(oracle.unsteady_tips()):
        near = np.flatnonzero((np.abs(points - tip) <= reach).all(axis=1))
        if len(near) > 1:
            lost = np.maximum(lost, np.ptp(points[near], axis=0))
            points = np.delete(points, near[1:], axis=0)
    return Hull(points, hull.drift.plus(lost))


def facets(piece: Piece, operation: str) -> tuple[Facets, Array]:
    """Return the facets, and how far along each axis drift may have moved them."""
    if isinstance(piece, Interval):
        flat = np.tile(piece.upper - piece.lower <= 2 * piece.drift.size, 2)
        sides = np.concatenate((piece.upper, -piece.lower))
        return Facets(axes(len(piece.lower)), sides, flat), piece.drift.size + 0 * piece.lower
    found = None
    if isinstance(piece, Matrices):
        found = _zonotope_facets(piece, operation) or _factor_bounds(piece)
    if found is None:
        # Qhull itself passes over points that are no vertices.
        piece = piece if isinstance(piece, Hull) else vertices(piece, operation)
        found = point_hulls.facets(piece, operation)
    return found, piece.drift.size + np.zeros(dimension(piece))


def halfspaces(piece: Piece, operation: str) -> tuple[Array, Array]:
    """Return H and h of a set that holds the piece wherever it has drifted to."""
    if is_constrained(piece) and dimension(piece) <= VERTEX_DIMENSION:
        # Many bounds on factors pin a flat piece less firmly than its own facets do.
        piece = vertices(piece, operation) if is_flat(piece) else piece
    (H, h, _), drift = facets(piece, operation)
    return H, h + np.abs(H) @ (hidden_drift(piece) if isinstance(piece, Interval) else drift)


def _zonotope_facets(X: Matrices, operation: str) -> Facets | None:
    if not is_zonotope(X) or flattened(X) is not X:
        return None
    G = zonotopes.merge_parallel(X.G)
    if zonotopes.rank(G) < len(G):
        return None
    check_count(operation, "faces", 2 * zonotopes.facet_count(G))
    normals = point_hulls.unit_rows(zonotopes.facet_normals(G))
    H = np.concatenate((normals, -normals))
    return Facets(H, outer_support(X, H), np.zeros(len(H), bool))


def _factor_bounds(X: Matrices) -> Facets | None:
    """Return the bounds on the factors as half-spaces, if each point has only one set of factors.

    That is so for a box cut by half-spaces, which then needs no vertices in any dimension.
    """
    n = len(X.c)
    if len(X.binary) != n + len(X.b):
        return None
    E = np.concatenate((X.G, X.A.dense(len(X.b), len(X.binary))))
    norms = np.abs(E).sum(axis=1)
    if np.linalg.cond(E / nonzero(norms)[:, None]) > 10 / WELL_CONDITIONED:
        return None
    inverse = np.linalg.inv(E / norms[:, None]) / norms
    H, offset, play = inverse[:, :n], inverse[:, n:] @ X.b, np.abs(inverse[:, n:]) @ X.slack
    moves = np.abs(H) @ norms[:n] > THIN
    H = np.concatenate((H[moves], -H[moves]))
    room = np.concatenate(((1 + play - offset)[moves], (1 + play + offset)[moves]))
    lengths = np.hypot.reduce(H, axis=1, initial=0.0)
    return Facets(H / lengths[:, None], (room + H @ X.c) / lengths, np.zeros(len(H), bool))
