"""Columns of dates, periods and times of day, typed or written out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from quantile_ensemble._tables.cells import Cells, DigitPattern
from quantile_ensemble._tables.kinds.base import (
    ColumnEncoder,
    ColumnKind,
    EncodingOptions,
    mostly_parsed,
    quote,
    report_unparsed,
    unparsed_cells,
)
from quantile_ensemble._tables.kinds.date_fields import Fields, find_fields
from quantile_ensemble._typing import FloatArray

DAY = 86_400
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Dates(ColumnKind):
    """Seconds since 1970 in UTC, or since midnight if there is no date.

    No ``order`` means that no cell in fit needed one.
    """

    order: str = ""
    # A year of two digits lies in the century that begins here.
    first_year: int = 1969
    has_date: bool = True
    is_written: bool = False

    @property
    def kind(self) -> str:
        """The word for this kind in ``schema_``."""
        return "date" if self.has_date else "time"

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Self, FloatArray] | None:
        """Recognize dates or times, and decide their format."""
        if cells.is_typed:
            is_date = cells.values.dtype.kind == "M"
            return (cls(), cls().read(cells, warnings)) if is_date else None
        patterns = cells.preview().patterns
        found = [(s, f) for s in patterns if (f := find_fields(s.texts[0], "dmy"))]
        if 3 * sum(s.n_rows for s, _ in found) <= sum(s.n_rows for s in patterns):
            return None
        reader = cls(has_date=any("year" in f for _, f in found), is_written=True)
        readings = _readings(cells, reader)
        order, is_sure = _best_order(cells, readings)
        if (first_year := _first_year(cells, order)) is not None:
            reader = replace(reader, first_year=first_year)
            readings = _readings(cells, reader)
        seconds = readings[order]
        differs = _differences(readings)
        is_readable = ~np.isnan(list(readings.values())).all(axis=0)
        misfits = np.flatnonzero(is_readable & np.isnan(seconds))
        if len(misfits) > max(2, len(seconds) / 50):
            warnings.append(
                f"{cells.title} is ambiguous: most dates are {_ORDERS[order]}, but "
                f"not {quote(cells, misfits)}. It is read as categories: give it a "
                "date dtype."
            )
            return None
        are_numbers = (~np.isnan(cells.distinct.numbers)).sum() > len(seconds) / 2 or (
            _is_digits(cells) and unparsed_cells(cells, seconds)
        )
        if are_numbers or not mostly_parsed(cells, seconds):
            return None
        if reader.has_date and (n_numbers := (~np.isnan(cells.distinct.numbers)).sum()):
            warnings.append(
                f"{cells.title} holds dates, but also {n_numbers} plain numbers, which "
                "count as missing. Convert the column to a date dtype."
            )
        report_unparsed(cells, seconds, f"{reader.kind}s", warnings, allowed=True)
        if not is_sure:
            warnings.append(
                f"{cells.title} is ambiguous: the order of day and month in dates such "
                f"as {quote(cells, np.flatnonzero(differs))} cannot be told. They are "
                f"read {_ORDERS[order]}. Convert the column to a date dtype, for "
                "example by to_datetime with its `format`."
            )
        reader = replace(reader, order=order if differs.any() else "")
        return reader, seconds[cells.distinct.codes]

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the seconds."""
        values = cells.values
        if values.dtype.kind == ("M" if self.has_date else "m"):
            since = values - np.datetime64(0, "s") if self.has_date else values
            return since / np.timedelta64(1, "s")
        if self.has_date and not np.isnan(cells.distinct.numbers).all():
            raise ValueError(
                f"{cells.title} must hold dates, but holds numbers. Convert it, and "
                "check that the columns are in the order used in fit."
            )
        readings = _readings(cells, self)
        order, is_sure = _best_order(cells, readings)
        seconds = readings[self.order or order]
        is_other_order = np.isnan(seconds).sum() > np.isnan(readings[order]).sum()
        if is_other_order:
            failed = np.flatnonzero(np.isnan(seconds) & ~np.isnan(readings[order]))
            raise ValueError(
                f"{cells.title} held dates with the {_ORDERS[self.order]} in fit, but "
                f"{quote(cells, failed)} cannot be read in that order. Convert the "
                "column to a date dtype, in fit too."
            )
        if not (is_sure or self.order):
            differs = np.flatnonzero(_differences(readings))
            raise ValueError(
                f"{cells.title} holds dates such as {quote(cells, differs)}, whose "
                "order of day and month is ambiguous. Convert the column to a date "
                "dtype, in fit too."
            )
        report_unparsed(
            cells, seconds, f"{self.kind}s", warnings, allowed=self.is_written
        )
        return seconds[cells.distinct.codes]

    def make_encoder(
        self, values: FloatArray, options: EncodingOptions
    ) -> ColumnEncoder:
        """Split a date into its parts, and keep a time of day as it is."""
        return DateEncoder() if self.has_date else ColumnEncoder()

    def for_display(self, values: FloatArray) -> np.ndarray:
        """Return NumPy dates, or the seconds of a time of day."""
        return (1000 * values).astype("datetime64[ms]") if self.has_date else values

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit that ``schema_`` prints."""
        return _ORDERS.get(self.order, ""), "" if self.has_date else "seconds"


class DateEncoder(ColumnEncoder):
    """Turns a date into its trend, its season, its weekday and its hour."""

    number_names = ("_year", "_season_sin", "_season_cos", "_weekday", "_hour")

    def numbers(self, values: FloatArray) -> FloatArray:
        """Return the parts of each date."""
        days = values / DAY
        years = days / 365.2425
        angle = 2 * np.pi * years
        weekday = (np.floor(days) + 3) % 7  # 1970 began on a Thursday.
        return np.c_[years, np.sin(angle), np.cos(angle), weekday, values % DAY / 3600]


def _is_digits(cells: Cells) -> bool:
    """Tell whether the cells are like 20240131, and so may be any number."""
    return all(pattern.texts[0].isdigit() for pattern in cells.patterns)


def _readings(cells: Cells, reader: Dates) -> dict[str, FloatArray]:
    """Read the distinct cells under each order of day, month and year."""
    durations = np.where(reader.has_date, np.nan, cells.distinct.numbers)
    readings = {order: durations.copy() for order in _ORDERS}
    for pattern in cells.patterns:
        last, seconds = None, np.empty(0)
        for order, reading in readings.items():
            fields = find_fields(pattern.texts[0], order)
            if fields and ("year" in fields) == reader.has_date:
                if fields != last:
                    last, seconds = fields, _seconds(pattern, fields, reader.first_year)
                reading[pattern.positions] = seconds
    return readings


def _differences(readings: dict[str, FloatArray]) -> np.ndarray:
    """Mark the cells whose date depends on the order."""
    return np.ptp(np.nan_to_num(list(readings.values()), nan=0.5), axis=0) > 0


def _best_order(cells: Cells, readings: dict[str, FloatArray]) -> tuple[str, bool]:
    """Return the order that suits the whole column, and whether no other does."""
    n_read = {order: (~np.isnan(seconds)).sum() for order, seconds in readings.items()}
    orders = [order for order in readings if n_read[order] == max(n_read.values())]
    if not _differences({order: readings[order] for order in orders}).any():
        return orders[0], True
    # With two-digit years, days that are taken for years spread over decades.
    spans = {o: np.nanmax(readings[o]) - np.nanmin(readings[o]) for o in orders}
    orders = [o for o in orders if spans[o] <= 2 * min(spans.values()) + 366 * DAY]
    if "dmy" in orders and all("." in s.texts[0][:3] for s in cells.patterns):
        return "dmy", True  # Whoever writes 03.04.2024 puts the day first.
    # Monthly dates share their day.
    best = min(orders, key=lambda order: _count_days_of_month(readings[order]) > 1)
    return best, not _differences({order: readings[order] for order in orders}).any()


def _count_days_of_month(seconds: FloatArray) -> int:
    days = (seconds[~np.isnan(seconds)] // DAY).astype("M8[D]")
    return len(np.unique(days - days.astype("M8[M]")))


def _first_year(cells: Cells, order: str) -> int | None:
    """Place two-digit years so that they run on without a jump, if there are any."""
    years = set()
    for pattern in cells.patterns:
        span = (find_fields(pattern.texts[0], order) or {}).get("year")
        if isinstance(span, tuple) and span[1] - span[0] == 2:
            years |= {int(text[slice(*span)]) for text in pattern.texts}
    if not years:
        return None
    ordered = np.array(sorted(years))
    gaps = np.diff(ordered, prepend=ordered[-1] - 100)
    first, gap = int(ordered[gaps.argmax()]), int(gaps.max())
    ends_soon = first + 100 - gap < 50
    # New years are mostly later ones, so they get three quarters of the unused span.
    return (2000 if ends_soon else 1900) + first - gap // 4


def _seconds(pattern: DigitPattern, fields: Fields, first_year: int) -> FloatArray:
    """Compute all the cells of a pattern at once, with NaN for impossible ones."""
    digits = np.array(pattern.texts).view(np.uint32).reshape(len(pattern.texts), -1)

    def size(name: str) -> int:
        span = fields.get(name)
        return span[1] - span[0] if isinstance(span, tuple) else 0

    def get(name: str, default: int = 0) -> np.ndarray:
        field = fields.get(name, default)
        if not isinstance(field, tuple):
            return np.full(len(digits), int(field))
        chosen = digits[:, slice(*field)].astype(np.int64) - ord("0")
        return chosen @ 10 ** np.arange(size(name))[::-1]

    hour, minute, second = get("hour"), get("minute"), get("second")
    is_valid = (minute < 60) & (second <= 60)
    if "half" in fields:
        is_valid &= hour <= 12
        hour = hour % 12 + get("half")
    zone = 60 * get("zone") + get("sign") * (60 * get("zone_hour") + get("zone_minute"))
    clock = 3600 * hour + 60 * (minute - zone) + second
    days = np.where(get("minus"), -1, 1) * get("days")
    if "year" in fields:
        year = get("year")
        if size("year") == 2:
            year = first_year + (year - first_year) % 100
        month = 3 * get("quarter") - 2 if "quarter" in fields else get("month", 1)
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")
        dates = months.astype("M8[D]") + (get("day", 1) - 1)
        is_valid &= (dates.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
        is_valid &= hour <= 24
        if "day" not in fields or pattern.texts[0].isdigit():  # These may be codes.
            is_valid &= (year >= 1800) & (year < 2200)
        days = dates.astype(np.int64)
        if "week" in fields:  # ISO's first week holds the 4th of January.
            is_valid &= (get("week") >= 1) & (get("week") <= 53)
            days = days + 3 - (days + 6) % 7 + 7 * (get("week") - 1)
    seconds = DAY * days + clock + get("fraction") / 10 ** size("fraction")
    return np.where(is_valid, seconds, np.nan)
