"""An invariant set around the smallest one of a stable linear system."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, vector, whole
from setlib._errors import EmptySetError, LimitError
from setlib._forms import operations
from setlib._forms.drift import EXACT, Drift
from setlib._forms.pieces import magnitude, outer_box, rounding, zonotope
from setlib._geometry import faces
from setlib._limits import checked
from setlib._queries.support import bounding_box
from setlib._sets import storage
from setlib._tolerances import ROUNDING, nonzero, units
from setlib.reach._systems.base import STATE, LinearPlant, Set
from setlib.reach._systems.linear import as_plant

_OPERATION = "minimal invariant set"
_DEFAULT_TOLERANCE = 1e-3


def linear_plant(system: Any, operation: str) -> LinearPlant:
    plant = as_plant(system, operation)
    if not isinstance(plant, LinearPlant):
        raise TypeError(f"{operation}: it needs a LinearSystem, not a {type(system).__name__}")
    return plant


def gave_up(operation: str, max_steps: int) -> LimitError:
    return LimitError(f"{operation}: not settled after {max_steps:,} steps; raise max_steps")


def minimal_invariant_outer(
    system: Any, tolerance: ArrayLike | None = None, *, max_steps: int = 2000
) -> Set:
    """Return a robust invariant set within `tolerance` of the smallest convex one.

    Outer, and itself invariant: A F + B U + c + W lies in F. It is the sum of A^i D over the
    first s steps, where D is the hull of what a step adds, plus a small zonotope that is
    invariant under the remainder A^s D. It holds s copies of the factors of D, and needs no
    solve if D is a zonotope. A must be stable.

    Parameters
    ----------
    tolerance : float or (n,) array, optional
        A distance along each axis. By default 1e-3 of the set's half-width on it, and at most 1e-3.

    Examples
    --------
    >>> system = sl.reach.LinearSystem([[0.5]], noise=sl.Box([-1], [1]))
    >>> round(sl.reach.minimal_invariant_outer(system).support([1]), 2)
    2.0
    """
    plant = linear_plant(system, _OPERATION)
    A, n, steps = plant.A, plant.dim, whole(max_steps, _OPERATION, "max_steps", 1)
    distances = None if tolerance is None else _distances(tolerance, n)
    growth = np.abs(np.linalg.eigvals(A)).max()
    if growth >= 1:
        raise ValueError(
            f"{_OPERATION}: A must be stable, but has an eigenvalue of size {growth:g}"
        )
    hull = plant.push.convex_hull()
    if hull.is_empty():
        raise EmptySetError(f"{_OPERATION}: the set of inputs or of noise is empty")
    push = storage.pieces(hull)[0]
    middle = faces.centre(push)
    # The drift of a step moves the whole sum, so it is charged once, to the centre.
    centred = operations.translate(push, -middle)._replace(drift=EXACT)
    term = storage.narrowest([centred], n)
    sides = _reach_of(A, _half_widths(term))
    tail = _invariant_under(A, sides, steps)

    total = _equilibrium(A, middle, rounding(push), sides)
    half = np.zeros(n)
    for _ in checked(range(steps)):
        total, half, term = total + term, half + _half_widths(term), A @ term
        remainder = float((_reach(term) / np.where(sides > 0, sides, np.inf)).max())
        excess = remainder * np.abs(tail).sum(axis=1)
        # An axis on which the terms cancel has no width of its own to go by.
        default = _DEFAULT_TOLERANCE * np.minimum(np.maximum(half, _DEFAULT_TOLERANCE * sides), 1)
        if (excess <= (default if distances is None else distances)).all():
            return total + storage.narrowest([zonotope(remainder * tail, np.zeros(n))], n)
    raise gave_up(_OPERATION, steps)


def _distances(tolerance: ArrayLike, dim: int) -> Array:
    given = np.full(dim, tolerance) if np.ndim(tolerance) == 0 else tolerance
    distances = vector(given, _OPERATION, "the tolerance", dim, STATE)
    if not (distances > 0).all():
        raise ValueError(f"{_OPERATION}: the tolerance must be positive, not {tolerance!r}")
    return distances


def _reach(X: Set) -> Array:
    """Return the largest size of each coordinate on a set that is not empty."""
    pieces = storage.pieces(X)
    return magnitude(bounding_box(pieces, X.dim) or pieces[0])


def _half_widths(X: Set) -> Array:
    pieces = storage.pieces(X)
    return outer_box(bounding_box(pieces, X.dim) or pieces[0]).width / 2


def _reach_of(A: Array, half: Array) -> Array:
    """Return a length for each axis that a push reaches, in that axis's units; else zero."""
    sides, images = half, np.diag(half)
    for _ in checked(range(len(A))):
        images = A @ images
        sides = sides + np.abs(images).sum(axis=1)
    while ((fed := np.abs(A) @ sides) * (sides == 0)).any():
        sides = np.where(sides > 0, sides, fed)
    return sides


def _invariant_under(A: Array, sides: Array, steps: int) -> Array:
    """Return the generators of a zonotope Z such that A Z plus the box of these sides lies in Z.

    If A^t shrinks the box to alpha < 1 of itself, the sum of its first t images, over 1 - alpha,
    is such a set (Rakovic, Kerrigan, Kouramas and Mayne 2005).
    """
    images = [np.diag(sides)[:, sides > 0]]
    for _ in checked(range(steps)):
        image = A @ images[-1]
        alpha = float((np.abs(image).sum(axis=1) / nonzero(sides)).max())
        if alpha <= 0.5:
            return np.hstack(images) / (1 - alpha)
        images.append(image)
    raise gave_up(_OPERATION, steps)


def _equilibrium(A: Array, push: Array, blur: Array, sides: Array) -> Set:
    """Return the point with x = A x + push, and what rounding may have cost it."""
    scale = units(sides + np.abs(push))
    inverse = np.linalg.inv(np.eye(len(A)) - A * scale / scale[:, None]) * scale[:, None] / scale
    x = inverse @ push
    x += inverse @ (push + A @ x - x)
    drift = Drift(np.abs(inverse) @ (blur + ROUNDING * np.abs(A) @ np.abs(x)))
    return storage.narrowest([zonotope(np.zeros((len(A), 0)), x, drift)], len(A))
