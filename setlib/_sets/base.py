"""What every set stores, and its matrices."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from scipy import sparse

from setlib._arrays import Array, agree, read_only
from setlib._forms import unions
from setlib._forms.pieces import Interval, Matrices, Piece, Pieces
from setlib._limits import current, limits

# The public base class. The topics are written against this name, which keeps imports one-way.
S = TypeVar("S")


class Stored(Generic[S]):
    """An immutable union of pieces."""

    _dim: int
    _recipe: Callable[[], Pieces]

    # Makes numpy leave `M @ X` and `v + X` to the set.
    __array_ufunc__ = None

    def _store(self, pieces: Pieces, dim: int) -> None:
        if dim < 1:
            raise ValueError(f"{type(self).__name__}: a set needs at least one dimension")
        self.__dict__.update(_dim=dim, _stored=tuple(pieces))

    @cached_property
    def _stored(self) -> tuple[Piece, ...]:
        """The pieces. A set that was made from a recipe builds them when they are first needed."""
        return tuple(self._recipe())

    # mypy enforces this. The class is no ABC, which would slow every isinstance check on a set.
    @staticmethod
    @abstractmethod
    def _narrowest(pieces: Pieces, dim: int) -> S:
        """Return the union of the pieces as the narrowest public type that is exact."""

    def _like(self, pieces: Pieces) -> S:
        return self._narrowest(pieces, self._dim)

    @property
    def _pieces(self) -> Sequence[Piece]:
        return self._stored if current().structure or not self._stored else (self._compact,)

    @cached_property
    def _compact(self) -> Matrices:
        return unions.compact(self._stored, self._dim)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"sets are immutable: {name} cannot be set")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"sets are immutable: {name} cannot be deleted")

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._dim

    @property
    def Gc(self) -> Array:
        """The generators of the continuous factors, one a column."""
        return read_only(self._compact.G[:, ~self._compact.binary])

    @property
    def Gb(self) -> Array:
        """The generators of the binary factors, one a column."""
        return read_only(self._compact.G[:, self._compact.binary])

    @property
    def c(self) -> Array:
        """The centre."""
        return read_only(self._compact.c)

    @property
    def Ac(self) -> Array:
        """The constraint matrix of the continuous factors, dense."""
        return read_only(self.sparse_constraints()[0].toarray())

    @property
    def Ab(self) -> Array:
        """The constraint matrix of the binary factors, dense."""
        return read_only(self.sparse_constraints()[1].toarray())

    @property
    def b(self) -> Array:
        """The right-hand side of the constraints."""
        return read_only(self._compact.b)

    def sparse_constraints(
        self,
    ) -> tuple["sparse.csr_array[np.float64]", "sparse.csr_array[np.float64]"]:
        """Return Ac and Ab as scipy sparse arrays, for sets too large to have them dense.

        Examples
        --------
        >>> Ac, Ab = (sl.Box([0], [1]) | sl.Box([2], [3])).sparse_constraints()
        >>> Ac.shape, Ab.shape
        ((3, 4), (3, 2))
        """
        X = self._compact
        A = X.A.sparse(len(X.b), len(X.binary))
        return A[:, np.flatnonzero(~X.binary)], A[:, np.flatnonzero(X.binary)]


def pieces_of(value: Any, operation: str, name: str, dim: int | None = None) -> Sequence[Piece]:
    """Check that an argument is a set, of dimension `dim` if given, and return its pieces."""
    if not isinstance(value, Stored):
        raise TypeError(f"{operation}: {name} must be a set, not {type(value).__name__}")
    agree(operation, name, value._dim, "dimensions", dim)
    return value._pieces


def box_of(value: Any, operation: str, name: str, dim: int | None = None) -> Interval:
    """Check that an argument is a box, and return its bounds."""
    pieces_of(value, operation, name, dim)
    stored: tuple[Piece, ...] = value._stored
    if len(stored) != 1 or not isinstance(stored[0], Interval):
        raise TypeError(f"{operation}: {name} must be a Box, not {type(value).__name__}")
    return stored[0]


def call_limits(time: float | None, pieces: int | None = None) -> AbstractContextManager[None]:
    return nullcontext() if time is None and pieces is None else limits(time=time, pieces=pieces)
