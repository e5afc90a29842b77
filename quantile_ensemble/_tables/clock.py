"""The columns that ``time=`` names, as one number for each row."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from quantile_ensemble._tables.kinds.dates import DAY
from quantile_ensemble._typing import FloatArray

HOUR, WEEK, YEAR = 3600, 7 * DAY, 365.2425 * DAY
MONTH, QUARTER = YEAR / 12, YEAR / 4
# What each unit is usually divided into: the most values of a part, and its length.
_DIVISIONS: dict[float, list[tuple[int, float]]] = {
    YEAR: [(4, QUARTER), (12, MONTH), (54, WEEK), (366, DAY)],
    MONTH: [(31, DAY)],
    WEEK: [(7, DAY)],
    DAY: [(24, HOUR)],
    HOUR: [(60, 60)],
    60: [(60, 1)],
}
_YEARS = 1700, 2200
# How far ahead forecasts are backtested, in units of the history.
VALIDATED_DISTANCE = 0.25

Form = Literal["date", "year", "yyyymm", "yyyymmdd", "number"]


class Part(NamedTuple):
    """A finer column, such as the month: its position, first value and length."""

    column: int
    first: float
    length: float


@dataclass(frozen=True)
class Clock:
    """Gives seconds since 1970 if the first column tells the date, else its units."""

    column: int
    form: Form
    parts: tuple[Part, ...] = ()

    @classmethod
    def guess(cls, values: FloatArray, kinds: dict[int, str]) -> Self:
        """Decide how some columns add up, given their kinds from coarse to fine."""
        columns = list(kinds)
        dates = [column for column in columns if kinds[column] == "date"]
        if dates:  # A date holds all that the columns before it say.
            columns = columns[columns.index(dates[-1]) :]
        coarse = values[:, columns[0]]
        form = "date" if dates else _form_of(coarse)
        length: float = {"year": YEAR, "yyyymm": MONTH, "yyyymmdd": DAY}.get(form, 0)
        if not length:
            gaps = np.diff(np.unique(coarse))
            length = gaps.min(initial=DAY if dates or len(gaps) == 0 else np.inf)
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
        finer = [(values[:, p.column] - p.first) * p.length for p in self.parts]
        if self.form == "year":
            months = 12 * coarse
            if self.parts and self.parts[0].length in (QUARTER, MONTH):
                months += finer.pop(0) / MONTH
            # 1990.083 is the start of February, as R writes it.
            whole = np.floor(months + 0.01)
            coarse = _month_start(0 * whole, whole) + (months - whole).clip(0) * MONTH
        elif self.form in ("yyyymm", "yyyymmdd"):
            year, month, day = _digits(coarse, self.form)
            coarse = _month_start(year, month - 1) + (day - 1) * DAY
        return coarse + sum(finer)

    def put_times(self, values: FloatArray) -> FloatArray:
        """Copy a parsed table, with the time in the place of the first column."""
        timed, is_known = values.copy(), ~np.isnan(values[:, self.columns]).any(axis=1)
        timed[:, self.column] = np.nan
        timed[is_known, self.column] = self.read(values[is_known])
        return timed


def are_years(values: FloatArray) -> bool:
    """Tell whether numbers may be years."""
    return bool(_YEARS[0] <= values.min() and values.max() < _YEARS[1])


def _form_of(numbers: FloatArray) -> Form:
    if are_years(numbers):
        return "year"
    form: Form = "yyyymm" if numbers.max() < 1e6 else "yyyymmdd"
    year, month, day = _digits(numbers, form)
    is_valid = np.isin(month, np.arange(1, 13)) & np.isin(day, np.arange(1, 32))
    return form if are_years(year) and is_valid.all() else "number"


def _digits(numbers: FloatArray, form: Form) -> tuple[FloatArray, ...]:
    rest, day = np.divmod(numbers, 100) if form == "yyyymmdd" else (numbers, 1.0)
    return *np.divmod(rest, 100), np.asarray(day)


def _month_start(year: FloatArray, months: FloatArray) -> FloatArray:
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
