"""Whether a system can reach an unsafe set, with a trajectory if it can."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from setlib._arrays import EPS, Array, agree, whole
from setlib._errors import SolverError
from setlib._forms import faces
from setlib._forms.leaves import each_leaf
from setlib._forms.pieces import outer_hull, radius
from setlib._forms.support import Oracle
from setlib._sets.building import cartesian_product
from setlib._sets.classes import Box
from setlib.reach._recursion import check_states, successors
from setlib.reach._system import STATE, Region, Set, System, as_system, near, region_dimension

_LEAVES_TRIED = 4


@dataclass(frozen=True, eq=False)
class Safety:
    """The verdict of `check_safety`; it is true when the system is safe.

    Attributes
    ----------
    safe : bool
    step : int or None
        The step at which the trajectory is in the unsafe set.
    states, inputs, noise : array or None
        The trajectory: ``states[k + 1] == system.step(states[k], inputs[k], noise[k])``.
    """

    safe: bool
    step: int | None = None
    states: Array | None = None
    inputs: Array | None = None
    noise: Array | None = None

    def __bool__(self) -> bool:
        return self.safe


def check_safety(system: Any, X0: Set, unsafe: Region, steps: int) -> Safety:
    """Prove that no state from step 0 to `steps` is unsafe, or find the first that is.

    It takes the sets of `forward` and an emptiness test for each. A trajectory is traced back
    through them and confirmed by simulation. If the sets meet the unsafe one but no trajectory
    is confirmed, as can happen with the outer sets of a nonlinear system, later steps are tried,
    and `SolverError` is raised if there is none.

    Parameters
    ----------
    unsafe : set, or a pair (H, h) of half-spaces

    Examples
    --------
    >>> drift = sl.reach.LinearSystem([[1]], noise=sl.Box([0], [1]))
    >>> sl.reach.check_safety(drift, sl.Box([0], [1]), sl.Box([3.5], [9]), 10).step
    3
    """
    name = "safety check"
    system = as_system(system, name)
    check_states(X0, system, name, "X0")
    size = region_dimension(unsafe, name, "the unsafe set")
    agree(name, "the unsafe set", size, "dimensions", system.dim, STATE)
    sets: list[Set] = []
    undecided = None
    for X in islice(successors(system, X0), whole(steps, name, "the number of steps") + 1):
        danger = near(unsafe, X)
        met = X & danger
        if not met.is_empty():
            for end in _candidates(met):
                found = _replayed(system, sets, end)
                if found is not None and found[0][-1] in danger:
                    return Safety(False, len(sets), *found)
            undecided = len(sets) if undecided is None else undecided
        sets.append(X)
    if undecided is not None:
        raise SolverError(
            f"{name}: undecided; the reachable set meets the unsafe one at step {undecided}, but "
            "no trajectory confirms it",
            lower=undecided,
        )
    return Safety(True)


def _candidates(met: Set) -> Iterator[Array]:
    """Yield interior points first, since those survive the rounding of a replay."""
    for leaf in islice(each_leaf(met._pieces), _LEAVES_TRIED):
        tips = faces.spanning_points(Oracle(leaf))[0]
        yield tips.mean(axis=0)
        yield from 0.8 * tips[:4] + 0.2 * tips.mean(axis=0)


def _cause(system: System, X: Set, end: Array) -> Array | None:
    """Return (x, u, f(x, u), w) with x in X that leads to `end`."""
    n, compact = system.dim, not X._is_split()
    noise = system.noise or Box(np.zeros(n), np.zeros(n))
    moves = cartesian_product(system._image(system._pairs(X, compact), True, compact), noise)
    total = np.eye(n, moves.dim, moves.dim - n) + np.eye(n, moves.dim, moves.dim - 2 * n)
    size = radius(outer_hull(moves._pieces))
    for share in (0.0, 1e-11, 1e-8):
        margin = share * size + (8 * EPS * np.abs(end) if share else 0.0)
        for leaf in each_leaf(moves.intersect(Box(end - margin, end + margin), total)._pieces):
            return faces.centre(leaf)
    return None


def _replayed(system: System, sets: list[Set], end: Array) -> tuple[Array, Array, Array] | None:
    n, m = system.dim, system.input_dim
    inputs, noise = np.zeros((len(sets), m)), np.zeros((len(sets), n))
    for k in range(len(sets) - 1, -1, -1):
        cause = _cause(system, sets[k], end)
        if cause is None:
            return None
        end, inputs[k], noise[k] = cause[:n], cause[n : n + m], cause[-n:]
    states = [end]
    try:
        for u, w in zip(inputs, noise, strict=True):
            states.append(system.step(states[-1], u, w))
    except ValueError:  # The replay has left the system's regions.
        return None
    return np.array(states), inputs, noise
