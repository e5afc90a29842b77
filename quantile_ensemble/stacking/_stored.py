"""Stage 2 for stored forecasts: fit on all the rows, and again on each fold's past."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.predicting import finite_quantiles
from quantile_ensemble._labelled.inputs import InputEncoder
from quantile_ensemble._labelled.layout import TableLayout
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.units import Units
from quantile_ensemble._splits import block_labels, inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Split
from quantile_ensemble.aggregators._base import MAX_IN_SAMPLE_ROWS
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts
from quantile_ensemble.forecasting._folds import forward_folds, in_time
from quantile_ensemble.forecasting._relative import MANY_SERIES
from quantile_ensemble.stacking._combine import Combined, beside_members, fit_aggregator

_N_FOLDS = 3
# A series whose errors are far wider than its forecasts must not outweigh the others.
_MAX_ERROR = 5.0


class HeldOut(NamedTuple):
    """The models and their combination on some rows, in some ``units``."""

    combined: Combined
    units: Units
    y: FloatArray  # In the target's units.


@dataclass(frozen=True, eq=False)
class Learner:
    """Fits all that learns from outcomes: the encoder, and then the aggregator."""

    aggregator: Estimator
    layout: TableLayout
    levels: FloatArray
    request: FitRequest
    rng: np.random.Generator

    def fit(self, data: Data) -> tuple[InputEncoder, Estimator, HeldOut]:
        """Also return the aggregator's own forecasts, for a table with no keys."""
        data, encoder = self._clustered(data), InputEncoder(self.layout, self.levels)
        members, units = encoder.fit_transform(data, self.rng)
        rows = replace(data, y=units.apply(data.y))
        if self.layout.series:  # The loss is then that in the units of each series.
            weight = data.weight * units.size / self._of_series(data, units).size
            rows = replace(rows, sample_weight=weight, counts=None)
        inputs = HeldOutForecasts(members.names, self.levels, members.matrix, rows)
        has_windows = self.layout.windows is not None
        request = replace(self.request.for_part(), is_hard_to_check=has_windows)
        request = request if rows.times is None else in_time(request)
        aggregator, own = fit_aggregator(self.aggregator, inputs, request)
        combined = beside_members(aggregator, inputs, own)
        y = combined.result.y
        return encoder, aggregator, HeldOut(combined, Units.plain(len(y)), y)

    def validate(self, data: Data) -> HeldOut | None:
        """Forecast later rows, or other series, by fits without them."""
        if not self.layout.keys:
            return None
        folds = self._folds(data)
        tested = np.concatenate([test for _, test in folds])
        kept, weight = data.take(tested).thinning(MAX_IN_SAMPLE_ROWS)
        parts = []
        for train, test in folds:
            if len(test := test[np.isin(test, tested[kept])]):
                encoder, aggregator, _ = self.fit(data.take(train))
                members, units = encoder.transform(data.X.take(test))
                q = finite_quantiles(aggregator, members.table, self.levels)
                parts.append((units.restore(members.values), units.restore(q), *units))
        values, q, centre, size = map(np.concatenate, zip(*parts, strict=True))
        rows = self._clustered(data.reweighted(tested[kept], weight))
        units = self._of_series(rows, Units(centre, size))
        matrix = units.apply(values).reshape(len(rows), -1)
        y = units.apply(rows.y)
        members = HeldOutForecasts(
            tuple(self.layout.models), self.levels, matrix, replace(rows, y=y)
        )
        result = Forecasts(y, units.apply(q), self.levels, weight)
        return HeldOut(Combined(members, result), units, rows.y)

    def n_windows(self, X: TypedTable) -> float:
        """Count the origins of an average series, or infinity if there are none."""
        if self.layout.windows is None:
            return np.inf
        series = self.layout.series_of(X)
        pairs = np.c_[series.codes, self.layout.windows.origins(X)]
        return len(np.unique(pairs, axis=0)) / len(series.distinct)

    def _folds(self, data: Data) -> list[Split]:
        windows, series = self.layout.windows, self.layout.series_of(data.X)
        if windows and (folds := windows.folds(_N_FOLDS, data.X)):
            return folds
        if windows and len(series.distinct) > 1:
            # The later rows of a single window are other steps, not later forecasts.
            data = replace(data, groups=series.codes)
        elif data.times is not None and np.ptp(data.times):
            return forward_folds(_N_FOLDS, data.times)
        elif data.groups is None:
            data = self._clustered(data)
        return inner_folds(_N_FOLDS, data, self.rng)

    def _clustered(self, data: Data) -> Data:
        """Mark the rows that err together: a series', or those of a stretch of time."""
        series = self.layout.series_of(data.X)
        if data.groups is None and len(series.distinct) >= MANY_SERIES:
            return replace(data, groups=series.codes, times=None)
        return data if data.times is None else replace(data, groups=block_labels(data))

    def _of_series(self, data: Data, units: Units) -> Units:
        """Give the rows of each series one unit."""
        if not self.layout.series:
            return units
        series, errors = self.layout.series_of(data.X), np.abs(data.y - units.centre)
        size = np.maximum(series.means(units.size), series.means(errors) / _MAX_ERROR)
        return Units(units.centre, size[series.codes])
