"""The first view of the rows: each without the trend that all the series share."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from quantile_ensemble._estimator.parameters import check_bounds, check_within_bounds
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.contract import is_ours
from quantile_ensemble._interop.member import Member
from quantile_ensemble._interop.predicting import fitted_levels
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.forecasting._trend import Trend
from quantile_ensemble.forecasting._widening import Widening

_MAX_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Detrended(Member):
    """A member that learns the target at the last time's level, and not the trend."""

    # Before a fit, one trend for each origin. After it, the one that was taken off.
    trends: list[Trend]
    origins: FloatArray | None = None
    # In a stack that an earlier version saved, an ``Outlook`` does this instead.
    widens: bool = False

    def fit(self, data: Data, request: FitRequest) -> tuple[Self, None]:
        """Fit a copy under the trend of the rows' origin: roughly, but for the last."""
        position = np.searchsorted(cast(FloatArray, self.origins), data.X.times[-1])
        trend = self.trends[position]
        request = replace(request, is_draft=trend is not self.trends[-1])
        fitted, _ = super().fit(self._without(trend, data), request)
        return replace(fitted, trends=[trend], origins=None), None

    def forecast(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the fitted model's quantiles, with the trend."""
        trend = self.trends[0]
        q = trend.restore(super().forecast(X, levels), X.times)
        return (
            trend.widening.apply(q, levels, trend.distances(X.times))
            if self.widens
            else q
        )

    def updated(self, data: Data) -> Self:
        """Move the level by the errors on some later rows."""
        trend, levels = self.trends[0], fitted_levels(self.model)
        rows = data.take(np.flatnonzero(data.X.times > trend.knots[-1]))
        if self.is_idle or not len(rows := rows.thinned(_MAX_ROWS)):
            return self
        middle = levels[[median_index(levels)]]
        expected = trend.restore(super().forecast(rows.X, middle), rows.X.times)[:, 0]
        return replace(self, trends=[trend.followed(rows, expected)])

    def _without(self, trend: Trend, data: Data) -> Data:
        """Remove a trend, and keep the target in the range that the model may need."""
        model, schema = self.model, data.X.schema
        low, high = check_bounds(model.bounds if is_ours(model) else None)
        check_within_bounds(data.y, (low, high))
        is_foreign = not is_ours(model) or isinstance(model, QuantileAdapter)
        if is_foreign and data.y.min() > 0:  # It may take logarithms.
            low = max(low, data.y.min() / 100)
        clock = replace(schema.clock, is_steady=trend.is_steady)
        X = replace(data.X, schema=replace(schema, clock=clock))
        return replace(data, X=X, y=trend.remove(data.y, data.X.times).clip(low, high))


@dataclass(frozen=True, eq=False)
class Outlook:
    """The step that widens a forecast by its distance from the last time in fit."""

    widening: Widening
    origin: float

    def apply(self, q: FloatArray, levels: FloatArray, X: TypedTable) -> FloatArray:
        """Move the quantiles of some rows, at the fitted levels."""
        return self.widening.apply(q, levels, np.maximum(X.times - self.origin, 0))
