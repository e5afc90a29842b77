"""Point masses: the values that a target takes again and again.

A smooth model, or an average of quantiles, smears such a value over those near it.
Each takes back as much of the predicted probability as it has of the rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import TOLERANCE, empirical_quantiles
from quantile_ensemble._typing import FloatArray

# Below these, ties are those of rounding or of probability.
_MIN_SHARE = 0.03
_MIN_ROWS = 10
_MAX_ROWS = 5000
_MAX_RECORDS = 5
_N_CURVE_LEVELS = 41
_LEVELS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True, eq=False)
class PointMasses:
    """Increasing values, each with the range of forecasts that it stands for."""

    values: FloatArray
    low: FloatArray
    high: FloatArray
    # Forecasts and what each becomes, if those outside the ranges must move too.
    curve: tuple[FloatArray, FloatArray] | None = None

    def snap(self, q: FloatArray) -> FloatArray:
        """Move each forecast in a point mass's range onto it. The order is kept."""
        if self.curve is not None:
            return _follow(q, *self.curve)
        nearest = np.minimum(np.searchsorted(self.high, q), len(self.values) - 1)
        is_inside = (self.low[nearest] <= q) & (q <= self.high[nearest])
        return np.where(is_inside, self.values[nearest], q)


def count_copies(weight: FloatArray) -> FloatArray:
    """Return how many rows each one may stand for, if the light ones are single."""
    return np.maximum(weight / np.quantile(weight, 0.1, method="lower"), 1)


def find_point_masses(
    y: FloatArray, weight: FloatArray | None = None, copies: FloatArray | None = None
) -> FloatArray:
    """Return the values that have a mass of their own, in rows or in weight."""
    values, codes, rows = np.unique(y, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, weight)
    shares = np.maximum(shares / shares.sum(), rows / len(y))
    # One row is no tie, however heavy it is.
    counts = np.where(rows > 1, np.bincount(codes, copies), 1)
    is_frequent = (counts >= _MIN_ROWS) & (shares >= _MIN_SHARE)
    if is_frequent.any() and rows[counts > 2].sum() > 0.95 * len(y):
        return values[counts > 2]  # A discrete target, whose rarer values count too.
    return values[is_frequent]


def mirror(seen: Forecasts) -> Forecasts:
    """Return the forecasts of the negated target."""
    return Forecasts(-seen.y, -seen.q[:, ::-1], 1 - seen.levels[::-1], seen.weight)


def fit_point_masses(
    values: FloatArray,
    seen: Forecasts,
    y: FloatArray,
    weight: FloatArray,
    *,
    drifts: bool,
) -> PointMasses:
    """Match the forecasts' pooled distribution to the target's.

    That is done at each point mass. A target that is mostly ties can also leave a
    smooth model far off in the other values. So if the mean or the range is wrong, it
    is done everywhere, provided that the forecasts then score better, and
    that the target does not drift, which would leave its past distribution behind.
    """
    few = seen.thinned(_MAX_ROWS)
    if len(seen.levels) == 1:
        return _match_at_point_masses(values, seen, few)
    pooled = few.at(_LEVELS)
    near = _match_at_point_masses(values, seen, pooled)
    if drifts:
        return near
    snapped = pooled._replace(q=near.snap(pooled.q))
    # One new row in n breaks the record of n targets, on each side.
    records = snapped.mean((snapped.q < y.min()) | (snapped.q > y.max())).mean()
    if records * len(y) < _MAX_RECORDS and _has_mean(snapped, y, weight, seen.levels):
        return near
    return min(
        near,
        _match_everywhere(values, pooled, y, weight),
        key=lambda own: few._replace(q=own.snap(few.q)).pinball().sum(),
    )


def _has_mean(
    pooled: Forecasts, y: FloatArray, weight: FloatArray, levels: FloatArray
) -> bool:
    """Tell whether the forecasts' mean is the target's, to two standard errors."""

    def mean_and_variance(values: FloatArray, weight: FloatArray) -> FloatArray:
        shares = weight / weight.sum()
        mean = shares @ values
        return np.array([mean, ((shares * (values - mean)) ** 2).sum()])

    mean, variance = mean_and_variance(y, weight)
    said, own_variance = mean_and_variance(pooled.q.mean(axis=1), pooled.weights)
    low, high = empirical_quantiles(y, levels[[0, -1]], weight)
    if low == high and min(low, mean) <= said <= max(low, mean):
        return True  # Events that are rarer than the outer levels belong to the tails.
    # A few absurd forecasts must not excuse themselves by their own variance.
    own_variance = min(own_variance, variance * len(y) / len(pooled.y))
    return bool((said - mean) ** 2 <= 4 * max(variance, own_variance))


def _shares_around(values: FloatArray, y: FloatArray, weight: FloatArray) -> FloatArray:
    """Return the shares of the weight below each value, and up to and including it."""
    order = np.argsort(y)
    shares = np.r_[0, np.cumsum(weight[order])] / weight.sum()
    places = [np.searchsorted(y[order], values, side) for side in ("left", "right")]
    return shares[places].clip(0, 1)


