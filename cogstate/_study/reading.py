"""Read a study from the files that a researcher has."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from cogstate._recording import Recording
from cogstate._study import ratings, timeline
from cogstate._study.cells import Scale
from cogstate._study.events import Columns, Events, Rows
from cogstate._study.formats import read_table
from cogstate._study.sources import Given, Source, sources_of
from cogstate._study.tables import (
    MissingColumnError,
    NoTableError,
    StudyError,
    Table,
    Texts,
    Wanted,
    plain,
)

MOST_STEPS_IN_ALL = 20_000_000


def read_study(
    path: Given,
    states: Sequence[str],
    inputs: Sequence[str] = (),
    scale: Sequence[float | str] | Mapping[str, Sequence[float | str]] = (0, 100, 5),
    *,
    signals: Sequence[str] = (),
    reports: Given | None = None,
    period: float | None = None,
    participant_column: str = "participant",
    time_column: str | Sequence[str] = "time",
    reliance_column: str = "reliance",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    row_order: bool = False,
    no_reliance: bool = False,
    ratings_after: bool = False,
    rated_per: str | None = None,
    cues: Sequence[str] = (),
) -> dict[str, Recording]:
    """Read a study, and return a recording for each participant, in order of their names.

    Parameters
    ----------
    path : path or DataFrame
        A text table, JSON Lines, a workbook or an SPSS file; a folder of them; or a pattern such
        as "data/*/ratings.csv". Where there is no participant column, the file's name, or what
        ``*`` matched, is the participant.
    states, inputs, signals : list of str
        The columns of the self-reports, of the inputs, and of continuous measurements.
    scale : (minimum, maximum, step), or a dict with one for each state
        A step may be a fraction, as 1 / 6 or "1/6".
    reports : path or DataFrame, optional
        A second table or folder that holds the self-reports.
    period : float, optional
        Resample an event log to steps of this many seconds. Inputs and reliance hold their last
        value, a report goes to the nearest step, and a signal is averaged over the step before.
    participant_column, reliance_column : str
    time_column : str or list of str
        With several, such as block and trial, they order the rows, and each row is a step.
    sheet : str, optional
        The sheet of the main workbook, if more than one has the columns.
    encoding, decimal : str, optional
        The text encoding, and the decimal mark, where a file does not show them.
    row_order : bool
        There is no time column: each of a person's rows is a step.
    no_reliance : bool
        The study has ratings alone.
    ratings_after : bool
        A row's ratings were given after its trial, so they describe the next step.
    rated_per : str, optional
        A column of blocks. A rating is copied over its block, and counts once, at the last row.
    cues : list of str
        Inputs that the person sees before choosing, so that a forecast may use them at their own
        row. They need not be named in `inputs` too.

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
    states, inputs, signals, cues, order = (
        [names] if isinstance(names, str) else list(names)
        for names in (states, inputs, signals, cues, time_column)
    )
    if row_order and order != ["time"]:
        raise StudyError("give --row-order or --time-column, not both")
    spelling = {plain(name): name for name in (*cues, *inputs)}
    columns = Columns(
        participant=participant_column,
        order=[] if row_order else order,
        reliance=None if no_reliance else reliance_column,
        inputs=inputs + [cue for cue in cues if plain(cue) not in map(plain, inputs)],
        states=states,
        signals=signals,
        cues=[spelling[plain(cue)] for cue in cues],
        block=_as_spelled_in(order, rated_per),
    )
    scales = _checked_options(columns, scale, period, decimal)
    if row_order and reports is not None:
        raise StudyError("--reports needs --time-column, to match the rows of the two tables")
    files = Wanted((), (), (), (), {}, sheet, encoding, decimal)
    try:
        try:
            tables, notes = _tables(path, reports, columns, files)
        except MissingColumnError as error:
            # One column may have a comma in its name, so that reading comes first.
            if [error.column] != order or "," not in error.column:
                raise
            order = [name.strip() for name in error.column.split(",")]
            columns = columns._replace(order=order, block=_as_spelled_in(order, rated_per))
            _checked_options(columns, scale, period, decimal)
            tables, notes = _tables(path, reports, columns, files)
        rows = Rows(tables, columns, scales, decimal)
        study = _recordings(rows, columns, list(scales.values()), period, ratings_after, notes)
    except MemoryError:
        raise StudyError(
            "the study does not fit in the memory; evaluate the people in groups"
        ) from None
    if not any(len(one.report_rows) for one in study.values()):
        raise StudyError(
            f"{tables[-1].source}, all rows, columns {list(columns.states)}: there are no "
            "self-reports; fill them in, or name the table that has them with --reports"
        )
    if warnings := ratings.copied_notes(study.values()):
        for name, one in study.items():
            study[name] = one.replace(notes=[*one.notes, *warnings])
    return study


def _as_spelled_in(names: Sequence[str], column: str | None) -> str | None:
    """A column with two roles is read once, so it needs one spelling."""
    return next((name for name in names if plain(name) == plain(column or "")), column)


