"""The columns that ``time=`` names, as one number for each row."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import ColumnEncoder, EncodingOptions
from quantile_ensemble._tables.kinds.dates import DAY
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.forecasting._calendar import WEEK, YEAR, CalendarEncoder, history

HOUR = 3600
MONTH, QUARTER = YEAR / 12, YEAR / 4
# What each unit is usually divided into: the most values of a part, and its length.
_DIVISIONS: dict[float, list[tuple[int, float]]] = {
    YEAR: [(4, QUARTER), (12, MONTH), (54, WEEK), (366, DAY)],
    QUARTER: [(3, MONTH)],
    MONTH: [(31, DAY)],
    WEEK: [(7, DAY)],
    DAY: [(24, HOUR)],
    HOUR: [(60, 60)],
    60: [(60, 1)],
}
_IN_MONTHS = QUARTER, MONTH
_YEARS = 1700, 2200
# Unix time, from 1989 to 2096.
_EPOCH = 6e8, 4e9
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# How far ahead forecasts are backtested, in units of the history.
VALIDATED_DISTANCE = 0.25
_FAR_AHEAD = 2 * VALIDATED_DISTANCE

# For each part, how many have passed in each row, and the length of one.
_Counts: TypeAlias = list[tuple[FloatArray, float]]


class _Field(NamedTuple):
    """Some digits of a number such as 20240315."""

    base: int
    first: int
    most: int
    length: float


_Q, _M = _Field(10, 1, 4, QUARTER), _Field(100, 1, 12, MONTH)
_W, _D = _Field(100, 1, 53, WEEK), _Field(100, 1, 31, DAY)
_H, _MIN, _S = (_Field(100, 0, *each) for each in [(25, HOUR), (60, 60), (60, 1)])
# What follows the year.
_DIGITS = {
    "yyyyq": [_Q],
    "yyyymm": [_M],
    "yymmdd": [_M, _D],
    "yyyyww": [_W],
    "yyyymmdd": [_M, _D],
    "yyyymmddhh": [_M, _D, _H],
    "yyyymmddhhmm": [_M, _D, _H, _MIN],
    "yyyymmddhhmmss": [_M, _D, _H, _MIN, _S],
}


class Part(NamedTuple):
    """A finer column, such as the month: its position, first value and length."""

    column: int
    first: float
    length: float


@dataclass(frozen=True)
class Clock:
    """Gives seconds since 1970 if the first column tells the date, else its units."""

    column: int
    form: str  # "date", "year", "months", "number", some digits, or a Unix unit.
    parts: tuple[Part, ...] = ()
    # Backtests found that the target's level does not move. It changes no reading.
    is_steady: bool = field(default=False, compare=False)

    # What a ShiftWarning says of a time below and above its limits, and its advice.
    shift_findings: ClassVar = (
        ("earlier", "is the time, and is earlier than the first in fit"),
        (
            "later",
            f"is the time, and lies over {_FAR_AHEAD:.0%} of the history ahead, far "
            "beyond the distances that were validated,",
        ),
    )
    shift_advice: ClassVar = {
        "label": "Check the spelling of the categories, or fit again with them.",
        "text": "Fit again on rows with such texts, or without the column.",
        "earlier": "Fit on rows that cover those times.",
        "later": (
            "Pass the later outcomes to the stack's update, or fit again with them."
        ),
        "number": (
            "Check the units, or fit on rows that cover the new range. If the column "
            "grows with the time, drop it or make it a difference."
        ),
        "date": "Make that date a difference from the time, such as a number of days.",
    }

    @classmethod
    def guess(cls, values: FloatArray, kinds: dict[int, str]) -> Self:
        """Decide how some columns add up, given their kinds from coarse to fine."""
        columns = list(kinds)
        dates = [column for column in columns if kinds[column] == "date"]
        if dates:  # A date holds all that the columns before it say.
            columns = columns[columns.index(dates[-1]) :]
        coarse = values[:, columns[0]]
        form = "date" if dates else _form_of(coarse)
        length: float = {"year": YEAR, "months": MONTH}.get(form, 0)
        if form in _DIGITS:
            length = _DIGITS[form][-1].length
        elif not length:
            gaps = np.diff(np.unique(coarse)) / _PER_SECOND.get(form, 1)
            length = gaps.min(initial=np.inf if form == "number" and len(gaps) else DAY)
        if form == "year" and len(columns) > 2:
            quarters, months = values[:, columns[1:3]].T
            if (quarters == (months + 2) // 3).all():  # The month tells the quarter.
                del columns[1]
        parts = []
        for column in columns[1:]:
            part = Part(column, 0, 1)  # A time of day is in seconds already.
            if kinds[column] != "time" or length != DAY:
                part = _divide(length, column, values[:, column], bool(np.ptp(coarse)))
            parts.append(part)
            length = part.length
        return cls(columns[0], form, tuple(parts))

    @property
    def columns(self) -> list[int]:
        """The positions of the columns that it reads."""
        return [self.column, *(part.column for part in self.parts)]

    @property
    def is_dated(self) -> bool:
        """Whether its times are seconds since 1970."""
        return self.form != "number"

    def read(self, values: FloatArray) -> FloatArray:
        """Return each row's time, given the parsed table."""
        coarse = values[:, self.column]
        parts = [(values[:, p.column] - p.first, p.length) for p in self.parts]
        if self.form in _DIGITS:
            coarse, digits = _split_digits(coarse, self.form)
            parts = digits + parts
        elif self.form == "months":
            coarse, months = np.divmod(np.round(12 * coarse), 12)
            parts = [(months, MONTH), *parts]
        elif self.form != "year":
            coarse = coarse / _PER_SECOND.get(self.form, 1)
            return coarse + sum(count * length for count, length in parts)
        return _seconds(coarse, parts)

    def put_times(self, values: FloatArray) -> FloatArray:
        """Copy a parsed table, with the time in the place of the first column."""
        timed, is_known = values.copy(), ~np.isnan(values[:, self.columns]).any(axis=1)
        timed[:, self.column] = np.nan
        timed[is_known, self.column] = self.read(values[is_known])
        return timed

    def refuse_missing(self, values: FloatArray, names: list[Any]) -> None:
        """Refuse a parsed table in which a row has no time."""
        refuse_missing_times(values, self.columns, names)

    def with_calendar(
        self, encoders: dict[int, ColumnEncoder], data: Data, options: EncodingOptions
    ) -> dict[int, ColumnEncoder]:
        """Put the calendar in the place of the encoders of the columns of the date."""
        replaced = self.columns if self.is_dated else []
        calendar = CalendarEncoder(
            data, options, is_dated=self.is_dated, is_steady=self.is_steady
        )
        kept = {c: encoder for c, encoder in encoders.items() if c not in replaced}
        return kept | {self.column: calendar}

    def shift_limits(self, times: FloatArray) -> tuple[float, ...]:
        """Return the times that are too early and too late, and far too much so."""
        span = history(times)
        end = times.max() + _FAR_AHEAD * span
        return times.min(), end, times.min() - span, end + span / 1e6


