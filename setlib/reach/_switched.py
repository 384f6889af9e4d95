"""Systems that switch between affine modes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, agree, matrix, vector
from setlib._forms import faces, formulas
from setlib._forms.leaves import each_leaf, leaves_up_to
from setlib._limits import current
from setlib._sets.base import pieces_of
from setlib._sets.building import cartesian_product, empty, union
from setlib._sets.classes import Box, HybridZonotope, narrowest
from setlib.reach._system import (
    STATE,
    Region,
    Set,
    System,
    affine_part,
    mapped,
    near,
    pruned,
    region_dimension,
    relaxed_box,
    square,
)


class PiecewiseAffineSystem(System):
    """x+ = A x + B u + c + w, with the A and c of the region that holds x.

    Where regions overlap, as on a shared boundary, reachable sets follow every mode and `step`
    follows the first. A state in no region has no successor.

    Parameters
    ----------
    modes : list of (region, A, c)
        A region is a set or a pair (H, h) of half-spaces, over x or over (x, u).
    B : (n, m) array, or one for each mode, optional
        The identity if there are `inputs` and no B.
    inputs, noise : set, optional

    Examples
    --------
    >>> fold = [(sl.Box([-9], [0]), [[-1]], [0]), (sl.Box([0], [9]), [[1]], [0])]
    >>> sl.reach.forward(sl.reach.PiecewiseAffineSystem(fold), sl.Box([-3], [1]), 1)[-1]
    Box([0.0], [3.0])
    """

    def __init__(
        self,
        modes: Sequence[tuple[Region, MatrixLike, ArrayLike]],
        *,
        B: MatrixLike | Sequence[MatrixLike] | None = None,
        inputs: Set | None = None,
        noise: Set | None = None,
    ) -> None:
        name = "PiecewiseAffineSystem"
        if not modes or any(len(mode) != 3 for mode in modes):
            raise ValueError(f"{name}: it needs a list of modes, each (region, A, c)")
        given: Any = B
        gains = list(given) if np.ndim(given) == 3 else [given] * len(modes)
        agree(name, "B", len(gains), "matrices", len(modes), "the number of modes is")
        n = len(square(modes[0][1], f"{name}, mode 0"))
        self._modes = []
        for index, ((region, A, c), gain) in enumerate(zip(modes, gains, strict=True)):
            place = f"{name}, mode {index}"
            M, offset = affine_part(place, square(A, place, dim=n), gain, c, inputs)
            size = region_dimension(region, place, "the region")
            agree(place, "the region", size, "dimensions", size if size == M.shape[1] else n, STATE)
            self._modes.append((region, np.eye(size, M.shape[1]), M, offset))
        super().__init__(n, self._modes[0][2].shape[1] - n, inputs, noise)

    def _move(self, pair: Array) -> Array:
        # Membership has a tolerance, so a region that holds the point exactly goes first.
        point = Box(pair, pair)
        for exactly in (True, False):
            for region, R, M, c in self._modes:
                inside = near(region, point)
                if not point.intersect(inside, R).is_empty() if exactly else R @ pair in inside:
                    return M @ pair + c
        raise ValueError(f"step: {pair.tolist()} lies in no region")

    def _image(self, pairs: Set, keep: bool, compact: bool) -> Set:
        if not compact:
            parts = (
                mapped(pruned(piece.intersect(near(region, pairs), R)), M, c, keep * pairs.dim)
                for region, R, M, c in self._modes
                for piece in (narrowest([one], pairs.dim) for one in pairs._pieces)
            )
            return union(empty(keep * pairs.dim + self.dim), *parts)
        # Passing the set through the graph of all modes copies it once, not once for each mode.
        box = relaxed_box(pairs._pieces, pairs.dim)
        if box is None:
            return empty(keep * pairs.dim + self.dim)
        graph = self._image(Box(*box), True, False)
        triples = formulas.through(pairs._compact, graph._compact, np.eye(pairs.dim))
        result = narrowest([triples], graph.dim)
        return result if keep else result.project(range(pairs.dim, graph.dim))

    def _domain(self) -> Set | None:
        regions = [region for region, *_ in self._modes if isinstance(region, HybridZonotope)]
        if len(regions) < len(self._modes):
            return None
        return union(*(region.project(range(self.dim)) for region in regions)).bounding_box()


class MixedLogicalSystem(System):
    """x+ = A x + B u + B_aux v + c + w, subject to E_x x + E_u u + E_aux v <= e.

    This is the mixed logical dynamical form of Bemporad and Morari, as used by Bird, Pangborn,
    Jain and Koeln (2023).

    Parameters
    ----------
    auxiliary : set
        The set of v: a Cartesian product of boxes for the continuous variables, and of unions
        of two points for the binary ones.

    Examples
    --------
    >>> switch = sl.Box([0], [0]) | sl.Box([1], [1])  # v = 1 if x >= 0, for |x| <= 9
    >>> E_x, E_aux, e = [[1], [-1]], [[-9], [9]], [0, 9]
    >>> system = sl.reach.MixedLogicalSystem([[1]], [[-5]], E_x, E_aux, e, switch)
    >>> system.step([2]).round(9), system.step([-2]).round(9)
    (array([-3.]), array([-2.]))
    """

    def __init__(
        self,
        A: MatrixLike,
        B_aux: MatrixLike,
        E_x: MatrixLike,
        E_aux: MatrixLike,
        e: ArrayLike,
        auxiliary: Set,
        *,
        B: MatrixLike | None = None,
        E_u: MatrixLike | None = None,
        c: ArrayLike | None = None,
        inputs: Set | None = None,
        noise: Set | None = None,
    ) -> None:
        name = "MixedLogicalSystem"
        M, self._c = affine_part(name, square(A, name), B, c, inputs)
        n, m = len(M), M.shape[1] - len(M)
        super().__init__(n, m, inputs, noise)
        pieces_of(auxiliary, name, "auxiliary")
        self._auxiliary, self._e = auxiliary, vector(e, name, "e")
        k, rows, fit = auxiliary.dim, len(self._e), "the other arguments call for"
        self._M = np.concatenate((M, matrix(B_aux, name, "B_aux", n, k, fit)), axis=1)
        E_u = np.zeros((rows, m)) if E_u is None else E_u
        blocks = ((E_x, "E_x", n), (E_u, "E_u", m), (E_aux, "E_aux", k))
        self._E = np.hstack([matrix(E, name, label, rows, size, fit) for E, label, size in blocks])

    def _move(self, pair: Array) -> Array:
        for leaf in each_leaf(self._image(Box(pair, pair), False, True)._pieces):
            return faces.centre(leaf)
        raise ValueError(f"step: no auxiliary variables meet the constraints at {pair.tolist()}")

    def _image(self, pairs: Set, keep: bool, compact: bool) -> Set:
        choices = None if compact else leaves_up_to(self._auxiliary._pieces, current().carried)
        options = [self._auxiliary._compact] if choices is None else choices
        parts = []
        for option in options:
            allowed = cartesian_product(pairs, narrowest([option], self._auxiliary.dim))
            allowed = allowed.intersect_halfspaces(self._E, self._e)
            allowed = allowed if choices is None else pruned(allowed)
            parts.append(mapped(allowed, self._M, self._c, keep * pairs.dim))
        return union(empty(keep * pairs.dim + self.dim), *parts)
