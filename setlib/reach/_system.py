"""What all systems share, and the linear one."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, agree, matrix, vector
from setlib._forms import formulas, unions
from setlib._forms.pieces import Interval, Pieces, outer_hull, radius
from setlib._forms.support import bounding_box, is_empty
from setlib._sets.base import pieces_of
from setlib._sets.building import cartesian_product
from setlib._sets.classes import Box, HybridZonotope, narrowest

Set: TypeAlias = HybridZonotope
# A set, or the half-spaces H x <= h, which may be unbounded.
Region: TypeAlias = Set | tuple[MatrixLike, ArrayLike]

STATE = "the state has dimension"


class System(ABC):
    """A discrete-time system x+ = f(x, u) + w, with u in `inputs` and w in `noise`.

    It is the base of the systems here, and is not meant to be subclassed elsewhere.

    Attributes
    ----------
    dim, input_dim : int
    inputs, noise : set or None
        None stands for zero.
    """

    def __init__(self, dim: int, input_dim: int, inputs: Set | None, noise: Set | None) -> None:
        self._name = type(self).__name__
        for name, given, size, reason in (
            ("inputs", inputs, input_dim, "the number of columns of B is"),
            ("noise", noise, dim, STATE),
        ):
            if given is not None:
                pieces_of(given, self._name, name)
                agree(self._name, name, given.dim, "dimensions", size, reason)
        self.dim, self.input_dim, self.inputs, self.noise = dim, input_dim, inputs, noise

    def step(self, x: ArrayLike, u: ArrayLike | None = None, w: ArrayLike | None = None) -> Array:
        """Simulate one step from the state x; an input or noise that is left out is zero."""
        state = vector(x, "step", "x", self.dim, STATE)
        push = np.zeros(self.input_dim) if u is None else u
        push = vector(push, "step", "u", self.input_dim, "the input has dimension")
        shake = 0.0 if w is None else vector(w, "step", "w", self.dim, STATE)
        return self._move(np.concatenate((state, push))) + shake

    @abstractmethod
    def _move(self, pair: Array) -> Array:
        """Return f(x, u) for the pair (x, u)."""

    @abstractmethod
    def _image(self, pairs: Set, keep: bool, compact: bool) -> Set:
        """Return f over a set of pairs (x, u), with `keep` as triples (x, u, f).

        The result is a union of non-empty convex pieces, or with `compact` general matrices
        that grow by a fixed amount.
        """

    def _pairs(self, X: Set, compact: bool) -> Set:
        """Return the pairs (x, u) that can occur with x in X."""
        if not self.input_dim:
            return X
        inputs = self.inputs or Box(np.zeros(self.input_dim), np.zeros(self.input_dim))
        return cartesian_product(X, inputs.to_hybrid() if compact else inputs)

    def _successor(self, X: Set, compact: bool) -> Set:
        moved = self._image(self._pairs(X, compact), False, compact)
        if self.noise is None:
            return moved
        return moved + (self.noise.to_hybrid() if compact else self.noise)

    def _domain(self) -> Set | None:
        """Return a set that holds every state with a successor, if the system has one."""
        return None


def square(A: MatrixLike, name: str, label: str = "A", dim: int | None = None) -> Array:
    result = matrix(A, name, label, None, dim, STATE)
    agree(name, label, len(result), "rows", result.shape[1], "its number of columns is")
    return result


def affine_part(
    name: str, A: Array, B: MatrixLike | None, c: ArrayLike | None, inputs: Set | None
) -> tuple[Array, Array]:
    """Return [A B] and c. Inputs without a B are added to the state as they are."""
    n = len(A)
    if B is None:
        B = np.zeros((n, 0)) if inputs is None else np.eye(n)
    offset = np.zeros(n) if c is None else vector(c, name, "c", n, STATE)
    return np.concatenate((A, matrix(B, name, "B", n, None, STATE)), axis=1), offset


def mapped(Z: Set, M: Array, c: Array, kept: int) -> Set:
    """Return the image under z -> M z + c, behind the first `kept` coordinates of z."""
    if kept:
        M, c = np.concatenate((np.eye(kept, Z.dim), M)), np.concatenate((np.zeros(kept), c))
    return Z.affine_map(M, c)


def pruned(X: Set) -> Set:
    return narrowest([piece for piece in X._pieces if not is_empty(piece)], X.dim)


def relaxed_box(pieces: Pieces, dim: int) -> Interval | None:
    """Return a box around the pieces, from linear programs alone."""
    return bounding_box([formulas.relaxed(unions.compact(pieces, dim))], dim)


def region_dimension(region: Region, operation: str, name: str) -> int:
    if isinstance(region, HybridZonotope):
        return region.dim
    if not isinstance(region, tuple | list) or len(region) != 2:
        raise TypeError(f"{operation}: {name} must be a set or a pair (H, h) of half-spaces")
    H = matrix(region[0], operation, f"H of {name}")
    vector(region[1], operation, f"h of {name}", len(H), "the number of rows of H is")
    return int(H.shape[1])


def near(region: Region, X: Set) -> Set:
    """Return a set that agrees with the region all around X."""
    if isinstance(region, HybridZonotope):
        return region
    dim = region_dimension(region, "region", "the region")
    if not X._pieces:
        return narrowest([], dim)
    box = outer_hull(X._pieces)
    pad = radius(box) or float(np.abs(box).max()) or 1.0
    return Box(box.lower[:dim] - pad, box.upper[:dim] + pad).intersect_halfspaces(*region)


class LinearSystem(System):
    """x+ = A x + B u + c + w.

    Parameters
    ----------
    A : (n, n) array, or a discrete-time StateSpace of python-control or scipy
    B : (n, m) array, optional
        The identity if there are `inputs` and no B.
    c : (n,) array, optional
    inputs, noise : set, optional
        The sets of u and of w; zero by default.

    Examples
    --------
    >>> system = sl.reach.LinearSystem([[0.5]], noise=sl.Box([-1], [1]))
    >>> sl.reach.forward(system, sl.Box([4], [4]), 2)[-1]
    Box([-0.5], [2.5])
    """

    def __init__(
        self,
        A: Any,
        B: MatrixLike | None = None,
        c: ArrayLike | None = None,
        *,
        inputs: Set | None = None,
        noise: Set | None = None,
    ) -> None:
        name = "LinearSystem"
        if hasattr(A, "dt"):
            if not A.dt or not hasattr(A, "B"):
                raise ValueError(
                    f"{name}: it takes a StateSpace in discrete time; convert it first"
                )
            if B is not None:
                raise ValueError(f"{name}: a StateSpace brings its own B")
            A, B = A.A, A.B
        A = square(A, name)
        self._M, self._c = affine_part(name, A, B, c, inputs)
        super().__init__(len(A), self._M.shape[1] - len(A), inputs, noise)
        self._A = A
        # What a step adds whatever the state: B u + c, and that with the noise.
        self._control = self._image(self._pairs(Box(0 * self._c, 0 * self._c), False), False, False)
        self._push = self._control if noise is None else self._control + noise

    def _move(self, pair: Array) -> Array:
        return self._M @ pair + self._c

    def _image(self, pairs: Set, keep: bool, compact: bool) -> Set:
        return mapped(pairs, self._M, self._c, keep * pairs.dim)

    def _successor(self, X: Set, compact: bool) -> Set:
        return super()._successor(X, compact) if compact else self._A @ X + self._push


def as_system(system: Any, operation: str) -> System:
    if isinstance(system, System):
        return system
    if hasattr(system, "dt"):
        return LinearSystem(system)
    raise TypeError(f"{operation}: {type(system).__name__} is no system of setlib.reach")