def are_years(values: FloatArray) -> bool:
    """Tell whether numbers may be years."""
    return bool(_YEARS[0] <= values.min() and values.max() < _YEARS[1])


def unix_unit(values: FloatArray) -> str | None:
    """Return the unit in which numbers may be Unix time."""
    for unit, factor in _PER_SECOND.items():
        if _EPOCH[0] <= values.min() / factor and values.max() / factor < _EPOCH[1]:
            return unit
    return None


def refuse_missing_times(
    values: FloatArray, columns: list[int], names: list[Any]
) -> None:
    """Name the first of the time's columns that lacks a value."""
    for position in columns:
        if n_missing := np.isnan(values[:, position]).sum():
            raise ValueError(
                f"Column {names[position]!r} is the time, but it is missing or "
                f"unreadable in {n_missing} of the rows. Correct those cells, or drop "
                "those rows."
            )


def _form_of(numbers: FloatArray) -> str:
    if are_years(numbers):
        # 1990.08 is February, as R writes it.
        is_monthly = np.abs(12 * numbers - np.round(12 * numbers)).max() < 0.07
        return "months" if is_monthly and (numbers % 1).any() else "year"
    for form, fields in _DIGITS.items():
        years, parts = _split_digits(numbers, form)
        if form == "yymmdd" and not (
            10_000 < numbers.max() < 1e6 and parts[0][0].std()
        ):
            continue  # Within one month, it may be any counter.
        if are_years(years) and all(
            np.isin(count, np.arange(digits.most)).all()
            for (count, _), digits in zip(parts, fields, strict=True)
        ):
            return form
    return unix_unit(numbers) or "number"


def _split_digits(numbers: FloatArray, form: str) -> tuple[FloatArray, _Counts]:
    """Return the years and their parts."""
    parts: _Counts = []
    for base, first, _, length in reversed(_DIGITS[form]):
        numbers, count = np.divmod(numbers, base)
        parts.insert(0, (count - first, length))
    if form == "yymmdd":
        numbers = numbers + np.where(numbers < 69, 2000, 1900)
    return numbers, parts


def _seconds(years: FloatArray, parts: _Counts) -> FloatArray:
    """Add their parts to years, whose months differ in length."""
    whole = np.floor(years)
    months = sum(np.floor(n) * round(k / MONTH) for n, k in parts if k in _IN_MONTHS)
    start = _month_start(whole, months)
    start += (years - whole) * (_month_start(whole + 1, months) - start)
    if parts and parts[0][1] == WEEK:  # ISO's first week holds the 4th of January.
        start += 3 * DAY - (start + 6 * DAY) % WEEK
    return start + sum((n % 1 if k in _IN_MONTHS else n) * k for n, k in parts)


def _month_start(year: FloatArray, months: FloatArray | int) -> FloatArray:
    since_1970 = (12 * (year - 1970) + months).astype(np.int64)
    return since_1970.astype("M8[M]").astype("M8[s]").astype(np.float64)


def _divide(length: float, column: int, values: FloatArray, repeats: bool) -> Part:
    """Find the part that a column counts, even if it has not run through them all."""
    first = min(float(np.floor(values.min())), 1)
    n_values = np.floor(values.max()) - first + 1
    for most, part in _DIVISIONS.get(length, []):
        # In the first year, one to four are more likely months than quarters.
        if n_values <= most and (repeats or part != QUARTER):
            return Part(column, first, part)
    return Part(column, first, length / n_values)
