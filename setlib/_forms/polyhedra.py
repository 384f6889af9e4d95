"""From half-spaces, whose variables have no bounds yet, to a piece."""

import numpy as np

from setlib._arrays import Array
from setlib._forms import piecewise
from setlib._forms.pieces import Interval, Piece, radius, zonotope
from setlib._forms.support import bounding_box, support


def bounded(H: Array, h: Array, operation: str) -> Piece | None:
    """Return {x : H x <= h}, or None if it is empty; raise if it is unbounded."""
    lengths = np.abs(H).max(axis=1, initial=0.0)
    if (h[lengths == 0] < 0).any():
        return None
    H, h, lengths = H[lengths > 0], h[lengths > 0], lengths[lengths > 0]
    distances, cube = h / lengths, np.ones(H.shape[1])

    def inside(box: Interval, sides: Array) -> tuple[Piece | None, Interval | None]:
        piece = piecewise.cut(box, H, np.full(len(h), -np.inf), sides)
        return piece, None if piece is None else bounding_box([piece], len(cube))

    # A direction that no half-space stops makes the set unbounded, unless it is empty.
    escapes = inside(Interval(-cube, cube), 0 * h)[1]
    if escapes is not None and np.abs(escapes).max() > 0.5:
        if _contradictory(H / lengths[:, None], distances):
            return None
        raise ValueError(f"{operation}: the half-spaces leave the set unbounded")

    # The set is convex, so a cube whose faces it stays clear of holds all of it.
    for size in (np.abs(distances).max() or 1.0) * 4 * 1024.0 ** np.arange(6):
        box = Interval(-size * cube, size * cube)
        piece, tight = inside(box, h)
        if tight is not None and np.abs(tight).max() < 0.9 * size:
            break
    # A box of the set's own size keeps the rounding of later steps in proportion to it.
    for _ in range(2):
        if tight is None or isinstance(piece, Interval):
            break
        pad = radius(tight) / 8 + 1e-9 * radius(box)
        box = Interval(tight.lower - pad, tight.upper + pad)
        piece, tight = inside(box, h)
    return None if tight is None else piece


def _contradictory(H: Array, h: Array) -> bool:
    """Look for y in [0, 1]^m with y H = 0 and y . h < 0 (Farkas)."""
    weights = zonotope(np.vstack((h, H.T)) / 2, np.append(h.sum(), H.sum(axis=0)) / 2)
    rows, zeros = np.eye(H.shape[1] + 1), np.zeros(H.shape[1])
    balanced = piecewise.cut(weights, rows[1:], zeros, zeros)
    return balanced is not None and bool(support([balanced], -rows[:1])[0] > 1e-9 * np.abs(h).sum())
