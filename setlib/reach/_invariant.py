"""Invariant sets of linear systems."""

from typing import Any

import numpy as np

from setlib._arrays import whole
from setlib._errors import EmptySetError, LimitError
from setlib._forms import faces
from setlib._forms.leaves import leaves
from setlib._limits import check_time
from setlib._sets.building import empty, from_halfspaces
from setlib._sets.classes import Zonotope
from setlib.reach._recursion import check_states, predecessor
from setlib.reach._system import LinearSystem, Set, as_system


def _linear(system: Any, operation: str) -> LinearSystem:
    checked = as_system(system, operation)
    if not isinstance(checked, LinearSystem):
        raise TypeError(f"{operation}: it needs a LinearSystem, not a {type(checked).__name__}")
    return checked


def _gave_up(operation: str, max_steps: int) -> LimitError:
    return LimitError(f"{operation}: not settled after {max_steps:,} steps; raise max_steps")


def minimal_invariant_outer(system: Any, tolerance: float = 1e-3, *, max_steps: int = 2000) -> Set:
    """Return a robust invariant set within `tolerance` of the smallest convex one.

    Outer, and itself invariant: A F + B U + c + W lies in F. It is the sum of A^i D over the
    first s steps, where D is the hull of what a step adds, plus a small zonotope that is
    invariant under the remainder A^s D. It holds s copies of the factors of D, and needs no
    solve if D is a zonotope. A must be stable; `tolerance` is a distance along each axis.

    Examples
    --------
    >>> system = sl.reach.LinearSystem([[0.5]], noise=sl.Box([-1], [1]))
    >>> round(sl.reach.minimal_invariant_outer(system).support([1]), 2)
    2.0
    """
    name = "minimal invariant set"
    linear = _linear(system, name)
    A, n = linear._A, linear.dim
    if not tolerance > 0:
        raise ValueError(f"{name}: the tolerance must be positive, not {tolerance}")
    growth = np.abs(np.linalg.eigvals(A)).max()
    if growth >= 1:
        raise ValueError(f"{name}: A must be stable, but has an eigenvalue of size {growth:g}")
    hull = linear._push.convex_hull()
    if hull.is_empty():
        raise EmptySetError(f"{name}: the set of inputs or of noise is empty")
    middle = faces.centre(hull._pieces[0])
    term = hull + -middle

    # With |A^t| = alpha < 1, the sum of the first t images of a cube, over 1 - alpha, is
    # invariant under that cube (Rakovic, Kerrigan, Kouramas and Mayne 2005).
    powers = [np.eye(n)]
    while (alpha := np.linalg.norm(A @ powers[-1], np.inf)) > 0.5:
        powers.append(A @ powers[-1])
        if len(powers) > whole(max_steps, name, "max_steps", 1):
            raise _gave_up(name, max_steps)
    tail = np.hstack(powers) / (1 - alpha)
    reach = np.abs(tail).sum(axis=1).max()

    total: Set = Zonotope([], np.linalg.solve(np.eye(n) - A, middle))
    for _ in range(max_steps):
        check_time()
        total, term = total + term, A @ term
        box = term.bounding_box()
        remainder = np.abs([box.lower, box.upper]).max()
        if remainder * reach <= tolerance:
            return total + Zonotope(remainder * tail, np.zeros(n))
    raise _gave_up(name, max_steps)


def maximal_invariant(system: Any, within: Set, *, max_steps: int = 200) -> Set:
    """Return the states from which the system can stay in `within` for ever, whatever the noise.

    Exact, to the tolerance of `is_subset`. With inputs, these are chosen to stay in (the maximal
    control invariant set); without, each step takes one support for each facet of `within`,
    which must be convex. The recursion need not end, and raises `LimitError` after `max_steps`.

    Examples
    --------
    >>> sl.reach.maximal_invariant(sl.reach.LinearSystem([[-0.5]]), sl.Box([-1], [4]))
    Box([-1.0], [2.0])
    """
    name = "maximal invariant set"
    linear = _linear(system, name)
    check_states(within, linear, name, "within")
    count = len(leaves(within._pieces, name))
    if count > 1:
        raise ValueError(f"{name}: within must be convex, but has {count} leaves")
    if not count:
        return empty(within.dim)
    current, (H, h) = within, within.halfspaces()
    for _ in range(whole(max_steps, name, "max_steps", 1)):
        if current.is_empty():
            return empty(within.dim)
        if linear.inputs is None:
            H, h = H @ linear._A, h - linear._push.support(H)
            box = current.bounding_box()
            binding = current.support(H) > h + 1e-10 * np.abs(H) @ (box.upper - box.lower)
            if not binding.any():
                return current
            # A row that is implied now stays implied at every later step.
            H, h = H[binding], h[binding]
            current = current.intersect_halfspaces(H, h)
            continue
        smaller = predecessor(linear, current, within, robust=True, compact=False)
        if current.is_subset(smaller):
            return current
        current = smaller if smaller.is_empty() else from_halfspaces(*smaller.halfspaces())
    raise _gave_up(name, max_steps)
