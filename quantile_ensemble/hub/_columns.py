"""The columns of a hubverse table, as codes that do not depend on their spelling."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._tables.cells import MARKERS, Cells, cells_of, is_marker
from quantile_ensemble._tables.containers import as_frame
from quantile_ensemble._tables.identifiers import normalize_code
from quantile_ensemble._tables.kinds.dates import DAY, Dates
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._typing import FloatArray, Rows, Table

MODEL_NAMES = ("model_id", "model")
DATE_NAMES = ("reference_date", "origin_date", "forecast_date")
END_NAMES = ("target_end_date", "target_date")
OUTPUT_NAMES = ("output_type", "output_type_id", "value")
WEEK = 7  # Days.


class Roles(NamedTuple):
    """The columns that a hub's settings give a meaning. Others go by usual names."""

    date: str | None = None
    end: str | None = None
    horizon: str = "horizon"
    targets: tuple[str, ...] = ()
    outcome_date: str | None = None
    # The only columns on which an outcome depends.
    observable_unit: tuple[str, ...] = ()


class Key(NamedTuple):
    """A column's sorted distinct values, each row's code, and a row for each value.

    If a value has several spellings, ``spellings`` ranks each row's, the longest first.
    """

    values: np.ndarray
    codes: np.ndarray
    rows: Rows
    spellings: np.ndarray | None = None

    def by_row(self) -> np.ndarray:
        """Return each row's value."""
        return self.values[self.codes]


class LongTable:
    """Some rows of a pandas, polars or pyarrow table."""

    def __init__(self, table: Table, title: str) -> None:
        self.frame, self.title = as_frame(table), title
        if self.frame is None:
            raise TypeError(f"{title} must be a pandas or polars DataFrame, not lazy.")
        self.rows: Rows | slice = slice(None)

    def keep(self, is_kept: np.ndarray) -> None:
        """Leave out the other rows from now on."""
        if not is_kept.all():
            self.rows = np.arange(len(self.frame))[self.rows][is_kept]

    def has_label(self, name: str, *kinds: str) -> np.ndarray:
        """Mark the rows that have one of some labels in a column."""
        key = self.labels(name)
        return np.isin(key.values, kinds)[key.codes]

    def find(self, *names: str) -> str:
        """Return the first of a column's usual names that the table has."""
        for name in filter(self.frame.columns.__contains__, names):
            return name
        raise ValueError(
            f"{self.title} needs a column {' or '.join(map(repr, names))}; it has "
            f"{self.frame.columns}."
        )

    def labels(self, name: str, *, exact: bool = False) -> Key:
        """Read labels. Unless ``exact``, 6 and "06" are one, as are "us" and "US"."""
        cells = self._cells(name)
        texts = cells.distinct.spellings if exact else map(plain_label, cells.texts)
        return _key(cells, np.array(list(texts), dtype=object))

    def days(self, name: str) -> Key:
        """Read dates and times as days since 1970, with NaN for a missing one."""
        cells = self._cells(name)
        return _key(cells, read_days(_distinct_cells(cells)))

    def levels(self, name: str) -> Key:
        """Read quantile levels, which may be text, or off in their last digits."""
        cells = self._cells(name)
        return _key(cells, Numbers().read(_distinct_cells(cells), []).round(6))

    def numbers(self, name: str) -> FloatArray:
        """Read numbers, with NaN for a missing one."""
        return Numbers().read(self._cells(name), [])

    def gather(self, name: str, rows: Rows) -> Any:
        """Return some cells as they were given, in the column's own dtype."""
        rows = rows if isinstance(self.rows, slice) else self.rows[rows]
        return nw.maybe_reset_index(self.frame[name][rows])

    def describe(self, names: Sequence[str], row: int) -> str:
        """Show one row, for a message."""
        cells = (self.gather(name, np.array([row])).item() for name in names)
        pairs = zip(names, cells, strict=True)
        return ", ".join(f"{n}={cell}".removesuffix(" 00:00:00") for n, cell in pairs)

    def _cells(self, name: str) -> Cells:
        values = cells_of(self.frame[name]).values[self.rows]
        return Cells(name, values, title=f"Column {name!r} of {self.title}")


def combine(codes: Sequence[np.ndarray]) -> tuple[Rows, Rows]:
    """Return each row's place among the distinct combinations, and a row of each."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        if int(joint.max(initial=0)) * (int(column.max(initial=0)) + 1) > 2**61:
            joint = np.unique(joint, return_inverse=True)[1]
        joint = joint * (int(column.max(initial=0)) + 1) + column
    _, rows, numbers = np.unique(joint, return_index=True, return_inverse=True)
    return numbers, rows


def split_by(rows: Rows, codes: Rows) -> list[Rows]:
    """Return the rows of each code, in order."""
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order])) + 1
    return np.split(rows[order], starts) if len(rows) else []


def count_distinct(*codes: np.ndarray) -> int:
    """Count the distinct combinations of some codes."""
    return len(combine(codes)[1])


def read_days(cells: Cells) -> FloatArray:
    """Return the days since 1970, to the second, with NaN for a missing date."""
    if all(map(is_marker, cells.texts)):
        return np.full(len(cells.values), np.nan)
    warnings: list[str] = []
    guess = Dates.guess(cells, warnings)
    if guess is None or warnings:
        advice = f"{cells.title} must hold dates, such as 2024-01-31."
        raise ValueError(" ".join([*warnings[:1], advice]))
    return guess[1].round() / DAY


def as_times(days: Any) -> np.ndarray:
    """Turn days since 1970 into NumPy dates, with times of day only if any has one."""
    times = np.round(np.multiply(days, DAY)).astype("datetime64[s]")
    return times if np.any(np.mod(days, 1) > 0) else times.astype("datetime64[D]")


def some(names: Iterable[Any], limit: int = 10) -> str:
    """List the first of some names, for a message."""
    names = list(map(str, names))
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def name_submissions(models: Iterable[str], dates: Iterable[Any]) -> str:
    """List models, each with its latest rounds, for a message."""
    rounds: dict[str, set[Any]] = {}
    for model, date in zip(models, dates, strict=True):
        rounds.setdefault(str(model), set()).add(date)
    return "; ".join(
        f"{model!r} on {some(sorted(own, reverse=True), 3)}"
        for model, own in sorted(rounds.items())
    )


def plain_label(text: str) -> str:
    """Return what the spellings of a label in lower case have in common."""
    return "" if text in MARKERS else normalize_code(text)


def _a_row_of_each(cells: Cells) -> Rows:
    rows = np.empty(len(cells.counts), dtype=np.intp)
    rows[cells.distinct.codes] = np.arange(len(cells.values))
    return rows


def _distinct_cells(cells: Cells) -> Cells:
    return Cells(cells.name, cells.values[_a_row_of_each(cells)], title=cells.title)


def _key(cells: Cells, values: np.ndarray) -> Key:
    """Merge the distinct cells of equal value, each under its longest spelling."""
    spellings = cells.distinct.spellings
    order = sorted(
        range(len(values)),
        key=lambda i: (-len(spellings[i].strip()), len(spellings[i]), spellings[i]),
    )
    distinct, first, codes = np.unique(
        values[order], return_index=True, return_inverse=True
    )
    by_cell = np.empty(len(values), dtype=np.int32)
    by_cell[order] = codes
    own = cells.distinct.codes
    ranks = np.argsort(order)[own] if len(distinct) < len(values) else None
    return Key(distinct, by_cell[own], _a_row_of_each(cells)[order][first], ranks)
