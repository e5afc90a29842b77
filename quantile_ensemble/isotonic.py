"""Operators that make each row of quantiles non-decreasing."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from quantile_ensemble._maths.levels import check_grid, median_index, sweep_outward
from quantile_ensemble._typing import FloatArray

__all__ = ["minmax_sweep", "pava", "sort"]


def sort(q: Any) -> FloatArray:
    """Sort each row. This never raises its summed pinball loss.

    Parameters
    ----------
    q : array-like of shape (..., n_levels)
        Quantiles at increasing levels.

    Returns
    -------
    ndarray of the same shape
        The non-decreasing rows.

    Examples
    --------
    >>> sort([[1, 3, 2]])
    array([[1., 2., 3.]])
    """
    return np.sort(_check_rows(q), axis=-1)


def pava(q: Any) -> FloatArray:
    """Project each row on the non-decreasing rows, by pooling adjacent violators.

    This never raises a row's summed pinball loss.

    Parameters
    ----------
    q : array-like of shape (..., n_levels)
        Finite quantiles at increasing levels.

    Returns
    -------
    ndarray of the same shape
        The nearest non-decreasing rows, in squared distance.

    Examples
    --------
    >>> pava([[1, 3, 2]])
    array([[1. , 2.5, 2.5]])
    """
    result = _check_rows(q)
    rows = result.reshape(-1, result.shape[-1])
    for row in np.flatnonzero((rows[:, 1:] < rows[:, :-1]).any(axis=1)):
        rows[row] = isotonic_regression(rows[row]).x
    return result


def minmax_sweep(q: Any, quantiles: Any = None) -> FloatArray:
    """Keep the median; take the running maximum above it, and minimum below it.

    This only ever widens an interval, so it preserves conformal guarantees.

    Parameters
    ----------
    q : array-like of shape (..., n_levels)
        Quantiles at increasing levels.
    quantiles : array-like of shape (n_levels,), default=None
        The levels, of which the nearest to 0.5 is kept. None keeps the middle column.

    Returns
    -------
    ndarray of the same shape
        The non-decreasing rows.

    Examples
    --------
    >>> minmax_sweep([[4, 3, 2]])
    array([[3., 3., 3.]])
    """
    result = _check_rows(q)
    middle = (result.shape[-1] - 1) // 2
    if quantiles is not None:
        levels = check_grid(quantiles)
        if len(levels) != result.shape[-1]:
            raise ValueError(
                f"q has {result.shape[-1]} columns for {len(levels)} quantiles: give "
                "one level for each column."
            )
        middle = median_index(levels)
    return sweep_outward(result, middle)


def _check_rows(q: Any) -> FloatArray:
    rows = np.array(q, dtype=np.float64, ndmin=1, order="C")
    if np.isnan(rows).any():
        raise ValueError("q contains NaN, which has no order: drop or fill those rows.")
    return rows
