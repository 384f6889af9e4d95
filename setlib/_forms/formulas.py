"""The general formulas for hybrid zonotopes, each written once.

Sums, products and intersections follow Bird, Pangborn, Jain and Koeln (2023).
"""

from collections.abc import Sequence

import numpy as np

from setlib._arrays import EPS, Array, Entries, Mask
from setlib._forms.pieces import TOUCH, Matrices, along_axes


def affine(X: Matrices, M: Array, v: Array | float = 0.0) -> Matrices:
    return Matrices(M @ X.G, M @ X.c + v, X.A, X.b, X.binary)


def _side_by_side(G: Array, c: Array, X: Matrices, Y: Matrices) -> Matrices:
    """Return a set on the factors of X followed by those of Y, with the constraints of both."""
    A = Entries.join(X.A, Y.A.moved(len(X.b), len(X.binary))) if len(Y.b) else X.A
    return Matrices(G, c, A, np.concatenate((X.b, Y.b)), np.concatenate((X.binary, Y.binary)))


def constrained(X: Matrices, rows: Array, b: Array) -> Matrices:
    """Add the constraints rows @ factors = b."""
    A = Entries.join(X.A, Entries.of(rows).moved(len(X.b), 0))
    return Matrices(X.G, X.c, A, np.concatenate((X.b, b)), X.binary)


def add(X: Matrices, Y: Matrices) -> Matrices:
    return _side_by_side(np.concatenate((X.G, Y.G), axis=1), X.c + Y.c, X, Y)


def product(X: Matrices, Y: Matrices) -> Matrices:
    (n, p), (m, q) = X.G.shape, Y.G.shape
    G = np.zeros((n + m, p + q))
    G[:n, :p], G[n:, p:] = X.G, Y.G
    return _side_by_side(G, np.concatenate((X.c, Y.c)), X, Y)


def intersect(X: Matrices, Y: Matrices, R: Array) -> Matrices:
    """Return {x in X : R x in Y}."""
    joined = through(X, Y, R)
    return joined._replace(G=joined.G[: len(X.c)], c=X.c)


def through(X: Matrices, graph: Matrices, R: Array) -> Matrices:
    """Return {(x, y) : x in X, (R x, y) in graph}."""
    k = len(R)
    both = product(X, graph._replace(G=graph.G[k:], c=graph.c[k:]))
    rows, b = np.concatenate((R @ X.G, -graph.G[:k]), axis=1), graph.c[:k] - R @ X.c
    # Where both sets are flat a row is only rounding, and must not be taken for a constraint.
    noise = _rounding(X, R) + _rounding(graph, np.eye(k, len(graph.c)))
    real = np.abs(rows).sum(axis=1) + np.abs(b) > noise
    return constrained(both, rows[real], b[real])


def _rounding(X: Matrices, H: Array) -> Array:
    """Return how far rounding can move H x on X."""
    spread = np.abs(X.G).sum(axis=1)
    return np.asarray(np.abs(H) @ (TOUCH * spread + 2 * EPS * (np.abs(X.c) + spread.max())))


def bound_rounding(lower: Array, upper: Array) -> Array:
    """Return the rounding in a pair of bounds: a small one may have been cancelled from a large."""
    sizes = np.abs([lower, upper])
    return np.asarray(8 * EPS * np.where(np.isfinite(sizes), sizes, 0.0).max(axis=0))


def cut(X: Matrices, H: Array, lower: Array, upper: Array) -> Matrices | None:
    """Return {x in X : lower <= H x <= upper}, or None if that is plainly empty.

    Bounds may be infinite. A row that cannot bind adds nothing, and any other adds a
    constraint and a slack factor.
    """
    rows, centre = H @ X.G, H @ X.c
    reach = np.abs(rows).sum(axis=1)
    low, high = np.maximum(lower - centre, -reach), np.minimum(upper - centre, reach)
    noise = _rounding(X, H)
    if np.count_nonzero(low > high):
        if np.count_nonzero(low - high > 2 * noise + bound_rounding(lower, upper)):
            return None
        # The sets only touch: the slack has no width, and the cut lies on the face of X.
        low = np.minimum(low, reach)
        high = np.maximum(high, low)
    binds = np.maximum(low + reach, reach - high) > 2 * noise
    if np.count_nonzero(binds) < len(binds):
        if not binds.any():
            return X
        rows, low, high = rows[binds], low[binds], high[binds]
    slack = along_axes((high - low) / 2)
    G = np.concatenate((X.G, np.zeros((len(X.c), slack.shape[1]))), axis=1)
    wider = Matrices(G, X.c, X.A, X.b, np.concatenate((X.binary, np.zeros(slack.shape[1], bool))))
    return constrained(wider, np.concatenate((rows, slack), axis=1), (high + low) / 2)


