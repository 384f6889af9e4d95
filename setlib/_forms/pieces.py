"""The three forms that a piece of a set is stored in. A set is a union of pieces."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from setlib._arrays import EPS, NO_ENTRIES, Array, Entries, Mask

# Constraints that are missed by less than this share of their terms count as met, so that sets
# which touch in exact arithmetic still intersect after rounding.
TOUCH = 2.0**-42


class Interval(NamedTuple):
    """{x : lower <= x <= upper}, never empty."""

    lower: Array
    upper: Array


class Hull(NamedTuple):
    """The convex hull of at least one point, one a row."""

    points: Array


class Matrices(NamedTuple):
    """{G f + c : A f = b}, each factor f_i in [-1, 1], or in {-1, 1} where `binary`."""

    G: Array
    c: Array
    A: Entries
    b: Array
    binary: Mask


Piece: TypeAlias = Interval | Hull | Matrices
Pieces: TypeAlias = Sequence[Piece]


def zonotope(G: Array, c: Array) -> Matrices:
    return Matrices(G, c, NO_ENTRIES, NO_ENTRIES.values, np.zeros(G.shape[1], bool))


def along_axes(half: Array) -> Array:
    """Return the generators of a box with these half-widths, leaving out the flat sides."""
    G = np.zeros((len(half), len(half)))
    G.flat[:: len(half) + 1] = half
    return G if np.count_nonzero(half) == len(half) else G[:, half != 0]


def nothing(dim: int) -> Matrices:
    """Return the empty set, as the constraint 0 = 1."""
    return zonotope(np.zeros((dim, 0)), np.zeros(dim))._replace(b=np.ones(1))


def as_matrices(piece: Piece) -> Matrices:
    if isinstance(piece, Matrices):
        return piece
    if isinstance(piece, Interval):
        low, high = piece.lower / 2, piece.upper / 2
        return zonotope(along_axes(high - low), low + high)
    # The weight of point i is (f_i + 1) / 2, and the weights add up to 1.
    count, mean = len(piece.points), piece.points.mean(axis=0)
    G = (piece.points - mean).T / 2
    total = Entries.of(np.ones((1, count)))
    return Matrices(G, mean + G.sum(axis=1), total, np.array([2.0 - count]), np.zeros(count, bool))


def dimension(piece: Piece) -> int:
    return piece.points.shape[1] if isinstance(piece, Hull) else len(piece[1])


def is_convex(piece: Piece) -> bool:
    return not (isinstance(piece, Matrices) and np.count_nonzero(piece.binary))


def is_constrained(piece: Piece) -> bool:
    """Say whether the piece has constraints, so that it takes the solver to know it."""
    return isinstance(piece, Matrices) and len(piece.b) > 0


def is_zonotope(piece: Piece) -> bool:
    return not isinstance(piece, Hull) and is_convex(piece) and not is_constrained(piece)


def outer_box(piece: Piece) -> Interval:
    """Return the bounding box of the piece without its constraints."""
    if isinstance(piece, Interval):
        return piece
    if isinstance(piece, Hull):
        return Interval(piece.points.min(axis=0), piece.points.max(axis=0))
    half = np.abs(piece.G).sum(axis=1)
    return Interval(piece.c - half, piece.c + half)


def outer_boxes(pieces: Pieces) -> Interval:
    """Return the outer boxes of several pieces, one a row."""
    lower, upper = zip(*map(outer_box, pieces), strict=True)
    return Interval(np.array(lower), np.array(upper))


def outer_hull(pieces: Pieces) -> Interval:
    """Return one box around the outer boxes of several pieces."""
    if len(pieces) == 1:
        return outer_box(pieces[0])
    lower, upper = outer_boxes(pieces)
    return Interval(lower.min(axis=0), upper.max(axis=0))


def rounding(lower: Array, upper: Array) -> Array:
    """Return the gap that rounding can open beside an interval."""
    return TOUCH * (upper - lower) + 4 * EPS * np.maximum(np.abs(lower), np.abs(upper))


def overlaps(first: Interval, second: Interval) -> Mask:
    """Say which boxes meet; the last axis holds the coordinates and the others broadcast."""
    gap = np.maximum(first.lower - second.upper, second.lower - first.upper)
    apart: Mask = np.asarray((gap > rounding(*first) + rounding(*second)).any(axis=-1))
    return ~apart


def radius(box: Interval) -> float:
    return float((box.upper - box.lower).max()) / 2


def identical(first: Piece, second: Piece) -> bool:
    same: Callable[[Any, Any], bool] = np.array_equal
    return type(first) is type(second) and all(map(same, first, second))
