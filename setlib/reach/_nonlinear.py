"""Guaranteed piecewise-linear enclosures of scalar functions, and systems built on them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import EPS, Array, MatrixLike, numbers, vector
from setlib._forms import formulas, piecewise
from setlib._forms.pieces import Piece, as_matrices, is_convex, zonotope
from setlib._forms.support import support
from setlib._limits import check_count
from setlib._sets.classes import narrowest
from setlib.reach._system import STATE, Set, System, affine_part, mapped, square

# The name of a known function, or a function with a bound on the size of its second derivative.
Function: TypeAlias = str | tuple[Callable[[float], float], float]


class _Smooth(NamedTuple):
    value: Callable[[float], float]
    # The least and greatest second derivative on an interval.
    curvature: Callable[[float, float], tuple[float, float]]


def _from_third(
    second: Callable[[float], float], most: float, third: float
) -> Callable[[float, float], tuple[float, float]]:
    """Bound a second derivative on an interval by its middle value and the third derivative."""

    def curvature(a: float, b: float) -> tuple[float, float]:
        middle, change = second((a + b) / 2), third * (b - a) / 2
        return max(middle - change, -most), min(middle + change, most)

    return curvature


_KNOWN = {
    "sin": _Smooth(math.sin, _from_third(lambda x: -math.sin(x), 1, 1)),
    "cos": _Smooth(math.cos, _from_third(lambda x: -math.cos(x), 1, 1)),
    "tanh": _Smooth(
        math.tanh, _from_third(lambda x: 2 * math.tanh(x) ** 3 - 2 * math.tanh(x), 0.77, 2)
    ),
    "exp": _Smooth(math.exp, lambda a, b: (math.exp(min(a, 700)), math.exp(min(b, 700)))),
    "square": _Smooth(lambda x: x * x, lambda a, b: (2.0, 2.0)),
}


def _smooth(function: Function, tolerance: float, operation: str) -> _Smooth:
    if not 0 < tolerance < math.inf:
        raise ValueError(f"{operation}: the tolerance must be positive, not {tolerance}")
    if isinstance(function, str) and function in _KNOWN:
        return _KNOWN[function]
    if isinstance(function, tuple) and len(function) == 2 and callable(function[0]):
        bound = float(function[1])
        if 0 <= bound < math.inf:
            return _Smooth(function[0], lambda a, b: (-bound, bound))
    raise ValueError(
        f"{operation}: the function must be one of {list(_KNOWN)}, or a pair of a function and a "
        f"bound on its second derivative, not {function!r}"
    )


def _chords(f: _Smooth, lower: float, upper: float, tolerance: float) -> tuple[Array, Array, Array]:
    """Return knots, values, and for each segment the least and greatest of f minus its chord.

    On a segment of length h that difference is -f''(t) s for some t in it and s in [0, h^2 / 8].
    """
    steepest = max(map(abs, f.curvature(lower, upper)))
    count = (upper - lower) * math.sqrt(steepest / (8 * tolerance))
    check_count("function enclosure", "pieces", count)
    knots = np.linspace(lower, upper, max(math.ceil(count), 1) + 1)
    values = numbers([f.value(x) for x in knots.tolist()], "function enclosure", "the function")
    least, most = np.array(list(map(f.curvature, knots[:-1], knots[1:]))).T
    errors = np.array([-np.maximum(most, 0), -np.minimum(least, 0)]) * np.diff(knots) ** 2 / 8
    return knots, values, errors + 4 * EPS * np.abs(values).max() * np.array([[-1], [1]])


def enclose_graph(function: Function, lower: float, upper: float, tolerance: float = 1e-3) -> Set:
    """Enclose {(x, f(x)) : lower <= x <= upper} by a union of parallelograms.

    Outer and guaranteed, with no solve. Each lies within `tolerance` of a chord of f, so their
    number grows with 1 / sqrt(tolerance), up to ``limits(pieces=...)``.

    Parameters
    ----------
    function : str or (callable, float)
        "sin", "cos", "tanh", "exp" or "square"; or your own, with a bound on |f''| over the range.

    Examples
    --------
    >>> [1, np.sin(1)] in sl.reach.enclose_graph("sin", -4, 4)
    True
    """
    f = _smooth(function, tolerance, "function enclosure")
    lower, upper = numbers([lower, upper], "function enclosure", "the range")
    if lower > upper:
        raise ValueError(f"function enclosure: lower = {lower} exceeds upper = {upper}")
    knots, values, errors = _chords(f, lower, upper, tolerance)
    pieces = []
    for i, (low, high) in enumerate(errors.T):
        G = np.array([[knots[i + 1] - knots[i], 0], [values[i + 1] - values[i], high - low]]) / 2
        c = np.array([knots[i + 1] + knots[i], values[i + 1] + values[i] + high + low]) / 2
        pieces.append(zonotope(G, c))
    return narrowest(pieces, 2)


class NonlinearSystem(System):
    """x+ = A x + B u + c + w + the sum over the terms of gain * f(weights . x).

    Its reachable sets are outer: each f is enclosed as in `enclose_graph`, on the range that
    the set at hand gives it.

    Parameters
    ----------
    terms : list of (gain, function, weights)
        `gain` and `weights` have one entry for each state.
    tolerance : float
        How far an enclosure may be from its chord.

    Examples
    --------
    >>> pendulum = sl.reach.NonlinearSystem([[1, 0.1], [0, 1]], [([0, -0.98], "sin", [1, 0])])
    >>> pendulum.step([1, 0]) in sl.reach.forward(pendulum, sl.Box([0.9, 0], [1.1, 0]), 1)[-1]
    True
    """

    def __init__(
        self,
        A: MatrixLike,
        terms: Sequence[tuple[ArrayLike, Function, ArrayLike]],
        *,
        B: MatrixLike | None = None,
        c: ArrayLike | None = None,
        inputs: Set | None = None,
        noise: Set | None = None,
        tolerance: float = 1e-3,
    ) -> None:
        name = "NonlinearSystem"
        self._M, self._c = affine_part(name, square(A, name), B, c, inputs)
        n = len(self._c)
        super().__init__(n, self._M.shape[1] - n, inputs, noise)
        self._tolerance = tolerance
        self._terms = []
        for index, (gain, function, weights) in enumerate(terms):
            place = f"{name}, term {index}"
            self._M = np.column_stack((self._M, vector(gain, place, "the gain", n, STATE)))
            row = vector(weights, place, "the weights", n, STATE)
            self._terms.append((_smooth(function, tolerance, place), row))

    def _move(self, pair: Array) -> Array:
        values = [f.value(float(row @ pair[: self.dim])) for f, row in self._terms]
        return np.asarray(self._M @ np.append(pair, values) + self._c)

    def _image(self, pairs: Set, keep: bool, compact: bool) -> Set:
        pieces, dim = list(pairs._pieces), pairs.dim
        for f, weights in self._terms:
            row = np.append(weights, np.zeros(dim - self.dim))[None]
            pieces = [new for piece in pieces for new in self._extended(piece, f, row, compact)]
            dim += 1
        return mapped(narrowest(pieces, dim), self._M, self._c, keep * pairs.dim)

    def _extended(self, piece: Piece, f: _Smooth, row: Array, compact: bool) -> list[Piece]:
        """Append f(row . z) to the piece as one more coordinate."""
        X, n = as_matrices(piece), row.shape[1]
        upper, lower = support([formulas.relaxed(X)], np.concatenate((row, -row))) * [1, -1]
        if upper == -math.inf:
            return []
        knots, values, errors = _chords(f, min(lower, upper), max(lower, upper), self._tolerance)

        def widened(exact: Piece, low: float, high: float) -> Piece:
            last = np.eye(n + 1)[-1]
            return piecewise.add(
                exact, zonotope(last[:, None] * (high - low) / 2, last * (high + low) / 2)
            )

        if len(knots) > 2 and (compact or not is_convex(X)):
            chain = formulas.through(X, formulas.polyline(knots, values), row)
            return [widened(chain, errors.min(), errors.max())]
        edges, parts = np.r_[-math.inf, knots[1:-1], math.inf][:, None], []
        for i, error in enumerate(errors.T):
            part = piecewise.cut(X, row, edges[i], edges[i + 1])
            if part is not None:
                length = knots[i + 1] - knots[i]
                slope = (values[i + 1] - values[i]) / length if length else 0.0
                chord = piecewise.linear(part, np.concatenate((np.eye(n), slope * row)))
                parts.append(widened(chord, *(error + values[i] - slope * knots[i])))
        return parts