def _pooled_quantiles(pooled: Forecasts, levels: FloatArray) -> FloatArray:
    weight = pooled.weights.repeat(len(pooled.levels))
    return empirical_quantiles(pooled.q.ravel(), levels, weight)


def _inside(below: FloatArray, through: FloatArray) -> FloatArray:
    margin = (through - below) / 1000  # An exact share would reach the next value.
    return np.r_[below + margin, through - margin]


def _match_everywhere(
    values: FloatArray, pooled: Forecasts, y: FloatArray, weight: FloatArray
) -> PointMasses:
    """Map each quantile of the pooled forecasts to the same one of the targets."""
    inside = _inside(*_shares_around(values, y, weight))
    reach = -ndtri(1 / (len(y) + 1))
    levels = np.r_[inside, ndtr(np.linspace(-reach, reach, _N_CURVE_LEVELS)), 0, 1]
    given = _pooled_quantiles(pooled, levels)
    wanted = np.sort(empirical_quantiles(y, levels, weight))
    forecasts, ties = np.unique(given, return_counts=True)
    middle = np.cumsum(ties) - ties // 2 - 1
    low, high = given[: len(inside)].reshape(2, -1)
    return PointMasses(values, low, high, (forecasts, wanted[middle]))


def _follow(q: FloatArray, given: FloatArray, wanted: FloatArray) -> FloatArray:
    """Interpolate, and go on past each end at its last slope, but never a steeper."""
    result = np.interp(q, given, wanted)
    if len(given) == 1:
        return result + (q - given[0])
    slopes = np.minimum(np.diff(wanted) / np.diff(given), 1)
    if slopes[0]:
        result += slopes[0] * np.minimum(q - given[0], 0)
    if slopes[-1]:
        result += slopes[-1] * np.maximum(q - given[-1], 0)
    return result


def _match_at_point_masses(
    values: FloatArray, seen: Forecasts, pooled: Forecasts
) -> PointMasses:
    """Give each point mass as much of the pooled forecasts as it has of the rows."""
    below, through = _shares_around(values, seen.y, seen.weights)
    ends = _pooled_quantiles(pooled, _inside(below, through))
    low, high = np.minimum(ends[: len(values)], values), ends[len(values) :]
    high = np.maximum(high, values)
    # Nothing lies beyond the outermost, unless a model extrapolates far past it.
    if below[0] == 0:
        low[0] = values[0] - 3 * max(values[0] - seen.q.min(), 0)
    if through[-1] > 1 - TOLERANCE:
        high[-1] = values[-1] + 3 * max(seen.q.max() - values[-1], 0)
    main = np.argmax(through - below)
    if len(seen.levels) > 1 and through[main] - below[main] > 0.5:
        value = values[main]
        high[main] = _supported(value, high[main], seen, pooled)
        low[main] = -_supported(-value, -low[main], mirror(seen), mirror(pooled))
    # No point mass may take its neighbour.
    gaps = np.diff(values)
    high[:-1] = np.minimum(high[:-1], values[1:] - gaps / 20)
    low[1:] = np.maximum(low[1:], values[:-1] + gaps / 20)
    return PointMasses(values, low, high)


def _supported(value: float, high: float, seen: Forecasts, pooled: Forecasts) -> float:
    """Widen a range until the rows that leave it pass the value as often as they say.

    A row leaves the point mass with at least the probability beyond the last level. If
    events are rarer than that, noise would pick some rows to carry them all, in tiny
    amounts. Those rows go back to the point mass, whose own tail has the events.
    """
    is_over = seen.y > value
    if not is_over.any():
        return np.inf if value == 0 else high  # Zero is the natural limit of amounts.
    edges = pooled.at(seen.levels[-1:]).q
    cells = np.minimum(pooled.q, edges)
    said = np.broadcast_to(pooled.weights[:, None], cells.shape)
    places = np.r_[cells[cells > high], seen.q[is_over, -1]]
    balance = np.r_[
        said[cells > high] / said.sum(), -seen.weights[is_over] / seen.weights.sum()
    ]
    places, codes = np.unique(
        np.r_[high, np.maximum(places, high)], return_inverse=True
    )
    sums = np.bincount(codes[1:], balance, len(places))
    surplus = sums.sum() - np.cumsum(sums)  # Of all that lies above each place.
    widest = places[np.argmax(surplus <= TOLERANCE)]
    # Forecasts as large as the events may be no noise. They stay unless the loss falls
    # without them, and the tail has room for their events.
    small = min(widest, max(high, (value + np.quantile(seen.y[is_over], 0.1)) / 2))

    def loss(end: float) -> float:
        q = np.where((value < seen.q) & (seen.q <= end), value, seen.q)
        return seen._replace(q=q).pinball().sum()

    stays = seen.q[:, -1] <= widest
    overflow = seen.mean(stays * (is_over - 1.25 * (1 - seen.levels[-1])))
    return small if small == widest or overflow > 0 else min(small, widest, key=loss)
