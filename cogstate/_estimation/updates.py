"""The set operations of one step, apart from the window."""

import numpy as np

import setlib as sl
from cogstate._checks import Array
from cogstate._model import Model


def predict(model: Model, states: sl.HybridZonotope, inputs: Array) -> tuple[sl.Box, sl.Box | None]:
    """Return the box around the states one step later, and the range of H x if there are signals.

    Keeping only these ranges is what holds the estimate to a fixed size.
    """
    moved, H = model._moved(states, inputs), model.signals.H
    if not len(H) or isinstance(moved, sl.Box):
        # Clamping is monotone in each state, so it commutes with taking the bounding box.
        return moved.bounding_box().clip(model.space).bounding_box(), None
    n = moved.dim
    ranges = moved.linear_map(np.vstack((np.eye(n), H))).bounding_box()
    box = ranges.project(range(n)).bounding_box()
    clamping = sl.Box(np.minimum(1 - box.upper, 0), np.maximum(-box.lower, 0))
    heights = ranges.project(range(n, ranges.dim)) + clamping.linear_map(H)
    return box.clip(model.space).bounding_box(), heights.bounding_box()


def measure(
    model: Model, states: sl.HybridZonotope, heights: sl.Box | None, signals: Array
) -> sl.HybridZonotope | None:
    """Return the states whose H x lies in `heights` and agrees with the signals, if any do."""
    H, offset, bound = model.signals
    heights = heights or model.space.linear_map(H).bounding_box()
    lower = np.fmax(signals - offset - bound, heights.lower)
    upper = np.fmin(signals - offset + bound, heights.upper)
    if (lower > upper).any():
        return None
    measured = states.intersect(sl.Box(lower, upper), H)
    try:
        measured.bounding_box()  # The box is needed next, and is remembered.
    except sl.EmptySetError:
        return None
    return measured
