"""Extremes of a network without setlib's search: a linear program for each activation pattern."""

import numpy as np
from scipy.optimize import linprog

from tests.setlib import reference


def _regions(layers, M, v, H, h, is_feasible):
    """Run M z + v through the layers. Yield each result, and the H z <= h where it holds."""
    (W, b), *later = layers
    M, v = W @ M, W @ v + b
    if not later:
        yield M, v, H, h
        return
    stack = [([], H, h)]
    while stack:
        signs, H, h = stack.pop()
        if (k := len(signs)) == len(v):
            is_on = np.array(signs) > 0
            yield from _regions(later, M * is_on[:, None], v * is_on, H, h, is_feasible)
            continue
        for sign in (1, -1):
            rows = np.vstack((H, -sign * M[k])), np.append(h, sign * v[k])
            if is_feasible(*rows):
                stack.append(([*signs, sign], *rows))


class Patterns:
    """The affine pieces of a network over the factors of a set."""

    def __init__(self, weights, biases, X):
        self._pieces, G = [], X.Gc
        layers, nothing = list(zip(weights, biases, strict=True)), (G[:0], np.zeros(0))
        for c, b in reference.choices(X):

            def is_feasible(H, h, b=b):
                return linprog(np.zeros(G.shape[1]), H, h, X.Ac, b, (-1, 1)).status == 0

            for M, v, H, h in _regions(layers, G, c, *nothing, is_feasible):
                self._pieces.append((np.vstack((G, M)), np.append(c, v), H, h, X.Ac, b))

    def least(self, C, offsets=0.0, within=None):
        """Return the least over the set of the largest of C (x, y) + offsets.

        C may leave out the columns of x. `within` is a pair (H, h) over (x, y).
        """
        C, best = np.atleast_2d(C), np.inf
        for M, v, H, h, A, b in self._pieces:
            if within is not None:
                H, h = np.vstack((H, within[0] @ M)), np.append(h, within[1] - within[0] @ v)
            M, v = M[-C.shape[1] :], v[-C.shape[1] :]
            rows = np.block([[H, np.zeros((len(H), 1))], [C @ M, -np.ones((len(C), 1))]])
            found = linprog(
                np.eye(rows.shape[1])[-1],
                rows,
                np.append(h, -C @ v - offsets),
                np.column_stack((A, np.zeros(len(A)))),
                b,
                [(-1, 1)] * M.shape[1] + [(None, None)],
            )
            best = min(best, found.fun) if found.status == 0 else best
        return best
