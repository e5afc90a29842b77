"""The schema: how each column is read. It is decided once, without the target."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import issparse

from quantile_ensemble._tables.cells import Cells, columns_of
from quantile_ensemble._tables.containers import as_numbers, column_names, is_pandas
from quantile_ensemble._tables.kinds import guess_column
from quantile_ensemble._tables.kinds.base import ColumnKind, Empty
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.numbers import Numbers, may_be_codes
from quantile_ensemble._tables.kinds.text import Text
from quantile_ensemble._typing import FloatArray, Table

if TYPE_CHECKING:
    from quantile_ensemble._labelled.layout import TableLayout
    from quantile_ensemble.forecasting._clock import Clock


@dataclass(frozen=True, repr=False)
class Schema:
    """Each column's kind, format and unit. Print it to see them."""

    names: tuple[Any, ...] | None
    readers: tuple[ColumnKind, ...]
    target: Numbers = field(default=Numbers(), compare=False)
    # What was done with rows that were empty, duplicates or totals.
    notes: tuple[str, ...] = field(default=(), compare=False)
    clock: "Clock | None" = None  # Set by ``time=``.
    # Set by a combiner, whose columns are matched by name.
    layout: "TableLayout | None" = field(default=None, compare=False)
    target_name: Any = field(default=None, compare=False)

    @property
    def columns(self) -> list[Any]:
        """The names of the columns, or their positions if they have none."""
        return list(range(len(self.readers)) if self.names is None else self.names)

    @property
    def kinds(self) -> dict[Any, str]:
        """The kind of each column, by its name."""
        pairs = zip(self.columns, self.readers, strict=True)
        return {name: reader.kind for name, reader in pairs}

    @property
    def target_names(self) -> set[Any]:
        """What a column of outcomes beside the forecasts may be called."""
        return {"y", ("y", ""), self.target_name, (self.target_name, "")}

    def read(self, X: Table, warnings: list[str]) -> FloatArray:
        """Read a table as the one in fit was read."""
        is_plain = all(
            isinstance(reader, Numbers) and not (reader.origin or reader.unit)
            for reader in self.readers
        )
        if is_plain:
            values = as_numbers(X.to_numpy() if is_pandas(X) else X)
            if values is not None:
                return values
        pairs = zip(self.readers, columns_of(X), strict=True)
        return np.column_stack(
            [reader.read(cells, warnings) for reader, cells in pairs]
        )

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


def guess_schema(X: Table, warnings: list[str]) -> tuple[Schema, FloatArray | None]:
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
        reader, values[:, position] = guess_column(cells, warnings)
        if isinstance(reader, Categories) and (text := Text.recognize(cells)):
            reader, values[:, position] = text
        readers.append(reader)
        if isinstance(reader, Numbers):
            has_typed |= cells.is_typed
            if may_be_codes(cells, values[:, position]):
                codes[position] = cells
    # Where all the numbers came as text, that says nothing about any one column.
    if has_typed or len(codes) == sum(isinstance(r, Numbers) for r in readers):
        for position, cells in codes.items():
            readers[position], values[:, position] = Categories.guess(cells, warnings)
    return Schema(names, tuple(readers)), values
