"""The largest set within which a linear system can stay.

A set is returned only once it is verified, facet by facet and up to rounding alone, that a step
does not leave it. A tolerant test would stop on a set that is still shrinking.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from setlib._arrays import Array, whole
from setlib._forms import operations
from setlib._forms.pieces import Piece, rounding
from setlib._geometry import faces, inequalities
from setlib._geometry.cutters import Cutter
from setlib._limits import check_time
from setlib._queries.leaves import leaves
from setlib._queries.support import Oracle, is_empty, least_support
from setlib._sets import storage
from setlib._tolerances import LIMIT, ROUNDING, THIN, nonzero
from setlib.reach._analyses.minimal_invariant import gave_up, linear_plant
from setlib.reach._analyses.runs import predecessor
from setlib.reach._systems.base import LinearPlant, Set

_OPERATION = "maximal invariant set"

# The sides of the first few steps stay the round numbers that they may be.
_STEPS_OF_DOUBT = 4

# How far past the estimated limit a facet is moved, in turn, as a multiple of the way left to go.
_OVERSHOOTS = (1.001, 1.5)


def maximal_invariant(system: Any, within: Set, *, max_steps: int = 200) -> Set:
    """Return the states from which the system can stay in `within` for ever, whatever the noise.

    The result is verified to be invariant, up to rounding. It is exact if the recursion ends, and
    inner by under 1e-6 of its width if that only converges. With inputs, these are chosen to stay
    in (the maximal control invariant set); without, each step takes one support for each facet of
    `within`, which must be convex. It raises `LimitError` if it has no set after `max_steps`.

    Examples
    --------
    >>> sl.reach.maximal_invariant(sl.reach.LinearSystem([[-0.5]]), sl.Box([-1], [4]))
    Box([-1.0], [2.0])
    """
    plant = linear_plant(system, _OPERATION)
    plant.check_states(within, _OPERATION, "within")
    steps = whole(max_steps, _OPERATION, "max_steps", 1)
    allowed = leaves(storage.pieces(within), _OPERATION)
    if len(allowed) > 1:
        raise ValueError(f"{_OPERATION}: within must be convex, but has {len(allowed)} leaves")
    search = _admissible if plant.inputs is None else _controllable
    found = search(plant, allowed[0], steps) if allowed else None
    return storage.narrowest([] if found is None else [found], plant.dim)


def _admissible(plant: LinearPlant, allowed: Piece, steps: int) -> Piece | None:
    """Add the constraints of one step after another, until all are implied (Gilbert and Tan)."""
    cutter, pushes = Cutter(allowed, _OPERATION), storage.pieces(plant.push)
    H, h, _ = cutter.facets
    # In coordinates about a point of the set, the sides do not grow with its distance from zero.
    centre = faces.centre(allowed)
    blur = np.max([rounding(piece) for piece in pushes], axis=0, initial=0.0)
    blur = blur + ROUNDING * (np.abs(plant.A) @ np.abs(centre) + np.abs(centre))
    pushes = [operations.translate(piece, plant.A @ centre - centre) for piece in pushes]
    so_far, room = cutter.doubt(H, h), h - H @ centre
    current: Piece | None = allowed
    for _ in range(steps):
        check_time()
        if current is None or is_empty(current):
            return None
        this_step = np.abs(H) @ blur
        so_far, room, H = so_far + this_step, room - least_support(pushes, H), H @ plant.A
        # A step may pass a row only by its own rounding. That of earlier steps widens the set.
        doubt = np.minimum(so_far, _STEPS_OF_DOUBT * this_step)
        h = room + H @ centre + (so_far - doubt)
        binding = Oracle(current).least_support(H) > h + doubt + np.abs(H) @ rounding(current)
        if not binding.any():
            return current
        # A row that is implied now stays implied at every later step.
        H, room, so_far = H[binding], room[binding], so_far[binding]
        current = operations.below(current, H, h[binding], doubt[binding])
    raise gave_up(_OPERATION, steps)


class _Step(NamedTuple):
    """The facets of what one step back leaves of a set, and how far the set passes each.

    `excess` is zero where rounding explains it, and `widths` are the set's across the facets.
    """

    H: Array
    h: Array
    doubt: Array
    excess: Array
    widths: Array

    @property
    def change(self) -> float:
        return float((self.excess / nonzero(self.widths)).max())

    def piece(self, inward: Array | float = 0.0) -> Piece | None:
        return inequalities.bounded(self.H, self.h - inward, _OPERATION, self.doubt)


def _step_back(plant: LinearPlant, current: Piece, allowed: Piece) -> _Step | None:
    """Return None if no allowed state can be kept in the set."""
    target, within = (storage.narrowest([piece], plant.dim) for piece in (current, allowed))
    before = predecessor(plant, target, within, robust=True, compact=False)
    found = leaves(storage.pieces(before), _OPERATION)
    if not found:
        return None
    if len(found) > 1:
        raise ValueError(f"{_OPERATION}: the set of inputs must be convex")
    cutter, oracle = Cutter(found[0], _OPERATION), Oracle(current)
    H, h, _ = cutter.facets
    tops, bottoms = np.split(oracle.least_support(np.concatenate((H, -H))), 2)
    widths, doubt = np.maximum(tops + bottoms, 0.0), cutter.doubt(H, h)
    explained = doubt + np.abs(H) @ rounding(current) + THIN * widths
    own_rounding = np.abs(H) @ rounding(allowed)
    return _Step(H, h, own_rounding, np.where(tops - h > explained, tops - h, 0.0), widths)


def _near_the_limit(step: _Step, smaller: Piece, rate: float) -> Iterator[Piece | None]:
    """Yield sets just inside the limit of a recursion whose changes shrink at this rate."""
    to_go = rate / (1 - rate)
    for overshoot in _OVERSHOOTS:
        yield step.piece(overshoot * to_go * step.excess)
    # Where the facets keep turning, the whole set is shrunk about its centre instead.
    yield step.piece(2 * LIMIT * (step.h - step.H @ faces.centre(smaller)))


def _controllable(plant: LinearPlant, allowed: Piece, steps: int) -> Piece | None:
    """Keep, again and again, the allowed states that an input can hold in the set so far."""
    current, last_change = allowed, np.inf
    for _ in range(steps):
        check_time()
        step = _step_back(plant, current, allowed)
        if step is not None and not step.change:
            return current
        smaller = None if step is None else step.piece()
        if step is None or smaller is None:
            return None
        rate = step.change / last_change
        if 0 < rate < 1 and step.change / (1 - rate) <= LIMIT:
            for candidate in _near_the_limit(step, smaller, rate):
                again = None if candidate is None else _step_back(plant, candidate, allowed)
                if again is not None and not again.change:
                    return candidate
        current, last_change = smaller, step.change
    raise gave_up(_OPERATION, steps)
