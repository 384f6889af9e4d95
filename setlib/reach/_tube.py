"""Boxes through many steps at once, as arrays."""

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, agree, matrix, numbers
from setlib._sets.base import box_of
from setlib._sets.classes import Box


def outer_tube(
    A: MatrixLike,
    lower: ArrayLike,
    upper: ArrayLike,
    offsets: ArrayLike,
    noise: Box | None = None,
    clip: Box | None = None,
) -> tuple[Array, Array]:
    """Bound x+ = clip(A x + offsets[k] + w), for w in `noise` and x starting in [lower, upper].

    Outer, by interval arithmetic, and exact when A is diagonal. It makes no set objects and no
    solve, so it suits long horizons and many starts.

    Parameters
    ----------
    lower, upper : (..., n) array
        The starting box, or a batch of them.
    offsets : (..., steps, n) array
        The known drive at each step.

    Returns
    -------
    lower, upper : (..., steps, n) array
        The box after each step.

    Examples
    --------
    >>> lower, upper = sl.reach.outer_tube([[0.5]], [0], [4], [[1], [1]], clip=sl.Box([0], [2.5]))
    >>> lower.ravel(), upper.ravel()
    (array([1. , 1.5]), array([2.5 , 2.25]))
    """
    name = "outer tube"
    A = matrix(A, name, "A")
    n = A.shape[1]
    agree(name, "A", len(A), "rows", n, "its number of columns is")
    low, high = numbers(lower, name, "lower"), numbers(upper, name, "upper")
    drive = numbers(offsets, name, "offsets")
    for label, array, axes in (("lower", low, 1), ("upper", high, 1), ("offsets", drive, 2)):
        if array.ndim < axes or array.shape[-1] != n:
            raise ValueError(f"{name}: {label} has shape {array.shape} but A has {n} columns")
    if (low > high).any():
        raise ValueError(f"{name}: lower exceeds upper")
    low, high, _ = np.broadcast_arrays(low, high, np.zeros((*drive.shape[:-2], n)))
    spread = np.zeros(2 * n) if noise is None else np.concatenate(box_of(noise, name, "noise", n))
    limits = None if clip is None else np.tile(box_of(clip, name, "clip", n), 2)

    # A lower and an upper bound side by side move by one matrix.
    up, down = np.maximum(A.T, 0.0), np.minimum(A.T, 0.0)
    both = np.block([[up, down], [down, up]])
    ends = np.concatenate((low, high), axis=-1)
    tube = np.empty((drive.shape[-2], *ends.shape))
    for k, push in enumerate(np.moveaxis(np.tile(drive, 2) + spread, -2, 0)):
        ends = ends @ both + push
        if limits is not None:
            ends = np.minimum(np.maximum(ends, limits[0]), limits[1])
        tube[k] = ends
    tube = np.moveaxis(tube, 0, -2)
    return tube[..., :n], tube[..., n:]
