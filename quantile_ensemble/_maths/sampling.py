"""Samples of rows: how one is drawn, and how far a mean over it can be trusted."""

from typing import Any

import numpy as np

from quantile_ensemble._random import fixed_generator
from quantile_ensemble._typing import FloatArray, Rows

_ROWS_TO_COUNT_VALUES = 1000
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # Its multiples fill the unit interval most evenly.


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


def effective_counts(codes: Rows, weight: FloatArray, n_codes: int = 0) -> FloatArray:
    """Return how many rows of equal weight those with each code are worth."""
    squares = np.bincount(codes, weight**2, n_codes)
    return np.bincount(codes, weight, n_codes) ** 2 / np.where(squares > 0, squares, 1)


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


def sample_rows(
    size: int,
    among: int | Rows,
    weight: FloatArray | None = None,
    seed: int = 0,
    along: FloatArray | None = None,
) -> tuple[Rows, FloatArray | None]:
    """Draw at most ``size`` rows, and weights under which they stand for them all.

    ``among`` is the number of rows or their positions, whose order is kept. ``weight``
    has an entry for every position. This is priority sampling (Duffield et al., 2007):
    heavy rows are always drawn, and under one seed a larger sample holds a smaller one.
    With ``along``, the sample is spread evenly over the order of those values.
    """
    rows = among if isinstance(among, np.ndarray) else np.arange(among)
    weight = None if weight is None else weight[rows]
    if size >= len(rows):
        return rows, weight
    places = 1 - fixed_generator(seed).random(rows.max() + 1)[rows]
    if along is not None:
        ranks = np.argsort(np.lexsort([places, along[rows]]))
        places = 1 - (places[0] + ranks * _GOLDEN_RATIO) % 1
    with np.errstate(divide="ignore"):
        keys = places if weight is None else places / weight
    order = keys.argpartition(size)
    drawn = np.sort(order[:size])
    if weight is None:
        return rows[drawn], None
    return rows[drawn], np.maximum(weight[drawn], 1 / keys[order[size]])


def some_of(values: Any, size: int) -> np.ndarray:
    """Draw at most so many entries of an array, along its first axis."""
    return np.asarray(values)[sample_rows(size, len(values))[0]]


def has_few_values(column: FloatArray, most: int) -> bool:
    """Tell, from a sample, whether a column has at most so many distinct values."""
    return len(np.unique(some_of(column, _ROWS_TO_COUNT_VALUES))) <= most
