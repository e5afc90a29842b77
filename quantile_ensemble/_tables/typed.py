"""A table beside its schema: what travels from the outermost fit to each model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from quantile_ensemble._tables.cells import column_of
from quantile_ensemble._tables.containers import take_columns, take_rows
from quantile_ensemble._tables.kinds.numbers import Encoded
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user


@dataclass(eq=False)
class TypedTable:
    """Our models take its ``values``, and other people's take it ``raw``.

    Each is made when it is first asked for, so nobody pays for the other.
    """

    schema: Schema
    source: Table
    rows: Rows | None = None  # Those of the source. None means all.
    parsed: FloatArray | None = None
    # What an outer model has worked out for each row, before the rows were cut up.
    context: Any = None
    expanded: dict[int, FloatArray] | None = None
    # What several models would each work out from just these rows.
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_encoded(cls, matrix: FloatArray) -> "TypedTable":
        """Wrap finite numbers that this package made."""
        return cls(Schema(None, (Encoded(),) * matrix.shape[1]), matrix, None, matrix)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        n_rows = self.source.shape[0] if self.rows is None else len(self.rows)
        return n_rows, len(self.schema.readers)

    @property
    def is_encoded(self) -> bool:
        """Whether the values are ready for a model as they are."""
        return all(isinstance(reader, Encoded) for reader in self.schema.readers)

    @property
    def raw(self) -> Table:
        """The rows as the user gave them."""
        return self.source if self.rows is None else take_rows(self.source, self.rows)

    @property
    def values(self) -> FloatArray:
        """Numbers, seconds and the codes of categories, with NaN for a missing cell."""
        if self.parsed is None:
            warnings: list[str] = []
            values = self.schema.read(self.raw, warnings)
            self.schema.refuse_infinity(values)
            warn_user(*warnings)
            self.parsed = values
        return self.parsed

    @property
    def blocks(self) -> dict[int, FloatArray]:
        """The many numbers of each column of texts or vectors, by its position."""
        if self.expanded is None:
            self.expanded = {
                position: reader.expand(column_of(self.raw, position))
                for position, reader in enumerate(self.schema.readers)
                if reader.width
            }
        return self.expanded

    @property
    def times(self) -> FloatArray:
        """Each row's time, under a schema that has a clock."""
        return self.timed_values[:, cast(Any, self.schema.clock).column].copy()

    @property
    def timed_values(self) -> FloatArray:
        """The values, with any clock's time in the place of its first column."""
        if self.schema.clock:
            self.schema.clock.refuse_missing(self.values, self.schema.columns)
        return self.timed_or_missing

    @cached_property
    def timed_or_missing(self) -> FloatArray:
        """The same, but with NaN for a missing time. All the members share it."""
        clock = self.schema.clock
        return clock.put_times(self.values) if clock else self.values

    def take(self, rows: Rows) -> "TypedTable":
        """Select rows by position."""
        return TypedTable(
            self.schema,
            self.source,
            rows if self.rows is None else self.rows[rows],
            None if self.parsed is None else self.parsed[rows],
            None if self.context is None else self.context[rows],
            self.expanded and {c: block[rows] for c, block in self.expanded.items()},
        )

    def positions_of(self, part: "TypedTable") -> Rows:
        """Find the rows that were taken from this table."""
        positions = np.empty(self.source.shape[0], np.intp)
        own = np.arange(self.shape[0])
        positions[own if self.rows is None else self.rows] = own
        return positions if part.rows is None else positions[part.rows]

    def take_columns(self, columns: slice) -> "TypedTable":
        """Select columns by position."""
        names = tuple(self.schema.columns[columns])
        kept, blocks = range(self.shape[1])[columns], self.expanded
        return TypedTable(
            replace(self.schema, names=names, readers=self.schema.readers[columns]),
            take_columns(self.source, columns),
            self.rows,
            None if self.parsed is None else self.parsed[:, columns],
            expanded=blocks
            and {i: blocks[c] for i, c in enumerate(kept) if c in blocks},
        )

    def chunks(self, size: int) -> Iterator[tuple[Rows, "TypedTable"]]:
        """Yield the positions and the rows of consecutive parts."""
        n_rows = self.shape[0]
        for start in range(0, n_rows, size):
            rows = np.arange(start, min(start + size, n_rows))
            yield rows, self if n_rows <= size else self.take(rows)
