"""Read forecasts at other levels, so that they cover as often as they claim."""

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import empirical_quantiles, interpolate, nearest
from quantile_ensemble._maths.sampling import independent_share_error, share_error
from quantile_ensemble._typing import FloatArray

_CHECKED_LEVELS = np.array([0.1, 0.5, 0.9])
# In standard errors. Below this, a correction would mostly add noise.
_CLEAR = 2.5
_SCORES = np.sinh(np.linspace(-2.2, 2.2, 221))
_MAX_SCORE = 7.0


def recalibrated_levels(seen: Forecasts, groups: np.ndarray | None) -> FloatArray:
    """Return the level at which to read each one: itself, unless that clearly misses.

    The map is piecewise linear in the normal scores, through up to three levels.
    """
    checked = np.unique(seen.levels[nearest(seen.levels, _CHECKED_LEVELS)])
    if len(checked) == 1:
        checked = np.unique(seen.levels[[0, -1]])
    if len(checked) == 1 or not _is_miscalibrated(seen.at(checked), groups):
        return seen.levels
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


def recalibrating_offset(seen: Forecasts, groups: np.ndarray | None) -> float:
    """Return what to add to a single level, which cannot be read at another."""
    if len(seen.levels) > 1 or not _is_miscalibrated(seen, groups):
        return 0.0
    return float(
        empirical_quantiles(seen.y - seen.q[:, 0], seen.levels, seen.weight)[0]
    )


def _is_miscalibrated(seen: Forecasts, groups: np.ndarray | None) -> bool:
    """Test each level, and the interval between the outer two."""
    is_below, errors = seen.y[:, None] < seen.q, seen.observed_levels() - seen.levels
    tests = [
        *zip(errors, is_below.T, seen.levels, strict=True),
        (errors[-1] - errors[0], seen.is_covered(), np.ptp(seen.levels)),
    ]
    return any(
        abs(error) > _CLEAR * share_error(is_hit, share, seen.weights, groups)
        for error, is_hit, share in tests
    )
