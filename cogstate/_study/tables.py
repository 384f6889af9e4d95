"""From a CSV, TSV or xlsx file, or a DataFrame, to named columns of text."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

LARGEST_FILE = 256 * 2**20
_LARGEST_UNPACKED = 4 * LARGEST_FILE
_TITLE_ROWS = 50
# Marks that no cell can hold, since text with a zero byte is refused.
_END, _UNCALCULATED = "\0end", "\0formula"

Row = tuple[int, list[str]]


class StudyError(ValueError):
    """A study cannot be read as it is. The message names the place and the remedy."""


@dataclass
class Table:
    """The wanted columns of one table, by the names that they were asked for."""

    source: str
    columns: dict[str, list[str]]
    rows: list[int]
    delimiter: str = ""
    one_person: bool = False
    notes: list[str] = field(default_factory=list)

    def error(self, index: int, column: str, problem: str) -> StudyError:
        return StudyError(f"{self.source}, row {self.rows[index]}, column {column!r}: {problem}")


def plain(name: str) -> str:
    """Return the form in which column names are compared."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def _trimmed(text: str) -> str:
    return text.strip().strip("\ufeff\u200b").strip()


def _find_header(top: Sequence[Row], names: Iterable[str]) -> tuple[int, int]:
    """Return how many of the names the likeliest header row has, and its position."""
    wanted = {plain(name) for name in names}
    hits = [len(wanted & {plain(_trimmed(cell)) for cell in cells}) for _, cells in top]
    return (max(hits), hits.index(max(hits))) if hits else (0, 0)


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(cell.strip() for cell in row[1]))


def _table(
    source: str,
    rows: Iterable[Row],
    needed: Sequence[str],
    optional: Sequence[str],
    delimiter: str = "",
) -> Table:
    rows = _filled(rows)
    top = list(islice(rows, _TITLE_ROWS))
    if not top:
        raise StudyError(f"{source}: it is empty; it needs a header and a row for each step")
    position = _find_header(top, (*needed, *optional))[1]
    line, header = top[position]
    keys = [plain(_trimmed(cell)) for cell in header]
    places = {name: keys.index(plain(name)) for name in (*needed, *optional) if plain(name) in keys}
    for name in (*needed, *places):
        if keys.count(plain(name)) != 1:
            found = ", ".join(repr(_trimmed(cell)[:40]) for cell in header[:30])
            problem = "more than one column" if name in places else "no column"
            raise StudyError(
                f"{source}, row {line}: there is {problem} {name!r} among {found}; "
                "rename the column, or give its name by the matching option"
            )
    table = Table(source, {name: [] for name in places}, [], delimiter)
    for number, cells in chain(top[position + 1 :], rows):
        if cells == header:  # Left by joining files end to end.
            continue
        if delimiter and any(cell.strip() for cell in cells[len(header) :]):
            raise StudyError(
                f"{source}, row {number}, column {len(cells)}: the row has more cells than the "
                f"header's {len(header)}; put quotes around a value that holds the separator"
            )
        table.rows.append(number)
        for name, place in places.items():
            table.columns[name].append(_trimmed(cells[place]) if place < len(cells) else "")
    return table


def _decode(data: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
        codecs.BOM_UTF8: "utf-8-sig",
    }
    known = next((name for mark, name in marks.items() if data.startswith(mark)), encoding)
    if known is None and b"\0" in data[:64]:
        known = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    remedy = "save it as UTF-8 CSV or as xlsx, or name its encoding with --encoding"
    try:
        text, notes = data.decode(known or "utf-8"), []
    except LookupError:
        raise StudyError(f"{source}: there is no encoding called {known!r}") from None
    except UnicodeDecodeError as error:
        # Western text has its accents one or two at a time, and they never make valid UTF-8.
        foreign = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data)
        if known or foreign or not data.decode("utf-8", "ignore").isascii():
            row = data.count(b"\n", 0, error.start) + 1
            raise StudyError(
                f"{source}, row {row}: it is not text in a known encoding; {remedy}"
            ) from None
        text = data.decode("cp1252")
        notes = ["a file was read as Windows-1252; if names look wrong, use --encoding"]
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise StudyError(f"{source}, row {row}: it is not text, but holds a zero byte; {remedy}")
    return text, notes


