"""The columns of a hubverse table, as codes that do not depend on their spelling."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._tables.cells import MARKERS, Cells, cells_of
from quantile_ensemble._tables.containers import as_frame
from quantile_ensemble._tables.identifiers import normalize_code
from quantile_ensemble._tables.kinds.dates import DAY, Dates
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._typing import FloatArray, Rows, Table

MODEL_NAMES = ("model_id", "model")
DATE_NAMES = ("reference_date", "origin_date", "forecast_date")


class Key(NamedTuple):
    """A column's sorted distinct values, each row's code, and a row for each value."""

    values: np.ndarray
    codes: np.ndarray
    rows: Rows


class LongTable:
    """Some rows of a pandas, polars or pyarrow table."""

    def __init__(self, table: Table, title: str) -> None:
        self.frame, self.title = as_frame(table), title
        if self.frame is None:
            raise TypeError(f"{title} must be a pandas or polars DataFrame, not lazy.")
        self.rows: Rows | slice = slice(None)
        if "output_type" in self.frame.columns:
            kinds = self.labels("output_type")
            is_quantile = (kinds.values == "quantile")[kinds.codes]
            if not is_quantile.all():
                self.rows = np.flatnonzero(is_quantile)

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
        texts = cells.distinct.spellings if exact else map(_plain, cells.texts)
        return _key(cells, np.array(list(texts), dtype=object))

    def days(self, name: str) -> Key:
        """Read dates as days since 1970, with NaN for a missing one."""
        cells, warnings = self._cells(name), list[str]()
        guess = Dates.guess(_distinct_cells(cells), warnings)
        if guess is None or warnings:
            advice = f"{cells.title} must hold dates, such as 2024-01-31."
            raise ValueError(warnings[0] if warnings else advice)
        return _key(cells, np.floor(guess[1] / DAY))

    def levels(self, name: str) -> Key:
        """Read quantile levels, which may be text, or off in their last digits."""
        cells = self._cells(name)
        return _key(cells, Numbers().read(_distinct_cells(cells), []).round(6))

    def numbers(self, name: str) -> FloatArray:
        """Read numbers, with NaN for a missing one."""
        values = Numbers().read(cells := self._cells(name), [])
        if np.isinf(values).any():
            raise ValueError(f"{cells.title} contains infinity. Correct those rows.")
        return values

    def gather(self, name: str, rows: Rows) -> Any:
        """Return some cells as they were given, in the column's own dtype."""
        rows = rows if isinstance(self.rows, slice) else self.rows[rows]
        return nw.maybe_reset_index(self.frame[name][rows])

    def describe(self, names: Sequence[str], row: int) -> str:
        """Show one row, for a message."""
        cells = (self.gather(name, np.array([row])).item() for name in names)
        return ", ".join(f"{n}={cell}" for n, cell in zip(names, cells, strict=True))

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


def _plain(text: str) -> str:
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
    return Key(
        distinct, by_cell[cells.distinct.codes], _a_row_of_each(cells)[order][first]
    )
