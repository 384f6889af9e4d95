"""Reachable sets over many steps, forward and backward."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from setlib._arrays import Array, agree, whole
from setlib._forms import formulas
from setlib._forms.leaves import leaves_up_to
from setlib._forms.pieces import Matrices, Pieces, as_matrices, zonotope
from setlib._limits import check_time, current
from setlib._sets.base import pieces_of
from setlib._sets.classes import Box, Zonotope, deferred, narrowest, narrowest_type
from setlib.reach._system import STATE, LinearSystem, Set, System, as_system, pruned

# Reachable sets drop their empty pieces at each step, so more are worth carrying than in a sum.
_PIECES_PER_CARRIED = 16


def check_states(X: Set, system: System, operation: str, name: str) -> None:
    pieces_of(X, operation, name)
    agree(operation, name, X.dim, "dimensions", system.dim, STATE)


def _recur(start: Set, step: Callable[[Set, bool], Set], split: bool) -> Iterator[Set]:
    """Yield the sets, as unions that inherit their leaves for as long as those are few."""
    yield start
    most = max(_PIECES_PER_CARRIED * current().carried, len(start._pieces))
    X, count = start, 0
    if split and not X._is_split() and current().structure:
        X = narrowest(leaves_up_to(X._pieces, current().carried) or X._pieces, X.dim)
    while True:
        check_time()
        count += 1
        X = step(X, split and not (X._is_split() and current().structure))
        if len(X._pieces) > most:
            # The compact form of the whole run is far smaller than a union of so many pieces.
            X = start
            for _ in range(count):
                X = step(X.to_hybrid(), True)
        yield X


def _budgeted(
    step: Callable[[Set, bool], Set], factors: int | None, pieces: int | None
) -> Callable[[Set, bool], Set]:
    if factors is None and pieces is None:
        return step
    return lambda X, compact: step(X, compact).reduce_outer(factors=factors, pieces=pieces)


def _linear_run(system: LinearSystem, X: Set) -> Iterator[Set]:
    """Yield A^k X + D + A D + ... + A^(k-1) D, where D is what a step adds.

    If D is a zonotope, all steps share its images, and each joins them only if it is used. That
    makes a run take linear time and memory, not quadratic.
    """
    while True:
        yield X
        boxes = isinstance(X, Box) and isinstance(system._push, Box)
        if isinstance(system._push, Zonotope) and not boxes and current().structure:
            break
        check_time()
        X = system._successor(X, False)
    term, centre = system._push._compact, np.zeros(X.dim)
    start, blocks = [as_matrices(piece) for piece in X._pieces], []
    kind = narrowest_type(start)
    while True:
        check_time()
        start = [formulas.affine(piece, system._A) for piece in start]
        blocks.append(term.G)
        centre, term = centre + term.c, formulas.affine(term, system._A)
        yield deferred(kind, partial(_joined, start, blocks, len(blocks), centre), X.dim)


def _joined(start: list[Matrices], blocks: list[Array], count: int, centre: Array) -> Pieces:
    pushes = zonotope(np.concatenate(blocks[:count], axis=1), centre)
    return [formulas.add(piece, pushes) for piece in start]


def successors(
    system: System, X0: Set, factors: int | None = None, pieces: int | None = None
) -> Iterator[Set]:
    if isinstance(system, LinearSystem) and factors is None and pieces is None:
        return _linear_run(system, X0)
    step = _budgeted(system._successor, factors, pieces)
    return _recur(X0, step, not isinstance(system, LinearSystem))


def forward(
    system: Any,
    X0: Set,
    steps: int,
    *,
    outer_factors: int | None = None,
    outer_pieces: int | None = None,
) -> list[Set]:
    """Return [X0, X1, ..., X_steps]: the states that some inputs and noise lead to.

    Exact, except for a `NonlinearSystem`, where it is outer. A linear step needs no solve. Other
    steps split each leaf by mode and drop the empty parts, one LP each. Past 16 times
    ``limits(carried=...)`` leaves, the sets are general matrices that grow linearly instead.

    Parameters
    ----------
    system : system or discrete-time StateSpace
    outer_factors, outer_pieces : int, optional
        Apply `reduce_outer` with this budget after each step, to keep a long run bounded.

    Examples
    --------
    >>> sl.reach.forward(sl.reach.LinearSystem([[2]]), sl.Box([1], [2]), 2)
    [Box([1.0], [2.0]), Box([2.0], [4.0]), Box([4.0], [8.0])]
    """
    system = as_system(system, "forward")
    check_states(X0, system, "forward", "X0")
    count = whole(steps, "forward", "the number of steps") + 1
    return list(islice(successors(system, X0, outer_factors, outer_pieces), count))


def predecessor(system: System, Y: Set, within: Set | None, robust: bool, compact: bool) -> Set:
    n = system.dim
    if system.noise is not None:
        noise = system.noise.to_hybrid() if compact else system.noise
        Y = Y.pontryagin_difference(noise) if robust else Y + -noise
    if isinstance(system, LinearSystem):
        Y = Y + -system._control
        if within is not None:
            return within.intersect(Y, system._A)
        if np.linalg.cond(system._A) < 1e8:
            return Y.linear_map(np.linalg.inv(system._A))
    within = within or system._domain()
    if within is None:
        raise ValueError("backward: the states may be unbounded; give a set to look `within`")
    triples = system._image(system._pairs(within, compact), True, compact)
    last = np.eye(n, triples.dim, triples.dim - n)
    if compact:
        return triples.to_hybrid().intersect(Y.to_hybrid(), last).project(range(n))
    parts = [triples.intersect(narrowest([piece], n), last)._pieces for piece in Y._pieces]
    return pruned(narrowest([piece for part in parts for piece in part], triples.dim)).project(
        range(n)
    )


def backward(
    system: Any,
    target: Set,
    steps: int,
    *,
    within: Set | None = None,
    robust: bool = False,
    outer_factors: int | None = None,
    outer_pieces: int | None = None,
) -> list[Set]:
    """Return [Y0, Y1, ..., Y_steps], where Yk holds the states that can be in `target` k steps on.

    It is exact, grows and costs as `forward` does.

    Parameters
    ----------
    within : set, optional
        Only paths that stay in this set before the target count. It is needed unless the system
        is linear with an invertible A, or has bounded regions.
    robust : bool
        False asks for some inputs and some noise, as in a safety analysis. True asks for inputs
        that work whatever the noise does, and takes a `pontryagin_difference` at each step.

    Examples
    --------
    >>> system = sl.reach.LinearSystem([[2]], noise=sl.Box([-1], [1]))
    >>> sl.reach.backward(system, sl.Box([0], [4]), 1, robust=True)[-1]
    Box([0.5], [1.5])
    """
    checked = as_system(system, "backward")
    check_states(target, checked, "backward", "the target")
    if within is not None:
        check_states(within, checked, "backward", "within")
    count = whole(steps, "backward", "the number of steps") + 1

    def step(Y: Set, compact: bool) -> Set:
        return predecessor(checked, Y, within, robust, compact)

    split = not isinstance(checked, LinearSystem)
    return list(islice(_recur(target, _budgeted(step, outer_factors, outer_pieces), split), count))
