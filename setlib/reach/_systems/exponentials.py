"""The flow of x' = A x + F w, for a constant w, over a period and its halves, and theirs."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from setlib._arrays import Array
from setlib._errors import SolverError
from setlib._limits import check_time, checked

# A series is summed over steps on which the norm of A h is at most this, until a term is so small.
_SHORT_STEP, _LAST_TERM = 0.5, 1e-20

# Smaller numbers become zero, since products of them would be subnormal and a hundred times slower.
_NEGLIGIBLE = 1e-140

# Larger ones have overflowed, or will when they are squared.
_OVERFLOW = 1e140

_BALANCINGS = 60
_SPARSE_SHARE = 0.03


def flushed(values: Array) -> Array:
    """Zero in place what is negligible, and refuse what has overflowed."""
    sizes = np.abs(values)
    if not sizes.max(initial=0.0) < _OVERFLOW:
        raise OverflowedError("the states overflow: the model is unstable over so long a time")
    values[sizes < _NEGLIGIBLE] = 0.0
    return values


class OverflowedError(SolverError):
    """The numbers of a run have left the range of doubles."""


def balance(A: Any, period: float) -> Array:
    """Return powers of two s for which diag(s)^-1 A diag(s) has small row sums, in any units."""
    sizes, scale = abs(A), np.ones(A.shape[0])
    best, least, idle = scale, math.inf, 0
    for _ in checked(range(_BALANCINGS)):
        rates = sizes @ scale / scale
        idle = 0 if rates.max() < 0.9 * least else idle + 1
        if rates.max() < least:
            best, least = scale, rates.max()
        if least * period <= 1 or idle > 8:
            break
        # A state that others drive too hard gets a larger unit.
        scale = scale * np.sqrt(np.maximum(4 * rates / rates.max(), 1.0))
        scale /= np.sqrt(scale.max() * scale.min())
    return np.asarray(np.exp2(np.round(np.log2(best))))


class Flow:
    """For z = (x / scale, w), the change e^(M h) - I over each step h = period / 2^level.

    Holding the change, and not the matrix itself, keeps the digits of the slow states of a stiff
    model through the doublings.
    """

    def __init__(self, A: Any, F: Array, period: float) -> None:
        n, self.period = len(F), period
        self.scale = balance(A, period)
        scaled: Any = sparse.csr_array(A) * self.scale / self.scale[:, None]
        M: Any = sparse.hstack((scaled, sparse.csr_array(F / self.scale[:, None])), format="csr")
        M.resize((M.shape[1],) * 2)
        self.M = M if M.nnz < _SPARSE_SHARE * n * n else M.toarray()
        self.rates: Array = np.asarray(abs(scaled).sum(axis=1))
        self._norm = float(self.rates.max()) * period
        self.short_level = max(math.ceil(math.log2(max(self._norm, 1e-9) / _SHORT_STEP)), 0)
        self._changes: dict[int, Array] = {}

    def terms(self, start: Array, level: int) -> list[Array]:
        """Return (M h)^k start / k! from k = 1 on, for a level that is at least `short_level`."""
        step, size = math.ldexp(self.period, -level), 1.0
        found = [step * (self.M @ start)]
        while size > _LAST_TERM:
            check_time()
            size *= math.ldexp(self._norm, -level) / len(found)
            found.append(flushed(step / (len(found) + 1) * (self.M @ found[-1])))
        return found

    def change(self, level: int) -> Array:
        if level not in self._changes:
            if level >= self.short_level:
                eye = np.eye(self.M.shape[0])
                # Columns go in lots, so that the terms of a large model do not fill the memory.
                lots = np.array_split(eye, max(len(eye) // 200, 1), axis=1)
                change = np.hstack([np.sum(self.terms(lot, level)[::-1], axis=0) for lot in lots])
            else:
                half = self.change(level + 1)
                check_time()
                change = flushed(half @ half + 2 * half)
            self._changes[level] = change
        return self._changes[level]

    def advanced(self, z: Array, level: int) -> Array:
        return flushed(z + self.change(level) @ z)

    def pulled(self, rows: Array, level: int) -> Array:
        """Return rows @ e^(M h)."""
        check_time()
        return flushed(rows + rows @ self.change(level))