def _split(text: str, delimiter: str, source: str, strict: bool) -> Iterator[Row]:
    """Yield the rows with their line numbers; only if `strict` is a fault raised."""
    lines = chain(io.StringIO(text, newline=""), [_END])
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END]:
                    raise csv.Error("a quote is never closed")
                return
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise StudyError(f"{source}, row {line}: {error}; check the quotes there") from None


def _read_text(
    path: Path, needed: Sequence[str], optional: Sequence[str], encoding: str | None
) -> Table:
    text, notes = _decode(path.read_bytes(), str(path), encoding)

    def hits(delimiter: str) -> int:
        top = islice(_filled(_split(text[:1_000_000], delimiter, str(path), False)), _TITLE_ROWS)
        return _find_header(list(top), (*needed, *optional))[0]

    delimiter = max(",;\t|", key=lambda mark: (hits(mark), text[:2000].count(mark)))
    table = _table(str(path), _split(text, delimiter, str(path), True), needed, optional, delimiter)
    table.notes = notes
    return table


def _text(value: Any) -> str:
    """Spell a spreadsheet's or a DataFrame's value as a CSV file would."""
    if isinstance(value, str):
        return value
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(float(value))
    return str(value)


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()
    for number, (cells, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        texts = [_text(cell.value) for cell in cells]
        for i, cell in enumerate(cells):
            if cell.value is None and typed[i].data_type == "f" and cell.data_type == "n":
                texts[i] = _UNCALCULATED
            elif isinstance(cell.value, int) and set(cell.number_format) == {"0"}:
                texts[i] = texts[i].zfill(len(cell.number_format))
        yield number, texts


def _read_workbook(
    path: Path, needed: Sequence[str], optional: Sequence[str], sheet: str | None
) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED:
            raise StudyError(f"{path}: it unpacks to over {_LARGEST_UNPACKED >> 20} MiB; split it")
    data = path.read_bytes()
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
        for cached in (True, False)
    )
    titles = [one.title for one in values.worksheets]
    if sheet is not None and sheet not in titles:
        raise StudyError(f"{path}: there is no sheet {sheet!r} among {titles}")
    hits = {}
    for title in titles if sheet is None else [sheet]:
        top = list(islice(_filled(_sheet_rows(values[title], formulas[title])), _TITLE_ROWS))
        hits[title] = _find_header(top, needed)[0]
    complete = [title for title, count in hits.items() if count == len(needed)]
    if len(complete) > 1:
        raise StudyError(
            f"{path}: the sheets {complete} all have the columns; pick one with --sheet"
        )
    title = max(hits, key=lambda name: hits[name])
    rows = _sheet_rows(values[title], formulas[title])
    table = _table(f"{path}, sheet {title!r}", rows, needed, optional)
    for name, texts in table.columns.items():
        if _UNCALCULATED in texts:
            problem = "this formula was never calculated; open the workbook and save it again"
            raise table.error(texts.index(_UNCALCULATED), name, problem)
    return table


def read_table(
    source: Path | pd.DataFrame,
    needed: Sequence[str],
    optional: Sequence[str],
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read the columns `needed`, and those of `optional` that are there."""
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name is not None and name not in source]
        frame = source.reset_index(named) if named else source
        rows = ([_text(value) for value in row] for row in frame.itertuples(index=False))
        header = [(-1, [str(name) for name in frame.columns])]
        return _table("the DataFrame", chain(header, enumerate(rows)), needed, optional)
    try:
        if source.stat().st_size > LARGEST_FILE:
            raise StudyError(
                f"{source}: it is larger than {LARGEST_FILE >> 20} MiB; "
                "split it into a folder with a file for each person"
            )
        with source.open("rb") as file:
            start = file.read(4)
        if start == b"\xd0\xcf\x11\xe0":
            raise StudyError(f"{source}: it is an old or encrypted Excel file; save it as xlsx")
        if start != b"PK\x03\x04" and source.suffix.lower() != ".xlsx":
            return _read_text(source, needed, optional, encoding)
    except OSError as error:
        raise StudyError(f"{source}: it cannot be read: {error.strerror}") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it does not keep.
            return _read_workbook(source, needed, optional, sheet)
    except StudyError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in zipfile or openpyxl.
        raise StudyError(
            f"{source}: it is no readable xlsx file ({error}); save it again"
        ) from None
