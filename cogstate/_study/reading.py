"""Read a study from the files that a researcher has."""

import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from cogstate._recording import Recording
from cogstate._study import timeline
from cogstate._study.cells import Cells, Scale
from cogstate._study.tables import StudyError, Table, plain, read_table
from cogstate._study.timeline import Columns, Events

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

MOST_STEPS_IN_ALL = 20_000_000
_SUFFIXES = (".csv", ".tsv", ".xlsx")


def read_study(
    path: Source,
    states: Sequence[str],
    inputs: Sequence[str] = (),
    scale: Sequence[float] | Mapping[str, Sequence[float]] = (0, 100, 5),
    *,
    signals: Sequence[str] = (),
    reports: Source | None = None,
    period: float | None = None,
    participant_column: str = "participant",
    time_column: str = "time",
    reliance_column: str = "reliance",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, Recording]:
    """Read a study, and return a recording for each participant, in order of their names.

    Parameters
    ----------
    path : path or DataFrame
        A CSV, TSV or xlsx file, or a folder with a file for each person. Where there is no
        participant column, the file's name is the participant.
    states, inputs, signals : list of str
        The columns of the self-reports, of the inputs, and of continuous measurements.
    scale : (minimum, maximum, step), or a dict with one for each state
    reports : path or DataFrame, optional
        A second table or folder that holds the self-reports.
    period : float, optional
        Resample an event log to steps of this many seconds. Inputs and reliance hold their last
        value, a report goes to the nearest step, and a signal is averaged over the step before.
    participant_column, time_column, reliance_column : str
    sheet : str, optional
        The sheet of the main workbook, if more than one has the columns.
    encoding, decimal : str, optional
        The text encoding, and the decimal mark, where a file does not show them.

    Raises
    ------
    StudyError
        For anything wrong or ambiguous, with the file, row, column and remedy.

    Examples
    --------
    >>> import pandas as pd
    >>> log = pd.DataFrame({"time": [0, 1.2, 3], "reliance": [1, 0, 0], "trust": [7, None, 4]})
    >>> log["participant"] = "007"
    >>> cs.read_study(log, ["trust"], scale=(1, 7, 1), period=1)["007"].reliance
    array([1, 1, 0, 0])
    """
    lists = (
        [names] if isinstance(names, str) else list(names) for names in (inputs, states, signals)
    )
    columns = Columns(participant_column, time_column, reliance_column, *lists)
    scales = _checked_options(columns, scale, period, decimal)
    in_main = [name for name in columns.measured if reports is None or name not in columns.states]
    apart = [] if reports is None else _sources(reports, [])
    tables = [
        *(_read(one, columns, in_main, sheet, encoding) for one in _sources(path, apart)),
        *(_read(one, columns, columns.states, None, encoding) for one in apart),
    ]
    people = _by_person(tables, columns, scales, decimal)

    study, total = {}, 0
    for name, events in people.items():
        if all(
            columns.reliance not in tables[table].columns for table in set(events.origins[:, 0])
        ):
            problem = f"{name!r} has reports but no other rows; spell the name alike in both tables"
            raise events.error(0, columns.participant, problem)
        study[name] = timeline.recording(events, columns, list(scales.values()), period)
        total += len(study[name])
        if total > MOST_STEPS_IN_ALL:
            problem = f"the study passes {MOST_STEPS_IN_ALL:,} steps here; use a longer --period"
            raise events.error(0, columns.time, problem)
    if not any(len(one.report_rows) for one in study.values()):
        raise StudyError(
            f"{tables[-1].source}, all rows, columns {list(columns.states)}: there are no "
            "self-reports; fill them in, or name the table that has them with --reports"
        )
    timeline.check_same_period(study, people, columns.time)
    return study


