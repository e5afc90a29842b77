"""From held-out residuals to a bound at any level.

The *anchors* are the fitted levels and the median. Any other level takes the residuals
of the next anchor outward, at its own rank. So it has the guarantee too, lies between
its neighbours, and does not depend on which other levels were asked for.
"""

from collections.abc import Sequence

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    TOLERANCE,
    empirical_quantiles,
    interpolate,
    is_among,
    median_index,
    require_distribution,
    sweep_outward,
)
from quantile_ensemble._maths.order_statistics import (
    outer_rank,
    shifted_order_statistic,
)
from quantile_ensemble._typing import FloatArray, Rows

# y - q + q can miss y by this much of the numbers' size.
_ROUNDING = 1e-13


class Calibration:
    """Each fold's sorted residuals y - q at each anchor."""

    def __init__(self, folds: Sequence[Forecasts]) -> None:
        self.levels = self.anchors = folds[0].levels
        if len(self.levels) > 1 and not is_among(self.levels, np.array([0.5]))[0]:
            self.anchors = np.union1d(self.levels, [0.5])
        weights = [fold.weights for fold in folds]
        total = np.concatenate(weights)
        # Unequal weights leave fewer effective rows (Kish), shared out among the folds.
        self.n_rows = effective_rows(total)
        shares = np.cumsum([0, *map(np.sum, weights)]) / total.sum()
        sizes = np.diff(np.round(shares * self.n_rows)).astype(int)
        self.residuals = [
            _sorted_columns(fold.y[:, None] - fold.at(self.anchors).q, weight, size)
            for fold, weight, size in zip(folds, weights, sizes, strict=True)
        ]
        values, counts = np.unique(np.hstack([f.y for f in folds]), return_counts=True)
        self.ties = values[counts > 1]

    def bounds(self, forecasts: Sequence[FloatArray], levels: FloatArray) -> FloatArray:
        """Return the bounds at increasing levels, from each fold's forecasts."""
        anchors, middle = self.anchors, self.anchors[median_index(self.anchors)]
        if not is_among(anchors, levels).all():
            require_distribution(anchors)
        # The sweep starts from the median, so it needs the anchors on the way.
        is_needed = (min(levels[0], middle) <= anchors) & (
            anchors <= max(levels[-1], middle)
        )
        swept = np.union1d(anchors[is_needed], levels[~is_among(anchors, levels)])
        shifts = np.stack(
            [interpolate(q, self.levels, anchors).T for q in forecasts], 2
        )
        bounds = [
            self._bound(level, anchor, shifts[anchor])
            for level, anchor in zip(swept, self._anchors_of(swept), strict=True)
        ]
        ordered = sweep_outward(np.column_stack(bounds), median_index(swept))
        return ordered[:, np.searchsorted(swept, levels - TOLERANCE)]

    def _anchors_of(self, levels: FloatArray) -> Rows:
        below = np.searchsorted(self.anchors, levels + TOLERANCE) - 1
        above = np.searchsorted(self.anchors, levels - TOLERANCE)
        return np.where(levels < 0.5, below, above).clip(0, len(self.anchors) - 1)

    def _bound(self, level: float, anchor: int, shifts: FloatArray) -> FloatArray:
        """Return Q⁻ of the shifted residuals below the median, and Q⁺ from there up."""
        sign = 1 if level < 0.5 else -1
        rank = int(outer_rank(np.array([level]), self.n_rows)[0])
        tails = [sign * fold[anchor, ::sign][:rank] for fold in self.residuals]
        bound = sign * shifted_order_statistic(tails, sign * shifts, rank)
        if not rank:
            return bound
        # A bound that is a target, but for rounding, must not exclude that target.
        slack = _ROUNDING * (np.abs(bound) + np.abs(shifts).max(axis=1))
        tie = np.r_[self.ties, np.inf][np.searchsorted(self.ties, bound - slack)]
        return np.where(tie <= bound + slack, tie, bound - sign * slack)


def effective_rows(weight: FloatArray) -> int:
    """Return the number of equal rows that would tell as much as the weighted ones."""
    return int(weight.sum() ** 2 / (weight**2).sum() + 1e-6)


def _sorted_columns(values: FloatArray, weight: FloatArray, size: int) -> FloatArray:
    """Return, for each column, so many equally weighted values that stand for it."""
    if size == len(values) and not np.ptp(weight):
        return np.sort(values.T)
    at = (np.arange(size) + 0.5) / max(size, 1)
    return np.array([empirical_quantiles(column, at, weight) for column in values.T])
