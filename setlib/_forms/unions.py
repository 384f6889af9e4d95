"""Operations on unions: piece by piece while that stays small, on compact matrices after."""

from collections.abc import Callable, Iterable

import numpy as np

from setlib._arrays import Array
from setlib._forms import formulas, piecewise
from setlib._forms.pieces import (
    Interval,
    Matrices,
    Piece,
    Pieces,
    as_matrices,
    is_convex,
    nothing,
    outer_boxes,
    overlaps,
    rounding,
)
from setlib._limits import current

# Looking for boxes inside other boxes compares every pair.
_MOST_COMPARED = 256
_FACTORS_PER_PIECE = 16


def compact(pieces: Pieces, dim: int) -> Matrices:
    """Assemble one set of matrices for the whole union."""
    if not pieces:
        return nothing(dim)
    parts = [as_matrices(piece) for piece in pieces]
    return parts[0] if len(parts) == 1 else formulas.union(parts)


def present(pieces: Iterable[Piece | None]) -> list[Piece]:
    return [piece for piece in pieces if piece is not None]


def without_inner_boxes(pieces: Pieces) -> Pieces:
    """Drop each box that lies inside another, keeping one of equals."""
    boxes = [piece for piece in pieces if isinstance(piece, Interval)]
    if not 1 < len(boxes) <= _MOST_COMPARED:
        return pieces
    lower, upper = outer_boxes(boxes)
    inside = ((lower[:, None] >= lower) & (upper[:, None] <= upper)).all(axis=2)
    order = np.arange(len(boxes))
    covered = iter(np.count_nonzero(inside & (~inside.T | (order[:, None] > order)), axis=1))
    return [piece for piece in pieces if not (isinstance(piece, Interval) and next(covered))]


def _may_carry(first: Pieces, second: Pieces, count: int) -> bool:
    # Copying a piece that has binaries would let the compact form itself grow exponentially.
    copied = [*(first if len(second) > 1 else ()), *(second if len(first) > 1 else ())]
    if not all(map(is_convex, copied)):
        return False
    if count <= max(len(first), len(second)):
        return True
    # Whatever is carried now ends up in the compact form later, so large pieces stop sooner.
    widest = sum(max(map(_general_width, pieces)) for pieces in (first, second))
    return count * max(widest / _FACTORS_PER_PIECE, 1) <= current().carried


def _general_width(piece: Piece) -> int:
    return 0 if isinstance(piece, Interval) else len(as_matrices(piece).binary)


def _gathered(pieces: Pieces) -> Piece:
    return pieces[0] if len(pieces) == 1 else formulas.union(list(map(as_matrices, pieces)))


def pairwise(operation: Callable[[Piece, Piece], Piece], first: Pieces, second: Pieces) -> Pieces:
    """Apply a sum or a product, which distribute over unions."""
    count = len(first) * len(second)
    if count <= 1:
        return [operation(first[0], second[0])] if count else []
    if _may_carry(first, second, count):
        return without_inner_boxes([operation(one, other) for one in first for other in second])
    return [operation(_gathered(first), _gathered(second))]


def intersect(first: Pieces, second: Pieces, R: Array | None) -> Pieces:
    if len(first) * len(second) <= 1:
        return present(piecewise.intersect(one, other, R) for one in first for other in second)
    if len(first) * len(second) <= 4 and all(
        isinstance(piece, Interval) for piece in (second if len(first) == 1 else (*first, *second))
    ):
        pairs = [(one, other) for one in first for other in second]
    else:
        images = first if R is None else [piecewise.linear(piece, R) for piece in first]
        lower, upper = outer_boxes(images)
        if R is not None:
            # An image that is small by cancellation still carries the rounding of its terms.
            slack = rounding(*outer_boxes(first)) @ np.abs(R).T
            lower, upper = lower - slack, upper + slack
        meets = overlaps(Interval(lower[:, None], upper[:, None]), outer_boxes(second))
        pairs = [(first[i], second[j]) for i, j in np.argwhere(meets)]
    if len(pairs) > 1 and not _may_carry(first, second, len(pairs)):
        pairs = [(_gathered(first), _gathered(second))]
    return without_inner_boxes(present(piecewise.intersect(*pair, R) for pair in pairs))


def clamp(pieces: Pieces, box: Interval) -> Pieces:
    room = max(current().carried, len(pieces))
    result: list[Piece] = []
    for done, piece in enumerate(pieces, 1):
        parts = None
        if not isinstance(piece, Interval) and is_convex(piece) and current().structure:
            parts = piecewise.clamp_apart(piece, box, room - len(result) - (len(pieces) - done))
        result.extend(parts or [piecewise.clamp(piece, box)])
    return without_inner_boxes(result)
