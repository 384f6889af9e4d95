"""Save and load, choosing the format."""

import json
import os
from collections import Counter
from pathlib import Path
from typing import Literal, get_args

from setlib._files import atomic, foreign, native
from setlib._sets.classes import HybridZonotope
from setlib._sets.storage import pieces_of

Format = Literal["setlib", "zonoopt", "zonoopt-01", "matlab"]


def save(X: HybridZonotope, path: str | os.PathLike[str], format: Format | None = None) -> None:
    """Write a set to a file, atomically.

    Parameters
    ----------
    format : str, optional
        "setlib" is versioned JSON that keeps the set bit for bit, with its structure. "zonoopt"
        and "zonoopt-01" are ZonoOpt's JSON with factors in [-1, 1] and in [0, 1]. "matlab" holds
        Gc, Gb, c, Ac, Ab and b. The default is "matlab" for a .mat file, and else "setlib".

    Examples
    --------
    >>> path = getfixture("tmp_path") / "set.json"
    >>> sl.save(sl.Box([0], [1]), path)
    >>> sl.load(path)
    Box([0.0], [1.0])
    """
    pieces_of(X, "save", "the first argument")
    path = Path(path)
    format = format or ("matlab" if path.suffix.lower() == ".mat" else "setlib")
    if format not in get_args(Format):
        raise ValueError(f"save: the format {format!r} is not one of {get_args(Format)}")
    if format == "matlab":
        data = foreign.to_matlab(X)
    else:
        own = format == "setlib"
        document = native.to_dict(X) if own else foreign.to_zonoopt(X, format == "zonoopt-01")
        data = json.dumps(document, allow_nan=False).encode() + b"\n"
    atomic.write(path, data, "save")


def _unique_fields(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Refuse a repeated key: keeping only the last could drop part of a set."""
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise KeyError(key)
    return dict(pairs)


def load(path: str | os.PathLike[str]) -> HybridZonotope:
    """Read a set in any of the formats of `save`, which is recognised from the content.

    A damaged file raises `ValueError` and names the field. So does one that declares a matrix
    larger than ``limits(entries=...)``, before any memory is taken for it.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "set.mat"
    >>> sl.save(sl.Box([0], [1]), path)
    >>> sl.load(path).bounding_box()
    Box([0.0], [1.0])
    """
    data, source = Path(path).read_bytes(), os.fspath(path)
    if data.startswith(b"MATLAB") or Path(path).suffix.lower() == ".mat":
        return foreign.from_matlab(data, source)
    try:
        document = json.loads(data, object_pairs_hook=_unique_fields)
    except KeyError as error:
        raise ValueError(f"{source}: the field {error} is given twice") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source}: it is neither JSON nor a MATLAB file ({error})") from None
    if isinstance(document, dict) and "format" not in document and "Gc" in document:
        return foreign.from_zonoopt(document, source)
    return native.from_dict(document, source)
