"""A fit's encoded rows, as a whole and as each of its validation splits sees them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows, Split


@dataclass(frozen=True, eq=False)
class Features:
    """The features of a model that validates itself.

    A category's out-of-fold mean holds the targets of the other folds. A model that can
    tell the category from other columns works those targets out from how the mean
    varies. So each split gets means that were made without its test rows.
    """

    whole: FloatArray
    # None if no feature depends on the target, so that all splits see the same.
    encode_for: Callable[[Rows], FloatArray] | None = None
    # Encodes the rows with the levels of categories that new rows will get, if any.
    as_new: Callable[[], FloatArray] | None = None
    # Those that ``whole`` was encoded on, which its rows' errors must be measured on.
    folds: list[Split] | None = None

    def map(self, function: Callable[[FloatArray], FloatArray]) -> "Features":
        """Apply a further transformation, which treats each row by itself."""
        if (encode_for := self.encode_for) is None:
            return Features(function(self.whole))
        return Features(function(self.whole), lambda train: function(encode_for(train)))

    def for_split(self, train: Rows) -> FloatArray:
        """Return all the rows, for a model that trains on some of them."""
        return self.whole if self.encode_for is None else self.encode_for(train)

    def screened(
        self, data: Data, folds: list[Split], n_columns: int
    ) -> tuple["Features", list[Rows]]:
        """Give each fold the columns that its own training rows point to."""
        chosen = {
            train.tobytes(): _most_related(
                self.for_split(train)[train], data.take(train), n_columns
            )
            for train, _ in folds
        }
        columns = [chosen[train.tobytes()] for train, _ in folds]
        return Features(
            self.whole[:, columns[0]],
            lambda train: self.for_split(train)[:, chosen[train.tobytes()]],
        ), columns

    def joined(self, splits: list[Split]) -> tuple[np.ndarray, Rows, list[Split]]:
        """Return one table for all splits, each line's row, and the splits in it."""
        rows = np.arange(n_rows := len(self.whole))
        if self.encode_for is None or not len(splits[0][1]):
            return self.whole, rows, splits
        table = np.empty((len(splits), *self.whole.shape), np.float32)
        for part, (train, _) in zip(table, splits, strict=True):
            part[:] = self.encode_for(train)
        moved = [(a + k * n_rows, b + k * n_rows) for k, (a, b) in enumerate(splits)]
        return table.reshape(-1, table.shape[2]), np.tile(rows, len(splits)), moved


def _most_related(table: FloatArray, data: Data, n_columns: int) -> Rows:
    """Rank columns by how their value, or their size, correlates with the target."""
    target = data.weight * (data.y - np.average(data.y, weights=data.weight))
    centred = table - table.mean(axis=0)
    scores = [
        np.abs(target @ each) / (each.std(axis=0) + 1e-9)
        for each in (centred, np.abs(centred))
    ]
    return np.sort(np.argsort(-np.maximum(*scores))[:n_columns])
