"""Read the columns that ``time=`` names, and put the rows in that order."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from quantile_ensemble._interop.wrappers import all_parts, innermost, is_frozen
from quantile_ensemble._tables.cells import Cells, column_title, columns_of
from quantile_ensemble._tables.containers import (
    listed,
    named_columns,
    take_columns,
)
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import ColumnKind
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.numbers import Numbers, guess_numbers
from quantile_ensemble._tables.kinds.periods import Periods
from quantile_ensemble._tables.kinds.zones import LocalDates
from quantile_ensemble._tables.reading import NO_ROLES, ColumnRoles
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.forecasting._calendar import long_gaps
from quantile_ensemble.forecasting._clock import (
    Clock,
    are_years,
    refuse_missing_times,
    unix_unit,
)

# Half of them to learn from, and three forecasts to judge by.
MIN_TIMES = 6
_UNITS = "year", "quarter", "month", "week", "day", "hour", "minute", "second"
# So few of the times, beyond a long gap, are more likely mistakes than history.
_STRAY_SHARE = 0.02


@dataclass(frozen=True)
class TimeColumns(ColumnRoles):
    """The columns of a ``time`` parameter."""

    time: Any

    def mark(self, table: TypedTable, warnings: list[str]) -> None:
        """Give a parsed table's schema its clock."""
        _add_clock(table, self.time, warnings)

    def arrange(self, data: Data) -> Data:
        """Refuse too short a history, and sort the rows."""
        data = in_time_order(data)
        if (n_times := len(np.unique(data.X.times))) < MIN_TIMES:
            raise ValueError(
                f"time={self.time!r} has {n_times} distinct times in {len(data)} "
                f"samples, and forward validation needs at least {MIN_TIMES}. Use a "
                "finer column or a longer history, or fit without time."
            )
        _report_stray_times(data.X, self.time)
        return data


def roles_of(time: Any) -> ColumnRoles:
    """Return how to read a table under a ``time`` parameter, which may be None."""
    return NO_ROLES if time is None else TimeColumns(time)


def time_of(model: Estimator) -> Any:
    """Return the ``time`` of a model, or of any that it wraps, unless it is frozen."""
    if is_frozen(model):
        return None
    inner = innermost(model)
    if not isinstance(inner, BaseQuantileRegressor):
        return None
    if (time := getattr(inner, "time", None)) is not None:
        return time
    wrapped = getattr(inner, "estimator", None)
    return None if wrapped is None else time_of(wrapped)


def has_time(model: Estimator) -> bool:
    """Tell whether a model or any part of it, frozen or not, was given ``time``."""
    return any(time_of(part) is not None for part in all_parts(model))


def has_other_time(model: Estimator, time: Any) -> bool:
    """Tell whether a model has a ``time`` of its own, which is not the given one."""
    return listed(time_of(model)) not in ([], listed(time))


def _add_clock(table: TypedTable, time: Any, warnings: list[str]) -> None:
    names, readers = table.schema.columns, list(table.schema.readers)
    columns = named_columns("time", time, names)
    if len(set(columns)) < len(columns):
        raise ValueError(f"time={time!r} names a column twice.")
    for column in columns:
        if isinstance(readers[column], Categories):
            readers[column], table.values[:, column] = _read_in_order(
                table, column, column != columns[0], warnings
            )
        reader = readers[column]
        if isinstance(reader, Numbers) and unix_unit(np.array([float(reader.origin)])):
            readers[column] = replace(reader, origin=0)  # The calendar needs the date.
            table.values[:, column] = readers[column].read(_cells(table, column), [])
    table.schema = replace(table.schema, readers=tuple(readers))
    refuse_missing_times(table.values, columns, names)
    clock = Clock.guess(table.values, {c: readers[c].kind for c in columns})
    units = [_UNITS.index(u) for c in columns if (u := _unit(names[c])) in _UNITS]
    if units != sorted(units) or any(
        are_years(table.values[:, part.column]) for part in clock.parts
    ):
        raise ValueError(
            f"time={time!r} must list its columns from the coarsest to the finest, "
            "such as ['year', 'month', 'day']."
        )
    if not clock.is_dated:
        _refuse_two_centuries(table.values[:, clock.column], names[clock.column])
    table.schema = replace(table.schema, clock=clock)


def in_time_order(data: Data) -> Data:
    """Sort the rows, so that the order they came in makes no difference."""
    if data.groups is not None:
        raise ValueError(
            "time and groups conflict: time validates on later rows, and groups on "
            "new groups. To forecast the series that were seen in fit, leave groups "
            "out, and give X a column that names each row's series."
        )
    times = data.X.times
    # Shuffled within a time, or evenly spaced rows of a panel would be of one series.
    order = np.lexsort([data.y, times])
    order = order[
        np.lexsort([np.random.default_rng(0).random(len(data)), times[order]])
    ]
    return replace(data, times=times).take(order)


def _unit(name: Any) -> str:
    return str(name).lower().removesuffix("s")


def _refuse_two_centuries(numbers: FloatArray, name: Any) -> None:
    distinct = np.unique(numbers)
    if distinct[0] == 0 and distinct[-1] == 99 and np.diff(distinct).max() > 25:
        raise ValueError(
            f"{column_title(name)} seems to hold years of two digits from two "
            "centuries, so 0 would come before 99. Write the years in full."
        )


def _report_stray_times(table: TypedTable, time: Any) -> None:
    distinct, rows = np.unique(table.times, return_index=True)
    for gap in np.flatnonzero(long_gaps(distinct)):
        n_strays, nearest = min((gap + 1, gap), (len(distinct) - gap - 1, gap + 1))
        if n_strays <= max(1, _STRAY_SHARE * len(distinct)) and len(distinct) > 20:
            position = table.take(rows[[nearest]]).rows
            warn_user(
                f"time={time!r} has {n_strays} of its times far from all the others, "
                f"as in the row at position {cast(Rows, position)[0]}. If those are "
                "mistakes or stand for a missing time, correct them or drop the rows: "
                "they distort the trend and the distance ahead."
            )


def _cells(table: TypedTable, column: int) -> Cells:
    name = table.schema.columns[column]
    (cells,) = columns_of(take_columns(table.raw, slice(column, column + 1)))
    return replace(cells, name=name, title=column_title(name), is_categorical=False)


def _read_in_order(
    table: TypedTable, column: int, is_finer: bool, warnings: list[str]
) -> tuple[ColumnKind, FloatArray]:
    """Read again what was taken for categories, which have no order."""
    cells = _cells(table, column)
    reasons: list[str] = []
    for guess in [LocalDates.guess, *[Periods.guess] * is_finer, guess_numbers]:
        if reading := guess(cells, reasons):
            warnings += reasons
            return reading
    raise ValueError(
        f"{cells.title} is the time, but its cells, such as "
        f"{cells.distinct.spellings[0][:40]!r}, could not be read as dates, periods "
        "or numbers. Convert it to a date dtype, or to numbers that grow with time. "
        + " ".join(reasons[:1])
    )