def _recordings(
    rows: Rows,
    columns: Columns,
    scales: list[Scale],
    period: float | None,
    ratings_after: bool,
    notes: list[str],
) -> dict[str, Recording]:
    study, total, by_spelling = dict[str, Recording](), 0, dict[str, Events]()
    for events in rows.each_person():
        _check_spelling(events, by_spelling, columns)
        if all(set(columns.held) - set(table.columns) for table in events.own_tables()):
            problem = "has reports but no other rows; spell the name alike in both tables"
            raise events.error(0, columns.participant, f"{events.name!r} {problem}")
        one = timeline.recording(events, columns, scales, period, ratings_after, notes)
        total += len(one)
        if total > MOST_STEPS_IN_ALL:
            problem = f"the study passes {MOST_STEPS_IN_ALL:,} steps here; use a longer --period"
            raise events.error(0, columns.time, problem)
        _check_same_period(events, one, study, columns.time)
        study[events.name] = one
    return study


def _check_spelling(events: Events, earlier: dict[str, Events], columns: Columns) -> None:
    """Names that differ only in case, and never share a time, may well be one person."""
    other = earlier.setdefault(events.name.casefold(), replace(events, values={}))
    if other.name == events.name:
        return
    if columns.counts_rows or not np.isin(events.times, other.times).any():
        problem = f"{events.name!r} is {other.name!r} in {other.place(0)}; spell one person one way"
        raise events.error(0, columns.participant, problem)


def _check_same_period(
    events: Events, one: Recording, study: dict[str, Recording], column: str
) -> None:
    """Horizons and priors are counted in steps, so a step must mean the same for everyone."""
    name, first = next(((name, one) for name, one in study.items() if len(one) > 1), ("", one))
    if len(one) > 1 and abs(one.period - first.period) > timeline.UNEVEN * first.period:
        raise events.error(
            0,
            column,
            f"{events.name} has steps of {one.period:g} s but {name} has steps of "
            f"{first.period:g} s; resample with --period SECONDS, or give --row-order",
        )


def _checked_options(
    columns: Columns,
    scale: Sequence[float | str] | Mapping[str, Sequence[float | str]],
    period: float | None,
    decimal: str | None,
) -> dict[str, Scale]:
    if not columns.states:
        raise StudyError("name at least one column of self-reports in --states")
    for one, other in combinations([columns.participant, *columns.order, *columns.measured], 2):
        if plain(one) == plain(other):
            raise StudyError(f"the column {other!r} is named twice; each column has one role")
    if period is not None and not 1e-6 <= period < math.inf:
        raise StudyError(f"the period must be a positive number of seconds, not {period}")
    if period is not None and columns.counts_rows:
        raise StudyError("--period needs one column of times; here each row is a step already")
    if columns.block is not None and plain(columns.block) in map(plain, columns.measured):
        raise StudyError(f"--rated-per needs a column of its own, not {columns.block!r}")
    if decimal not in (None, ".", ","):
        raise StudyError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if not isinstance(scale, Mapping):
        scale = dict.fromkeys(columns.states, scale)
    given = {plain(name): values for name, values in scale.items()}
    if set(given) != set(map(plain, columns.states)):
        raise StudyError(f"there are scales for {list(scale)} but the states are {columns.states}")
    return {state: Scale.of(given[plain(state)], state) for state in columns.states}


def _tables(
    path: Given, reports: Given | None, columns: Columns, files: Wanted
) -> tuple[list[Table], list[str]]:
    """Read the main tables and then those of the reports, with notes on what was skipped."""
    apart, more_notes = ([], []) if reports is None else sources_of(reports)
    main, notes = sources_of(path, apart)
    in_main = [name for name in columns.measured if not apart or name not in columns.states]
    groups = [(main, in_main, files), (apart, columns.states, files._replace(sheet=None))]
    tables = []
    for sources, measured, options in groups:
        found, refusals = [], []
        for source in sources:
            try:
                found.append(_read(source, columns, measured, options))
            except StudyError as error:
                is_other = isinstance(error, NoTableError)
                if not (source.may_be_skipped and is_other):
                    raise
                refusals.append(error)
        if refusals and not found:
            raise refusals[0]
        tables += found
        notes += [f"skipped {str(error).partition(';')[0]}" for error in refusals]
    return tables, notes + more_notes


def _read(source: Source, columns: Columns, measured: Sequence[str], options: Wanted) -> Table:
    who = columns.participant
    blocks = [columns.block] if columns.block and columns.states[0] in measured else []
    needed = list(dict.fromkeys((*columns.order, *blocks, *measured)))
    may_lack_people = source.person is not None and who == "participant"
    remedies = {
        columns.time: "name it with --time-column, or make each row a step with --row-order",
        who: "name the column of people with --participant-column",
        columns.reliance or "": "name it with --reliance-column, or give --no-reliance",
    }
    wanted = options._replace(
        needed=needed if may_lack_people else [who, *needed],
        optional=[who],
        labels=[who, *blocks, *(columns.order if columns.counts_rows else [])],
        switches=columns.held,
        remedies=remedies,
    )
    table = read_table(source.content, wanted)
    if not table.length:
        raise NoTableError(f"{table.source}: there is a header but no row below it; add the data")
    if who not in table.columns:
        table.columns[who] = [Texts(np.zeros(table.length, np.int32), [str(source.person)])]
        table.one_person = True
    if (index := table.find(who, "")) is not None:
        raise table.error(index, who, "the participant is missing; write it in every row")
    return table
