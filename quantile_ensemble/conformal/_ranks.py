"""The held-out scores of one stratum, and the order statistic that bounds a level.

Both classes give Q⁻ of shift + scale · score for a sign of 1, and Q⁺ for -1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._maths.order_statistics import (
    outer_rank,
    shifted_order_statistic,
)
from quantile_ensemble._typing import FloatArray


class ExchangeableScores:
    """Each fold's sorted scores at each anchor. Split CQR has a single fold."""

    def __init__(
        self, scores: Sequence[FloatArray], weights: Sequence[FloatArray]
    ) -> None:
        total = np.concatenate(weights)
        # Unequal weights leave fewer effective rows (Kish), shared out among the folds.
        self.n_rows = effective_rows(total)
        shares = np.cumsum([0, *map(np.sum, weights)]) / total.sum()
        sizes = np.diff(np.round(shares * self.n_rows)).astype(int)
        self.folds = list(map(_sorted_columns, scores, weights, sizes))

    def is_bounded(self, level: Any, ratios: FloatArray) -> np.ndarray:
        """Tell, for each new row, whether a level has a finite bound."""
        return np.full(len(ratios), outer_rank(level, self.n_rows) > 0)

    def bound(
        self,
        level: Any,
        anchor: int,
        sign: int,
        shifts: FloatArray,
        scales: FloatArray,
        ratios: FloatArray,
    ) -> FloatArray:
        """Return a level's bounds, from shifts and scales of shape (rows, folds)."""
        rank = int(outer_rank(level, self.n_rows))
        tails = [sign * fold[anchor, ::sign][:rank] for fold in self.folds]
        return sign * shifted_order_statistic(tails, sign * shifts, rank, scales)


class ShiftedScores:
    """Scores weighted by a density ratio, beside the new row's own weight at infinity.

    This is weighted conformal prediction (Tibshirani et al., 2019).
    """

    def __init__(
        self,
        scores: Sequence[FloatArray],
        counts: Sequence[FloatArray],
        ratios: Sequence[FloatArray],
    ) -> None:
        # A new row is taken to have as many copies as the average row has.
        weight = ratios[0] * (counts[0] / np.average(counts[0], weights=counts[0]))
        order = np.argsort(scores[0].T)
        self.scores = np.take_along_axis(scores[0].T, order, axis=1)
        self.ratios, self.total = weight[order], weight.sum()
        self.n_rows = effective_rows(weight) if self.total else 0

    def is_bounded(self, level: Any, ratios: FloatArray) -> np.ndarray:
        """Tell, for each new row, whether a level has a finite bound."""
        return (self._allowance(level, ratios) >= 0) & (self.total > 0)

    def bound(
        self,
        level: Any,
        anchor: int,
        sign: int,
        shifts: FloatArray,
        scales: FloatArray,
        ratios: FloatArray,
    ) -> FloatArray:
        """Return a level's bounds, from shifts and scales of shape (rows, 1)."""
        passed = np.cumsum(self.ratios[anchor, ::sign])
        places = np.searchsorted(passed, self._allowance(level, ratios), side="right")
        scores = self.scores[anchor, ::sign][np.minimum(places, len(passed) - 1)]
        bounds = shifts[:, 0] + scales[:, 0] * scores
        return np.where(self.is_bounded(level, ratios), bounds, -sign * np.inf)

    def _allowance(self, level: Any, ratios: FloatArray) -> FloatArray:
        """Return the weight of the scores that may lie outside the bound."""
        return (min(level, 1 - level) + 1e-12) * (self.total + ratios) - ratios


def effective_rows(weight: FloatArray) -> int:
    """Return the number of equal rows that would tell as much as the weighted ones."""
    relative = weight / weight.max()
    return int(relative.sum() ** 2 / (relative**2).sum() + 1e-6)


def _sorted_columns(values: FloatArray, weight: FloatArray, size: int) -> FloatArray:
    """Return, for each column, so many equally weighted values that stand for it."""
    if not size or (size == len(values) and not np.ptp(weight)):
        return np.sort(values[:size].T)
    at = (np.arange(size) + 0.5) / size
    return np.array([empirical_quantiles(column, at, weight) for column in values.T])
