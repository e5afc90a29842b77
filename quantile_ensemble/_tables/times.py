"""Read the columns that ``time=`` names, and put the rows in that order."""

from dataclasses import replace
from typing import Any

import numpy as np

from quantile_ensemble._tables.cells import column_title, columns_of
from quantile_ensemble._tables.clock import Clock, are_years
from quantile_ensemble._tables.containers import column_position, take_columns
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import ColumnKind
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.dates import Dates
from quantile_ensemble._tables.kinds.numbers import guess_numbers
from quantile_ensemble._tables.kinds.periods import Periods
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray

# Half of them to learn from, and three forecasts to judge by.
MIN_TIMES = 6


def add_clock(table: TypedTable, time: Any, warnings: list[str]) -> None:
    """Give a parsed table's schema its clock."""
    names, readers = table.schema.columns, list(table.schema.readers)
    columns = [_position(column, names) for column in listed(time)]
    if len(set(columns)) < len(columns):
        raise ValueError(f"time={time!r} names a column twice.")
    for column in columns:
        if isinstance(readers[column], Categories):
            readers[column], table.values[:, column] = _read_in_order(
                table, column, column != columns[0], warnings
            )
    table.schema = replace(table.schema, readers=tuple(readers))
    table.schema.refuse_missing_times(table.values, columns)
    clock = Clock.guess(table.values, {c: readers[c].kind for c in columns})
    if any(are_years(table.values[:, part.column]) for part in clock.parts):
        raise ValueError(
            f"time={time!r} must list its columns from the coarsest to the finest, "
            "such as ['year', 'month', 'day']."
        )
    table.schema = replace(table.schema, clock=clock)


def listed(time: Any) -> list[Any]:
    """Return the columns of a ``time`` parameter as a list."""
    if time is None:
        return []
    return list(time) if isinstance(time, list | tuple) else [time]


def in_time_order(data: Data, time: Any) -> Data:
    """Sort the rows, so that the order they came in makes no difference."""
    if data.groups is not None:
        raise ValueError(
            "time and groups conflict: time validates on later rows, and groups on "
            "new groups. To forecast the series that were seen in fit, leave groups "
            "out, and give X a column that names each row's series."
        )
    times = data.X.times
    if (n_times := len(np.unique(times))) < MIN_TIMES:
        raise ValueError(
            f"time={time!r} has {n_times} distinct times in {len(data)} samples, and "
            f"forward validation needs at least {MIN_TIMES}. Use a finer column or a "
            "longer history, or fit without time."
        )
    # Shuffled within a time, or evenly spaced rows of a panel would be of one series.
    order = np.lexsort([data.y, times])
    order = order[
        np.lexsort([np.random.default_rng(0).random(len(data)), times[order]])
    ]
    return replace(data, times=times).take(order)


def _position(column: Any, names: list[Any]) -> int:
    if (position := column_position(column, names)) is None:
        raise ValueError(
            f"time names the column {column!r}, but X has the columns {names[:20]}. "
            "An index must be made a column, by reset_index. In a Pipeline, earlier "
            "steps must pass the column on, and keep its name through set_output."
        )
    return position


def _read_in_order(
    table: TypedTable, column: int, is_finer: bool, warnings: list[str]
) -> tuple[ColumnKind, FloatArray]:
    """Read again what was taken for categories, which have no order."""
    name = table.schema.columns[column]
    (cells,) = columns_of(take_columns(table.raw, slice(column, column + 1)))
    cells = replace(cells, name=name, title=column_title(name), is_categorical=False)
    reasons: list[str] = []
    for guess in [Dates.guess, *[Periods.guess] * is_finer, guess_numbers]:
        if reading := guess(cells, reasons):
            warnings += reasons
            return reading
    raise ValueError(
        f"{cells.title} is the time, but its cells, such as "
        f"{cells.distinct.spellings[0][:40]!r}, could not be read as dates, periods "
        "or numbers. Convert it to a date dtype, or to numbers that grow with time. "
        + " ".join(reasons[:1])
    )
