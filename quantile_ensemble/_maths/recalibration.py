"""Read forecasts at other levels, so that they cover as often as they claim."""

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    interpolate,
    nearest,
    subsample_levels,
)
from quantile_ensemble._maths.sampling import independent_share_error, share_error
from quantile_ensemble._typing import FloatArray

_CHECKED_LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
# In standard errors. Below this, a correction would mostly add noise.
_CLEAR = 2.5
# An interval is far too narrow if it misses this much more often than it claims.
_EXCESS_MISSES = 1 / 3
_MAX_KNOTS = 19
_SCORES = np.sinh(np.linspace(-2.64, 2.64, 265))
_MAX_SCORE = 7.0


def recalibrated_levels(
    seen: Forecasts, groups: np.ndarray | None, tolerance: float = 0.0
) -> FloatArray:
    """Return the level at which to read each: itself, unless that clearly misses."""
    checked = np.unique(seen.levels[nearest(seen.levels, _CHECKED_LEVELS)])
    if len(checked) == 1:
        checked = np.unique(seen.levels[[0, -1]])
    if len(checked) == 1 or not _is_miscalibrated(seen.at(checked), groups, tolerance):
        return seen.levels
    return _levels_that_cover(seen, checked)


def widened_levels(seen: Forecasts, groups: np.ndarray | None) -> FloatArray | None:
    """Return where to read each level, if the outermost cover far too little."""
    claim, is_covered = np.ptp(seen.levels), seen.is_covered()
    error = share_error(is_covered, claim, seen.weights, groups)
    least = max(_CLEAR * error, _EXCESS_MISSES * (1 - claim))
    if claim - seen.coverage() <= least:
        return None
    return _levels_that_cover(seen, subsample_levels(seen.levels, _MAX_KNOTS))


def _levels_that_cover(seen: Forecasts, checked: FloatArray) -> FloatArray:
    """Map the levels, piecewise linearly in normal score, so that some are right."""
    tried, y = seen.at(ndtr(_SCORES)), seen.y[:, None]
    below, through = tried.mean(y < tried.q), tried.mean(y <= tried.q)
    # A miss that stands out is partly chance, so one standard error of it is left.
    noise = independent_share_error(checked, seen.weights)
    aims = seen.at(checked).observed_levels().clip(checked - noise, checked + noise)
    # Where ties make a range of levels right, stay as near as possible.
    lowest = _SCORES.take(np.searchsorted(through, aims), mode="clip")
    highest = _SCORES.take(np.searchsorted(below, aims, "right") - 1, mode="clip")
    moved = np.clip(ndtri(checked), *np.sort([lowest, highest], axis=0))
    scores = interpolate(moved[None], checked, seen.levels)[0]
    return ndtr(scores.clip(-_MAX_SCORE, _MAX_SCORE))


def recalibrating_offset(
    seen: Forecasts, groups: np.ndarray | None, tolerance: float = 0.0
) -> float:
    """Return what to add to a single level, which cannot be read at another."""
    if len(seen.levels) > 1 or not _is_miscalibrated(seen, groups, tolerance):
        return 0.0
    return float(
        empirical_quantiles(seen.y - seen.q[:, 0], seen.levels, seen.weight)[0]
    )


def _is_miscalibrated(
    seen: Forecasts, groups: np.ndarray | None, tolerance: float
) -> bool:
    """Test each level, and the intervals between them."""
    is_below, errors = seen.y[:, None] < seen.q, seen.observed_levels() - seen.levels
    tests = list(zip(errors, is_below.T, seen.levels, strict=True))
    for low in range(len(errors) // 2):
        claim, is_inside = (
            seen.levels[~low] - seen.levels[low],
            is_below[:, ~low] > is_below[:, low],
        )
        tests.append((errors[~low] - errors[low], is_inside, claim))
    return any(
        abs(error)
        > max(_CLEAR * share_error(is_hit, share, seen.weights, groups), tolerance)
        for error, is_hit, share in tests
    )
