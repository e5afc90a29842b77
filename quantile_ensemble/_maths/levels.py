"""Quantile levels, and the way from some to others.

Interpolation is linear in the normal score Φ⁻¹(τ), and so exact for normal forecasts.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._typing import FloatArray, Rows

MAX_LEVELS = 10_000
# Levels, or cumulative probabilities, that differ by rounding alone.
TOLERANCE = 1e-12
USUAL_ENDS = np.array([0.01, 0.99])
_FAR = np.array([1e-4, 2.5e-4, 5e-4, 1e-3, 2e-3, 2.5e-3, 5e-3, 0.01])
FAR_LEVELS = np.r_[_FAR, 1 - _FAR[::-1]]


def check_levels(quantiles: Any) -> FloatArray:
    """Return levels, given in any order, as a new 1-D array."""
    advice = (
        "quantiles must be levels strictly between 0 and 1, such as [0.1, 0.5, 0.9]"
    )
    try:
        levels = np.array(quantiles, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"{advice}; got {quantiles!r}.") from None
    if levels.ndim != 1 or not levels.size or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"{advice}; got {quantiles!r}.")
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"quantiles has {len(levels)} levels, and the limit is {MAX_LEVELS}. Use "
            "fewer: levels between the fitted ones are interpolated."
        )
    return levels


def check_grid(quantiles: Any) -> FloatArray:
    """Return the levels to fit: strictly increasing, and 0.01 to 0.99 for None."""
    if quantiles is None:
        return np.arange(1, 100) / 100
    levels = check_levels(quantiles)
    if np.any(np.diff(levels) <= TOLERANCE):
        raise ValueError(
            "quantiles must be strictly increasing: sort them and remove repeats; "
            f"got {quantiles!r}."
        )
    return levels


def add_levels(levels: FloatArray, more: FloatArray = USUAL_ENDS) -> FloatArray:
    """Add more levels, unless a single one describes no distribution."""
    if len(levels) == 1:
        return levels
    return np.union1d(levels, more[~is_among(levels, more)])


def add_half_percents(levels: FloatArray) -> FloatArray:
    """Add each half percent that lies between the outermost levels."""
    usual = np.arange(1, 200) / 200
    return add_levels(levels, usual[(levels[0] < usual) & (usual < levels[-1])])


def subsample_levels(levels: FloatArray, n_levels: int) -> FloatArray:
    """Cover the levels' range with at most so many, evenly spaced in normal score."""
    if len(levels) <= n_levels:
        return levels
    return ndtr(np.linspace(ndtri(levels[0]), ndtri(levels[-1]), n_levels))


def interval_levels(coverage: float) -> FloatArray:
    """Return the two levels that bound the central interval."""
    if not (isinstance(coverage, float | np.floating) and 0 < coverage < 1):
        raise ValueError(
            f"coverage must be strictly between 0 and 1, such as 0.8; got {coverage!r}."
        )
    return np.round([(1 - float(coverage)) / 2, (1 + float(coverage)) / 2], 15)


def distinct(levels: FloatArray) -> tuple[FloatArray, Rows]:
    """Return the distinct levels in order, and each given one's place among them."""
    ordered = np.sort(levels)
    if (levels[1:] - levels[:-1] > TOLERANCE).all():
        return ordered, np.arange(len(levels))
    grid = ordered[np.diff(ordered, prepend=-1) > TOLERANCE]
    return grid, nearest(grid, levels)


def nearest(levels: FloatArray, wanted: FloatArray) -> Rows:
    """Find the nearest of the increasing ``levels`` to each wanted level."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, wanted - TOLERANCE)


def is_among(levels: FloatArray, wanted: FloatArray) -> np.ndarray:
    """Tell which wanted levels are among the increasing ``levels``."""
    return np.abs(levels[nearest(levels, wanted)] - wanted) <= TOLERANCE


def median_index(levels: FloatArray) -> int:
    """Find the level nearest to 0.5."""
    return int(nearest(levels, np.array([0.5]))[0])


def sweep_outward(q: FloatArray, middle: int) -> FloatArray:
    """Run the maximum up from a column, and the minimum down, skipping over NaN."""
    lower = np.fmin.accumulate(q[..., middle::-1], axis=-1)
    upper = np.fmax.accumulate(q[..., middle:], axis=-1)
    return np.concatenate([lower[..., :0:-1], upper], axis=-1)


def require_distribution(levels: FloatArray) -> None:
    """Refuse to make up a distribution from a single level."""
    if len(levels) == 1:
        raise ValueError(
            f"The model knows the single level {levels[0]:g}, which tells nothing of "
            "other levels. Fit it with two or more quantiles."
        )


def interpolate(q: FloatArray, levels: FloatArray, wanted: FloatArray) -> FloatArray:
    """Carry quantiles of shape (n, m) from ``levels`` to the ``wanted`` levels."""
    if np.array_equal(levels, wanted):
        return q.copy()
    result, is_new = q.take(nearest(levels, wanted), axis=1), ~is_among(levels, wanted)
    if is_new.any():
        require_distribution(levels)
        scores, at = ndtri(levels), wanted[is_new]
        left = np.clip(np.searchsorted(levels, at) - 1, 0, len(levels) - 2)
        share = (ndtri(at) - scores[left]) / np.diff(scores)[left]
        low, high = q.take(left, axis=1), q.take(left + 1, axis=1)
        with np.errstate(invalid="ignore"):
            between = low + share * (high - low)
        # Next to an infinite conformal bound, nothing finite is guaranteed either.
        infinite = np.where(np.isinf(low), low, high)
        result[:, is_new] = np.where(np.isnan(between), infinite, between)
    return result


def fill_levels(q: FloatArray, levels: FloatArray, *, sort: bool = True) -> FloatArray:
    """Complete each row that has NaN at some levels, and at least two others."""
    is_known, q = ~np.isnan(q), q.copy()
    rows = np.flatnonzero(~is_known.all(axis=1) & (is_known.sum(axis=1) > 1))
    patterns, codes = np.unique(is_known[rows], axis=0, return_inverse=True)
    groups = np.split(
        rows[np.argsort(codes.ravel())], np.cumsum(np.bincount(codes.ravel()))
    )
    for known, alike in zip(patterns, groups, strict=False):
        given = q[alike][:, known]
        q[alike] = interpolate(np.sort(given) if sort else given, levels[known], levels)
    return q


def extend_finite(q: FloatArray, levels: FloatArray, wanted: FloatArray) -> FloatArray:
    """Draw each row's line from its median through its outermost finite quantiles."""
    scores, middle = ndtri(levels), median_index(levels)
    is_finite, is_low = np.isfinite(q), wanted < 0.5
    first, last = is_finite.argmax(axis=1), -1 - is_finite[:, ::-1].argmax(axis=1)
    edge = np.where(is_low, first[:, None], last[:, None])
    with np.errstate(all="ignore"):
        rise = np.take_along_axis(q, edge, axis=1) - q[:, [middle]]
        line = q[:, [middle]] + rise * ndtri(wanted) / (scores[edge] - scores[middle])
    return np.where(np.isfinite(line), line, np.where(is_low, -np.inf, np.inf))


def empirical_quantiles(
    values: FloatArray, levels: FloatArray, weight: FloatArray | None = None
) -> FloatArray:
    """Return the smallest values whose share of the weight reaches each level."""
    return np.quantile(values, levels, weights=weight, method="inverted_cdf")
