"""Combine (n, p, m) forecasts of which some are absent, as NaN."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._typing import FloatArray


def is_present(forecasts: FloatArray) -> np.ndarray:
    """Mark the (n, p) forecasts that were made."""
    return ~np.isnan(forecasts[:, :, 0])


def renormalize(weights: Any, present: np.ndarray) -> FloatArray:
    """Share each row's weight out among the models that are present."""
    kept = (weights + 1e-300) * present
    return kept / kept.sum(axis=1, keepdims=True)


def weighted_mean(forecasts: FloatArray, weights: Any = 1.0) -> FloatArray:
    """Average the models present, under weights that broadcast to (n, p, m)."""
    shares = renormalize(weights, ~np.isnan(forecasts))
    return (shares * np.nan_to_num(forecasts)).sum(axis=1)


def median(forecasts: FloatArray) -> FloatArray:
    """Return the median of the models present, level by level."""
    ordered, counts = np.sort(forecasts, axis=1), is_present(forecasts).sum(axis=1)
    rows = np.arange(len(counts))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


def filled(forecasts: FloatArray, weights: Any = None) -> FloatArray:
    """Put the others' median, or their weighted mean, in each absent model's place."""
    if is_present(forecasts).all():
        return forecasts
    others = median(forecasts) if weights is None else weighted_mean(forecasts, weights)
    return np.where(np.isnan(forecasts), others[:, None], forecasts)


def linear_pool(
    forecasts: FloatArray, shares: FloatArray, levels: FloatArray, n_points: int = 241
) -> FloatArray:
    """Return the quantiles of the mixture of the models, under (n, p) shares."""
    if len(levels) == 1:
        points = np.nan_to_num(forecasts[:, :, 0])
        return np.quantile(
            points, levels, axis=1, weights=shares, method="inverted_cdf"
        ).T
    grid, result = np.union1d(ndtr(np.linspace(-6, 6, n_points)), levels), []
    made = interpolate(np.sort(forecasts[shares > 0]), levels, grid)
    rows = np.split(made, np.cumsum((shares > 0).sum(axis=1))[:-1])
    for curves, share in zip(rows, shares, strict=True):
        # A point just below each knot keeps the jumps of a discrete forecast sharp.
        knots = np.union1d(curves, np.nextafter(curves, -np.inf))
        cdfs = [np.interp(knots, curve, grid, left=0, right=1) for curve in curves]
        result.append(np.interp(levels, share[share > 0] @ cdfs, knots))
    return np.array(result)
