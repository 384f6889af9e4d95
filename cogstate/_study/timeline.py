"""From one person's rows, in any order, to a recording with a row for each step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cogstate._checks import Array, Integers
from cogstate._recording import Recording
from cogstate._study import cells
from cogstate._study.tables import StudyError, Table

MOST_STEPS = 1_000_000
_DAY = 86_400.0
_UNEVEN = 0.01


class Columns(NamedTuple):
    """The names of a study's columns."""

    participant: str
    time: str
    reliance: str
    inputs: Sequence[str]
    states: Sequence[str]
    signals: Sequence[str]

    @property
    def held(self) -> list[str]:
        return [self.reliance, *self.inputs]

    @property
    def measured(self) -> list[str]:
        return [*self.held, *self.states, *self.signals]


@dataclass
class Events:
    """One person's rows. `origins` holds the table and the row that each came from."""

    name: str
    tables: Sequence[Table]
    origins: Integers
    times: Array
    kinds: Array
    values: dict[str, Array]

    def error(self, event: int, column: str, problem: str) -> StudyError:
        table, row = map(int, self.origins[event])
        return self.tables[table].error(row, column, problem)

    def place(self, event: int) -> str:
        table, row = self.origins[event]
        where = f" of {self.tables[table].source}" if len(self.tables) > 1 else ""
        return f"row {self.tables[table].rows[row]}{where}"

    def given(self, column: str) -> Integers:
        """Return the events with a value in the column, in order of time."""
        events = np.flatnonzero(~np.isnan(self.values[column]))
        return events[np.argsort(self.times[events], kind="stable")]

    def check_agreement(self, column: str, slots: Array, when: str, remedy: str) -> None:
        events = self.given(column)
        clash = (np.diff(slots[events]) == 0) & (np.diff(self.values[column][events]) != 0)
        if clash.any():
            earlier, later = events[clash.argmax() :][:2]
            problem = f"{self.name} has another value {when} in {self.place(earlier)}; {remedy}"
            if self.tables[self.origins[later, 0]].one_person:
                problem += ", or name the column of people with --participant-column"
            raise self.error(later, column, problem)


def _start_clock(events: Events, column: str, notes: list[str]) -> float | None:
    """Count clock times and dates from the person's first row, and return where that is."""
    odd = np.flatnonzero(events.kinds != events.kinds[0])
    if len(odd):
        this, first = (cells.TIME_KINDS[int(events.kinds[event])] for event in (odd[0], 0))
        problem = f"this is {this} but {events.place(0)} has {first}; use one form for a person"
        raise events.error(odd[0], column, problem)
    if events.kinds[0] == cells.SECONDS:
        if 30_000 < events.times[0] < 80_000 and 0 < np.ptp(events.times) < 0.5:
            problem = "this looks like a spreadsheet's count of days; format the column as a date"
            raise events.error(0, column, problem)
        return None
    ordered = np.sort(events.times)
    gaps = np.diff(ordered, prepend=ordered[0])
    if events.kinds[0] == cells.CLOCK and gaps.max() > _DAY / 2 and ordered[-1] < _DAY:
        evening = ordered[gaps.argmax()]
        if gaps.max() < 0.75 * _DAY:
            problem = "over 12 hours pass before this time, so its day is unclear; use ISO dates"
            raise events.error(int((events.times == evening).argmax()), column, problem)
        events.times = events.times + _DAY * (events.times < evening)
        notes.append("the clock times were read as running past midnight")
    start = float(events.times.min())
    events.times = np.round(events.times - start, 6)
    return start


def _first_report(events: Events, columns: Columns) -> float:
    times = np.concatenate([events.times[events.given(state)] for state in columns.states])
    return float(times.min() if len(times) else events.times.min())


def _row_by_row(events: Events, columns: Columns) -> tuple[Array, dict[str, Array]]:
    times = np.unique(events.times[events.times >= _first_report(events, columns)])
    gaps = np.diff(times)
    usual = float(np.median(gaps)) if len(gaps) else 1.0
    uneven = np.flatnonzero(np.abs(gaps - usual) > _UNEVEN * usual)
    if len(uneven):
        raise events.error(
            int((events.times == times[uneven[0] + 1]).argmax()),
            columns.time,
            f"the steps of {events.name} are uneven: this one takes {gaps[uneven[0]]:g} s and most "
            f"take {usual:g} s; add the missing rows, or resample with --period SECONDS",
        )
    series = {}
    for column in columns.measured:
        given = events.given(column)
        given = given[events.times[given] >= times[0]]
        series[column] = values = np.full(len(times), np.nan)
        values[np.searchsorted(times, events.times[given])] = events.values[column][given]
        if column in columns.held and np.isnan(values).any():
            event = int((events.times == times[np.isnan(values).argmax()]).argmax())
            problem = "there is no value; fill it in, or hold the last one with --period SECONDS"
            raise events.error(event, column, problem)
    return times, series


