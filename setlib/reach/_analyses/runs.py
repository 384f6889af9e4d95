"""Reachable sets over many steps, forward and backward."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from setlib._arrays import Array, whole
from setlib._forms import operations, unions
from setlib._forms.drift import Drift
from setlib._forms.pieces import Piece, outer_box
from setlib._limits import check_time, checked, current
from setlib._queries.leaves import leaves_up_to
from setlib._sets import storage
from setlib._tolerances import CHARGE, INVERTIBLE, units
from setlib.reach._analyses.linear_runs import linear_run
from setlib.reach._systems.base import LinearPlant, Plant, Set, pruned
from setlib.reach._systems.linear import as_plant

# Reachable sets drop their empty pieces at each step, so more are worth carrying than in a sum.
_PIECES_PER_CARRIED = 16


def _recur(start: Set, step: Callable[[Set, bool], Set], split: bool) -> Iterator[Set]:
    """Yield the sets, as unions that inherit their leaves for as long as those are few."""
    yield start
    pieces = storage.pieces(start)
    most = max(_PIECES_PER_CARRIED * current().carried, len(pieces))
    X, count = start, 0
    if split and not storage.is_split(X) and current().structure:
        X = storage.narrowest(leaves_up_to(pieces, current().carried) or pieces, X.dim)
    while True:
        check_time()
        count += 1
        X = step(X, split and not (storage.is_split(X) and current().structure))
        if len(storage.pieces(X)) > most:
            # The compact form of the whole run is far smaller than a union of so many pieces.
            X = start
            for _ in checked(range(count)):
                X = step(X.to_hybrid(), True)
        yield X


def _budgeted(
    step: Callable[[Set, bool], Set], factors: int | None, pieces: int | None
) -> Callable[[Set, bool], Set]:
    if factors is None and pieces is None:
        return step
    return lambda X, compact: step(X, compact).reduce_outer(factors=factors, pieces=pieces)


def successors(
    plant: Plant, X0: Set, factors: int | None = None, pieces: int | None = None
) -> Iterator[Set]:
    if isinstance(plant, LinearPlant) and factors is None and pieces is None:
        return linear_run(plant, X0)
    step = _budgeted(plant.successor, factors, pieces)
    return _recur(X0, step, not isinstance(plant, LinearPlant))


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
    plant = as_plant(system, "forward")
    plant.check_states(X0, "forward", "X0")
    count = whole(steps, "forward", "the number of steps") + 1
    return list(islice(successors(plant, X0, outer_factors, outer_pieces), count))


def _inverse(A: Array) -> Array | None:
    """Return the inverse, unless no choice of units makes A well conditioned."""
    rows = units(np.abs(A).max(axis=1, keepdims=True))
    try:
        inverse = np.linalg.inv(A / rows) / rows.T
        # One step of Newton's method repairs what pivots that were chosen in odd units cost.
        inverse += inverse @ (np.eye(len(A)) - A @ inverse)
        # This is the least condition number over all scalings of rows and columns (Bauer 1963).
        condition = np.abs(np.linalg.eigvals(np.abs(inverse) @ np.abs(A))).max()
    except np.linalg.LinAlgError:
        return None
    return inverse if condition < INVERTIBLE else None


def _preimage(piece: Piece, A: Array, inverse: Array) -> Piece:
    """Map by the inverse, about a point whose own preimage is found to full precision."""
    if np.count_nonzero(inverse) == len(A):  # It only scales and swaps the axes.
        return operations.linear(piece, inverse)
    y = outer_box(piece).lower
    x = inverse @ y
    x += inverse @ (y - A @ x)
    drift = Drift(CHARGE * np.abs(inverse) @ (np.abs(A) @ np.abs(x)))
    return operations.translate(
        operations.linear(operations.translate(piece, -y), inverse), x, drift
    )


def predecessor(plant: Plant, Y: Set, within: Set | None, robust: bool, compact: bool) -> Set:
    n = plant.dim
    if plant.noise is not None:
        noise = plant.noise.to_hybrid() if compact else plant.noise
        Y = Y.pontryagin_difference(noise) if robust else Y + -noise
    if isinstance(plant, LinearPlant):
        Y = Y + -plant.control
        if within is not None:
            return within.intersect(Y, plant.A)
        if (inverse := _inverse(plant.A)) is not None:
            pieces = checked(storage.pieces(Y))
            return storage.narrowest([_preimage(piece, plant.A, inverse) for piece in pieces], n)
    within = within or plant.dynamics.domain()
    if within is None:
        raise ValueError("backward: the states may be unbounded; give a set to look `within`")
    triples = plant.triples(within, compact)
    last = np.eye(n, triples.dim, triples.dim - n)
    if compact:
        return triples.to_hybrid().intersect(Y.to_hybrid(), last).project(range(n))
    moves = storage.pieces(triples)
    parts = [unions.intersect(moves, [piece], last) for piece in checked(storage.pieces(Y))]
    leading = pruned([piece for part in parts for piece in part])
    return storage.narrowest(leading, triples.dim).project(range(n))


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
    plant = as_plant(system, "backward")
    plant.check_states(target, "backward", "the target")
    if within is not None:
        plant.check_states(within, "backward", "within")
    count = whole(steps, "backward", "the number of steps") + 1

    def step(Y: Set, compact: bool) -> Set:
        return predecessor(plant, Y, within, robust, compact)

    split = not isinstance(plant, LinearPlant)
    return list(islice(_recur(target, _budgeted(step, outer_factors, outer_pieces), split), count))
