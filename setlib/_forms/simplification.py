"""Smaller descriptions of the same set."""

import numpy as np
from scipy.linalg import qr

from setlib._arrays import EPS, Array, Entries, Mask
from setlib._forms import formulas, polytopes, zonotopes
from setlib._forms.leaves import tidy
from setlib._forms.pieces import Hull, Interval, Matrices, Piece, Pieces, identical, outer_box
from setlib._forms.support import Oracle, is_empty
from setlib._forms.unions import without_inner_boxes
from setlib._solver.search import Search

# Elimination works on dense matrices and solves for each factor; larger pieces are only tidied.
_MOST_ENTRIES = 1_000_000


def simplify(pieces: Pieces) -> Pieces:
    kept: dict[bytes, list[Piece]] = {}
    for piece in pieces:
        if not is_empty(piece):
            piece = _simplified(piece)
            alike = kept.setdefault(np.array(outer_box(piece)).tobytes(), [])
            if not any(identical(piece, other) for other in alike):
                alike.append(piece)
    return without_inner_boxes([piece for alike in kept.values() for piece in alike])


def _simplified(piece: Piece) -> Piece:
    if isinstance(piece, Interval):
        return piece
    if isinstance(piece, Hull):
        points = polytopes.extreme_points(piece.points)
        along_axis = np.count_nonzero(np.ptp(points, axis=0)) <= 1
        return outer_box(Hull(points)) if along_axis else Hull(points)
    X = tidy(piece)
    if len(X.b) * len(X.binary) <= _MOST_ENTRIES:
        X = tidy(_without_settled_binaries(X))
        X = _merged(tidy(_eliminated(_independent_rows(_merged(X)))))
    axis_aligned = np.count_nonzero(X.G, axis=0).max(initial=0) <= 1
    return outer_box(X) if axis_aligned and not len(X.b) and not X.binary.any() else X


def _reached_ends(search: Search, width: int, columns: Mask, both: bool) -> Mask:
    """Say which of the columns can be -1 (first row) and which can be 1 (second row)."""
    reached = np.zeros((2, width), bool)
    for column in np.flatnonzero(columns).tolist():
        for end, sign in enumerate((-1.0, 1.0)):
            if reached[end, column] or (not both and reached[:, column].any()):
                continue
            best = search.maximise(sign * np.eye(1, width, column)[0])
            reached[end, column] = best.point is None or best.bound > 1 - 1e-7
            if best.point is not None:
                reached |= np.array([-best.point, best.point]) > 1 - 1e-7
    return reached


def _without_settled_binaries(X: Matrices) -> Matrices:
    if not len(X.b) or not X.binary.any():
        return X
    low, high = _reached_ends(Oracle(X).search, len(X.binary), X.binary, both=True)
    settled = X.binary & (low != high)
    return formulas.substitute(X, settled, np.where(high, 1.0, -1.0)[settled])


def _from_dense(G: Array, c: Array, A: Array, b: Array, binary: Mask) -> Matrices:
    return Matrices(G, c, Entries.of(A), b, binary)


def _merged(X: Matrices) -> Matrices:
    """Add up continuous factors that act in parallel on both the set and the constraints."""
    n = len(X.c)
    lifted = np.concatenate((X.G, X.A.dense(len(X.b), len(X.binary))))
    merged = zonotopes.merge_parallel(lifted[:, ~X.binary])
    lifted = np.concatenate((merged, lifted[:, X.binary]), axis=1)
    binary = np.arange(lifted.shape[1]) >= merged.shape[1]
    return _from_dense(lifted[:n], X.c, lifted[n:], X.b, binary)


def _independent_rows(X: Matrices) -> Matrices:
    """Drop constraints that the others imply; X is not empty, so they are consistent."""
    if not len(X.b):
        return X
    A = X.A.dense(len(X.b), len(X.binary))
    R, order = qr(A.T / np.linalg.norm(A, axis=1), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(R)) > 64 * EPS)
    return formulas.keep_rows(X, np.isin(np.arange(len(A)), order[:rank]))


def _eliminated(X: Matrices) -> Matrices:
    """Solve a constraint for each continuous factor whose bounds the rest already imply."""
    if not len(X.b):
        return X
    n, width = X.G.shape
    # A bound that no point of a convex set reaches can go, and all such bounds can go together.
    search = Oracle(formulas.relaxed(X)).search
    loose = ~X.binary & ~_reached_ends(search, width, ~X.binary, both=False).any(axis=0)
    table = np.block([[X.G, X.c[:, None]], [X.A.dense(len(X.b), width), -X.b[:, None]]])
    rows, columns = np.ones(len(table), bool), np.ones(width + 1, bool)
    for column in [*np.flatnonzero(loose), *np.flatnonzero(~X.binary & ~loose)]:
        norms = np.abs(table[n:]).sum(axis=1)
        weight = np.abs(table[n:, column]) / np.where(norms > 0, norms, np.inf) * rows[n:]
        # With half of a row's weight, the row alone keeps the factor within its bounds.
        if weight.max() < (1e-3 if loose[column] else 0.5):
            continue
        pivot = n + int(weight.argmax())
        change = np.outer(table[:, column] / table[pivot, column], table[pivot])
        table -= change
        table[np.abs(table) <= 8 * EPS * np.abs(change)] = 0.0
        rows[pivot] = columns[column] = False
    table = table[rows][:, columns]
    binary = X.binary[columns[:-1]]
    return _from_dense(table[:n, :-1], table[:n, -1], table[n:, :-1], -table[n:, -1], binary)
