"""The rows that a model is fitted on, checked once and then kept together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from quantile_ensemble._table import take_rows
from quantile_ensemble._typing import FloatArray, Rows, Table


@dataclass(frozen=True, eq=False)
class Data:
    """A table, its target, and the optional weights and groups of its rows."""

    X: Table
    y: FloatArray
    sample_weight: FloatArray | None = None
    groups: np.ndarray | None = None
    # Which of the user's rows these are, if some were dropped for having no weight.
    kept: np.ndarray | None = None
    # More rows, with no target, for the crossing penalty.
    unlabeled: Table = None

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

    def take(self, rows: Rows) -> "Data":
        """Select rows by position."""
        return Data(
            take_rows(self.X, rows),
            self.y[rows],
            None if self.sample_weight is None else self.sample_weight[rows],
            None if self.groups is None else self.groups[rows],
            unlabeled=self.unlabeled,
        )


def check_data(X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
    """Check what comes with a checked table, and drop the rows of weight zero."""
    n_rows = X.shape[0]
    data = Data(
        X,
        check_vector(y, "y", n_rows),
        check_weights(sample_weight, n_rows),
        None if groups is None else _check_groups(groups, n_rows),
    )
    if data.sample_weight is None or data.sample_weight.all():
        return data
    kept = data.sample_weight > 0
    return replace(data.take(np.flatnonzero(kept)), kept=kept)


def check_vector(values: Any, name: str, n_rows: int) -> FloatArray:
    """Return one finite number for each row."""
    if values is None:
        raise ValueError(
            f"This requires {name} to be passed, but the target y is None."
        )
    array = np.asarray(values)
    if array.dtype.kind in "cmM" or np.ma.is_masked(values):
        raise ValueError(
            f"{name} must hold real numbers. Complex data not supported, nor are times "
            "or masked values: convert them."
        )
    if array.ndim == 2 and array.shape[1] == 1:
        array = column_or_1d(array, warn=name == "y")
    _check_length(array, name, n_rows)
    try:
        vector = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers, with no text or missing values: {error}."
        ) from None
    if len(bad := np.flatnonzero(~np.isfinite(vector))):
        raise ValueError(
            f"{name} contains NaN or infinity in {len(bad)} rows, first at position "
            f"{bad[0]}. Correct or drop those rows."
        )
    return vector


def check_weights(sample_weight: Any, n_rows: int) -> FloatArray | None:
    """Return one non-negative weight for each row, or None."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weight = check_vector(sample_weight, "sample_weight", n_rows)
    if np.any(weight < 0):
        raise ValueError("sample_weight has negative values: use zero to ignore a row.")
    if not weight.any():
        raise ValueError("sample_weight is zero in all rows: some must be positive.")
    return weight


def _check_groups(groups: Any, n_rows: int) -> np.ndarray:
    array = np.asarray(groups)
    _check_length(array, "groups", n_rows)
    try:
        labels = np.unique(array)
        if np.any(labels != labels):
            raise TypeError
    except TypeError:
        raise ValueError(
            "groups has missing values or mixed types: give each row a label, all of "
            "one type."
        ) from None
    return array


def _check_length(array: np.ndarray, name: str, n_rows: int) -> None:
    if array.shape != (n_rows,):
        raise ValueError(
            f"{name} should be a 1d array with one value for each of the {n_rows} "
            f"rows; got the inconsistent shape {array.shape}."
        )
