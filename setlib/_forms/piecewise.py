"""Operations on single pieces: a closed form where one exists, else the general formula."""

import numpy as np

from setlib._arrays import EPS, Array
from setlib._forms import formulas
from setlib._forms.pieces import (
    Hull,
    Interval,
    Matrices,
    Piece,
    along_axes,
    as_matrices,
    outer_box,
    radius,
    zonotope,
)


def translate(piece: Piece, v: Array) -> Piece:
    if isinstance(piece, Interval):
        return Interval(piece.lower + v, piece.upper + v)
    if isinstance(piece, Hull):
        return Hull(piece.points + v)
    return Matrices(piece.G, piece.c + v, piece.A, piece.b, piece.binary)


def linear(piece: Piece, M: Array) -> Piece:
    if isinstance(piece, Hull):
        return Hull(piece.points @ M.T)
    if isinstance(piece, Interval):
        # The image is a box when each side of the box moves at most one coordinate.
        moved = (M != 0).sum(axis=0)
        if not np.count_nonzero((moved > 1) & (piece.upper > piece.lower)):
            up, down = np.maximum(M, 0.0), np.minimum(M, 0.0)
            lower, upper = piece
            return Interval(up @ lower + down @ upper, up @ upper + down @ lower)
    return formulas.affine(as_matrices(piece), M)


def add(first: Piece, second: Piece) -> Piece:
    if isinstance(first, Interval) and isinstance(second, Interval):
        return Interval(first.lower + second.lower, first.upper + second.upper)
    for one, other in ((first, second), (second, first)):
        if isinstance(one, Interval) and not np.count_nonzero(one.upper > one.lower):
            return translate(other, one.lower)
    return formulas.add(as_matrices(first), as_matrices(second))


def product(first: Piece, second: Piece) -> Piece:
    if isinstance(first, Interval) and isinstance(second, Interval):
        return Interval(*map(np.concatenate, zip(first, second, strict=True)))
    return formulas.product(as_matrices(first), as_matrices(second))


def _meet(first: Interval, second: Interval, slack: Array | float = 0.0) -> Interval | None:
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    if not np.count_nonzero(lower > upper):
        return Interval(lower, upper)
    if (lower - upper > slack + 8 * EPS * np.abs([*first, *second]).max(axis=0)).any():
        return None
    return Interval(np.minimum(lower, upper), np.maximum(lower, upper))


def cut(piece: Piece, H: Array, lower: Array, upper: Array) -> Piece | None:
    """Return {x in piece : lower <= H x <= upper}, or None if that is plainly empty."""
    if isinstance(piece, Interval):
        along_axis = np.count_nonzero(H, axis=1) == 1
        rows, axes = (H * along_axis[:, None]).nonzero()
        ends = np.array([lower[rows], upper[rows]]) / H[rows, axes]
        slab = Interval(piece.lower.copy(), piece.upper.copy())
        np.maximum.at(slab.lower, axes, ends.min(axis=0))
        np.minimum.at(slab.upper, axes, ends.max(axis=0))
        slack = np.zeros(len(slab.lower))
        np.maximum.at(slack, axes, formulas.bound_rounding(*ends))
        narrowed = _meet(
            Interval(slab.lower, np.maximum(slab.lower, piece.upper)),
            Interval(np.minimum(slab.upper, piece.lower), slab.upper),
            slack,
        )
        if narrowed is None or along_axis.all():
            return narrowed
        piece, H, lower, upper = narrowed, H[~along_axis], lower[~along_axis], upper[~along_axis]
    elif isinstance(piece, Hull):
        heights = piece.points @ H.T
        if ((heights >= lower) & (heights <= upper)).all():
            return piece
    general = as_matrices(piece)
    result = formulas.cut(general, H, lower, upper)
    return piece if result is general else result


def intersect(first: Piece, second: Piece, R: Array | None) -> Piece | None:
    """Return {x in first : R x in second}, or None if that is plainly empty."""
    if R is None:
        if isinstance(first, Interval) and isinstance(second, Interval):
            return _meet(first, second)
        # The result keeps the generators of `first`; the smaller set's lose less to rounding.
        if isinstance(first, Interval) or (
            not isinstance(second, Interval)
            and radius(outer_box(first)) > 16 * radius(outer_box(second))
        ):
            first, second = second, first
        R = np.eye(len(outer_box(first).lower))
    if isinstance(second, Interval):
        return cut(first, R, *second)
    return formulas.intersect(as_matrices(first), as_matrices(second), R)


def clamp(piece: Piece, box: Interval) -> Piece:
    """Return the image under clamping as one piece, with binaries where it folds."""
    least, most = outer_box(piece)
    if isinstance(piece, Interval):
        return Interval(*(np.minimum(np.maximum(end, box.lower), box.upper) for end in piece))
    if (least >= box.lower).all() and (most <= box.upper).all():
        return piece
    return formulas.clamp(as_matrices(piece), *box, least, most)


def clamp_apart(piece: Piece, box: Interval, most: int) -> list[Piece] | None:
    """Return the image under clamping as convex pieces, or None if it takes more than `most`."""
    parts = [piece]
    for i, (low, high) in enumerate(zip(*box, strict=True)):
        axis, folded = np.eye(1, len(box.lower), i), []
        for part in parts:
            bottom, top = (end[i] for end in outer_box(part))
            zones: list[tuple[float, float, float | None]] = []
            if bottom < low:
                zones.append((-np.inf, low, low))
            if top > high:
                zones.append((high, np.inf, high))
            if not zones or (top > low and bottom < high):
                zones.append((low, high, None))
            for start, end, value in zones:
                kept = cut(part, axis, np.array([start]), np.array([end]))
                if kept is not None:
                    pinned = kept if value is None else formulas.pinned(as_matrices(kept), i, value)
                    folded.append(pinned)
        parts = folded
        if len(parts) > most:
            return None
    return parts


def clamp_outer(piece: Piece, box: Interval) -> Piece:
    """Enclose the image under clamping, each coordinate between two lines along its chord."""
    if isinstance(piece, Interval):
        return clamp(piece, box)
    least, most = outer_box(piece)
    knots = np.clip([least, box.lower, box.upper, most], least, most)
    values = np.clip(knots, box.lower, box.upper)
    slope = np.divide(values[3] - values[0], most - least, np.zeros(len(most)), where=most > least)
    errors = values - slope * knots
    low, high = errors.min(axis=0), errors.max(axis=0)
    error: Matrices = zonotope(along_axes((high - low) / 2), (high + low) / 2)
    return formulas.add(formulas.affine(as_matrices(piece), np.diag(slope)), error)
