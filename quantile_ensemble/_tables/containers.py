"""One way to handle data frames, arrays, lists and sparse matrices."""

from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse
from sklearn.utils import check_array

from quantile_ensemble._typing import FloatArray, Rows, Table

# Past this, a float cannot tell neighbouring integers apart.
EXACT_INTEGERS = 2**53


def as_frame(X: Table) -> Any:
    """Return narwhals' view of a data frame, and None for any other table."""
    if isinstance(X, np.ndarray):
        return None
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def is_pandas(X: Table) -> bool:
    """Tell whether to bypass narwhals, which takes longer than a net for one row."""
    return nw.dependencies.is_pandas_dataframe(X)


def check_table(X: Any) -> Table:
    """Return a data frame as it is, and anything else as a 2-D array or CSR matrix."""
    if is_pandas(X) and all(X.shape) and X.columns.is_unique:
        return X
    if (frame := as_frame(X)) is not None:
        if 0 in X.shape:
            raise ValueError(
                f"X needs at least one row and column; got shape {X.shape}."
            )
        return _without_views(X) if frame.implementation.is_pyarrow() else X
    if hasattr(X, "collect"):
        raise TypeError("X is a lazy frame: pass X.collect().")
    if np.ma.isMaskedArray(X):
        X = X.tolist()  # With None for each masked cell.
    if isinstance(X, list | tuple):
        array = np.asarray(X)
        # NumPy would turn the numbers of a mixed list into text.
        X = np.array(X, dtype=object) if array.dtype.kind in "US" else array
    return check_array(
        X, accept_sparse="csr", dtype=None, ensure_all_finite=False, input_name="X"
    )


def _without_views(table: Any) -> Table:
    """Convert pyarrow's view types, from which it cannot select rows."""
    import pyarrow as pa

    plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    for position, field in enumerate(table.schema):
        column = table.column(position)
        if str(field.type) in plain:
            column = column.cast(plain[str(field.type)])
        elif "_view" in str(field.type):  # Inside a dictionary, a list or a struct.
            column = pa.array(column.to_pylist())
            if pa.types.is_dictionary(field.type):
                column = column.dictionary_encode()
        else:
            continue
        table = table.set_column(position, field.name, column)
    return table


def column_names(X: Table) -> tuple[Any, ...] | None:
    """Return the names of a frame's columns, of whatever type."""
    frame = X if is_pandas(X) else as_frame(X)
    return None if frame is None else tuple(frame.columns)


def listed(columns: Any) -> list[Any]:
    """Return a parameter that names a column, several or none as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def column_position(column: Any, names: list[Any]) -> int | None:
    """Find a column by its name, or else by its position."""
    if column in names:
        return names.index(column)
    if (column, "") in names:  # A plain column beside two levels of columns.
        return names.index((column, ""))
    is_position = isinstance(column, Integral) and 0 <= int(column) < len(names)
    return int(column) if is_position else None


def named_columns(parameter: str, columns: Any, names: list[Any]) -> list[int]:
    """Find the columns that a parameter names, or say which is not there."""
    positions = []
    for column in listed(columns):
        if (position := column_position(column, names)) is None:
            raise ValueError(
                f"{parameter} names the column {column!r}, but X has the columns "
                f"{names[:20]}. An index must be made a column, by reset_index. In a "
                "Pipeline, earlier steps must pass the column on, and keep its name "
                "through set_output."
            )
        positions.append(position)
    return positions


def as_numbers(X: Table) -> FloatArray | None:
    """Return a table of nothing but plain numbers as floats, and else None."""
    if (frame := as_frame(X)) is not None:
        if not all(t.is_float() or t.is_integer() for t in frame.schema.dtypes()):
            return None
        X = frame.to_numpy()
    X = densify(X)
    if X.dtype.kind not in "biuf":
        return None
    values = np.asarray(X, dtype=np.float64)
    may_be_integers = frame is not None or X.dtype.kind in "iu"
    if may_be_integers and (np.abs(values) >= EXACT_INTEGERS).any():
        return None
    return values


def take_rows(X: Table, rows: Rows | slice) -> Table:
    """Select rows by position."""
    frame = as_frame(X)
    return X[rows] if frame is None else frame[rows].to_native()


def take_columns(X: Table, columns: slice) -> Table:
    """Select columns by position."""
    frame = as_frame(X)
    return X[:, columns] if frame is None else frame[:, columns].to_native()


def select_columns(X: Table, positions: dict[Any, int]) -> Table:
    """Make a frame of the columns at some positions of another, under given names."""
    if is_pandas(X):
        return X.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    frame = as_frame(X)
    return frame.select(**{n: frame[:, i] for n, i in positions.items()}).to_native()


def with_column_from(X: Table, column: int, rows: Rows) -> Table:
    """Copy a table, with one column's cells taken from other rows."""
    if (frame := as_frame(X)) is not None:
        return frame.with_columns(frame[:, column][rows]).to_native()
    changed = X.tolil(copy=True) if issparse(X) else X.copy()
    changed[:, [column]] = X[:, [column]][rows]
    return changed.tocsr() if issparse(X) else changed


def densify(X: Table) -> Table:
    """Expand a sparse matrix, unless that would exhaust a laptop's memory."""
    if not issparse(X):
        return X
    if X.shape[0] * X.shape[1] > 2**28:
        raise ValueError(
            f"A sparse X of shape {X.shape} is past the limit of 2**28 cells. Put "
            "TruncatedSVD or a feature selector ahead of the model in a Pipeline."
        )
    return X.toarray()
