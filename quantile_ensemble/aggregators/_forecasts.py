"""The layout of an aggregator's matrix: forecasts, model by model, then features."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from quantile_ensemble._columns import read_columns
from quantile_ensemble._table import check_table, densify, take_columns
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
        for _, values, _ in read_columns(features):
            is_time = values.dtype.kind in "mM"
            columns.append(
                values.astype(f"{values.dtype.kind}8[us]").astype(object)
                if is_time
                else values
            )
    return np.column_stack(columns)


def unstack_forecasts(
    X: Table, n_models: int | None, n_levels: int
) -> tuple[FloatArray, Table]:
    """Return the (n, p, m) forecasts and the features, or None if there are none."""
    n_rows, n_columns = X.shape
    width = n_columns if n_models is None else n_models * n_levels
    if n_columns < width:
        raise ValueError(
            f"X has {n_columns} columns, but {n_models} models at {n_levels} levels "
            f"need {width}. Set n_models and quantiles to those of the forecasts."
        )
    try:
        matrix = check_array(
            densify(take_columns(X, slice(width))),
            dtype=np.float64,
            ensure_all_finite=False,
        )
    except ValueError as error:
        raise ValueError(
            f"The first {width} columns of X must be forecasts: {error}. If some are "
            "features, set n_models."
        ) from None
    forecasts = matrix.reshape(n_rows, n_models or n_columns, -1)
    if len(bad := np.flatnonzero(~np.isfinite(forecasts).all(axis=(0, 2)))):
        raise ValueError(
            f"The forecasts of the models at positions {bad.tolist()} contain NaN or "
            "infinity. Fill them in, or drop those rows or models."
        )
    features = take_columns(X, slice(width, None)) if n_columns > width else None
    return np.broadcast_to(forecasts, (*forecasts.shape[:2], n_levels)), features
