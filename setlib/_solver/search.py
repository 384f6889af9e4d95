"""Search over the binary factors.

Setting up HiGHS's MILP solver costs more than solving a small problem outright, so a
branch-and-bound on one warm LP goes first. All its bounds are proved. If it passes its budget of
nodes, the MILP solver takes over, and its answer is rechecked with the binaries rounded.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from setlib._arrays import Array, Mask
from setlib._errors import SolverError
from setlib._limits import current
from setlib._solver.highs import Model, Status
from setlib._solver.linear import ROUNDING_GAP, Constraints, LinearProgram, Solution

NODE_BUDGET = 4000

# The MILP solver can be off by 1e-6 in the objective, so the objective is magnified.
_MIXED_GAIN = 2.0**12
_MIXED_ERROR = 4e-6 / _MIXED_GAIN
_NEARLY_WHOLE = 1e-7


class Optimum(NamedTuple):
    """A safe bound, and the feasible point that attains it, if one beat the floor."""

    bound: float
    point: Array | None


class _Tree:
    """The state of one maximisation. A pattern holds -1 or 1 for a fixed binary, else 0."""

    def __init__(self, cost: Array, floor: float, binaries: int) -> None:
        self.cost = cost
        self.tolerance = 4 * ROUNDING_GAP * float(np.abs(cost).sum())
        self.value = floor
        self.bound = floor
        self.point: Array | None = None
        self._ticket = itertools.count(0, -1)
        self.open: list[tuple[float, int, Array]] = []
        self.add(float(np.abs(cost).sum()), np.zeros(binaries))

    def add(self, bound: float, pattern: Array) -> None:
        heapq.heappush(self.open, (-bound, next(self._ticket), pattern))

    def closes(self, bound: float) -> bool:
        """Say whether a node with this bound can be dropped; the answer then covers it."""
        if bound > self.value + self.tolerance:
            return False
        self.bound = max(self.bound, bound)
        return True

    def offer(self, found: Solution | None) -> None:
        if found is not None and found.bound > self.value:
            self.value, self.point = found.bound, found.point
            self.bound = max(self.bound, found.bound)

    def upper(self) -> float:
        return max(self.bound, -self.open[0][0]) if self.open else self.bound


class Search:
    """Answer questions about A x = b, where the factors marked `binary` are -1 or 1."""

    def __init__(self, constraints: Constraints, binary: Mask) -> None:
        self.program = LinearProgram(constraints)
        self._binary = binary
        self._columns = np.flatnonzero(binary)
        self._budget = NODE_BUDGET if current().structure else 0
        self._members: list[Array] = []

    def maximise(self, cost: Array, floor: float = -math.inf) -> Optimum:
        """Return the larger of `floor` and the maximum, which is -inf with no solution."""
        scale = math.ldexp(1.0, math.frexp(float(np.abs(cost).max(initial=0.0)))[1])
        tree = _Tree(cost / scale, floor / scale, len(self._columns))
        try:
            if not len(self._columns):
                tree.offer(self.program.maximise(tree.cost))
            elif not (self._branch(tree, self._budget) or self._hand_over(tree)):
                self._branch(tree, math.inf)
        except SolverError as error:
            error.lower, error.upper = tree.value * scale, tree.upper() * scale
            raise
        return Optimum(tree.bound * scale, tree.point)

    def member(self) -> Array | None:
        return self.maximise(np.zeros(len(self._binary))).point

    def fix(self, pattern: Array) -> None:
        free = 1 - np.abs(pattern)
        self.program.restrict(self._columns, pattern - free, pattern + free)

    def patterns(self) -> Iterator[Array]:
        """Yield every feasible choice of the binaries."""
        stack = [(np.zeros(len(self._columns)), np.ones(len(self._columns)))]
        while stack:
            pattern, guess = stack.pop()
            free = pattern == 0
            self.fix(pattern)
            # Moving as far as possible from a guess shows when no other completion is left.
            cost = np.zeros(len(self._binary))
            cost[self._columns] = -guess * free
            found = (self.program.relax if free.any() else self.program.maximise)(cost)
            if found is None:
                continue
            if not free.any():
                yield pattern
            elif found.bound < 1.5 - free.sum():
                stack.append((np.where(free, guess, pattern), guess))
            else:
                guess = np.where(found.point[self._columns] > 0, 1.0, -1.0)
                stack.extend((child, guess) for child in children(pattern, int(free.argmax()), -1))

    def _branch(self, tree: _Tree, budget: float) -> bool:
        """Dive from the most promising open node, again and again; say whether none is left."""
        while tree.open:
            if budget <= 0:
                return False
            priority, _, pattern = heapq.heappop(tree.open)
            node: tuple[float, Array] | None = (-priority, pattern)
            while node and not tree.closes(node[0]):
                budget -= 1
                bound, pattern = node
                try:
                    node = self._visit(tree, pattern)
                except SolverError:
                    tree.add(bound, pattern)
                    raise
        return True

    def _visit(self, tree: _Tree, pattern: Array) -> tuple[float, Array] | None:
        """Solve one node. If it has to branch, queue one child and return the other."""
        free = pattern == 0
        if not free.any():
            self._try_leaf(tree, pattern)
            return None
        self.fix(pattern)
        found = self.program.relax(tree.cost)
        if found is None or tree.closes(found.bound):
            return None
        values = found.point[self._columns]
        doubt = 1 - np.abs(values)
        if doubt.max() < _NEARLY_WHOLE:
            found.point[self._columns] = rounded = np.sign(values)
            if self.program.settles(tree.cost, found):
                tree.offer(found)
                return None
            self._try_leaf(tree, rounded)
            if tree.closes(found.bound):
                return None
            index = int(np.where(free, doubt, -1).argmax())
        else:
            # Early binaries are early decisions (time steps, layers), which settle later ones.
            index = int((doubt >= _NEARLY_WHOLE).argmax())
        later, first = children(pattern, index, 1 if values[index] > 0 else -1)
        tree.add(found.bound, later)
        return found.bound, first

    def _try_leaf(self, tree: _Tree, pattern: Array) -> Solution | None:
        self.fix(pattern)
        found = self.program.maximise(tree.cost)
        tree.offer(found)
        if found is not None and len(self._members) < 64:
            self._members.append(found.point)
        return found

    def _hand_over(self, tree: _Tree) -> bool:
        """Ask HiGHS's MILP solver, and say whether its answer stands up."""
        A, b = self.program.entries, self.program.b
        if not len(A.values) or np.abs(A.values).min() < 1e-7:
            return False  # Its tolerances would swallow such entries.
        # It knows whole numbers, not signs: x = 2 z - 1.
        stretch, shift = 1.0 + self._binary, -1.0 * self._binary
        sides = b - A.row_sums(len(b), A.values * shift[A.columns])
        stretched = A._replace(values=A.values * stretch[A.columns])
        model = Model(stretched, sides, -1.0 - shift, np.ones(len(shift)), self._binary)
        beyond_tolerance = np.where(self.program.slack > 1e-9, self.program.slack, 0.0)
        model.set_rows(sides - beyond_tolerance, sides + beyond_tolerance)
        model.set_cost(_MIXED_GAIN * tree.cost * stretch)
        # "Infeasible" is the safety verdict, and this solver gives no proof of it.
        if model.solve() is not Status.OPTIMAL:
            return False
        pattern = np.where(model.solution()[0][self._columns] > 0.5, 1.0, -1.0)
        found = self._try_leaf(tree, pattern)
        if found is None or not tree.cost.any():
            return found is not None
        claimed = model.dual_bound() / _MIXED_GAIN + float(tree.cost @ shift)
        margin = 1e-7 * self._spread(tree.cost, found.bound)
        beaten = tree.point is not None and tree.value > claimed + margin
        if margin < _MIXED_ERROR or beaten or abs(claimed - found.bound) > margin:
            return False
        tree.bound = max(tree.bound, claimed + margin)
        self._budget = min(self._budget, NODE_BUDGET // 8)
        return True

    def _spread(self, cost: Array, top: float) -> float:
        """Return a number below the range of the objective, which the promises are scaled by."""
        opposite = _Tree(-cost, -math.inf, len(self._columns))
        self._branch(opposite, NODE_BUDGET // 20)
        return top - min(-opposite.value, *(float(cost @ point) for point in self._members))


def children(pattern: Array, index: int, last: int) -> tuple[Array, Array]:
    """Return the two ways of fixing one more binary, the one with value `last` last."""
    one, other = pattern.copy(), pattern.copy()
    one[index], other[index] = -last, last
    return one, other
