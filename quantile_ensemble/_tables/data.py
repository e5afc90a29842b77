"""The rows that a model is fitted on, kept together."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._tables.containers import take_rows
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows

# Two samples with no more distinct values than this could be equal by chance.
_MIN_TELLING_VALUES = 10


@dataclass(frozen=True, eq=False)
class Data:
    """A table, its target, and the optional weights and groups of its rows."""

    X: Any  # A TypedTable, or the table that a model has made of it.
    y: FloatArray
    sample_weight: FloatArray | None = None
    groups: np.ndarray | None = None
    # How many of the user's rows each one stands for, if that is all its weight says.
    counts: Rows | None = None
    # Which of the user's rows these are, if some were left out.
    kept: np.ndarray | None = None
    # Rows with one label may be copies of each other, so no split parts them. Unlike
    # groups, this says nothing about new rows.
    copy_labels: Rows | None = None
    # Each row's time, if the rows have one. They are then in increasing order.
    times: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument that looks large only once.
        return 1024 + 8 * len(self) * self.X.shape[1]

    @property
    def weight(self) -> FloatArray:
        """The weights, scaled to a mean of one."""
        if self.sample_weight is None:
            return np.ones(len(self))
        relative = self.sample_weight / self.sample_weight.max()
        return relative / relative.mean()

    @property
    def originals(self) -> Rows:
        """The first of each row's possible copies, which is mostly the row itself."""
        if self.copy_labels is None:
            return np.arange(len(self))
        _, first, codes = np.unique(
            self.copy_labels, return_index=True, return_inverse=True
        )
        return first[codes]

    @property
    def checksum(self) -> int | None:
        """A number that tells these targets, in any order, from those of other rows."""
        y = np.sort(self.y) + 0.0  # Without negative zeros.
        is_telling = np.count_nonzero(np.diff(y)) >= _MIN_TELLING_VALUES
        return zlib.crc32(y.tobytes()) if is_telling else None

    @property
    def clusters(self) -> np.ndarray | None:
        """Labels within which the rows are not independent, if there are any."""
        return self.copy_labels if self.groups is None else self.groups

    def take(self, rows: Rows) -> "Data":
        """Select rows by position."""
        is_typed = isinstance(self.X, TypedTable)

        def pick(vector: Any) -> Any:
            return None if vector is None else vector[rows]

        return Data(
            self.X.take(rows) if is_typed else take_rows(self.X, rows),
            self.y[rows],
            pick(self.sample_weight),
            pick(self.groups),
            pick(self.counts),
            copy_labels=pick(self.copy_labels),
            times=pick(self.times),
        )

    def reweighted(self, rows: Rows, weight: FloatArray | None) -> "Data":
        """Select rows by position, and give them new weights."""
        return replace(self.take(rows), sample_weight=weight)

    def thinning(self, n_rows: int) -> tuple[Rows, FloatArray | None]:
        """Return the positions of up to so many rows, and their new weights."""
        return sample_rows(n_rows, len(self), self.sample_weight, along=self.y)

    def thinned(self, n_rows: int) -> "Data":
        """Select at most so many rows, which stand for them all."""
        return self if len(self) <= n_rows else self.reweighted(*self.thinning(n_rows))
