"""What the user says of each row: its stratum, and its density ratio."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quantile_ensemble._tables.cells import Cells, columns_of, factorize
from quantile_ensemble._tables.containers import column_position
from quantile_ensemble._tables.kinds.categories import MISSING_CATEGORY, Categories
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._tables.vectors import check_vector
from quantile_ensemble._typing import FloatArray


class Strata:
    """Names each row's stratum, whatever the case or the dtype of its values."""

    def __init__(self, strata: Any, X: TypedTable) -> None:
        self.strata = strata
        if not callable(strata):
            wanted = strata if isinstance(strata, list | tuple) else [strata]
            self.strata = [_position(column, X.schema.columns) for column in wanted]
        columns = self._columns(X)
        self.readers = [Categories.guess(cells, [])[0] for cells in columns]
        n_strata = len(set(self.names(X)))
        has_fractions = any(
            (np.nan_to_num(c.distinct.numbers) % 1).any() for c in columns
        )
        if n_strata > 20 and (has_fractions or n_strata > X.shape[0] / 10):
            raise ValueError(
                f"strata gives {n_strata} strata for {X.shape[0]} rows, as a "
                "continuous column or an identifier would. Pass a function that cuts "
                "it into a few bins with fixed edges."
            )

    def names(self, X: TypedTable) -> np.ndarray:
        """Return the name of each row's stratum."""
        parts = map(_spell, self._columns(X), self.readers)
        distinct, codes = factorize(list(zip(*parts, strict=True)))
        names = [
            MISSING_CATEGORY if None in key else ", ".join(key) for key in distinct
        ]
        return np.array(names, dtype=object)[codes]

    def _columns(self, X: TypedTable) -> list[Cells]:
        if not callable(self.strata):
            tables = (X.take_columns(slice(i, i + 1)).raw for i in self.strata)
            return [next(columns_of(table)) for table in tables]
        names = np.asarray(self.strata(X.raw))
        if names.ndim not in (1, 2) or len(names) != X.shape[0]:
            raise ValueError(
                f"strata must return one name for each of the {X.shape[0]} rows; got "
                f"the shape {names.shape}."
            )
        return list(columns_of(names.reshape(len(names), -1)))


def density_ratios(function: Callable[..., Any], X: TypedTable) -> FloatArray:
    """Return the ratio of each row, and refuse any that is not a ratio of densities."""
    ratios = check_vector(function(X.raw), "density_ratio", X.shape[0])
    if (ratios < 0).any():
        raise ValueError("density_ratio is negative: return the ratio, not its log.")
    return ratios


def _position(column: Any, names: list[Any]) -> int:
    if (position := column_position(column, names)) is not None:
        return position
    raise ValueError(
        f"strata must name columns among {names}, or be a function of X; got "
        f"{column!r}. A Pipeline keeps the names under set_output(transform='pandas')."
    )


def _spell(cells: Cells, reader: Categories) -> list[str | None]:
    """Return each row's category as fit spelt it, if it did. None is missing."""
    codes = reader.read(cells, [])
    names = reader.names(codes, None)
    is_new = codes == len(reader.categories)
    names[is_new] = np.array(cells.distinct.spellings)[cells.distinct.codes[is_new]]
    return names.tolist()