def union(parts: Sequence[Matrices]) -> Matrices:
    """Return the union, in a form whose relaxation is the hull of the parts' relaxations.

    Part i gets a selector s_i in {0, 1}, and the selectors add up to 1. Each of its factors is
    written 2 z - s_i with z + slack = s_i, which is zero unless the part is selected (Glunt,
    Robbins, Silvestre and Pangborn 2025). In signs, z = (f + 1) / 2 and s = (beta + 1) / 2.
    """
    count = len(parts)
    widths = np.array([len(part.binary) for part in parts])
    heights = np.array([len(part.b) for part in parts])
    width, height = int(widths.sum()), int(heights.sum())
    tops, lefts = np.cumsum(heights) - heights, np.cumsum(widths) - widths
    A = Entries.join(*map(Entries.moved, (part.A for part in parts), tops, lefts))
    b = np.concatenate([part.b for part in parts])
    totals = A.row_sums(height, A.values)

    # Centres are taken from their middle, which keeps small sets far from the origin accurate.
    centres = np.array([part.c for part in parts])
    middle = centres.min(axis=0) / 2 + centres.max(axis=0) / 2
    sums = np.array([part.G.sum(axis=1) for part in parts])
    selectors = (centres - middle - sums).T / 2
    generators = np.concatenate([part.G for part in parts], axis=1)
    G = np.concatenate((selectors, generators, np.zeros_like(generators)), axis=1)
    c = middle + (centres - middle + sums).sum(axis=0) / 2

    part, row, factor, ones = np.arange(count), np.arange(height), np.arange(width), np.ones(width)
    weight = -(b + totals) / 2
    used = weight != 0
    rows = Entries.join(
        A.moved(0, count),
        Entries(row[used], np.repeat(part, heights)[used], weight[used]),
        Entries(height + factor, count + factor, ones),
        Entries(height + factor, count + width + factor, ones),
        Entries(height + factor, np.repeat(part, widths), -ones),
        Entries(np.full(count, height + width), part, np.ones(count)),
    )
    binary = [np.ones(count, bool), *(part.binary for part in parts), np.zeros(width, bool)]
    sides = np.concatenate(((b - totals) / 2, -ones, [2.0 - count]))
    return Matrices(G, c, rows, sides, np.concatenate(binary))


def polyline(knots: Array, values: Array) -> Matrices:
    """Return the graph of the piecewise-linear function through (knots, values).

    Factor j says how much of segment j is travelled. A binary between two neighbours lets a
    segment start only once the one before is complete.
    """
    steps = np.diff([knots, values], axis=1) / 2
    joints = len(knots) - 2
    j = np.arange(joints)
    switch, slack = joints + 1 + j, 2 * joints + 1 + 2 * j
    A = np.zeros((2 * joints, 4 * joints + 1))
    A[2 * j, j], A[2 * j, switch], A[2 * j, slack] = 1, -1, -1
    A[2 * j + 1, switch], A[2 * j + 1, j + 1], A[2 * j + 1, slack + 1] = 1, -1, -1
    binary = np.zeros(A.shape[1], bool)
    binary[switch] = True
    G = np.concatenate((steps, np.zeros((2, 3 * joints))), axis=1)
    c = np.array([knots[0] + knots[-1], values[0] + values[-1]]) / 2
    return Matrices(G, c, Entries.of(A), np.ones(2 * joints), binary)


def clamp(X: Matrices, lower: Array, upper: Array, least: Array, most: Array) -> Matrices:
    """Clamp each coordinate to [lower, upper], given that it lies in [least, most] on X."""
    n = len(X.c)
    for i in np.flatnonzero((least < lower) | (most > upper)).tolist():
        knots = np.unique(np.clip([least[i], lower[i], upper[i], most[i]], least[i], most[i]))
        values = np.clip(knots, lower[i], upper[i])
        if values[0] == values[-1]:
            X = pinned(X, i, values[0])
            continue
        both = through(X, polyline(knots, values), np.eye(1, n, i))
        order = np.where(np.arange(n) == i, n, np.arange(n))
        X = both._replace(G=both.G[order], c=both.c[order])
    return X


def pinned(X: Matrices, coordinate: int, value: float) -> Matrices:
    """Replace one coordinate by a constant."""
    G, c = X.G.copy(), X.c.copy()
    G[coordinate], c[coordinate] = 0.0, value
    return X._replace(G=G, c=c)


def substitute(X: Matrices, fixed: Mask, values: Array) -> Matrices:
    """Give the `fixed` factors their values, and remove them."""
    point = np.zeros(len(fixed))
    point[fixed] = values
    stays = ~fixed[X.A.columns]
    position = np.cumsum(~fixed) - 1
    A = Entries(X.A.rows[stays], position[X.A.columns[stays]], X.A.values[stays])
    b = X.b - X.A.row_sums(len(X.b), X.A.values * point[X.A.columns])
    return Matrices(X.G[:, ~fixed], X.c + X.G @ point, A, b, X.binary[~fixed])


def keep_rows(X: Matrices, kept: Mask) -> Matrices:
    stays = kept[X.A.rows]
    A = Entries((np.cumsum(kept) - 1)[X.A.rows[stays]], X.A.columns[stays], X.A.values[stays])
    return X._replace(A=A, b=X.b[kept])


def relaxed(X: Matrices) -> Matrices:
    return X._replace(binary=np.zeros_like(X.binary))
