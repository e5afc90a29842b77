"""The layout of an aggregator's matrix: forecasts, model by model, then features."""

from contextlib import suppress
from typing import Any

import numpy as np

from quantile_ensemble._tables.cells import Cells, columns_of
from quantile_ensemble._tables.containers import check_table
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table


def stack_forecasts(forecasts: Any, features: Table = None) -> np.ndarray:
    """Lay out stored forecasts as the matrix that an aggregator takes.

    Parameters
    ----------
    forecasts : array-like of shape (n_samples, n_models, n_levels)
        Each model's quantiles, at the aggregator's ``quantiles``.
    features : table of shape (n_samples, n_features), default=None
        Columns on which local weights may depend.

    Returns
    -------
    ndarray of shape (n_samples, n_models * n_levels + n_features)
        The matrix, of objects if the features are not all numbers. Give the aggregator
        ``n_models``, so that it knows where the forecasts end.

    Examples
    --------
    >>> stack_forecasts([[[1, 2], [3, 4]]], features=[[9]])
    array([[1., 2., 3., 4., 9.]])
    """
    forecasts = np.asarray(forecasts, dtype=np.float64)
    if forecasts.ndim != 3:
        raise ValueError(
            f"forecasts must have shape (rows, models, levels); got {forecasts.shape}. "
            "Point forecasts need no stacking: pass them as X, with n_models=None."
        )
    columns = [forecasts.reshape(len(forecasts), -1)]
    if features is not None:
        features = check_table(features)
        if features.shape[0] != len(forecasts):
            raise ValueError(
                f"features has {features.shape[0]} rows and forecasts has "
                f"{len(forecasts)}: they must describe the same rows."
            )
        columns += map(_stackable, columns_of(features))
    return np.column_stack(columns)


def _stackable(cells: Cells) -> np.ndarray:
    """Return a column that loses nothing beside floats."""
    kind = cells.values.dtype.kind
    if kind in "mM":
        return cells.values.astype(f"{kind}8[us]").astype(object)
    return cells.values if kind in "biuf" else cells.values.astype(object)


def unstack_forecasts(
    X: TypedTable, n_models: int | None, n_levels: int
) -> tuple[FloatArray, TypedTable | None]:
    """Return the (n, p, m) forecasts and the features, or None if there are none."""
    n_rows, n_columns = X.shape
    width = n_columns if n_models is None else n_models * n_levels
    if n_columns < width:
        raise ValueError(
            f"X has {n_columns} columns, but {n_models} models at {n_levels} levels "
            f"need {width}. Set n_models and quantiles to those of the forecasts."
        )
    for name, reader in zip(X.schema.columns[:width], X.schema.readers, strict=False):
        if reader.kind not in ("number", "empty"):
            raise ValueError(
                f"The first {width} columns of X must be forecasts, but {name!r} holds "
                f"{reader.kind}s. If some columns are features, set n_models."
            )
    matrix = X.values[:, :width]
    forecasts = matrix.reshape(n_rows, n_models or n_columns, -1)
    if len(bad := np.flatnonzero(~np.isfinite(forecasts).all(axis=(0, 2)))):
        with suppress(ValueError):  # A cell of the wrong type has its own message.
            np.asarray(X.take_columns(slice(width)).raw, dtype=np.float64)
        raise ValueError(
            f"The forecasts of the models at positions {bad.tolist()} contain NaN or "
            "infinity. Fill them in, or drop those rows or models."
        )
    features = X.take_columns(slice(width, None)) if n_columns > width else None
    return np.broadcast_to(forecasts, (*forecasts.shape[:2], n_levels)), features
