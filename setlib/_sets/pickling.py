"""Pieces as plain tuples of arrays, so that a pickle names no class of ours.

Version 1 holds the numbers of a piece. Version 2 adds the slack of its rows and then its drift.
"""

from typing import Any

from setlib._arrays import Entries
from setlib._errors import check_pickle_version
from setlib._forms.drift import EXACT, Drift, Ellipsoid
from setlib._forms.pieces import Hull, Interval, Matrices, Piece, from_version_1

VERSION = 2


def packed(piece: Piece) -> tuple[Any, ...]:
    size, mixed = piece.drift
    drift = None if piece.drift is EXACT else (size, mixed and tuple(mixed))
    if isinstance(piece, Matrices):
        return piece.G, piece.c, tuple(piece.A), piece.b, piece.binary, piece.slack, drift
    return (*piece[:-1], drift)


def _piece(fields: tuple[Any, ...], version: int) -> Piece:
    drift = EXACT
    if version > 1:
        fields, stored = fields[:-1], fields[-1]
        drift = EXACT if stored is None else Drift(stored[0], stored[1] and Ellipsoid(*stored[1]))
    if len(fields) == 1:
        return Hull(fields[0], drift)
    if len(fields) == 2:
        return Interval(fields[0], fields[1], drift)
    G, c, A, b, binary = fields[:5]
    if version == 1:
        return from_version_1(G, c, Entries(*A), b, binary)
    return Matrices(G, c, Entries(*A), b, binary, fields[5], drift)


def unpacked(plain: list[tuple[Any, ...]], version: int) -> list[Piece]:
    check_pickle_version(version, VERSION)
    return [_piece(fields, version) for fields in plain]