def _checked_options(
    columns: Columns,
    scale: Sequence[float] | Mapping[str, Sequence[float]],
    period: float | None,
    decimal: str | None,
) -> dict[str, Scale]:
    if not columns.states:
        raise StudyError("name at least one column of self-reports in --states")
    for one, other in combinations([columns.participant, columns.time, *columns.measured], 2):
        if plain(one) == plain(other):
            raise StudyError(f"the column {other!r} is named twice; each column has one role")
    if period is not None and not 1e-6 <= period < math.inf:
        raise StudyError(f"the period must be a positive number of seconds, not {period}")
    if decimal not in (None, ".", ","):
        raise StudyError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if not isinstance(scale, Mapping):
        scale = dict.fromkeys(columns.states, scale)
    given = {plain(name): values for name, values in scale.items()}
    if set(given) != set(map(plain, columns.states)):
        raise StudyError(f"there are scales for {list(scale)} but the states are {columns.states}")
    return {state: Scale.of(given[plain(state)], state) for state in columns.states}


def _sources(source: Source, others: list[Path | pd.DataFrame]) -> list[Path | pd.DataFrame]:
    if isinstance(source, pd.DataFrame):
        return [source]
    path = Path(source)
    if not path.is_dir():
        return [path]
    taken = {other.resolve() for other in others if isinstance(other, Path)}
    files: list[Path | pd.DataFrame] = [
        file
        for file in sorted(path.iterdir())
        if file.suffix.lower() in _SUFFIXES
        and not file.name.startswith((".", "~$"))
        and file.resolve() not in taken
    ]
    if not files:
        raise StudyError(f"{path}: the folder has no file that ends in {', '.join(_SUFFIXES)}")
    return files


def _read(
    source: Path | pd.DataFrame,
    columns: Columns,
    measured: Sequence[str],
    sheet: str | None,
    encoding: str | None,
) -> Table:
    who, needed = columns.participant, [columns.time, *measured]
    optional = isinstance(source, Path) and who == "participant"
    table = read_table(source, needed if optional else [who, *needed], [who], sheet, encoding)
    if not table.rows:
        raise StudyError(f"{table.source}: there is a header but no row below it; add the data")
    if isinstance(source, Path) and who not in table.columns:
        table.columns[who] = [source.stem] * len(table.rows)
        table.one_person = True
    if "" in table.columns[who]:
        problem = "the participant is missing; write it in every row"
        raise table.error(table.columns[who].index(""), who, problem)
    return table


def _by_person(
    tables: list[Table], columns: Columns, scales: dict[str, Scale], decimal: str | None
) -> dict[str, Events]:
    parts = []
    for number, table in enumerate(tables):
        cells, count = Cells(table, [columns.time, *columns.measured], decimal), len(table.rows)
        values = [np.full(count, number), np.arange(count), *cells.times(columns.time).T]
        for name in columns.measured:
            if name not in table.columns:
                values.append(np.full(count, np.nan))
            elif name in scales:
                values.append(cells.ratings(name, scales[name]))
            else:
                values.append((cells.reliance if name == columns.reliance else cells.numbers)(name))
        parts.append(np.column_stack(values))
    rows = np.concatenate(parts)
    names = [
        unicodedata.normalize("NFC", n)
        for table in tables
        for n in table.columns[columns.participant]
    ]
    groups = {
        str(name): rows[members]
        for name, members in pd.Series(names).groupby(names).indices.items()
    }
    people = {}
    for name in sorted(groups, key=_natural):
        own = groups[name]
        measured = dict(zip(columns.measured, own[:, 4:].T, strict=True))
        people[name] = Events(name, tables, own[:, :2].astype(int), own[:, 2], own[:, 3], measured)
    _check_spellings(people, columns.participant)
    return people


def _natural(name: str) -> tuple[str, str]:
    """Sort P2 before P10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def _check_spellings(people: dict[str, Events], column: str) -> None:
    """Names that differ only in case, and never share a time, may well be one person."""
    first: dict[str, Events] = {}
    for name, events in people.items():
        other = first.setdefault(name.casefold(), events)
        if other is not events and not np.isin(events.times, other.times).any():
            problem = f"{name!r} is {other.name!r} in {other.place(0)}; spell one person one way"
            raise events.error(0, column, problem)
