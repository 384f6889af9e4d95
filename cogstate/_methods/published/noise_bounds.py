"""Step 2 of Algorithm 1: the least noise that makes the model conform to its reports."""

import numpy as np

from cogstate._checks import Array
from cogstate._methods.published.intervals import Intervals, simulate

# Covers the rounding by which stepping one row at a time differs from the formula for a run.
_ROUNDING = 1e-13


def least_noise(data: Intervals, a: float, drives: Array, eps_v: float, reach: float) -> Array:
    """Return, for each interval, the least eps_w whose tube holds the report that ends it.

    The tube starts eps_v about the first report and must hold everything within `reach` of the
    last. `drives` is (R, K). Wider noise only widens the tube, so bisection finds the root.
    """
    sides = np.array([[-1.0], [1.0]])
    start = np.clip(data.first + sides * eps_v, 0.0, 1.0)
    wanted = np.clip(data.last + sides * reach, 0.0, 1.0)
    fractions = np.linspace(0.0, 1.0, 17)[:, None]
    low, high = np.zeros(len(data.last)), 2 + np.abs(drives).max(axis=0)
    columns = np.arange(len(low))
    while (high - low > 1e-14 * (1 + high)).any():
        trials = low + fractions * (high - low)
        pushed = drives[:, None, None] + sides * trials[:, None]
        ends = simulate(start, np.array(a), pushed, data.lengths)
        holds = (sides * (ends - wanted) >= 0).all(axis=1)
        holds[-1] = True
        first = holds.argmax(axis=0)
        low, high = trials[np.maximum(first - 1, 0), columns], trials[first, columns]
    return np.where(high > 0, high + _ROUNDING * (1 + np.abs(drives).max(axis=0)), 0.0)
