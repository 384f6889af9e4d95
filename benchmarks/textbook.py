"""The general matrices of each workload, by the textbook formulas and without setlib."""

import numpy as np
from scipy.linalg import block_diag

from benchmarks.problems import Array, Estimation, General, Network, Switching


def zonotope(G: Array, c: Array) -> General:
    return General(G, G[:, :0], c, np.zeros((0, G.shape[1])), np.zeros((0, 0)), np.zeros(0))


def affine(X: General, M: Array, v: Array | float = 0.0) -> General:
    return X._replace(Gc=M @ X.Gc, Gb=M @ X.Gb, c=M @ X.c + v)


def product(X: General, Y: General) -> General:
    return General(
        *(np.r_[x, y] if x.ndim == 1 else block_diag(x, y) for x, y in zip(X, Y, strict=True))
    )


def linked(X: General, Y: General, equal: Array, keep: Array) -> General:
    """Return {keep @ z : z in X x Y, equal @ z = 0}."""
    Z = product(X, Y)
    rows = affine(Z, equal)
    Z = Z._replace(
        Ac=np.vstack((Z.Ac, rows.Gc)), Ab=np.vstack((Z.Ab, rows.Gb)), b=np.r_[Z.b, -rows.c]
    )
    return affine(Z, keep)


def union(parts: list[tuple[Array, Array]]) -> General:
    """A binary selects each zonotope, and one constraint switches off all its factors."""
    counts = np.array([G.shape[1] for G, _ in parts], float)
    G = np.hstack([G for G, _ in parts])
    Gb = np.array([(c - G.sum(axis=1)) / 2 for G, c in parts]).T
    Ac = np.hstack((block_diag(*(np.ones((1, int(k))) for k in counts)), np.diag(counts)))
    return General(
        np.hstack((G, 0 * Gb)),
        Gb,
        G.sum(axis=1) + Gb.sum(axis=1),
        np.vstack((Ac, np.zeros(Ac.shape[1]))),
        np.vstack((-np.diag(counts), np.ones(len(parts)))),
        np.r_[-counts, 2 - len(parts)],
    )


def estimate(problem: Estimation) -> General:
    n = len(problem.A)
    X, noise = zonotope(np.eye(n), np.zeros(n)), zonotope(problem.noise * np.eye(n), np.zeros(n))
    for y in problem.outputs:
        X = affine(product(X, noise), np.hstack((problem.A, np.eye(n))))
        measured = zonotope(problem.error * np.eye(2), y)
        X = linked(X, measured, np.hstack((problem.C, -np.eye(2))), np.eye(n, n + 2))
    return X


def switching(problem: Switching) -> General:
    graphs = []
    for lower, upper, A, c in problem.modes:
        lift = np.vstack((np.eye(2), A))
        graphs.append((lift * (upper - lower) / 2, lift @ (upper + lower) / 2 + np.r_[0, 0, c]))
    X, update = zonotope(problem.G, problem.c), union(graphs)
    for _ in range(problem.steps):
        X = linked(X, update, np.eye(2, 6) - np.eye(2, 6, 2), np.eye(2, 6, 4))
    return X


def _relu(a: float) -> General:
    """The graph of a ReLU on [-a, a]: the binary lets one of two segments have length."""
    Gc = a / 2 * np.array([[-1.0, 1, 0, 0], [0, 1, 0, 0]])
    Ac, Ab = np.hstack((np.eye(2), np.eye(2))), np.array([[1.0], [-1]])
    return General(Gc, np.zeros((2, 1)), np.array([0, a / 2]), Ac, Ab, -np.ones(2))


def network_graph(problem: Network) -> General:
    """Every neuron gets a binary, and its range from interval arithmetic."""
    X = zonotope(problem.reach * np.vstack((np.eye(2), np.eye(2))), np.zeros(4))
    low, high = np.full(2, -problem.reach), np.full(2, problem.reach)
    for depth, (W, b) in enumerate(zip(problem.weights, problem.biases, strict=True), 1):
        X = affine(X, block_diag(np.eye(2), W), np.r_[0, 0, b])
        middle, half = W @ (high + low) / 2 + b, np.abs(W) @ (high - low) / 2
        low, high = np.maximum(middle - half, 0), np.maximum(middle + half, 0)
        n = len(X.c)
        for i, a in enumerate(np.abs(middle) + half if depth < len(problem.weights) else (), 2):
            rows = np.eye(n + 2)
            X = linked(X, _relu(a), rows[[i]] - rows[[n]], rows[np.r_[:i, n + 1, i + 1 : n]])
    return X
