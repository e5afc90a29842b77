"""Point masses: the values that a target takes again and again.

A smooth model, or an average of quantiles, smears such a value over those near it.
Each takes back as much of the predicted probability as it has of the rows.
"""

from dataclasses import dataclass

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._typing import FloatArray

# Below these, ties are those of rounding or of probability.
_MIN_SHARE = 0.03
_MIN_ROWS = 10
_MAX_ROWS = 5000
_LEVELS = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True, eq=False)
class PointMasses:
    """Increasing values, each with the range of forecasts that it stands for."""

    values: FloatArray
    low: FloatArray
    high: FloatArray

    def snap(self, q: FloatArray) -> FloatArray:
        """Move each forecast in a point mass's range onto it. The order is kept."""
        nearest = np.minimum(np.searchsorted(self.high, q), len(self.values) - 1)
        is_inside = (self.low[nearest] <= q) & (q <= self.high[nearest])
        return np.where(is_inside, self.values[nearest], q)


def find_point_masses(y: FloatArray) -> FloatArray:
    """Return the values that have a mass of their own."""
    values, counts = np.unique(y, return_counts=True)
    is_frequent = counts >= max(_MIN_ROWS, _MIN_SHARE * len(y))
    if is_frequent.any() and counts[counts > 2].sum() > 0.95 * len(y):
        return values[counts > 2]  # A discrete target, whose rarer values count too.
    return values[is_frequent]


def fit_point_masses(values: FloatArray, seen: Forecasts) -> PointMasses:
    """Match the forecasts' pooled distribution to the target's, at each point mass."""
    order = np.argsort(seen.y)
    weight = seen.weights
    shares = np.r_[0, np.cumsum(weight[order])] / weight.sum()
    below, through = (
        shares[np.searchsorted(seen.y[order], values, side)].clip(0, 1)
        for side in ("left", "right")
    )
    rows = order[:: len(order) // _MAX_ROWS + 1]
    pooled = seen._replace(q=seen.q[rows])
    pooled = pooled.at(_LEVELS) if len(seen.levels) > 1 else pooled
    margin = (through - below) / 1000  # An exact share would reach the next value.
    ends = empirical_quantiles(
        pooled.q.ravel(),
        np.r_[below + margin, through - margin],
        weight[rows].repeat(len(pooled.levels)),
    )
    low, high = np.minimum(ends[: len(values)], values), ends[len(values) :]
    high = np.maximum(high, values)
    # Nothing lies beyond the outermost, unless a model extrapolates far past it.
    low[0] -= 2 * (values[0] - low[0]) * (below[0] == 0)
    high[-1] += 2 * (high[-1] - values[-1]) * (through[-1] > 1 - 1e-12)
    # No point mass may take its neighbour.
    gaps = np.diff(values)
    high[:-1] = np.minimum(high[:-1], values[1:] - gaps / 20)
    low[1:] = np.maximum(low[1:], values[:-1] + gaps / 20)
    return PointMasses(values, low, high)
