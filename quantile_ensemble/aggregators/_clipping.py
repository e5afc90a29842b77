"""Keep each of (n, p, m) forecasts near the others, so that none can run away."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators import _missing

# A value is an outlier so many standard deviations from the models' median.
_OUTLIER_DISTANCE = 30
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
    largest_outcome: Any,
    typical_error: Any,
) -> Clipped:
    """Clip each level to its second-lowest and second-highest value, plus a margin.

    Outliers get no margin, however many they are: they go to the nearest other value.
    Two models cannot outvote each other, so ``largest_outcome`` is a third voice on
    which is the outlier. ``typical_error`` is the standard deviation of forecasts that
    have no width. Both are NaN if unknown, and may differ from row to row.
    """
    if margin is None:
        return Clipped(np.sort(forecasts), np.zeros(forecasts.shape[:2], dtype=bool))
    forecasts = tidy(forecasts)
    counts = _missing.is_present(forecasts).sum(axis=1)
    widths = (forecasts[:, :, -1] - forecasts[:, :, 0]) / (np.ptp(ndtri(levels)) or 1)
    spread = lower_median(widths)
    spread = np.where(spread > 0, spread, np.nan_to_num(typical_error))[:, None]

    umpire = np.where(counts == 2, largest_outcome, np.nan)[:, None, None]
    voices = np.concatenate([forecasts, umpire.repeat(len(levels), axis=2)], axis=1)
    distances = np.abs(voices - _missing.median(voices)[:, None])
    limit = _OUTLIER_DISTANCE * (spread + _missing.median(distances))
    is_outlier = distances[:, :-1] > limit[:, None]
    others = np.where(is_outlier, np.nan, forecasts)
    forecasts = forecasts.clip(
        np.nanmin(others, axis=1, keepdims=True),
        np.nanmax(others, axis=1, keepdims=True),
    )

    ordered, median = np.sort(forecasts, axis=1), _missing.median(forecasts)
    low = np.minimum(ranked(ordered, np.minimum(1, counts - 1)), median)
    high = np.maximum(ranked(ordered, np.maximum(counts - 2, 0)), median)
    low, high = low - margin * spread, high + margin * spread
    forecasts = np.sort(forecasts.clip(low[:, None], high[:, None]))
    return Clipped(forecasts, is_outlier.any(axis=2))


def ranked(ordered: FloatArray, ranks: np.ndarray) -> FloatArray:
    """Pick one place from each row of values that are sorted along the models."""
    return ordered[np.arange(len(ordered)), ranks]


def lower_median(values: FloatArray) -> FloatArray:
    """Return the median of (n, p) sizes, which one huge value of two does not move."""
    counts = (~np.isnan(values)).sum(axis=1)
    return ranked(np.sort(values, axis=1), (counts - 1) // 2)
