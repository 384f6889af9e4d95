"""The nested lists of an SMT-LIB text, each with its line."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from setlib._limits import check_time

# The largest published properties have a few megabytes, and nest five deep.
MOST_BYTES, DEEPEST = 32 * 2**20, 64

_TOKEN = re.compile(r';.*|[()]|"[^"]*"|\|[^|]*\||[^\s();]+')
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
          (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))  # fmt: skip


class LineError(ValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")


class Expression(NamedTuple):
    """A word, or a list that begins with that word and goes on with `parts`."""

    line: int
    word: str
    parts: list["Expression"] | None = None

    def refused(self, reason: str) -> LineError:
        return LineError(self.line, reason)

    def shown(self) -> str:
        return repr(self.word if len(self.word) < 40 else self.word[:37] + "...")


def text_of(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES >> 20} MB")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError("it is compressed; unpack it first")
    # Only comments can hold anything but ASCII, so their code page does not matter.
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    return data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a")


def commands(text: str) -> Iterator[Expression]:
    """Yield the outermost lists."""
    opened: list[tuple[int, list[Expression]]] = []
    count = 0
    for line, content in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        for match in _TOKEN.finditer(content):
            token, count = match[0], count + 1
            if not count % 4096:
                check_time()
            if token == "(":
                if len(opened) == DEEPEST:
                    raise LineError(line, f"brackets nest deeper than the limit of {DEEPEST}")
                opened.append((line, []))
            elif token[0] == ";":
                break
            elif not opened:
                raise LineError(line, f"{Expression(line, token).shown()} is outside any command")
            elif token != ")":
                opened[-1][1].append(Expression(line, token))
            else:
                closed = _closed(*opened.pop())
                if opened:
                    opened[-1][1].append(closed)
                else:
                    yield closed
    if opened:
        raise LineError(opened[0][0], "a bracket that opens here is never closed")


def _closed(line: int, parts: list[Expression]) -> Expression:
    if not parts or parts[0].parts is not None:
        return Expression(line, "", parts)
    return Expression(line, parts[0].word, parts[1:])
