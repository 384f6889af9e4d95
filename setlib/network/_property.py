"""A property of a network: the pairs of input and output that must not occur."""

from collections.abc import Sequence
from typing import NamedTuple

from setlib._arrays import Array, Mask
from setlib._forms.pieces import Bounds


class Case(NamedTuple):
    """The pairs with x in a box and H (x, y) <= h, or < h in the `strict` rows."""

    box: Bounds
    H: Array
    h: Array
    strict: Mask


class Property:
    """The bad pairs of input and output in a VNN-LIB file. Only `load_property` makes one.

    Attributes
    ----------
    input_dim, output_dim : int
    """

    def __init__(self, input_dim: int, output_dim: int, cases: Sequence[Case]) -> None:
        self.input_dim, self.output_dim, self._cases = input_dim, output_dim, tuple(cases)

    def __repr__(self) -> str:
        sizes = f"{self.input_dim} inputs and {self.output_dim} outputs"
        return f"<Property of {sizes}: {len(self._cases)} case{'s' * (len(self._cases) != 1)}>"


def cases_of(given: Property) -> tuple[Case, ...]:
    return given._cases  # noqa: SLF001 (this is the one way in)
