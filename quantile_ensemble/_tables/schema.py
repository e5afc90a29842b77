"""The schema: how each column is read. It is decided once, without the target."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import issparse

from quantile_ensemble._tables.cells import MARKERS, Cells, columns_of
from quantile_ensemble._tables.containers import as_numbers, column_names
from quantile_ensemble._tables.dates import guess_dates
from quantile_ensemble._tables.labels import guess_labels
from quantile_ensemble._tables.numbers import Numbers, guess_numbers
from quantile_ensemble._tables.readers import Empty, Reader
from quantile_ensemble._typing import FloatArray, Table


@dataclass(frozen=True, repr=False)
class Schema:
    """Each column's kind, format and unit. Print it to see them."""

    names: tuple[Any, ...] | None
    readers: tuple[Reader, ...]
    target: Numbers = field(default=Numbers(), compare=False)
    # What was done with rows that were empty, repeated or totals.
    notes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def columns(self) -> list[Any]:
        """The names of the columns, or their positions if they have none."""
        return list(range(len(self.readers)) if self.names is None else self.names)

    @property
    def kinds(self) -> dict[Any, str]:
        """The kind of each column, by its name."""
        pairs = zip(self.columns, self.readers, strict=True)
        return {name: reader.kind for name, reader in pairs}

    def read(self, X: Table, doubts: list[str]) -> FloatArray:
        """Read a table as the one in fit was read."""
        is_plain = all(
            isinstance(reader, Numbers) and not (reader.origin or reader.unit)
            for reader in self.readers
        )
        if is_plain and (values := as_numbers(X)) is not None:
            return values
        pairs = zip(self.readers, columns_of(X), strict=True)
        return np.column_stack([reader.read(cells, doubts) for reader, cells in pairs])

    def refuse_infinity(self, values: FloatArray) -> None:
        """Name the first column that holds an infinite number."""
        for position in np.flatnonzero(np.isinf(values).any(axis=0)):
            raise ValueError(
                f"Column {self.columns[position]!r} of X contains infinity. Replace it "
                "by a finite number, or by NaN to mark it as missing."
            )

    def __repr__(self) -> str:
        pairs = list(zip(self.columns, self.readers, strict=True))
        if self.target != Numbers():
            pairs.append(("(target)", self.target))
        rows = [("column", "kind", "format", "unit")]
        rows += [(str(name), reader.kind, *reader.describe()) for name, reader in pairs]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *self.notes])


def guess_schema(X: Table, doubts: list[str]) -> tuple[Schema, FloatArray | None]:
    """Decide how to read each column, and read it. A sparse table is left unread."""
    names = column_names(X)
    if issparse(X):
        return Schema(None, (Numbers(),) * X.shape[1]), None
    if (values := as_numbers(X)) is not None:
        is_empty = np.atleast_1d(np.isnan(values).all(axis=0))
        return Schema(
            names, tuple(Empty() if e else Numbers() for e in is_empty)
        ), values
    readers, values = [], np.empty(X.shape, order="F")
    codes: dict[int, Cells] = {}
    has_typed = False
    for position, cells in enumerate(columns_of(X)):
        reader, values[:, position] = guess_column(cells, doubts)
        readers.append(reader)
        if isinstance(reader, Numbers):
            has_typed |= cells.is_typed
            if _may_be_codes(cells, values[:, position]):
                codes[position] = cells
    # Where all the numbers came as text, that says nothing about any one column.
    if has_typed or len(codes) == sum(isinstance(r, Numbers) for r in readers):
        for position, cells in codes.items():
            readers[position], values[:, position] = guess_labels(cells)
    return Schema(names, tuple(readers)), values


def guess_column(cells: Cells, doubts: list[str]) -> tuple[Reader, FloatArray]:
    """Decide how to read a column, and read it."""
    if cells.is_typed:
        is_empty = np.isnan(cells.values).all()
    else:
        is_empty = all(text in MARKERS for text in cells.texts)
    if is_empty:
        return Empty(), Empty().read(cells, doubts)
    if cells.is_categorical:
        return guess_labels(cells)
    if dates := guess_dates(cells, doubts):
        return dates
    numbers = guess_numbers(cells, doubts)
    if numbers is None or _loses_codes(cells, *numbers):
        return guess_labels(cells)
    return numbers


def _may_be_codes(cells: Cells, values: FloatArray) -> bool:
    """Tell whether whole numbers repeat, and are text for no reason such as a "?"."""
    if cells.is_typed or not np.isnan(cells.distinct.numbers).all():
        return False
    n_present = int(np.count_nonzero(~np.isnan(values)))
    return 2 * len(cells.texts) <= n_present and all(
        text.isdigit() or text in ("", "nan", "None", "<NA>")
        for text in cells.distinct.spellings
    )


def _loses_codes(cells: Cells, reader: Numbers, values: FloatArray) -> bool:
    """Tell whether numbers would drop leading zeros, or merge long integers."""
    if cells.values.dtype.kind in "bfm":
        return False
    if reader.origin or np.nanmax(np.abs(values), initial=0) > 1e15:
        n_codes = sum(text.lstrip("-").isdigit() for text in cells.texts)
        if len(np.unique(values)) < 0.99 * n_codes:
            return True
    if cells.is_typed or not all(s.texts[0].isdigit() for s in cells.shapes):
        return False
    # A padded 07 is a month or an hour, but 007 is a code.
    return any(
        text[0] == "0" for s in cells.shapes if len(s.texts[0]) > 2 for text in s.texts
    )
