"""From the text of cells to numbers, ratings and times."""

import datetime
import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cogstate._checks import Array
from cogstate._study.tables import StudyError, Table

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "\u2013", "\u2014", "."}
_TRUE = ("true", "yes", "y", "t", "on", "wahr", "vrai", "verdadero", "ja", "oui")
_FALSE = ("false", "no", "n", "f", "off", "falsch", "faux", "falso", "nein", "non")
_TRUTH = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?\s*([ap]m)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH = datetime.datetime(1970, 1, 1)

SECONDS, CLOCK, DATE, ZONED_DATE = range(4)
TIME_KINDS = ("seconds", "a clock time", "a date without a time zone", "a date with a time zone")


class Scale(NamedTuple):
    low: float
    high: float
    step: float

    @staticmethod
    def of(values: Iterable[float], state: str) -> "Scale":
        try:
            low, high, step = map(float, values)
            count = (high - low) / step
            if step > 0 and count > 0.5 and abs(count - round(count)) < 0.01:
                return Scale(low, high, (high - low) / round(count))
        except (TypeError, ValueError, ZeroDivisionError, OverflowError):
            pass
        raise StudyError(
            f"the scale of {state} is {values}, but must be a minimum, a larger maximum, and a "
            "step that divides the range, as in 0:100:5 or 1:7:1"
        )

    def share(self, rating: float) -> float:
        """Return a rating on the 0-1 scale; NaN stays NaN, and a step of 0 allows any value."""
        share = (rating - self.low) / (self.high - self.low)
        count = round((self.high - self.low) / self.step) if self.step else 0
        nearest = min(
            max(round(share * count) / count if count and abs(share) < 2 else share, 0), 1
        )
        if abs(share - nearest) * (count or 1e9) > 0.02:
            raise ValueError(
                f"the rating {rating:g} is off the scale {self.low:g}:{self.high:g}:{self.step:g}"
            )
        return float(nearest)


def parse_clock(text: str) -> tuple[float, int] | None:
    """Return a clock time or an ISO date in seconds, with its kind; None for anything else."""
    if clock := _CLOCK.fullmatch(text.casefold()):
        first, second, third, fraction, half = clock.groups()
        if third is None and half is None:
            if fraction is None:
                raise ValueError(f"{text!r} may be hours or minutes; write it as HH:MM:SS")
            first, second, third = "0", first, second
        hours = int(first) % 12 + 12 * (half == "pm") if half else int(first)
        return hours * 3600 + int(second) * 60 + float(f"{third or 0}.{fraction or 0}"), CLOCK
    if not _DATE.match(text):
        return None
    try:
        moment = datetime.datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError(f"{text!r} is no valid date; write it as 2025-03-01T14:05:00") from None
    if moment.tzinfo:
        return moment.timestamp(), ZONED_DATE
    return (moment - _EPOCH).total_seconds(), DATE


class Cells:
    """Reads the columns of one table, which has one decimal mark throughout."""

    def __init__(self, table: Table, numeric: Iterable[str], decimal: str | None) -> None:
        self._table = table
        texts = {text.lower() for name in numeric for text in set(table.columns.get(name, ()))}
        sure = [text for text in texts if _NUMBER.fullmatch(text) and not _GROUPED.fullmatch(text)]
        seen = {mark for mark in ".," if any(mark in text for text in sure)}
        usual = "," if table.delimiter == ";" else "."
        # A number like 1,250 can be read two ways, unless the rest of the table shows which.
        self._sure_mark = decimal or (seen.pop() if len(seen) == 1 else "" if seen else usual)
        self._told = decimal is not None

    def _number(self, text: str) -> float:
        spelled = text.casefold().replace("\u2212", "-")
        if spelled in _MISSING:
            return math.nan
        if not _NUMBER.fullmatch(spelled):
            raise ValueError(
                f"{text[:60]!r} is not a number; write a plain number, or leave it empty"
            )
        mark = "," if "," in spelled else "." if "." in spelled else self._sure_mark
        if mark != self._sure_mark and (self._told or _GROUPED.fullmatch(spelled)):
            raise ValueError(
                f"the {mark!r} in {text!r} may be a decimal mark or group thousands; remove "
                "separators of thousands, or name the decimal mark with --decimal"
            )
        value = float(spelled.replace(",", "."))
        if not math.isfinite(value):
            raise ValueError(f"{text!r} is too large; write a finite number")
        return value

    def _column(self, name: str, parse: Callable[[str], object]) -> Array:
        codes, texts = pd.factorize(np.array(self._table.columns[name], dtype=object))
        values = []
        for code, text in enumerate(texts):
            try:
                values.append(parse(text))
            except ValueError as error:
                raise self._table.error(int((codes == code).argmax()), name, str(error)) from None
        return np.array(values, dtype=float)[codes]

    def _switch(self, text: str) -> float:
        return _TRUTH[text.casefold()] if text.casefold() in _TRUTH else self._number(text)

    def numbers(self, name: str) -> Array:
        return self._column(name, self._switch)

    def reliance(self, name: str) -> Array:
        def parse(text: str) -> float:
            try:
                value = self._switch(text)
            except ValueError:
                value = -1
            if value in (0, 1) or math.isnan(value):
                return value
            raise ValueError(
                f"{text[:60]!r} is no reliance; write 1 or 0, TRUE or FALSE, yes or no"
            )

        return self._column(name, parse)

    def ratings(self, name: str, scale: Scale) -> Array:
        def parse(text: str) -> float:
            value = self._number(text)
            try:
                return scale.share(value)
            except ValueError as error:
                raise ValueError(
                    f"{error}; correct it, leave it empty, or change --scale"
                ) from None

        return self._column(name, parse)

    def times(self, name: str) -> Array:
        """Return the time of each row in seconds, and beside it the kind that it was given as."""

        def parse(text: str) -> tuple[float, int]:
            if clock := parse_clock(text):
                return clock
            if not _NUMBER.fullmatch(text.lower().replace("\u2212", "-")):
                raise ValueError(
                    f"{text[:60]!r} is not a time; write seconds, HH:MM:SS, or an ISO date such "
                    "as 2025-03-01T14:05:00"
                )
            return self._number(text), SECONDS

        return self._column(name, parse).reshape(-1, 2)
