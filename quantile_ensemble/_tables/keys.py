"""Tell rows apart by the cells of some columns, such as a series' name."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from quantile_ensemble._tables.cells import Cells, column_of, factorize
from quantile_ensemble._typing import Rows, Table

# It is escaped where a cell holds it, so that different cells give different keys.
_SEPARATOR = "|"


class Keys(NamedTuple):
    """The distinct keys, and each row's position among them.

    A key is its cells as text, so it is the same in any library and for any dtype.
    """

    distinct: list[str]
    codes: Rows

    @classmethod
    def of(cls, X: Table, columns: Iterable[int]) -> Self:
        """Read the columns at some positions. With none, all rows share one key."""
        return cls.of_cells([column_of(X, column) for column in columns], X.shape[0])

    @classmethod
    def of_cells(cls, columns: Iterable[Cells], n_rows: int) -> Self:
        """Join the cells of some columns."""
        keys = [""]
        codes = np.zeros(n_rows, np.intp)
        for texts, new in map(_spellings, columns):
            pairs, codes = np.unique(codes * len(texts) + new, return_inverse=True)
            earlier, last = np.divmod(pairs, len(texts))
            keys = [
                keys[i] + _SEPARATOR + texts[j]
                for i, j in zip(earlier, last, strict=True)
            ]
        # In sorted order, so that the codes do not depend on the order of the rows.
        order = sorted(range(len(keys)), key=keys.__getitem__)
        return cls([keys[i][1:] for i in order], np.argsort(order)[codes])

    def look_up(self, values: Mapping[str, Any], default: Any) -> np.ndarray:
        """Return the value of each row's key."""
        return np.array([values.get(key, default) for key in self.distinct])[self.codes]

    def paired_with(self, values: np.ndarray) -> dict[str, Any]:
        """Pair each distinct key with a value."""
        return dict(zip(self.distinct, values.tolist(), strict=True))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average some values over the rows of each key."""
        return np.bincount(self.codes, values) / np.bincount(self.codes)


def _spellings(cells: Cells) -> tuple[list[str], Rows]:
    if (kind := cells.values.dtype.kind) in "mM":
        cells = replace(cells, values=cells.values.astype(f"{kind}8[us]", copy=False))
    texts, codes = factorize(cells.distinct.spellings)
    texts = [t.replace("\\", "\\\\").replace(_SEPARATOR, "\\|") for t in texts]
    return texts, codes[cells.distinct.codes]


def joint_codes(columns: Iterable[np.ndarray]) -> Rows:
    """Give codes to the distinct rows of some columns, in sorted order."""
    codes, *others = (np.unique(each, return_inverse=True)[1] for each in columns)
    for new in others:
        codes = np.unique(codes * (new.max() + 1) + new, return_inverse=True)[1]
    return codes
