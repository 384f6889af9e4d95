"""Regions, given as sets or as half-spaces that need not be bounded."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, agree, matrix, vector
from setlib._forms import operations, unions
from setlib._forms.pieces import Pieces
from setlib._limits import checked
from setlib._sets import storage
from setlib._sets.classes import HybridZonotope

GivenRegion: TypeAlias = HybridZonotope | tuple[MatrixLike, ArrayLike]
GivenRegions: TypeAlias = GivenRegion | Sequence[GivenRegion]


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


def _is_list_of_regions(given: Any) -> bool:
    """Tell a list of regions from a single pair (H, h), which may be written as a list too."""
    if not isinstance(given, tuple | list):
        return False
    if len(given) != 2 or any(isinstance(part, HybridZonotope) for part in given):
        return all(isinstance(part, HybridZonotope | tuple | list) for part in given)
    second = given[1]
    if not isinstance(second, tuple | list) or len(second) != 2 or np.isscalar(second[0]):
        return False
    # What is left of an h is a column, written as two lists of one number.
    return isinstance(second, tuple) or np.shape(second[0]) != (1,) or np.shape(second[1]) != (1,)


def as_regions(
    given: GivenRegions, dim: int, operation: str, name: str, reason: str
) -> list[Region]:
    """Read a region, or a list of them that stands for their union."""
    parts: Any = given
    named = [(name, parts)]
    if _is_list_of_regions(given):
        named = [(f"part {index} of {name}", part) for index, part in enumerate(parts)]
    regions = [as_region(part, operation, label) for label, part in named]
    for (label, _), region in zip(named, regions, strict=True):
        agree(operation, label, region.dim, "dimensions", dim, reason)
    return regions


def within(pieces: Pieces, dim: int, region: Region) -> Pieces:
    """Return the points of the pieces whose leading coordinates lie in the region."""
    leading = None if region.dim == dim else np.eye(region.dim, dim)
    if isinstance(region, HybridZonotope):
        return unions.intersect(pieces, storage.pieces(region), leading)
    H = region.H if leading is None else region.H @ leading
    return unions.present(operations.below(piece, H, region.h) for piece in checked(pieces))
