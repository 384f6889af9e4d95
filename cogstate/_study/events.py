"""From tables to each person's rows, as numbers."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cogstate._checks import Array, Integers
from cogstate._study.cells import Cells, Scale
from cogstate._study.sources import natural
from cogstate._study.tables import StudyError, Table, check_size


class Columns(NamedTuple):
    """The names of a study's columns. Without one in `order`, the rows are in order as they are."""

    participant: str
    order: Sequence[str]
    reliance: str | None
    inputs: Sequence[str]
    states: Sequence[str]
    signals: Sequence[str]
    cues: Sequence[str]
    block: str | None

    @property
    def counts_rows(self) -> bool:
        """Whether each row is a step, so that there is no time."""
        return len(self.order) != 1

    @property
    def time(self) -> str:
        """The column that an error about time points to."""
        return self.order[-1] if self.order else self.participant

    @property
    def held(self) -> list[str]:
        return [*self.inputs] if self.reliance is None else [self.reliance, *self.inputs]

    @property
    def measured(self) -> list[str]:
        return [*self.held, *self.states, *self.signals]


@dataclass
class Events:
    """One person's rows. `origins` counts them through all the tables, and `blocks` labels them."""

    name: str
    tables: Sequence[Table]
    origins: Integers
    times: Array
    kinds: NDArray[np.int8]
    blocks: Array | None
    values: dict[str, Array]

    def origin(self, event: int) -> tuple[Table, int]:
        return _located(self.tables, int(self.origins[event]))

    def own_tables(self) -> list[Table]:
        ends = np.cumsum([table.length for table in self.tables])
        counts = np.bincount(np.searchsorted(ends, self.origins, side="right"))
        return [self.tables[i] for i in np.flatnonzero(counts).tolist()]

    def error(self, event: int, column: str, problem: str) -> StudyError:
        table, index = self.origin(event)
        return table.error(index, column, problem)

    def place(self, event: int) -> str:
        table, index = self.origin(event)
        return f"row {table.row(index)}" + f" of {table.source}" * (len(self.tables) > 1)

    def sort(self) -> None:
        """Put the rows in order of time, which all that follows relies on."""
        if (self.times[1:] < self.times[:-1]).any():
            order = np.argsort(self.times, kind="stable")
            self.origins, self.times = self.origins[order], self.times[order]
            self.kinds = self.kinds[order]
            self.blocks = None if self.blocks is None else self.blocks[order]
            for column, values in self.values.items():
                self.values[column] = values[order]

    def given(self, column: str) -> Integers:
        """Return the events with a value in the column."""
        return np.flatnonzero(~np.isnan(self.values[column]))

    def check_agreement(self, column: str, slots: NDArray[Any], when: str, remedy: str) -> None:
        events = self.given(column)
        slots, values = slots[events], self.values[column][events]
        clash = (slots[1:] == slots[:-1]) & (values[1:] != values[:-1])
        if clash.any():
            earlier, later = events[clash.argmax() :][:2]
            problem = f"{self.name} has another value {when} in {self.place(earlier)}; {remedy}"
            if self.origin(later)[0].one_person:
                problem += ", or name the column of people with --participant-column"
            raise self.error(later, column, problem)


def _located(tables: Sequence[Table], index: int) -> tuple[Table, int]:
    for table in tables:
        if index < table.length:
            break
        index -= table.length
    return table, index


class Rows:
    """All the rows of a study, a column at a time. It uses up the tables' cells."""

    def __init__(
        self,
        tables: Sequence[Table],
        columns: Columns,
        scales: Mapping[str, Scale],
        decimal: str | None,
    ) -> None:
        self._tables, self._columns = tables, columns
        self._length = sum(table.length for table in tables)
        check_size(tables[-1].source, self._length, len(columns.measured) + len(columns.order))
        numeric = [*columns.measured, *([] if columns.counts_rows else columns.order)]
        self._cells = [Cells(table, numeric, decimal) for table in tables]
        self._people, self._names = self._labels(columns.participant)
        keys = columns.order if columns.counts_rows else []
        self._keys = [self._labels(name) for name in keys]
        self._blocks = None if columns.block is None else self._labels(columns.block)[0]
        self._times, self._kinds = np.zeros(0), np.zeros(self._length, np.int8)
        if not columns.counts_rows:
            times, kinds = zip(*(one.times(columns.time) for one in self._cells), strict=True)
            self._times, self._kinds = _joined(times), _joined(kinds)
        self._values = {
            name: _joined(
                [one.measured(name, scales.get(name), columns.reliance) for one in self._cells]
            )
            for name in columns.measured
        }

    def _labels(self, column: str) -> tuple[NDArray[np.int32], list[str]]:
        """Return a number for each row's text, -1 where a table lacks the column, and the texts."""
        numbers: dict[str, int] = {}

        def number(text: str) -> int:
            return numbers.setdefault(unicodedata.normalize("NFC", text), len(numbers))

        return _joined([one.labels(column, number) for one in self._cells]), list(numbers)

    def _steps(self, members: Integers | slice, count: int) -> Array:
        """Number a person's rows by their order, or by the columns that give it."""
        if not self._keys:
            return np.arange(count, dtype=float)
        ranks = []
        for codes, texts in self._keys:
            own, firsts, which = np.unique(codes[members], return_index=True, return_inverse=True)
            values = Cells.ordinals([texts[code] for code in own])
            # Names, as of conditions, come in the order in which this person met them.
            ranks.append((firsts if values is None else values)[which])
        return (
            np.unique(np.column_stack(ranks), axis=0, return_inverse=True)[1].ravel().astype(float)
        )

    def each_person(self) -> Iterator[Events]:
        """Yield the people in order of their names."""
        order = np.argsort(self._people, kind="stable")
        counts = np.bincount(self._people, minlength=len(self._names))
        ends = np.cumsum(counts)
        for person in sorted(np.flatnonzero(counts), key=lambda i: natural(self._names[i])):
            origins = order[ends[person] - counts[person] : ends[person]]
            in_one_stretch = origins[-1] - origins[0] == len(origins) - 1
            members = slice(origins[0], origins[-1] + 1) if in_one_stretch else origins
            counted = self._columns.counts_rows
            blocks = None if self._blocks is None else self._blocks[members]
            yield Events(
                self._names[person],
                self._tables,
                origins,
                self._steps(members, len(origins)) if counted else self._times[members],
                self._kinds[members],
                None if blocks is None else np.where(blocks < 0, np.nan, blocks),
                {name: values[members] for name, values in self._values.items()},
            )


def _joined(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
