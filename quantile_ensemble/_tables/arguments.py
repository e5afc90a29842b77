"""What comes beside a table: the target, the weights and the groups."""

from collections import Counter
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._tables.kinds.base import quote, unparsed_cells
from quantile_ensemble._tables.kinds.numbers import Numbers, guess_numbers
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble._warnings import warn_user

# By NumPy's kind of dtype.
_NOT_REAL = {
    "c": "Complex data not supported: take the real part, or the absolute value.",
    "M": "It holds dates: convert them to a number, such as the days since a start.",
    "m": "It holds durations: convert them to a number, such as their seconds.",
}


def read_vector(
    values: Any, name: str, n_rows: int, reader: Numbers | None = None
) -> tuple[Numbers, FloatArray]:
    """Read one number for each row, like any column, with NaN for a missing one."""
    if values is None:
        raise ValueError(
            f"This requires {name} to be passed, but the target y is None."
        )
    array = np.asarray(values)
    if array.dtype.kind in _NOT_REAL:
        raise ValueError(
            f"{name} must hold real numbers. {_NOT_REAL[array.dtype.kind]}"
        )
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Fill them, or drop those rows.")
    if array.ndim == 2 and array.shape[1] == 1:
        array = column_or_1d(array, warn=name == "y")
    _check_length(array, name, n_rows)
    cells = Cells(name, array, title=name)
    if cells.is_typed:
        return Numbers(), array.astype(np.float64)
    warnings: list[str] = []
    if reader is not None and reader.decimal:
        vector = reader.read(cells, warnings)
    else:
        guess = guess_numbers(cells, warnings)
        reader, vector = guess or (Numbers(), Numbers(".").read(cells, warnings))
    by_cell = np.empty(len(cells.counts))
    by_cell[cells.distinct.codes] = vector
    if unparsed := unparsed_cells(cells, by_cell):
        is_class = name == "y" and np.isnan(by_cell).all()
        raise ValueError(
            f"{name} must hold numbers in one unit, but {quote(cells, unparsed)} could "
            "not be parsed as such. "
            + (
                "This package does regression: to predict classes, use a classifier."
                if is_class
                else "Correct those values, or drop their rows."
            )
        )
    warn_user(*warnings)
    return reader, vector + reader.origin


def check_vector(
    values: Any, name: str, n_rows: int, reader: Numbers | None = None
) -> FloatArray:
    """Return one finite number for each row."""
    vector = read_vector(values, name, n_rows, reader)[1]
    refuse_missing(~np.isfinite(vector), name)
    return vector


def refuse_missing(is_missing: np.ndarray, name: str) -> None:
    """Refuse the rows that lack a finite number."""
    if len(bad := np.flatnonzero(is_missing)):
        raise ValueError(
            f"{name} contains NaN or infinity in {len(bad)} rows, first at position "
            f"{bad[0]}. Correct or drop those rows."
        )


def check_weights(
    sample_weight: Any, n_rows: int, is_empty: np.ndarray | bool = False
) -> FloatArray | None:
    """Return one non-negative weight for each row, or None. Empty rows get zero."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weight = read_vector(sample_weight, "sample_weight", n_rows)[1]
    weight = np.where(is_empty, 0.0, weight)
    refuse_missing(~np.isfinite(weight), "sample_weight")
    if np.any(weight < 0):
        raise ValueError("sample_weight has negative values: use zero to ignore a row.")
    if not weight.any():
        raise ValueError("sample_weight is zero in all rows: some must be positive.")
    return weight


def check_groups(groups: Any, is_kept: np.ndarray) -> np.ndarray | None:
    """Return a label for each of the rows that are kept, or None."""
    if groups is None:
        return None
    array = np.asarray(groups)
    _check_length(array, "groups", len(is_kept))
    try:
        labels = np.unique(array[is_kept])
        if np.any(labels != labels):
            raise TypeError
    except TypeError:
        raise ValueError(
            "groups has missing values or mixed types: give each row a label, all of "
            "one type."
        ) from None
    return array[is_kept]


def check_pairing(X: Table = None, **vectors: Any) -> None:
    """Warn of an argument that has the labels of the first index in another order."""
    indexed = [
        (name, values.index)
        for name, values in {"X": X, **vectors}.items()
        if hasattr(getattr(values, "index", None), "equals")
    ]
    for name, other in indexed[1:]:
        first, index = indexed[0]
        if not other.equals(index) and Counter(other) == Counter(index):
            warn_user(
                f"{name} has the labels of {first}'s index in another order. Rows are "
                "paired by position, as in scikit-learn. Pass "
                f"{name}.loc[{first}.index] to pair them by label, or "
                f"{name}.to_numpy() if the positions are right."
            )


def _check_length(array: np.ndarray, name: str, n_rows: int) -> None:
    if array.shape == (n_rows,):
        return
    advice = ""
    if name == "y" and array.ndim == 2 and len(array) == n_rows:
        advice = (
            " For several targets, fit MultiOutputRegressor(model), and pass that to "
            "quantile_ensemble.predict_quantiles, which asks each of its estimators_."
        )
    elif array.ndim == 0 and isinstance(array.item(), str):
        advice = f" Pass the column itself, as X[{array.item()!r}], and not its name."
    raise ValueError(
        f"{name} should be a 1d array with one value for each of the {n_rows} rows; "
        f"got the inconsistent shape {array.shape}.{advice}"
    )
