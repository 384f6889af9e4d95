"""Support values, extreme points, bounding boxes and emptiness."""

import math
from functools import cached_property

import numpy as np

from setlib._arrays import EPS, Array
from setlib._errors import SolverError
from setlib._forms.pieces import (
    TOUCH,
    Hull,
    Interval,
    Matrices,
    Piece,
    Pieces,
    as_matrices,
    is_constrained,
    outer_hull,
)
from setlib._limits import current
from setlib._solver.linear import Constraints
from setlib._solver.parallel import map_on_threads, thread_count
from setlib._solver.search import Search

# Below this many matrix entries (binaries weigh more), threads cost more than they save.
_WORTH_THREADS = 10_000


def constraints(X: Matrices, strict: bool = False) -> Constraints:
    """Return the constraints of X, each with the slack that rounding calls for.

    `strict` leaves out what is allowed for the distance from the origin.
    """
    norms = X.A.row_sums(len(X.b), np.abs(X.A.values))
    spread = np.abs(X.G).sum(axis=1)
    if not np.isfinite(np.concatenate((norms, spread, X.c, X.b))).all():
        raise SolverError("the numbers of this set have overflowed")
    # Far from the origin, differences of centres lose digits relative to the set's size.
    if spread.any():
        remoteness = np.abs(X.c[spread > 0]).max() / spread.max()
    else:
        remoteness = np.abs(X.c).max() / (norms.max(initial=0.0) or 1.0)
    share = TOUCH if strict else TOUCH + min(2 * EPS * remoteness, 1e-2)
    return Constraints(X.A, X.b, share * norms, len(X.binary))


def needs_solver(piece: Piece) -> bool:
    return is_constrained(piece) or (isinstance(piece, Matrices) and not current().structure)


def outer_support(piece: Piece, D: Array) -> Array:
    """Return the support of the piece without its constraints, one value for each row of D."""
    values: Array
    if isinstance(piece, Interval):
        values = np.maximum(D * piece.lower, D * piece.upper).sum(axis=1)
    elif isinstance(piece, Hull):
        values = (piece.points @ D.T).max(axis=0)
    else:
        values = D @ piece.c + np.abs(D @ piece.G).sum(axis=1)
    return np.asarray(values)


class Oracle:
    """Finds extreme points of one piece, with one solver model for all directions."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece

    @cached_property
    def matrices(self) -> Matrices:
        return as_matrices(self.piece)

    @cached_property
    def search(self) -> Search:
        return Search(constraints(self.matrices), self.matrices.binary)

    def extremes(self, D: Array, floors: Array | None = None) -> tuple[Array, Array]:
        """Return the support along each row of D, and a point that attains it.

        The point is NaN where the piece is empty or does not pass the direction's floor.
        """
        piece = self.piece
        if isinstance(piece, Interval):
            return outer_support(piece, D), np.where(D > 0, piece.upper, piece.lower)
        if isinstance(piece, Hull):
            return outer_support(piece, D), piece.points[(piece.points @ D.T).argmax(axis=0)]
        costs, centres = D @ piece.G, D @ piece.c
        if not needs_solver(piece):
            return outer_support(piece, D), np.where(costs > 0, 1.0, -1.0) @ piece.G.T + piece.c
        values, points = np.full(len(D), -math.inf), np.full(D.shape, math.nan)
        for i, (cost, centre) in enumerate(zip(costs, centres, strict=True)):
            try:
                best = self.search.maximise(
                    cost, -math.inf if floors is None else floors[i] - centre
                )
            except SolverError as error:
                error.lower, error.upper = error.lower + centre, error.upper + centre
                raise
            if best.bound == -math.inf:
                return np.full(len(D), -math.inf), np.full(D.shape, math.nan)
            values[i] = best.bound + centre
            if best.point is not None:
                points[i] = piece.G @ best.point + piece.c
        return values, points


def _solved_support(piece: Matrices, D: Array, floors: Array) -> Array:
    work = len(piece.A.values) * (1 + np.count_nonzero(piece.binary))
    threads = min(thread_count(), len(D) // 2) if work >= _WORTH_THREADS else 1
    if threads <= 1:
        return Oracle(piece).extremes(D, floors)[0]
    shares = np.array_split(np.arange(len(D)), threads)
    found = map_on_threads(lambda rows: Oracle(piece).extremes(D[rows], floors[rows])[0], shares)
    return np.concatenate(found)


def support(pieces: Pieces, D: Array) -> Array:
    """Return the support of a union, solving only the pieces that could still raise it."""
    best = np.full(len(D), -math.inf)
    hard: list[tuple[Array, Matrices]] = []
    for piece in pieces:
        if isinstance(piece, Matrices) and needs_solver(piece):
            hard.append((outer_support(piece, D), piece))
        else:
            np.maximum(best, outer_support(piece, D), out=best)
    if not hard or not len(D):
        return best
    ceilings = np.array([ceiling for ceiling, _ in hard])
    for index in np.argsort((ceilings.max(axis=0) - ceilings).min(axis=1), kind="stable"):
        ceiling, piece = hard[index]
        rows = ceiling > best
        if rows.any():
            try:
                found = _solved_support(piece, D[rows], best[rows])
            except SolverError as error:
                if len(pieces) > 1:
                    error.upper = max(error.upper, float(ceilings.max()), float(best.max()))
                raise
            best[rows] = np.maximum(best[rows], np.minimum(found, ceiling[rows]))
    return best


def axes(dim: int) -> Array:
    """Return the directions of the faces of a box: +e_i, then -e_i."""
    return np.concatenate((np.eye(dim), -np.eye(dim)))


def bounding_box(pieces: Pieces, dim: int) -> Interval | None:
    if not any(map(needs_solver, pieces)):
        return outer_hull(pieces) if pieces else None
    values = support(pieces, axes(dim))
    if values.min() == -math.inf:
        return None
    lower, upper = 0.0 - values[dim:], values[:dim]
    return Interval(np.minimum(lower, upper), np.maximum(lower, upper))


def is_empty(piece: Piece) -> bool:
    return needs_solver(piece) and Oracle(piece).search.member() is None
