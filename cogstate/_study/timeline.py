"""From one person's rows, in any order, to a recording with a row for each step."""

from collections.abc import Sequence

import numpy as np

from cogstate._checks import Array
from cogstate._recording import Recording
from cogstate._study import cells, ratings
from cogstate._study.events import Columns, Events

MOST_STEPS = 1_000_000
UNEVEN = 0.01
_DAY = 86_400.0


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


def _check_even(events: Events, times: Array, column: str) -> None:
    gaps = np.diff(times)
    usual = float(np.median(gaps)) if len(gaps) else 1.0
    uneven = np.flatnonzero(np.abs(gaps - usual) > UNEVEN * usual)
    if len(uneven):
        raise events.error(
            int((events.times == times[uneven[0] + 1]).argmax()),
            column,
            f"the steps of {events.name} are uneven: this one takes {gaps[uneven[0]]:g} s and most "
            f"take {usual:g} s; resample with --period SECONDS, or make each row a step with "
            "--row-order",
        )


def _row_by_row(events: Events, columns: Columns) -> tuple[Array, dict[str, Array]]:
    first = int(np.searchsorted(events.times, _first_report(events, columns)))
    times = events.times[first:]
    is_new = np.r_[True, times[1:] != times[:-1]]
    times = times if is_new.all() else times[is_new]
    _check_even(events, times, columns.time)
    series = {}
    for column in columns.measured:
        series[column] = values = events.values[column][first:]
        if len(values) > len(times):
            series[column] = values = np.fmax.reduceat(values, np.flatnonzero(is_new))
        # The last row may hold just the closing ratings, and a trial may go without a choice.
        may_lack = column not in columns.held or (
            column == columns.reliance and columns.counts_rows
        )
        gaps = np.isnan(values[: max(len(values) - 1, 1)])
        if not may_lack and gaps.any():
            remedy = "" if columns.counts_rows else ", or hold the last one with --period SECONDS"
            if column == columns.reliance:
                remedy += ", or make each row a trial, which may lack a choice, with --row-order"
            event = int((events.times == times[gaps.argmax()]).argmax())
            raise events.error(event, column, f"there is no value; fill it in{remedy}")
        if column in columns.inputs and np.isnan(values[-1]):
            series[column] = np.append(values[:-1], values[-2])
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


def _a_step_later(
    times: Array, series: dict[str, Array], columns: Columns, period: float | None
) -> Array:
    """Move each rating on by a step. The last gets a row of its own, and the first row goes."""
    for column, values in series.items():
        if column not in columns.states:
            series[column] = np.append(
                values[1:], values[-1] if column in columns.inputs else np.nan
            )
    step = period or (float(np.median(np.diff(times))) if len(times) > 1 else 1.0)
    return np.append(times[1:], round(times[-1] + step, 9))


def recording(
    events: Events,
    columns: Columns,
    scales: Sequence[cells.Scale],
    period: float | None,
    ratings_after: bool,
    notes: Sequence[str],
) -> Recording:
    notes = [*notes, *(note for table in events.own_tables() for note in table.notes)]
    clock = None if columns.counts_rows else _start_clock(events, columns.time, notes)
    events.sort()
    if (events.times[1:] == events.times[:-1]).any():
        remedy = (
            "if the count restarts, give every column that orders the rows, as in --time-column "
            "block,trial, or make each row a step with --row-order"
        )
        for column in columns.measured:
            events.check_agreement(column, events.times, "for the same time", remedy)
    if columns.block is not None:
        ratings.keep_once_a_block(events, columns)
    if period is None:
        times, series = _row_by_row(events, columns)
    else:
        times, series = _resampled(events, columns, period)
    start = min(times[0], _first_report(events, columns))
    if ratings_after:
        times = _a_step_later(times, series, columns, period)
        start = times[0]
    if early := int((events.times < start).sum()):
        notes.append(f"{early} row{'s' * (early > 1)} before the first report skipped")
    reliance = None if columns.reliance is None else series[columns.reliance]
    if reliance is not None and (unknown := int(np.isnan(reliance[:-1]).sum())):
        notes.append(f"reliance is unknown in {unknown} row{'s' * (unknown > 1)}")

    def side_by_side(names: Sequence[str]) -> Array:
        return np.array([series[name] for name in names]).reshape(len(names), len(times)).T

    return Recording(
        side_by_side(columns.inputs),
        reliance,
        side_by_side(columns.states),
        [scale.step / (scale.high - scale.low) for scale in scales],
        scales=[scale[:2] for scale in scales],
        signals=side_by_side(columns.signals),
        times=times,
        clock=clock,
        state_names=columns.states,
        input_names=columns.inputs,
        signal_names=columns.signals,
        cue_names=columns.cues,
        notes=list(dict.fromkeys(notes)),
    )
