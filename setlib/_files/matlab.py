"""MATLAB files of version 5 to 7, through scipy.

scipy's reader trusts the tags in a file, and can crash the interpreter on a damaged one. So the
variables are first picked out and checked here, and scipy sees nothing else.
"""

import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from setlib._files.fields import check_size
from setlib._limits import current

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _COMPLEX_FLAG = 5, 15, 0x800
# The flags, the shape and the name of a matrix fit in this many bytes.
_OPENING = 512


def write(variables: dict[str, Any]) -> bytes:
    from scipy.io import savemat

    file: Any = io.BytesIO()
    savemat(file, variables, do_compression=True, oned_as="column")
    return bytes(file.getvalue())


def _elements(data: bytes, order: str) -> Iterator[tuple[int, int, bytes]]:
    """Yield the type, declared length and content of each tagged element."""
    position = 0
    while position + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # A short element shares eight bytes with its tag.
            kind, length, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            end = start + length + (0 if kind == _COMPRESSED else -length % 8)
        yield kind, length, data[start : min(start + length, end)]
        position = end


def _unpacked(kind: int, content: bytes, most: int) -> bytes:
    """Return at most so many bytes of a matrix, without its tag."""
    return (
        zlib.decompressobj().decompress(content, most + 8)[8:] if kind == _COMPRESSED else content
    )


def _variable(kind: int, content: bytes, order: str, header: bytes, name: str, source: str) -> Any:
    from scipy.io import loadmat

    (*_, flags), (*_, dimensions), *_ = _elements(_unpacked(kind, content, _OPENING), order)
    word, shape = struct.unpack_from(f"{order}I", flags)[0], np.frombuffer(dimensions, f"{order}i4")
    is_sparse = word & 0xFF == _SPARSE_CLASS
    if not _SPARSE_CLASS <= word & 0xFF <= _LAST_NUMERIC_CLASS or word & _COMPLEX_FLAG:
        raise ValueError("it must be a matrix of real numbers")
    if len(shape) != 2 or shape.min() < 0:
        raise ValueError(f"its shape is {shape.tolist()}")
    stays_sparse = is_sparse and name.startswith("A")
    check_size(source, name, *([int(shape.max())] if stays_sparse else shape.tolist()))
    body = _unpacked(kind, content, 16 * current().entries + _OPENING)
    parts = list(_elements(body, order))
    sound = all(part in _NUMBER_TYPES and length == len(held) for part, length, held in parts)
    if not sound or len(flags) != 8 or len(parts) != (6 if is_sparse else 4):
        raise ValueError("its tags do not describe its content")
    file: Any = io.BytesIO(header + struct.pack(f"{order}II", _MATRIX, len(body)) + body)
    value = loadmat(file)[name]
    if is_sparse:
        value.check_format(full_check=True)
    return value


def read(data: bytes, names: Sequence[str], source: str) -> dict[str, Any]:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[_HEADER - 4 : _HEADER])
    if order is None:
        raise ValueError(f"{source}: it is no MATLAB file of version 5 to 7; save it with -v7")
    found = {}
    for kind, _, content in _elements(data[_HEADER:], order):
        name = "the list of variables"
        try:
            opening = list(_elements(_unpacked(kind, content, _OPENING)[:_OPENING], order))
            name = opening[2][2].decode("latin-1")
            if name in names:
                found[name] = _variable(kind, content, order, data[:_HEADER], name, source)
        except Exception as error:  # A damaged file can fail anywhere in scipy, struct or zlib.
            if str(error).startswith(source):
                raise
            raise ValueError(f"{source}: {name} is damaged: {error}") from None
    for name in names:
        if name not in found:
            raise ValueError(f"{source}: the variable {name} is missing")
    return found
