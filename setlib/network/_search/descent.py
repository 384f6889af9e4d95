"""Looking for a point of a clause along gradients."""

import numpy as np

from setlib._arrays import Array, Indices
from setlib._forms.pieces import Bounds
from setlib._limits import check_time
from setlib.network._search.problem import Problem

# The steps shrink from the first of these shares of the box to the second.
_FIRST_STEP, _LAST_STEP = 0.25, 0.002

# Rows within this share of the largest one's excess are lowered with it.
_NEARLY_LARGEST = 0.3


def descend(problem: Problem, which: Indices, points: Array, box: Bounds, steps: int) -> None:
    """Lower the largest row of one clause from each point, by signed steps with momentum."""
    heading = np.zeros(points.shape)
    for share in np.geomspace(_FIRST_STEP, _LAST_STEP, steps):
        check_time()
        excess, seen = problem.try_points(which, points)
        if not problem.wanted()[which].any():
            return
        largest = excess.max(axis=1, keepdims=True)
        weights = (excess >= largest - _NEARLY_LARGEST * np.abs(largest)) * problem.real[which]
        C, F = problem.mixed(which, weights * 1.0)
        heading = heading / 2 + np.sign(
            problem.circuit.gradient(seen, C, problem.stages[which]) + F
        )
        points = np.clip(points - share * box.width * heading / 2, box.lower, box.upper)
