"""Predicted quantiles beside their observations, for scores and pictures."""

from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._maths.levels import (
    check_grid,
    check_levels,
    empirical_quantiles,
    interpolate,
    interval_levels,
)
from quantile_ensemble._tables.vectors import check_vector, check_weights
from quantile_ensemble._typing import FloatArray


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

    @property
    def weights(self) -> FloatArray:
        """The weight of each row, even if none was given."""
        return np.ones(len(self.y)) if self.weight is None else self.weight

    def mean(self, values: Any) -> FloatArray:
        """Average over the rows."""
        return np.average(values, axis=0, weights=self.weight)

    def at(self, wanted: FloatArray) -> "Forecasts":
        """Interpolate to other levels."""
        return self._replace(q=interpolate(self.q, self.levels, wanted), levels=wanted)

    def pinball(self) -> FloatArray:
        """Return the mean pinball loss of each level."""
        return self.mean(pinball(self.y, self.q, self.levels))

    def d2(self) -> float:
        """Return one minus the pinball loss over that of the empirical quantiles."""
        constant = empirical_quantiles(self.y, self.levels, self.weight)
        loss, baseline = self.pinball().sum(), self._replace(q=constant).pinball().sum()
        return float(1 - loss / baseline if baseline else loss == 0)

    def is_covered(self) -> np.ndarray:
        """Tell which observations lie between the outermost quantiles."""
        return (self.q[:, 0] <= self.y) & (self.y <= self.q[:, -1])

    def observed_levels(self) -> FloatArray:
        """Return the share of rows below each quantile, ties on the kinder side."""
        column = self.y[:, None]
        return np.clip(
            self.levels, self.mean(column < self.q), self.mean(column <= self.q)
        )


def check_forecasts(
    y: Any, q: Any, quantiles: Any, sample_weight: Any = None, *, needs_y: bool = True
) -> Forecasts:
    """Check that observations, quantiles, levels and weights belong together."""
    levels = check_grid(None) if quantiles is None else check_levels(quantiles)
    q = np.asarray(q, dtype=np.float64)
    if q.ndim == 1 and len(levels) == 1:
        q = q[:, None]
    if q.ndim != 2 or q.shape[1] != len(levels) or not len(q):
        raise ValueError(
            f"q must have a row for each observation and a column for each of the "
            f"{len(levels)} quantiles; got shape {q.shape}. Pass its levels."
        )
    if np.isnan(q).any():
        raise ValueError("q contains NaN: drop or fill those rows.")
    y = np.zeros(len(q)) if y is None and not needs_y else check_vector(y, "y", len(q))
    if (weight := check_weights(sample_weight, len(q))) is not None:
        # Zero times an infinite bound would be NaN.
        y, q, weight = y[weight > 0], q[weight > 0], weight[weight > 0]
    order = np.argsort(levels)
    return Forecasts(y, q[:, order], levels[order], weight)


def check_interval(
    y: Any,
    q: Any,
    quantiles: Any,
    coverage: float,
    sample_weight: Any = None,
    *,
    needs_y: bool = True,
) -> Forecasts:
    """Return the central interval of quantiles, or take two bare columns as one."""
    ends = interval_levels(coverage)
    if quantiles is None and np.shape(q)[1:] == (2,):
        quantiles = ends
    return check_forecasts(y, q, quantiles, sample_weight, needs_y=needs_y).at(ends)
