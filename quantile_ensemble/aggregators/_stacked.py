"""Lay out an aggregator's matrix: forecasts, model by model, then features."""

from typing import Any

import numpy as np

from quantile_ensemble._tables.cells import Cells, columns_of
from quantile_ensemble._tables.containers import check_table
from quantile_ensemble._typing import Table


def stack_forecasts(forecasts: Any, features: Table = None) -> np.ndarray:
    """Lay out stored forecasts as the matrix that an aggregator takes.

    Parameters
    ----------
    forecasts : array-like of shape (n_samples, n_models, n_levels)
        Each model's quantiles, at the aggregator's ``quantiles``, or NaN if absent.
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
