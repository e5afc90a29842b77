"""Samples of rows: how one is drawn, and how far a mean over it can be trusted."""

from typing import Any

import numpy as np

from quantile_ensemble._typing import FloatArray, Rows


def standard_error(
    values: FloatArray, weight: FloatArray, groups: np.ndarray | None = None
) -> float:
    """Return that of the weighted mean, where only the groups are independent."""
    terms = weight * (values - np.average(values, weights=weight)) / weight.sum()
    if groups is not None and (groups != groups[0]).any():
        terms = np.bincount(np.unique(groups, return_inverse=True)[1], terms)
    if len(terms) == 1:
        return np.inf
    return float(np.sqrt(terms @ terms * len(terms) / (len(terms) - 1)))


def independent_share_error(expected: Any, weight: FloatArray) -> Any:
    """Return the standard error of a share of independent rows."""
    return np.sqrt(expected * (1 - expected) * (weight @ weight)) / weight.sum()


def share_error(
    is_hit: np.ndarray,
    expected: float,
    weight: FloatArray,
    groups: np.ndarray | None = None,
) -> float:
    """Return the standard error of a share, at least that of independent rows."""
    independent = independent_share_error(expected, weight)
    return max(float(independent), standard_error(1.0 * is_hit, weight, groups))


def draw_rows(
    places: FloatArray, weight: FloatArray | None, n_rows: int
) -> tuple[Rows, FloatArray | None]:
    """Return a sample's rows in order, and weights under which it stands for them all.

    This is priority sampling (Duffield et al., 2007), given a uniform number in (0, 1]
    for each row. Heavy rows are always drawn, and a larger sample holds a smaller one.
    """
    if n_rows >= len(places):
        return np.arange(len(places)), weight
    with np.errstate(divide="ignore"):
        keys = places if weight is None else places / weight
    order = keys.argpartition(n_rows)
    rows = np.sort(order[:n_rows])
    if weight is None:
        return rows, None
    return rows, np.maximum(weight[rows], 1 / keys[order[n_rows]])
