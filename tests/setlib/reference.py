"""Answers found without setlib's queries: enumerate the binary factors and call scipy."""

import itertools

import numpy as np
from scipy.optimize import linprog

import setlib as sl

KINDS = ("box", "zonotope", "constrained", "hybrid", "vertices", "union")


def general(X):
    """The same set from its public matrices alone."""
    return sl.HybridZonotope(X.Gc, X.Gb, X.c, X.Ac, X.Ab, X.b)


def choices(X):
    Gb, c, Ab, b, room = X.Gb, X.c, X.Ab, X.b, np.abs(X.Ac).sum(axis=1)
    for signs in itertools.product((-1.0, 1.0), repeat=Gb.shape[1]):
        if (np.abs(b - Ab @ signs) <= room + 1e-9).all():
            yield c + Gb @ signs, b - Ab @ signs


def _padded(matrix):
    return np.column_stack((matrix, np.zeros(len(matrix))))


def support(X, D):
    G, A = _padded(X.Gc), _padded(X.Ac)
    best = np.full(len(D), -np.inf)
    for c, b in choices(X):
        for i, d in enumerate(D):
            found = linprog(-d @ G, A_eq=A, b_eq=b, bounds=(-1, 1))
            if found.status == 2:
                break
            best[i] = max(best[i], d @ c - found.fun)
    return best


def box(X):
    values = support(X, np.concatenate((np.eye(X.dim), -np.eye(X.dim))))
    return -values[X.dim :], values[: X.dim]


def gap(X, x):
    """The distance from x to the set in the maximum norm."""
    G, A, ones = X.Gc, _padded(X.Ac), np.ones((X.dim, 1))
    bounds = [(-1, 1)] * G.shape[1] + [(0, None)]
    cost = np.eye(len(bounds))[-1]
    rows = np.block([[G, -ones], [-G, -ones]])
    found = [linprog(cost, rows, np.r_[x - c, c - x], A, b, bounds) for c, b in choices(X)]
    return min((one.fun for one in found if one.status == 0), default=np.inf)


def random_set(rng, dim, kind=None):
    """Return a set, and a member that is built from its definition, often on its boundary."""
    kind = kind or rng.choice(KINDS)
    c = rng.normal(size=dim)
    if kind == "union":
        (X, x), (Y, _) = (random_set(rng, dim, rng.choice(KINDS[:3])) for _ in range(2))
        return (X | Y if rng.random() < 0.5 else Y | X), x
    if kind == "vertices":
        V = c + rng.normal(size=(dim + 2, dim))
        return sl.from_vertices(V), rng.dirichlet(np.full(len(V), 0.3)) @ V
    count = dim if kind == "box" else dim + rng.integers(1, 3)
    G, u = rng.normal(size=(dim, count)), np.clip(rng.uniform(-1.3, 1.3, count), -1, 1)
    if kind == "box":
        half = np.abs(G[0])
        return sl.Box(c - half, c + half), c + half * u
    if kind == "zonotope":
        return sl.Zonotope(G, c), c + G @ u
    A = rng.normal(size=(1, count))
    if kind == "constrained":
        return sl.ConstrainedZonotope(G, c, A, A @ u), c + G @ u
    Gb, Ab, v = 2 * rng.normal(size=(dim, 2)), rng.normal(size=(1, 2)), rng.choice([-1, 1], 2)
    return sl.HybridZonotope(G, Gb, c, A, Ab, A @ u + Ab @ v), c + G @ u + Gb @ v


def random_expression(rng, dim, depth):
    """Return the result of random operations, and a point built from members of the operands."""
    if depth == 0:
        return random_set(rng, dim)
    operation = rng.integers(9)
    if operation == 0:
        inner = rng.integers(1, 4)
        X, x = random_expression(rng, inner, depth - 1)
        M, v = rng.normal(size=(dim, inner)), rng.normal(size=dim)
        return X.affine_map(M, v), M @ x + v
    if operation == 1:
        X, x = random_expression(rng, dim + 1, depth - 1)
        kept = rng.permutation(dim + 1)[:dim]
        return X.project(kept), x[kept]
    if operation == 2 and dim > 1:
        (X, x), (Y, y) = random_expression(rng, dim - 1, depth - 1), random_set(rng, 1)
        return sl.cartesian_product(X, Y), np.r_[x, y]
    X, x = random_expression(rng, dim, depth - 1)
    if operation == 3:
        H = rng.normal(size=(2, dim))
        return X.intersect_halfspaces(H, H @ x + rng.choice([0, 0.5], 2)), x
    if operation == 4:
        lower = rng.normal(size=dim) - 1
        upper = lower + rng.uniform(0, 3, dim)
        return X.clip(sl.Box(lower, upper)), np.clip(x, lower, upper)
    if operation == 5:
        R = rng.normal(size=(rng.integers(1, 3), dim))
        Y, y = random_set(rng, len(R))
        return X.intersect(Y + (R @ x - y), R), x
    Y, y = random_set(rng, dim)
    if operation == 6:
        return X & (Y + (x - y)), x
    return (X | Y, x if rng.random() < 0.5 else y) if operation == 7 else (X + Y, x + y)
