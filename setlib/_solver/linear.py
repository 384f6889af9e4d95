"""A warm linear program whose bounds and refusals are proved outside the solver.

Every factor is bounded, so any multipliers y give a bound on the objective, and may prove that
there is no solution, whatever tolerances produced them.
"""

from typing import Any, NamedTuple

import numpy as np

from setlib._arrays import EPS, Array, Entries, Indices
from setlib._errors import SolverError
from setlib._solver.highs import Model, Status

# Gaps below this share of the 1-norm of the cost are rounding.
ROUNDING_GAP = 2.0**-42

# Magnifying the remaining error by this puts the solver's tolerance near the rounding level.
_ZOOM = 2.0**16
_LAST_RESORT = 2e-9
_DENSE_ENTRIES = 40_000


class Constraints(NamedTuple):
    """A x = b for x in [-1, 1]^width, where row i may be missed by slack[i]."""

    A: Entries
    b: Array
    slack: Array
    width: int


class Solution(NamedTuple):
    """A point, and a number that the objective provably never exceeds."""

    bound: float
    point: Array
    multipliers: Array


class LinearProgram:
    """Maximise costs one after another over `Constraints`, some factors being fixed."""

    def __init__(self, constraints: Constraints) -> None:
        A, b, slack, width = constraints
        size = np.abs(A.values)
        largest = np.zeros(len(b))
        np.maximum.at(largest, A.rows, size)
        norms = A.row_sums(len(b), size)
        self._reach = norms + slack
        self._contradictory = bool((np.abs(b) > self._reach).any())
        # Powers of two scale exactly. A row with no entries has just been decided.
        scale = np.ldexp(1.0, -np.maximum(np.frexp(largest)[1], -1000)) * (largest > 0)
        self.entries = Entries(A.rows, A.columns, A.values * scale[A.rows])
        self._scale = scale
        self.b = b * scale
        self.slack = slack * scale
        self._rounding = 4 * EPS * norms * scale
        self._exact = np.minimum(self.slack, ROUNDING_GAP * norms * scale) + self._rounding
        self.lower, self.upper = np.full(width, -1.0), np.ones(width)
        self._cost = np.zeros(width)
        small = len(b) * width <= _DENSE_ENTRIES
        self._A: Any = (self.entries.dense if small else self.entries.sparse)(len(b), width)
        self._transposed: Any = self._A.T
        self._model: Model | None = None
        if len(size):
            sides = np.zeros(len(b)) if self._contradictory else self.b
            self._model = Model(self.entries, sides, self.lower, self.upper)

    def retarget(self, b: Array) -> None:
        """Change the right-hand side."""
        self._contradictory = bool((np.abs(b) > self._reach).any())
        self.b = b * self._scale
        if self._model and not self._contradictory:
            self._model.set_rows(self.b, self.b)

    def restrict(self, columns: Indices, lower: Array, upper: Array) -> None:
        self.lower[columns] = lower
        self.upper[columns] = upper
        if self._model:
            self._model.set_bounds(lower, upper, columns)

    def relax(self, cost: Array) -> Solution | None:
        """Solve once. None is proved and the bound is safe, but the point may miss a little."""
        if self._contradictory:
            return None
        if self._model is None:
            point = np.where(cost > 0, self.upper, self.lower)
            return Solution(float(cost @ point), point, np.zeros(len(self.b)))
        if cost is not self._cost:
            self._model.set_cost(cost)
            self._cost = cost
        status = self._model.solve()
        if status is Status.OPTIMAL:
            return self._bounded(cost, *self._model.solution())
        if status is Status.INFEASIBLE and self._refutes(self._model.ray()):
            return None
        return self._recover(self._model, cost)

    def maximise(self, cost: Array) -> Solution | None:
        """Solve until both the point and the bound are right to within rounding."""
        found = self.relax(cost)
        if found is None or self._model is None or self.settles(cost, found):
            return found
        try:
            return self._refine(self._model, cost, found)
        finally:
            self._restore(self._model)

    def settles(self, cost: Array, found: Solution) -> bool:
        """Say whether the point is feasible and attains the bound."""
        return self._misses_by_less(found.point, self._exact) and self._is_tight(cost, found)

    def _misses_by_less(self, point: Array, allowed: Array) -> bool:
        return bool((np.abs(self._A @ point - self.b) <= allowed).all())

    def _is_tight(self, cost: Array, found: Solution, share: float = ROUNDING_GAP) -> bool:
        noise = np.abs(found.multipliers) @ self._rounding
        return bool(found.bound - cost @ found.point <= share * np.abs(cost).sum() + 4 * noise)

    def _bounded(self, cost: Array, point: Array, y: Array) -> Solution:
        reduced = cost - self._transposed @ y
        bound = y @ self.b + np.maximum(reduced * self.lower, reduced * self.upper).sum()
        inside = np.minimum(np.maximum(point, self.lower), self.upper)
        return Solution(float(bound + np.abs(y) @ self._rounding), inside, y)

    def _refutes(self, y: Array | None) -> bool:
        if y is None:
            return False
        row = self._transposed @ y
        distance = abs(y @ self.b - row @ (self.lower + self.upper) / 2)
        reach = np.abs(row) @ (self.upper - self.lower) / 2
        return bool(distance - reach > np.abs(y) @ (self.slack + self._rounding))

    def _restore(self, model: Model) -> None:
        model.set_rows(self.b, self.b)
        model.set_bounds(self.lower, self.upper)
        model.set_cost(self._cost)

    def _recover(self, model: Model, cost: Array) -> Solution | None:
        """After an odd status or an unproved refusal, start cold with ever wider rows."""
        try:
            for extra in (0.0, 1e-10, 1e-8, 1e-6):
                width = 2 * (self.slack + self._rounding) + extra
                model.forget_basis()
                model.set_rows(self.b - width, self.b + width)
                status = model.solve()
                if status is Status.OPTIMAL:
                    point, y = model.solution()
                    found = self._bounded(cost, point, y)
                    return found._replace(bound=found.bound + float(np.abs(y) @ width))
                if status is Status.INFEASIBLE and self._refutes(model.ray()):
                    return None
        finally:
            self._restore(model)
        raise SolverError("HiGHS gave neither a solution nor a proof that there is none")

    def _refine(self, model: Model, cost: Array, found: Solution) -> Solution | None:
        """Solve for the magnified remaining error (iterative refinement)."""
        width = np.zeros(len(self.b))
        loose = 2 * (self.slack + self._rounding)
        candidates = [found]
        for attempt in range(6):
            start = found.point
            # With equalities, subtracting multiples of rows from the cost changes nothing.
            shifted = attempt > 0 and not width.any() and not self._is_tight(cost, found)
            base, gain = (found.multipliers, _ZOOM) if shifted else (0 * width, 1.0)
            miss = self.b - self._A @ start
            if attempt > 1:
                model.forget_basis()  # An old factorisation can be what holds the error.
            model.set_cost(gain * (cost - self._transposed @ base))
            model.set_rows(_ZOOM * (miss - width), _ZOOM * (miss + width))
            model.set_bounds(_ZOOM * (self.lower - start), _ZOOM * (self.upper - start))
            status = model.solve()
            if status is Status.OPTIMAL:
                step, y = model.solution()
                y = base + y / gain
                found = self._bounded(cost, start + step / _ZOOM, y)
                found = found._replace(bound=found.bound + float(np.abs(y) @ width))
                if self._misses_by_less(found.point, width + self._exact) and self._is_tight(
                    cost, found
                ):
                    return found
                candidates.append(found)
            elif status is Status.INFEASIBLE and self._refutes(model.ray()):
                return None
            elif status is Status.INFEASIBLE or attempt > 1:
                width = loose
        # Nearly parallel rows, and entries that HiGHS ignores, can hold the error above rounding.
        usable = [
            one
            for one in candidates
            if self._misses_by_less(one.point, loose + _LAST_RESORT)
            and self._is_tight(cost, one, _LAST_RESORT)
        ]
        if not usable:
            raise SolverError("the constraints are too ill-conditioned to decide")
        return min(usable, key=lambda one: one.bound)
