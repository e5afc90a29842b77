"""Between outcomes and their normal scores Φ⁻¹(F(y)), under each row's own quantiles.

Beyond the outermost levels, a row goes on at the mean slope of that half's outer part.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.tails import normal_moment
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._typing import FloatArray

MAX_SCORE = 6.0


def normal_scores(seen: Forecasts) -> FloatArray:
    """Return the outcomes' scores, which are standard normal if the forecasts are true.

    An outcome that equals some quantiles gets a random place among their levels.
    """
    scores, below, through = _placed(seen)
    at = fixed_generator().uniform(below, through)
    return np.where(through > below, ndtri(at), scores).clip(-MAX_SCORE, MAX_SCORE)


def expected_scores(seen: Forecasts) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the variance of each score, over those random places."""
    scores, below, through = _placed(seen)
    is_tied, variances = through > below, np.zeros(len(scores))
    low, high = ndtri([below[is_tied], through[is_tied]]).clip(-MAX_SCORE, MAX_SCORE)
    mass, first, second = (normal_moment(0, low, high, power) for power in range(3))
    scores[is_tied] = first / mass
    variances[is_tied] = second / mass - scores[is_tied] ** 2
    return scores.clip(-MAX_SCORE, MAX_SCORE), variances.clip(0)


def _placed(seen: Forecasts) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the scores without regard to ties, and the levels that each tie spans."""
    q, knots = _extended(seen.q, seen.levels)
    y, rows = seen.y[:, None], np.arange(len(q))
    below, through = (q < y).sum(axis=1), (q <= y).sum(axis=1)
    right = below.clip(1, len(knots) - 1)
    low, high = q[rows, right - 1], q[rows, right]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.nan_to_num((seen.y - low) / (high - low)).clip(0, 1)
    scores = knots[right - 1] + share * np.diff(knots)[right - 1]
    cells = np.r_[0, ndtr((knots[1:] + knots[:-1]) / 2), 1]
    return scores, cells[below], cells[through]


def at_scores(q: FloatArray, levels: FloatArray, scores: FloatArray) -> FloatArray:
    """Read each row's quantiles at its own (n, k) scores."""
    q, knots = _extended(q, levels)
    left = (np.searchsorted(knots, scores) - 1).clip(0, len(knots) - 2)
    low, high = (np.take_along_axis(q, left + i, axis=1) for i in (0, 1))
    return low + (scores - knots[left]) / np.diff(knots)[left] * (high - low)


def _extended(q: FloatArray, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Add a far quantile on each side, and return the scores of all."""
    knots, inner = ndtri(levels), max(len(levels) // 10, 1)
    far = np.array([min(-MAX_SCORE, knots[0] - 1), max(MAX_SCORE, knots[-1] + 1)])
    ends, near = [0, -1], [inner, -1 - inner]
    slopes = (q[:, ends] - q[:, near]) / (knots[ends] - knots[near])
    low, high = (q[:, ends] + slopes * (far - knots[ends])).T
    return np.c_[low, q, high], np.r_[far[0], knots, far[1]]
