"""List every feasible choice of the binary factors."""

from collections.abc import Iterator

import numpy as np

from setlib._arrays import Array, Mask
from setlib._solver.search import Search, children, first
from setlib._tolerances import NEARLY_WHOLE

_TRIAL_NODES = 400


class _Walk:
    """A depth-first walk that fixes the binaries forward (1) or backward (-1)."""

    def __init__(self, search: Search, order: int) -> None:
        self._search, self._order = search, order
        self._no_cost = np.zeros(len(search.binary))
        # Beside each pattern stand the binaries of a point that is known to fit it, if any.
        self.stack: list[tuple[Array, Array | None]] = [(np.zeros(len(search.columns)), None)]
        self.explored = 0.0

    def visit(self) -> Array | None:
        """Take one node, and return its pattern if it is a leaf."""
        search, (pattern, values) = self._search, self.stack.pop()
        free = pattern == 0
        if values is None or not free.any():
            search.fix(pattern)
            found = (search.program.relax if free.any() else search.program.maximise)(self._no_cost)
            if found is None or not free.any():
                self.explored += 0.5 ** int(np.count_nonzero(pattern))
                return None if found is None else pattern
            values = found.point[search.columns]
            if np.abs(values).min() > 1 - NEARLY_WHOLE and self._is_only(np.sign(values), free):
                self.explored += 0.5 ** int(np.count_nonzero(pattern))
                self.stack.append((np.sign(values), None))
                return None
        index = first(free, self._order)
        other, nearer = children(pattern, index, 1 if values[index] > 0 else -1)
        self.stack.append((other, None))
        self.stack.append((nearer, values if abs(values[index]) == 1 else None))
        return None

    def _is_only(self, guess: Array, free: Mask) -> bool:
        """Say whether no free binary can leave the guess, by moving as far from it as possible."""
        cost = self._no_cost.copy()
        cost[self._search.columns] = -guess * free
        farthest = self._search.program.relax(cost)
        return farthest is None or farthest.bound < 1.5 - free.sum()


def patterns(search: Search) -> Iterator[Array]:
    """Try both orders for a while, then finish in the one that has got further."""
    seen: set[bytes] = set()

    def advance(walk: _Walk, budget: float) -> Iterator[Array]:
        while walk.stack and budget > 0:
            budget -= 1
            pattern = walk.visit()
            if pattern is not None and pattern.tobytes() not in seen:
                seen.add(pattern.tobytes())
                yield pattern

    forward, backward = _Walk(search, 1), _Walk(search, -1)
    yield from advance(forward, _TRIAL_NODES)
    if forward.stack:
        yield from advance(backward, _TRIAL_NODES)
        yield from advance(max(forward, backward, key=lambda walk: walk.explored), np.inf)
