"""How a stack is validated under ``time=``: forward, with a trend for each fold."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from quantile_ensemble._estimator.cache import Cache
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.parameters import check_bounds, check_within_bounds
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.contract import is_ours
from quantile_ensemble._interop.member import Member
from quantile_ensemble._interop.parts import learns_nothing
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.forecasting._folds import forward_folds, in_time
from quantile_ensemble.forecasting._trend import Trend
from quantile_ensemble.forecasting._widening import Widening


@dataclass(frozen=True, eq=False)
class Forward:
    """Validation on later times. It has the methods of the stack's ``Shuffled``."""

    folds: list[Split]
    # The last time of each fold's training rows and then of all rows, and their trends.
    origins: FloatArray
    trends: list[Trend]

    @classmethod
    def of(cls, n_folds: int, data: Data, cache: Cache, n_jobs: int | None) -> Self:
        """Draw the folds, and fit the trends, which all the members share."""
        folds = forward_folds(n_folds, data.X.times)
        pasts = [*(train for train, _ in folds), np.arange(len(data))]
        tasks = [(data, rows) for rows in pasts]
        trends = cache.of("trends", data, n_folds).get_or_make(
            lambda: run_tasks(_fit_trend, tasks, n_jobs=n_jobs, threads=True)
        )
        if trends[-1].ends_in_a_break:
            warn_user(
                "The target's last values are far from its earlier level, and too few "
                "to learn a new level from. If the change lasts, the intervals will "
                "miss. Add a column that marks the change, or follow the outcomes with "
                "QuantileTracker."
            )
        return cls(folds, data.X.times[[rows[-1] for rows in pasts]], trends)

    def plan(self, data: Data, rng: np.random.Generator) -> Plan:
        """Plan a fit on each fold's past, and one on all rows."""
        return Plan(np.arange(len(data)), self.folds)

    def member(self, name: str, model: Estimator) -> Member:
        """Take the trend off a model's target, unless the model is frozen."""
        if learns_nothing(model):
            return Member(name, model)
        return Detrended(name, model, self.trends, self.origins)

    def request(self, request: FitRequest) -> FitRequest:
        """Return what the members and the aggregator are asked for."""
        return in_time(request.for_part())

    def with_clusters(self, rows: Data) -> Data:
        """Mark the held-out rows that err together: those of one origin."""
        return replace(rows, groups=np.searchsorted(self.origins, rows.X.times) - 1)

    def calibrators(self, is_checked: bool) -> list[Any]:
        """List what stage 3 learns. A few origins cannot tell if a level misses."""
        return [self._widen]

    def _widen(self, seen: Forecasts, rows: Data) -> tuple["Outlook", Forecasts]:
        trend, distances = self.trends[-1], rows.X.times - self.origins[rows.groups]
        widening = trend.widening.calibrated(seen, distances)
        q = widening.apply(seen.q, seen.levels, distances)
        return Outlook(widening, trend.knots[-1]), seen._replace(q=q)


@dataclass(frozen=True, eq=False)
class Detrended(Member):
    """A member that learns the target at the last time's level, and not the trend."""

    # Before a fit, one trend for each origin. After it, the one that was taken off.
    trends: list[Trend]
    origins: FloatArray | None = None

    def fit(self, data: Data, request: FitRequest) -> tuple[Self, None]:
        """Fit a copy under the trend of the rows' origin: roughly, but for the last."""
        position = np.searchsorted(cast(FloatArray, self.origins), data.X.times[-1])
        trend = self.trends[position]
        request = replace(request, is_draft=trend is not self.trends[-1])
        fitted, _ = super().fit(self._without(trend, data), request)
        return replace(fitted, trends=[trend], origins=None), None

    def forecast(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the fitted model's quantiles, with the trend."""
        return self.trends[0].restore(super().forecast(X, levels), X.times)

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


def _fit_trend(data: Data, rows: Rows) -> Trend:
    return Trend.fit(data.take(rows))
