"""MATLAB files of version 5 to 7: written by scipy, and read here.

scipy's reader trusts the tags in a file: it takes whatever memory they ask for, and can crash the
interpreter on a damaged one. Here each tag is checked against the variable's shape before the
bytes behind it are unpacked, so padding costs nothing to refuse.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from setlib._files.fields import check_size
from setlib._limits import check_time

# The sizes and codes are those of the MAT-file format, level 5.
_HEADER_BYTES, _TAG_BYTES, _SHORT_BYTES = 128, 8, 4
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _OPAQUE_CLASS = 5, 15, 17
_CLASS_MASK, _LOGICAL_FLAG, _COMPLEX_FLAG = 0xFF, 0x200, 0x800
# Far beyond any real variable, and small enough to read for each one that is skipped.
_MOST_AXES, _LONGEST_NAME = 128, 4096
# zlib copies what is left of its input at each call, so it is fed in parts of this many bytes.
_PART_BYTES = 2**14


def write(variables: dict[str, Any]) -> bytes:
    from scipy.io import savemat

    file: Any = io.BytesIO()
    savemat(file, variables, do_compression=True, oned_as="column")
    return bytes(file.getvalue())


class _Damaged(Exception):
    """Says what is wrong; `read` adds the file and the variable."""


class _Tag(NamedTuple):
    kind: int
    length: int
    short: bytearray | None  # Content of up to four bytes may lie inside the tag.


class _Variable:
    """The elements of one variable, unpacked no further than they are asked for."""

    def __init__(self, stored: memoryview, compressed: bool, order: str) -> None:
        self._stored, self._order = stored, order
        self._inflater = zlib.decompressobj() if compressed else None
        self._tag_ahead: _Tag | None = None

    def _up_to(self, count: int) -> bytearray:
        if self._inflater is None:
            found, self._stored = bytearray(self._stored[:count]), self._stored[count:]
            return found
        found = bytearray()
        while len(found) < count and not self._inflater.eof:
            check_time()
            part = self._stored[:_PART_BYTES]
            unpacked = self._inflater.decompress(part, count - len(found))
            if not part and not unpacked:  # Some writers leave out the stream's end mark.
                break
            found += unpacked
            self._stored = self._stored[len(part) - len(self._inflater.unconsumed_tail) :]
        return found

    def _take(self, count: int) -> bytearray:
        found = self._up_to(count)
        if len(found) < count:
            raise _Damaged("it ends early")
        return found

    def _tag(self) -> _Tag:
        if self._tag_ahead:
            ahead, self._tag_ahead = self._tag_ahead, None
            return ahead
        tag = self._take(_TAG_BYTES)
        kind, length = struct.unpack(f"{self._order}II", tag)
        short_length, short_kind = divmod(kind, 2**16)
        if not short_length:
            return _Tag(kind, length, None)
        if short_length > _SHORT_BYTES:
            raise _Damaged("its tags do not describe its content")
        return _Tag(short_kind, short_length, tag[_SHORT_BYTES : _SHORT_BYTES + short_length])

    def _content(self, length: int) -> bytearray:
        content = self._take(length)
        self._up_to(-length % _TAG_BYTES)
        return content

    def opening(self) -> tuple[str, int, list[int]]:
        """Return the name, the flags and the shape."""
        if self._tag().kind != _MATRIX:
            raise _Damaged("it holds something that is no variable")
        flags = int(self.integers("flags", 2, 2)[0])
        has_shape = flags & _CLASS_MASK != _OPAQUE_CLASS
        shape = self.integers("axes", 0, _MOST_AXES).tolist() if has_shape else []
        _, length, short = self._tag()
        if length > _LONGEST_NAME:
            raise _Damaged(f"a name takes {length:,} bytes")
        return (short or self._content(length)).decode("latin-1"), flags, shape

    def count_ahead(self) -> int:
        """Return how many numbers the next element declares, and leave it unread."""
        tag = self._tag_ahead = self._tag()
        return tag.length // np.dtype(_NUMBER_TYPES.get(tag.kind, "u1")).itemsize

    def numbers(self, what: str, least: int, most: int, logical: bool = False) -> NDArray[Any]:
        """Read the next element, unless its tag declares too few numbers or too many."""
        kind, length, short = self._tag()
        if kind not in _NUMBER_TYPES:
            raise _Damaged(f"its {what} are not numbers")
        # MATLAB tags the bytes of a sparse logical matrix as doubles.
        code = "u1" if logical and length == least else _NUMBER_TYPES[kind]
        stored_type = np.dtype(self._order + code)
        count, odd_bytes = divmod(length, stored_type.itemsize)
        if odd_bytes or count < least:
            raise _Damaged(f"{length:,} bytes do not hold its {what}")
        if count > most:
            raise _Damaged(f"it declares {count:,} {what} but has room for {most:,}")
        values = np.frombuffer(short or self._content(length), stored_type)
        return values.astype(code, copy=False)

    def integers(self, what: str, least: int, most: int) -> NDArray[Any]:
        values = self.numbers(what, least, most)
        if values.dtype.kind == "f":
            raise _Damaged(f"its {what} are not whole numbers")
        return values

    def check_end(self) -> None:
        """Asking for one byte more also makes zlib compare its checksum."""
        if self._up_to(1):
            raise _Damaged("it holds more bytes than its shape needs")


def _variables(data: memoryview, order: str) -> Iterator[_Variable]:
    while len(data) >= _TAG_BYTES:
        check_time()
        kind, length = struct.unpack_from(f"{order}II", data)
        end = _TAG_BYTES + length
        if end > len(data):
            break
        if kind == _COMPRESSED:
            yield _Variable(data[_TAG_BYTES:end], True, order)
        else:
            yield _Variable(data[:end], False, order)
            end += -length % _TAG_BYTES
        data = data[end:]
    if any(data):
        raise _Damaged("the file ends early")


def _sparse(variable: _Variable, name: str, flags: int, shape: list[int], source: str) -> Any:
    height, width = shape
    # A matrix may keep room for more values than it has, and an empty one keeps room for one.
    room = max(height * width, 1)
    declared = variable.count_ahead()
    if declared <= room:  # Beyond that it is damage, which no higher limit would cure.
        check_size(source, name, declared)
    rows = variable.integers("row indices", 0, room)
    starts = variable.integers("column starts", width + 1, width + 1)
    count = int(starts[-1])
    if starts[0] != 0 or count > len(rows) or (starts[1:] < starts[:-1]).any():
        raise _Damaged("its column starts are out of order")
    logical = bool(flags & _LOGICAL_FLAG)
    values = variable.numbers("values", count, max(len(rows), 1), logical)[:count]
    rows = rows[:count]
    if count and not 0 <= int(rows.min()) <= int(rows.max()) < height:
        raise _Damaged("a row index lies outside its shape")
    return sparse.csc_array((values, rows, starts), shape=(height, width))


def _matrix(variable: _Variable, name: str, flags: int, shape: list[int], source: str) -> Any:
    matrix_class = flags & _CLASS_MASK
    if not _SPARSE_CLASS <= matrix_class <= _LAST_NUMERIC_CLASS or flags & _COMPLEX_FLAG:
        raise _Damaged("it must be a matrix of real numbers")
    if len(shape) != 2 or min(shape) < 0:
        raise _Damaged(f"its shape is {shape}")
    is_sparse = matrix_class == _SPARSE_CLASS
    stays_sparse = is_sparse and name.startswith("A")
    check_size(source, name, *([max(shape)] if stays_sparse else shape))
    if is_sparse:
        value = _sparse(variable, name, flags, shape, source)
    else:
        count = math.prod(shape)
        value = variable.numbers("values", count, count).reshape(shape, order="F")
    variable.check_end()
    return value


def read(
    data: bytes, names: Sequence[str], source: str, optional: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the matrices called `names`, and those of `optional` that the file has.

    A sparse variable comes as a `csc_array`. All other variables are skipped unread.
    """
    order = _BYTE_ORDERS.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise ValueError(f"{source}: it is no MATLAB file of version 5 to 7; save it with -v7")
    found: dict[str, Any] = {}
    reading = None
    try:
        for variable in _variables(memoryview(data)[_HEADER_BYTES:], order):
            name, flags, shape = variable.opening()
            if name in found:
                raise ValueError(f"{source}: the variable {name} is given twice")
            if name in names or name in optional:
                reading = name
                found[name] = _matrix(variable, name, flags, shape, source)
                reading = None
    except (_Damaged, zlib.error) as error:
        place = reading or "the list of variables"
        raise ValueError(f"{source}: {place} is damaged: {error}") from None
    for name in names:
        if name not in found:
            raise ValueError(f"{source}: the variable {name} is missing")
    return found
