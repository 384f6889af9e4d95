"""The first step at which a linear plant under a network's control is in a region."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from setlib._arrays import Array
from setlib._errors import LimitError
from setlib._forms.pieces import Bounds
from setlib._limits import check_count, check_time, checked
from setlib._sets.classes import HybridZonotope
from setlib._sets.regions import Halfspaces, Region
from setlib.network import _posing as posing
from setlib.network._network import Layers
from setlib.network._posing import Domain, Target, everywhere
from setlib.network._search.circuit import Circuit, Layer
from setlib.network._search.plan import settle
from setlib.network._search.problem import Find, Problem, Quest

_OPERATION = "check_safety"


class Loop(NamedTuple):
    """x+ = A x + B network(x) + c + w, with w in `noise`."""

    A: Array
    B: Array
    c: Array
    layers: Layers
    noise: HybridZonotope | None


class Outcome(NamedTuple):
    """The steps that rounding left open, and the start and noise of the first run after them."""

    doubts: list[int]
    run: tuple[Array, Array] | None


class _Earliest(Quest):
    """Goal k is step k + 1. A run that is confirmed ends the search of its step and later ones."""

    def __init__(self, steps: int, confirms: Callable[[Array, Array], bool]) -> None:
        super().__init__(steps)
        self._confirms = confirms
        self.run: tuple[Array, Array] | None = None

    def take(self, goal: int, find: Find) -> None:
        run = find.point[0], find.point[1 : goal + 2]
        if self._confirms(*run):
            self.run, self.levels[goal:] = run, -np.inf


def first_unsafe(
    loop: Loop,
    X0: HybridZonotope,
    dangers: list[Region],
    steps: int,
    confirms: Callable[[Array, Array], bool],
) -> Outcome | None:
    """Search the steps from 1 on; None if the sets are too intricate to be posed."""
    n = len(loop.A)
    after_step = np.hstack((np.eye(n), loop.B))
    try:
        starts = posing.domains(X0, _OPERATION)
        parts = [part for danger in dangers for part in posing.convex_parts(danger, _OPERATION)]
        still = Domain(
            Bounds(np.zeros(0), np.zeros(0)), everywhere(0), (np.zeros(n), np.zeros((n, 0)))
        )
        shakes = [still] if loop.noise is None else posing.domains(loop.noise, _OPERATION)
        if len(shakes) != 1:
            return None
        rows = after_step.shape[1] + len(shakes[0].cuts.h) * steps
        check_count(_OPERATION, "entries", steps**2 * rows * len(shakes[0].box.lower))
    except LimitError:
        check_time()
        return None
    targets = [
        Target(Halfspaces(H @ after_step, h), everywhere(after_step.shape[1]), step, step)
        for step, (H, h) in product(range(steps), parts)
    ]
    quest = _Earliest(steps, confirms)
    try:
        settle(
            x
            for start in checked(starts)
            for x in _problems(loop, start, shakes[0], targets, quest)
        )
    except LimitError as error:
        error.upper = np.inf if quest.run is None else len(quest.run[1])
        raise
    is_open = (quest.doubts < np.inf) & (quest.levels > -np.inf)
    return Outcome((np.flatnonzero(is_open) + 1).tolist(), quest.run)


def _problems(
    loop: Loop, start: Domain, shake: Domain, targets: list[Target], quest: Quest
) -> Iterator[Problem]:
    """The inputs are the factors of the start, and then those of the noise at each step."""
    (n, m), steps, own = loop.B.shape, len(quest.levels), len(start.box.lower)
    each = [start, *[shake] * steps]
    box = Bounds(*map(np.concatenate, zip(*(part.box for part in each), strict=True)))
    H = block_diag(*(part.cuts.H for part in each))
    whole = Domain(box, Halfspaces(H, np.concatenate([part.cuts.h for part in each])))
    (c0, G0), (c, G) = (x.meaning or (np.zeros(n), np.eye(n)) for x in (start, shake))
    first = _stage(loop, G0 @ np.eye(own, len(box.lower)), c0, loop.c + c)
    later, stages = _stage(loop, np.hstack((np.eye(n), loop.B)), np.zeros(n), loop.c + c), []
    for step in range(steps):
        *hidden, last = later if step else first
        E = np.eye(n + m, n) @ G @ np.eye(G.shape[1], len(box.lower), own + step * G.shape[1])
        stages.append([*hidden, last._replace(E=E) if G.size else last])

    def meaning(z: Array) -> Array:
        return np.vstack((c0 + G0 @ z[:own], c + z[own:].reshape(steps, G.shape[1]) @ G.T))

    clauses = [posing.clause(whole, target, n + m) for target in checked(targets)]
    return posing.in_groups(Circuit(stages), clauses, quest, meaning)


def _stage(loop: Loop, M: Array, offset: Array, push: Array) -> list[Layer]:
    """Take s, where x = M s + offset, to (A x + push, u), carrying x beside the network's neurons.

    The next state is left as these two parts so that what is loose about u stays along B.
    """
    n, stage = len(loop.A), []
    for depth, (W, b) in enumerate(loop.layers, 1):
        is_last = depth == len(loop.layers)
        carried = loop.A if is_last else np.eye(n)
        both, shift = block_diag(carried, W), np.append(push * is_last, b)
        if depth == 1:
            both, shift = both @ np.vstack((M, M)), both @ np.tile(offset, 2) + shift
        stage.append(Layer(both, shift, (np.arange(len(shift)) >= n) & (not is_last)))
    return stage
