"""Regions of the state space, given as sets or as half-spaces that need not be bounded."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, matrix, vector
from setlib._forms import operations, unions
from setlib._forms.pieces import Pieces
from setlib._limits import checked
from setlib._sets import storage
from setlib._sets.classes import HybridZonotope

GivenRegion: TypeAlias = HybridZonotope | tuple[MatrixLike, ArrayLike]


class Halfspaces(NamedTuple):
    """{x : H x <= h}."""

    H: Array
    h: Array

    @property
    def dim(self) -> int:
        return int(self.H.shape[1])


Region: TypeAlias = HybridZonotope | Halfspaces


def as_region(given: GivenRegion, operation: str, name: str) -> Region:
    if isinstance(given, HybridZonotope):
        return given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{operation}: {name} must be a set or a pair (H, h) of half-spaces")
    H = matrix(given[0], operation, f"H of {name}")
    return Halfspaces(
        H, vector(given[1], operation, f"h of {name}", len(H), "the number of rows of H is")
    )


def within(pieces: Pieces, dim: int, region: Region) -> Pieces:
    """Return the points of the pieces whose leading coordinates lie in the region."""
    leading = None if region.dim == dim else np.eye(region.dim, dim)
    if isinstance(region, HybridZonotope):
        return unions.intersect(pieces, storage.pieces(region), leading)
    H = region.H if leading is None else region.H @ leading
    return unions.present(operations.below(piece, H, region.h) for piece in checked(pieces))
