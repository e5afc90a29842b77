"""Predicted quantiles beside their observations, for scores and pictures."""

from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    interpolate,
)
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._typing import FloatArray, Rows


def pinball(y: FloatArray, q: FloatArray, levels: FloatArray) -> FloatArray:
    """Return ψ_τ(y - q), with the levels on the last axis of q."""
    error = y[..., None] - q
    return np.maximum(levels * error, (levels - 1) * error)


class Forecasts(NamedTuple):
    """Observations, and their predicted quantiles by increasing level."""

    y: FloatArray
    q: FloatArray
    levels: FloatArray
    weight: FloatArray | None
    # Their positions among the rows of a fit, if that fit returns them.
    rows: Rows | None = None

    @property
    def weights(self) -> FloatArray:
        """The weight of each row, even if none was given."""
        return np.ones(len(self.y)) if self.weight is None else self.weight

    def mean(self, values: Any) -> FloatArray:
        """Average over the rows."""
        return np.average(values, axis=0, weights=self.weight)

    def take(self, rows: Rows | slice) -> "Forecasts":
        """Select rows by position."""
        weight = None if self.weight is None else self.weight[rows]
        return Forecasts(self.y[rows], self.q[rows], self.levels, weight)

    def thinned(self, n_rows: int) -> "Forecasts":
        """Select at most so many rows, which stand for them all."""
        centres = self.q.mean(axis=1)
        rows, weight = sample_rows(n_rows, len(self.y), self.weight, along=centres)
        return self.take(rows)._replace(weight=weight)

    def at(self, wanted: FloatArray) -> "Forecasts":
        """Interpolate to other levels."""
        return self._replace(q=interpolate(self.q, self.levels, wanted), levels=wanted)

    def pinball(self) -> FloatArray:
        """Return the mean pinball loss of each level."""
        return self.mean(pinball(self.y, self.q, self.levels))

    def row_losses(self) -> FloatArray:
        """Return each row's pinball loss, as a mean over the levels."""
        error = self.y[:, None] - self.q
        sloped = error @ self.levels
        return (sloped - np.minimum(error, 0, out=error).sum(axis=1)) / len(self.levels)

    def loss(self) -> float:
        """Return the mean pinball loss over all the rows and levels."""
        return float(self.mean(self.row_losses()))

    def d2(self) -> float:
        """Return one minus the pinball loss over that of the empirical quantiles."""
        constant = empirical_quantiles(self.y, self.levels, self.weight)
        loss, baseline = self.pinball().sum(), self._replace(q=constant).pinball().sum()
        return float(1 - loss / baseline if baseline else loss == 0)

    def is_covered(self) -> np.ndarray:
        """Tell which observations lie between the outermost quantiles."""
        return (self.q[:, 0] <= self.y) & (self.y <= self.q[:, -1])

    def coverage(self) -> float:
        """Return the share between the outermost levels. See ``observed_levels``."""
        return float(self.coverage_by(np.zeros(len(self.y), np.intp))[0])

    def coverage_by(self, codes: Rows) -> FloatArray:
        """Return the coverage of the rows with each code, or NaN if they have none."""
        ends, total = self.at(self.levels[[0, -1]]), np.bincount(codes, self.weights)
        with np.errstate(invalid="ignore"):
            below, through = (
                np.array([np.bincount(codes, self.weights * hit) for hit in hits])
                / total
                for hits in (self.y < ends.q.T, self.y <= ends.q.T)
            )
        low, high = np.clip(ends.levels[:, None], below, through)
        return high - low

    def observed_levels(self) -> FloatArray:
        """Return the share of rows below each quantile.

        Rows that equal their quantile count as below it as far as the level asks, as
        they would under the true quantiles of a count. Every check of calibration
        counts in this way.
        """
        column = self.y[:, None]
        return np.clip(
            self.levels, self.mean(column < self.q), self.mean(column <= self.q)
        )
