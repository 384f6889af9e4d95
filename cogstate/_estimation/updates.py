"""The set operations of one step, apart from the window."""

import numpy as np

import setlib as sl
from cogstate._checks import Array, Mask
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
) -> sl.HybridZonotope:
    """Return the states whose H x lies in `heights` and agrees with the signals that are given."""
    H, offset, bound = model.signals
    heights = heights or model.space.linear_map(H).bounding_box()
    lower = np.fmax(signals - offset - bound, heights.lower)
    upper = np.fmin(signals - offset + bound, heights.upper)
    return (
        sl.empty(states.dim) if (lower > upper).any() else states.intersect(sl.Box(lower, upper), H)
    )


def spliced(states: sl.HybridZonotope, new: sl.HybridZonotope, which: Mask) -> sl.HybridZonotope:
    """Return the set with the coordinates `which` taken from `new` instead."""
    if which.all() or not which.any():
        return new if which.any() else states
    return states.linear_map(np.diag(~which)) + new.linear_map(np.diag(which))


def selected(model: Model) -> Mask:
    return np.isin(np.arange(len(model.C)), model.subspace)


def after_conflict(model: Model, predicted: sl.Box, reliance: int) -> sl.HybridZonotope:
    """Return the set to go on with when no predicted state agrees with reliance."""
    if model.calibration is not None:
        return predicted  # The reaction is taken for a late or stray one.
    widened = (predicted | model.feasible_sets[reliance]).bounding_box() & model.space
    return spliced(predicted, widened, selected(model))
