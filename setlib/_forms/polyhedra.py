"""From half-spaces, whose variables have no bounds yet, to a piece."""

import numpy as np

from setlib._arrays import Array, Entries
from setlib._errors import SolverError
from setlib._forms import piecewise
from setlib._forms.pieces import Interval, Piece, zonotope
from setlib._forms.support import axes, bounding_box, support
from setlib._solver.highs import Model, Status


def bounded(H: Array, h: Array, operation: str) -> Piece | None:
    """Return {x : H x <= h}, or None if it is empty; raise if it is unbounded."""
    lengths = np.abs(H).max(axis=1, initial=0.0)
    if (h[lengths == 0] < 0).any():
        return None
    H, h, lengths = H[lengths > 0], h[lengths > 0], lengths[lengths > 0]
    below = np.full(len(h), -np.inf)
    box = _enclosing_box(H / lengths[:, None], h / lengths)
    if box is None:
        if _contradictory(H / lengths[:, None], h / lengths):
            return None
        raise ValueError(f"{operation}: the half-spaces leave the set unbounded")
    piece = piecewise.cut(box, H, below, h)
    if piece is None or isinstance(piece, Interval):
        return piece
    # A box of the polytope's own size keeps the rounding of later steps in proportion to it.
    for _ in range(2):
        tight = bounding_box([piece], H.shape[1]) if piece else None
        if tight is None:
            return None
        pad = (tight.upper - tight.lower).max() / 16
        piece = piecewise.cut(Interval(tight.lower - pad, tight.upper + pad), H, below, h)
    return piece


def _enclosing_box(H: Array, h: Array) -> Interval | None:
    """Bound each coordinate by duality: if y >= 0 and y H = d, then d . x <= y . h.

    Return None if some direction has no such y, so that the set is unbounded unless empty.
    """
    count, dim = H.shape
    units = np.abs(H).max(axis=0, initial=0.0)
    if not units.all():
        return None
    model = Model(
        Entries.of(H.T / units[:, None]), np.zeros(dim), np.zeros(count), np.full(count, np.inf)
    )
    # Any y will do, so the cost only keeps it small; the box is tightened afterwards.
    model.set_cost(-1 - np.abs(h) / (np.median(np.abs(h)) or np.abs(h).max() or 1.0))
    ends = []
    for d in axes(dim):
        model.set_rows(d, d)
        status = model.solve()
        if status is Status.INFEASIBLE:
            return None
        if status is not Status.OPTIMAL:
            raise SolverError("HiGHS could not bound the half-spaces")
        ends.append(model.solution()[0] @ h)
    upper, lower = np.array(ends[:dim]), -np.array(ends[dim:])
    pad = np.abs(upper - lower).max() / 16 + 1e-6 * np.abs(ends).max()
    return Interval(
        (np.minimum(lower, upper) - pad) / units, (np.maximum(lower, upper) + pad) / units
    )


def _contradictory(H: Array, h: Array) -> bool:
    """Look for y in [0, 1]^m with y H = 0 and y . h < 0 (Farkas)."""
    weights = zonotope(np.vstack((h, H.T)) / 2, np.append(h.sum(), H.sum(axis=0)) / 2)
    rows, zeros = np.eye(H.shape[1] + 1), np.zeros(H.shape[1])
    balanced = piecewise.cut(weights, rows[1:], zeros, zeros)
    return balanced is not None and bool(support([balanced], -rows[:1])[0] > 1e-9 * np.abs(h).sum())