def _resampled(events: Events, columns: Columns, period: float) -> tuple[Array, dict[str, Array]]:
    origin = float(events.times.min())
    if (events.times.max() - origin) / period > MOST_STEPS:
        raise events.error(
            int(events.times.argmax()),
            columns.time,
            f"at a period of {period:g} s, {events.name} would have more than {MOST_STEPS:,} "
            "steps; correct this time, or use a longer --period",
        )
    position = (events.times - origin) / period
    hair = 1e-9 + 4 * np.spacing(np.abs(events.times).max()) / period
    nearest, reached = np.floor(position + 0.5 + hair), np.ceil(position - hair)
    reported = nearest[np.concatenate([events.given(state) for state in columns.states])]
    first = int(reported.min()) if len(reported) else 0
    last = int(max(np.floor(position.max() + hair), reported.max(initial=0)))
    steps = np.arange(first, last + 1)

    series = {}
    for column in columns.held:
        given = events.given(column)
        # A first value up to one step late still counts: two logs rarely start at one instant.
        if not len(given) or reached[given[0]] > first + 1:
            problem = f"{events.name} has no value yet at their first report; add a starting value"
            raise events.error(int(np.abs(nearest - first).argmin()), column, problem)
        latest = np.searchsorted(reached[given], steps, side="right") - 1
        series[column] = events.values[column][given[np.maximum(latest, 0)]]
    for column in columns.states:
        events.check_agreement(column, nearest, "for the same step", "use a shorter --period")
        given = events.given(column)
        series[column] = np.full(len(steps), np.nan)
        series[column][nearest[given].astype(int) - first] = events.values[column][given]
    for column in columns.signals:
        given = events.given(column)
        given = given[(reached[given] >= first) & (reached[given] <= last)]
        slots = reached[given].astype(int) - first
        counts = np.bincount(slots, minlength=len(steps))
        totals = np.bincount(slots, events.values[column][given], len(steps))
        series[column] = totals / np.where(counts > 0, counts, np.nan)
    return np.round(origin + steps * period, 9).astype(float), series


def recording(
    events: Events, columns: Columns, scales: Sequence[cells.Scale], period: float | None
) -> Recording:
    notes = [
        note for table in np.unique(events.origins[:, 0]) for note in events.tables[table].notes
    ]
    clock = _start_clock(events, columns.time, notes)
    for column in columns.measured:
        events.check_agreement(column, events.times, "for the same time", "keep one of the rows")
    if period is None:
        times, series = _row_by_row(events, columns)
    else:
        times, series = _resampled(events, columns, period)
    early = int((events.times < min(times[0], _first_report(events, columns))).sum())
    if early:
        notes.append(f"{early} row{'s' * (early > 1)} before the first report skipped")

    def side_by_side(names: Sequence[str]) -> Array:
        return np.array([series[name] for name in names]).reshape(len(names), len(times)).T

    return Recording(
        side_by_side(columns.inputs),
        series[columns.reliance],
        side_by_side(columns.states),
        [scale.step / (scale.high - scale.low) for scale in scales],
        scales=[scale[:2] for scale in scales],
        signals=side_by_side(columns.signals),
        times=times,
        clock=clock,
        state_names=columns.states,
        input_names=columns.inputs,
        signal_names=columns.signals,
        notes=list(dict.fromkeys(notes)),
    )


def check_same_period(study: dict[str, Recording], people: dict[str, Events], column: str) -> None:
    """Horizons and priors are counted in steps, so a step must mean the same for everyone."""
    periods = {name: one.period for name, one in study.items() if len(one) > 1}
    for name, period in periods.items():
        first, usual = next(iter(periods.items()))
        if abs(period - usual) > _UNEVEN * usual:
            raise people[name].error(
                0,
                column,
                f"{name} has steps of {period:g} s but {first} has steps of {usual:g} s; "
                "resample with --period SECONDS",
            )
