"""Find the encoding of a text file."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple, TextIO

from cogstate._study.tables import NoTableError, StudyError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_REMEDY = "save it as UTF-8 CSV or as xlsx, or name its encoding with --encoding"
_BYTES_AT_ONCE = 2**22


class TextFile(NamedTuple):
    """A file that is known to be text in this encoding, and about how many lines it has."""

    path: Path
    encoding: str
    lines: int
    notes: list[str]

    def open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, newline="")


def _count_lines(data: bytes, encoding: str, path: Path) -> int:
    """Decode a stretch at a time, since the whole text can take four times the file's size."""
    feeds = returns = 0
    stretches = (data[i : i + _BYTES_AT_ONCE] for i in range(0, len(data), _BYTES_AT_ONCE))
    for text in codecs.iterdecode(stretches, encoding):
        if "\0" in text:
            row = feeds + text.count("\n", 0, text.index("\0")) + 1
            raise NoTableError(
                f"{path}, row {row}: it is not text, but holds a zero byte; {_REMEDY}"
            )
        feeds += text.count("\n")
        returns += 0 if feeds else text.count("\r")
    return feeds or returns


def _first_bad_row(data: bytes, encoding: str) -> int:
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        return data.count(b"\n", 0, error.start) + 1
    return 1


def text_file(path: Path, encoding: str | None) -> TextFile:
    data = path.read_bytes()
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if known is None and b"\0" in data[:64]:
        known = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    tried = known or "utf-8"
    try:
        "".encode(tried)  # It refuses a codec that is not for text.
        return TextFile(path, tried, _count_lines(data, tried, path), [])
    except LookupError:
        raise StudyError(f"{path}: there is no encoding called {known!r}") from None
    except UnicodeError:
        # Western text has its accents one or two at a time, and they never make valid UTF-8.
        foreign = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data)
        if known or foreign or not data.decode("utf-8", "ignore").isascii():
            row = _first_bad_row(data, tried)
            raise StudyError(
                f"{path}, row {row}: it is not text in a known encoding; {_REMEDY}"
            ) from None
    note = "a file was read as Windows-1252; if names look wrong, use --encoding"
    return TextFile(path, "cp1252", _count_lines(data, "cp1252", path), [note])
