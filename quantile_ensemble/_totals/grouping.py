"""Read ``by``: which total each row belongs to."""

from typing import Any

import numpy as np

from quantile_ensemble._tables.arguments import check_pairing
from quantile_ensemble._tables.cells import Cells, column_of, columns_of
from quantile_ensemble._tables.containers import (
    as_frame,
    check_table,
    column_names,
    named_columns,
)
from quantile_ensemble._tables.keys import joint_codes
from quantile_ensemble._typing import Rows, Table


def total_codes(X: Table, by: Any) -> Rows:
    """Return each row's total, counted in the sorted order of ``by``."""
    check_pairing(X, by=by)
    X = check_table(X)
    n_rows, names = X.shape[0], list(column_names(X) or range(X.shape[1]))
    if by is None:
        return np.zeros(n_rows, np.intp)
    if getattr(by, "ndim", 0) == 1 and len(by) != n_rows and _are_among(by, names):
        by = list(by)  # Such as X.columns[:2].
    if _is_names(by, names, n_rows):
        columns = [column_of(X, c) for c in named_columns("by", by, names)]
    elif len(by) != n_rows:
        raise ValueError(
            f"by must name columns of X, or have a value for each of its {n_rows} "
            f"rows; got {len(by)} values."
        )
    elif as_frame(by) is not None or np.ndim(by) == 2:
        columns = list(columns_of(check_table(by)))
    else:
        # NumPy would turn the numbers of a mixed list into text.
        dtype = object if isinstance(by, list | tuple) else None
        columns = [Cells("by", np.asarray(by, dtype))]
    return joint_codes(map(_ranks, columns))


def _is_names(by: Any, names: list[Any], n_rows: int) -> bool:
    if not isinstance(by, list | tuple):
        return isinstance(by, str) or not hasattr(by, "__len__")
    if len(by) == n_rows:  # It may be a label for each row.
        return _are_among(by, names)
    return 0 < len(by) <= len(names)


def _are_among(by: Any, names: list[Any]) -> bool:
    return all(isinstance(each, str) and each in names for each in by)


def _ranks(cells: Cells) -> Rows:
    spellings, _, codes = cells.distinct
    if "" in spellings:
        raise ValueError(
            "by has missing values, so some rows belong to no total. Give them a "
            "label, or drop them."
        )
    values = cells.values[np.unique(codes, return_index=True)[1]]
    try:
        return np.argsort(np.argsort(values))[codes]
    except TypeError:
        raise ValueError(
            "by mixes types that cannot be sorted, such as numbers and text. Give it "
            "values of one type."
        ) from None
