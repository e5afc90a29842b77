"""Keep each of (n, p, m) forecasts near the others, so that none can run away."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators import _missing

# A value is an outlier so many standard deviations from the models' median.
_OUTLIER_DISTANCE = 30
# One of two models is, if it lies so many times further from the outcomes' range.
_PAIR_DISTANCE = 10
# A lone model is, if its value is so many times the largest outcome.
_LONE_FACTOR = 500
# Sums of larger values could overflow.
_LARGEST = 1e150


class Clipped(NamedTuple):
    """The clipped forecasts, and the (n, p) of them that held an outlier."""

    forecasts: FloatArray
    is_outlier: np.ndarray


def tidy(forecasts: FloatArray) -> FloatArray:
    """Uncross the forecasts, and bring them to a size that is safe to add up."""
    return np.sort(forecasts).clip(-_LARGEST, _LARGEST)


def clip(
    forecasts: FloatArray,
    levels: FloatArray,
    margin: float | None,
    outcome_range: FloatArray,
    typical_error: float,
) -> Clipped:
    """Clip each level to its second-lowest and second-highest value, plus a margin.

    First each outlier is replaced by the median of the other values. One or two models
    have no majority, so they are judged by ``outcome_range``: the lowest and the
    highest outcome, of all rows or of each. ``typical_error`` is the standard deviation
    of forecasts that have no width. Both are NaN if unknown.
    """
    if margin is None:
        return Clipped(np.sort(forecasts), np.zeros(forecasts.shape[:2], dtype=bool))
    forecasts = tidy(forecasts)
    counts = _missing.is_present(forecasts).sum(axis=1)
    widths = (forecasts[:, :, -1] - forecasts[:, :, 0]) / (np.ptp(ndtri(levels)) or 1)
    spread = lower_median(widths)
    spread = np.where(spread > 0, spread, np.nan_to_num(typical_error))[:, None]

    outcome_range = np.broadcast_to(outcome_range, (len(forecasts), 2))
    is_outlier = _find_outliers(forecasts, spread, outcome_range)
    others = np.where(is_outlier, np.nan, forecasts)
    for row in np.flatnonzero(is_outlier.any(axis=(1, 2))):
        if counts[row] > 1:
            stand_in = np.nanmedian(others[row], axis=0)
        else:
            stand_in = np.quantile(outcome_range[row], levels)
        forecasts[row] = np.sort(np.where(is_outlier[row], stand_in, forecasts[row]))

    ordered, median = np.sort(forecasts, axis=1), _missing.median(forecasts)
    low = np.minimum(ranked(ordered, np.minimum(1, counts - 1)), median)
    high = np.maximum(ranked(ordered, np.maximum(counts - 2, 0)), median)
    low, high = low - margin * spread, high + margin * spread
    forecasts = np.sort(forecasts.clip(low[:, None], high[:, None]))
    return Clipped(forecasts, np.asarray(is_outlier.any(axis=2)))


def _find_outliers(
    forecasts: FloatArray, spread: FloatArray, outcome_range: FloatArray
) -> np.ndarray:
    """Mark the absurd values, in the way that each row's number of models allows."""
    counts = _missing.is_present(forecasts).sum(axis=1)[:, None, None]
    distances = np.abs(forecasts - _missing.median(forecasts)[:, None])
    scale = (spread + _missing.median(distances))[:, None]
    among_many = distances > _OUTLIER_DISTANCE * scale

    low, high = outcome_range.T[:, :, None, None]
    excess = np.abs(forecasts - forecasts.clip(low, high))
    least = np.fmin.reduce(excess, axis=1, keepdims=True)
    scale = spread[:, None] + least + high - low
    of_two = (excess > _PAIR_DISTANCE * scale) & (scale > 0)

    largest = np.maximum(-low, high)
    is_huge = (np.abs(forecasts) > _LONE_FACTOR * largest) & (largest > 0)
    alone = is_huge.any(axis=2, keepdims=True) & (excess > 0)
    return np.select([counts == 1, counts == 2], [alone, of_two], among_many)


def ranked(ordered: FloatArray, ranks: np.ndarray) -> FloatArray:
    """Pick one place from each row of values that are sorted along the models."""
    return ordered[np.arange(len(ordered)), ranks]


def lower_median(values: FloatArray) -> FloatArray:
    """Return the median of (n, p) sizes, which one huge value of two does not move."""
    counts = (~np.isnan(values)).sum(axis=1)
    return ranked(np.sort(values, axis=1), (counts - 1) // 2)
