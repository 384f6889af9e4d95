"""Take convex pieces out of convex cells: set difference and Pontryagin difference."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from setlib._arrays import EPS, Array
from setlib._errors import EmptySetError
from setlib._forms import faces, piecewise, polytopes
from setlib._forms.leaves import leaves
from setlib._forms.pieces import (
    Hull,
    Interval,
    Piece,
    Pieces,
    dimension,
    outer_box,
    outer_boxes,
    outer_hull,
    overlaps,
    radius,
)
from setlib._forms.support import Oracle, axes, bounding_box, is_empty, support
from setlib._forms.unions import present
from setlib._limits import check_count, check_time

# Up to this dimension, cutting lists of vertices beats solving linear programs.
VERTEX_DIMENSION = 3

# Parts thinner than this share of the radius are rounding, left where two boundaries coincide.
_THIN = 1e-11


def as_cell(leaf: Piece, operation: str) -> Piece:
    """Return a leaf in the form that is quickest to cut."""
    if isinstance(leaf, Interval) or dimension(leaf) > VERTEX_DIMENSION:
        return leaf
    return Hull(faces.vertices(leaf, operation))


def thinness(pieces: Pieces) -> float:
    box = outer_hull(pieces)
    return _THIN * radius(box) + 4 * EPS * float(np.abs(box).max())


class Cutter:
    """A convex piece to take out, widened by `margin`; its facets are found when first needed."""

    def __init__(self, piece: Piece, operation: str, margin: float = 0.0) -> None:
        self.piece, self.operation, self.margin = piece, operation, margin

    @cached_property
    def halfspaces(self) -> tuple[Array, Array]:
        H, h = faces.halfspaces(self.piece, self.operation)
        if self.margin > 0 and not isinstance(self.piece, Interval):
            # Moving the facets alone would draw a sharp corner out far beyond the margin.
            sides = axes(H.shape[1])
            H, h = np.concatenate((H, sides)), np.append(h, support([self.piece], sides))
        return H, h + self.margin


def _side(cell: Piece, normal: Array, offset: float, operation: str) -> Piece | None:
    oblique_box = isinstance(cell, Interval) and np.count_nonzero(normal) > 1
    if oblique_box and len(normal) <= VERTEX_DIMENSION:
        cell = Hull(faces.vertices(cell, operation))
    if isinstance(cell, Hull):
        points = polytopes.cut(cell.points, normal, offset)
        return None if points is None else Hull(points)
    return piecewise.cut(cell, normal[None], np.array([-np.inf]), np.array([offset]))


def subtract(cell: Piece, cutter: Cutter, thin: float, overlap: bool = False) -> list[Piece] | None:
    """Return the closure of what is left of the cell, or None if the cutter takes nothing.

    The parts share no interior, unless `overlap` asks that each be a whole side of the cell.
    """
    H, h = cutter.halfspaces
    rest: Piece | None = cell
    cuts: list[tuple[Piece, Array, float]] = []
    while rest is not None:
        check_time()
        excess = support([rest], H) - h
        H, h, excess = H[excess > thin], h[excess > thin], excess[excess > thin]
        if not len(h):
            return present(_side(part, -n, -level, cutter.operation) for part, n, level in cuts)
        if (support([rest], -H) + h <= thin).any():
            break
        deepest = int(excess.argmax())
        cuts.append((cell if overlap else rest, H[deepest], h[deepest]))
        rest = _side(rest, H[deepest], h[deepest], cutter.operation)
        H, h = np.delete(H, deepest, axis=0), np.delete(h, deepest)
    return None


def remainders(
    cell: Piece, cutters: list[Cutter], boxes: Interval, thin: float, overlap: bool = False
) -> Iterator[Piece]:
    """Yield what no cutter covers of the cell; `boxes` holds a box around each, one a row."""
    stack, made = [(cell, 0)], 0
    while stack:
        part, start = stack.pop()
        near = overlaps(outer_box(part), Interval(boxes.lower[start:], boxes.upper[start:]))
        for index in (start + np.flatnonzero(near)).tolist():
            parts = subtract(part, cutters[index], thin, overlap)
            if parts is not None:
                made += max(len(parts) - 1, 0)
                check_count(cutters[index].operation, "pieces", made)
                stack.extend((new, index + 1) for new in parts)
                break
        else:
            yield part


def without(
    cells: Pieces, taken: Pieces, operation: str, margin: float = 0.0, overlap: bool = False
) -> Iterator[Piece]:
    """Yield the closure of the cells minus the pieces `taken`, each widened by `margin`."""
    if not taken:
        yield from cells
        return
    cutters = [Cutter(piece, operation, margin) for piece in taken]
    lower, upper = outer_boxes(taken)
    boxes = Interval(lower - abs(margin), upper + abs(margin))
    for cell in cells:
        yield from remainders(cell, cutters, boxes, thinness([cell]), overlap)


def _listed(parts: Iterator[Piece], operation: str) -> list[Piece]:
    found = []
    for part in parts:
        found.append(part)
        check_count(operation, "pieces", len(found))
    return found


def cells_of(pieces: Pieces, operation: str) -> list[Piece]:
    return [as_cell(leaf, operation) for leaf in leaves(pieces, operation)]


def difference(first: Pieces, second: Pieces, operation: str) -> list[Piece]:
    taken = leaves(second, operation)
    return _listed(without(cells_of(first, operation), taken, operation), operation)


def _eroded(piece: Piece, W: Pieces, operation: str) -> list[Piece]:
    """Return {x : x + W in piece} for a convex piece, by moving each facet inward."""
    H, h = faces.halfspaces(piece, operation)
    anchor = faces.centre(W[0])
    # Where W only just fits, opposite facets meet, and rounding must not make them cross.
    hair = 0.0 if isinstance(piece, Interval) else thinness([piece, *W]) / 64
    moved = piecewise.translate(piece, -anchor)
    kept = piecewise.cut(moved, H, np.full(len(h), -np.inf), h - support(W, H) + hair)
    return [] if kept is None or is_empty(kept) else [kept]


def pontryagin(first: Pieces, second: Pieces, operation: str) -> list[Piece]:
    """Return {x : x + second in first}."""
    X, W = leaves(first, operation), leaves(second, operation)
    if not W:
        raise EmptySetError(f"{operation}: taking away the empty set leaves the whole space")
    if len(X) <= 1:
        return _eroded(X[0], W, operation) if X else []
    # x fails exactly when x + W meets a hole of X, so take out each hole plus -W. They are
    # taken out a hair too small, which keeps the places where W only just fits.
    box = bounding_box(X, dimension(X[0]))
    assert box is not None
    pad = radius(box) / 8 or 1.0
    around = Interval(box.lower - pad, box.upper + pad)
    # Along a flat W, holes that merely touch would leave their seam standing.
    flat = any(len(faces.spanning_points(Oracle(part))[1].normals) for part in W)
    holes = _listed(without([around], X, operation, overlap=flat), operation)
    mirrored = [piecewise.linear(part, -np.eye(len(box.lower))) for part in W]
    check_count(operation, "pieces", len(holes) * len(W))
    failing = [_sum_cell(hole, part, operation) for hole in holes for part in mirrored]
    start = _eroded(box, W, operation)
    margin = -8 * thinness([*start, around])
    return _listed(without(start, failing, operation, margin), operation)


def _sum_cell(first: Piece, second: Piece, operation: str) -> Piece:
    if dimension(first) > VERTEX_DIMENSION or all(isinstance(p, Interval) for p in (first, second)):
        return piecewise.add(first, second)
    sums = faces.vertices(first, operation)[:, None] + faces.vertices(second, operation)
    return Hull(sums.reshape(-1, dimension(first)))
