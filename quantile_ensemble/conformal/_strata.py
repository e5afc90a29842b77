"""What the user says of each row: its stratum, and its density ratio."""

from collections.abc import Callable, Sequence
from itertools import starmap, zip_longest
from typing import Any

import numpy as np

from quantile_ensemble._tables.arguments import check_vector
from quantile_ensemble._tables.cells import Cells, columns_of, factorize
from quantile_ensemble._tables.containers import EXACT_INTEGERS, column_position, listed
from quantile_ensemble._tables.kinds.categories import MISSING_CATEGORY, Categories
from quantile_ensemble._tables.kinds.dates import Dates
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray


class Strata:
    """Names each row's stratum, whatever the case or the dtype of its values."""

    # A model that was saved without these matches by spelling alone.
    by_value: Sequence["_ByValue"] = ()

    def __init__(self, strata: Any, X: TypedTable) -> None:
        self.strata = strata
        if not callable(strata):
            self.strata = [_position(each, X.schema.columns) for each in listed(strata)]
        columns = self._columns(X)
        self.readers = [Categories.guess(cells, [])[0] for cells in columns]
        self.by_value = list(map(_ByValue, columns, self.readers))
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
        columns = zip_longest(self._columns(X), self.readers, self.by_value)
        parts = starmap(_spell, columns)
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


class _ByValue:
    """Finds the dates and numbers of fit, which other dtypes spell in other ways."""

    def __init__(self, cells: Cells, reader: Categories) -> None:
        guess = Dates.guess(cells, [])
        self.dates = guess[0] if guess else None
        values, rows = np.unique(self._values(cells), return_index=True)
        codes = reader.read(cells, [])[rows]
        is_known = ~np.isnan(values)
        self.codes = dict(zip(*np.c_[values, codes][is_known].T.tolist(), strict=True))

    def read(self, cells: Cells, codes: FloatArray) -> FloatArray:
        """Return each row's code by its value, or else the given one."""
        values = self._values(cells).tolist()
        return np.array(list(map(self.codes.get, values, codes)))

    def _values(self, cells: Cells) -> FloatArray:
        if self.dates is not None:
            return self.dates.read(cells, []).round(3)
        numbers = cells.distinct.numbers
        with np.errstate(all="ignore"):
            numbers = np.where(numbers % 1, numbers.astype(np.float32), numbers)
        # Larger whole numbers are identifiers, which a float would merge.
        return np.where(abs(numbers) < EXACT_INTEGERS, numbers, np.nan)[
            cells.distinct.codes
        ]


def require_row_by_row(
    name: str,
    function: Callable[[TypedTable], np.ndarray],
    X: TypedTable,
    answers: np.ndarray,
) -> None:
    """Refuse a function that answers otherwise for some rows when they come alone."""
    order = np.argsort(answers, kind="stable")
    message = (
        f"{name} gives a row another answer when the other rows of its batch change, "
        "so new rows would get the wrong intervals. Compute it from each row alone: "
        "use bins with fixed edges, and no mean, rank or count over X."
    )
    half = order[: len(order) // 2 + 2]
    for rows in (order[:3], order[-3:], order[:: len(order) // 7 + 1], half):
        try:
            again = function(X.take(rows))
        except ValueError as error:
            raise ValueError(f"{message} On {len(rows)} rows: {error}") from error
        if answers.dtype == object:
            is_same = np.array_equal(again, answers[rows])
        else:  # A model in single precision rounds differently in another batch.
            is_same = np.allclose(again, answers[rows], 1e-3, 1e-6 * answers.mean())
        if not is_same:
            raise ValueError(message)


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


def _spell(
    cells: Cells, reader: Categories, by_value: _ByValue | None
) -> list[str | None]:
    """Return each row's category as fit spelt it, if it did. None is missing."""
    codes = reader.read(cells, [])
    if by_value and (is_new := codes == len(reader.categories)).any():
        codes = np.where(is_new, by_value.read(cells, codes), codes)
    names = reader.names(codes, None)
    is_new = codes == len(reader.categories)
    names[is_new] = np.array(cells.distinct.spellings)[cells.distinct.codes[is_new]]
    return names.tolist()
