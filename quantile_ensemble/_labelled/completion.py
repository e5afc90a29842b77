"""Bring every model to the same levels, even one that gives only a point forecast."""

from dataclasses import replace

import numpy as np

from quantile_ensemble._labelled.layout import TableLayout
from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    fill_levels,
    interpolate,
    median_index,
    nearest,
)
from quantile_ensemble._maths.units import Units
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.aggregators._missing import median
from quantile_ensemble.models._spread import Spread

_N_FOLDS = 5


def at_levels(X: TypedTable, layout: TableLayout, levels: FloatArray) -> FloatArray:
    """Return (n, p, m) quantiles. A forecast of a single level has that one alone."""
    forecasts = np.full((X.shape[0], len(layout.models), len(levels)), np.nan)
    for q, columns in zip(
        forecasts.swapaxes(0, 1), layout.models.values(), strict=True
    ):
        own = np.array(list(columns))
        given = fill_levels(X.values[:, list(columns.values())], own)
        q[:, nearest(levels, own)] = given
        if len(own) > 1:
            whole = ~np.isnan(given).any(axis=1)
            q[whole] = interpolate(np.sort(given[whole]), own, levels)
    if len(empty := np.flatnonzero(np.isnan(forecasts).all(axis=(1, 2)))):
        row = empty[0] if X.rows is None else X.rows[empty[0]]
        raise ValueError(
            f"Some rows of X have no forecast at all, such as that at position {row}: "
            "every model is NaN. Drop them."
        )
    return forecasts


def completed(
    forecasts: FloatArray, levels: FloatArray, errors: FloatArray
) -> FloatArray:
    """Give each single quantile the shape of the other models' forecasts of its row.

    Where none has a shape, it is that of the (n, m) quantiles of the row's ``errors``.
    """
    is_given = ~np.isnan(forecasts)
    is_whole = ~np.isnan(forecasts.sum(axis=2))
    rows, models = np.nonzero(is_given.any(axis=2) & ~is_whole)
    if not len(rows):
        return forecasts
    shapes = median(np.where(is_whole[:, :, None], forecasts, np.nan))[rows]
    is_alone, own = np.isnan(shapes[:, 0]), is_given[rows, models].argmax(axis=1)
    shapes[is_alone] = errors[rows[is_alone]]
    anchors = shapes[np.arange(len(rows)), own]
    # The errors are those of the point forecasts, so they hold the bias of those.
    anchors[is_alone & (own == median_index(levels))] = 0
    result = forecasts.copy()
    result[rows, models] = (forecasts[rows, models, own] - anchors)[:, None] + shapes
    return result


def centre_of(forecasts: FloatArray, levels: FloatArray) -> FloatArray:
    """Return the median of the models' medians, or of their single quantiles."""
    return median(_points(forecasts, levels)[:, :, None])[:, 0]


class ErrorModel:
    """How far outcomes fall from the models' centre: one shape, times each row's size.

    The size starts from the record of the row's series, and then follows the centre
    and the features.
    """

    def __init__(self, layout: TableLayout, levels: FloatArray) -> None:
        self.layout, self.levels, self.spread = layout, levels, Spread()

    def fit_predict(
        self,
        data: Data,
        forecasts: FloatArray,
        features: FloatArray,
        rng: np.random.Generator,
    ) -> Units:
        """Learn from the errors, and return each row's bias and size, out of fold."""
        centre, series = (
            centre_of(forecasts, self.levels),
            self.layout.series_of(data.X),
        )
        errors, magnitude = data.y - centre, self._magnitude(forecasts)
        ratios = np.abs(errors[magnitude > 0]) / magnitude[magnitude > 0]
        self.factor = float(np.median(ratios)) if len(ratios) else 0.0
        self.least = np.abs(errors[errors != 0]).min(initial=np.abs(errors).max() or 1)

        # The errors of one window are alike, so a row's record is of the other windows.
        windows = np.arange(len(data))
        if self.layout.windows and self.layout.series:
            pairs = np.c_[series.codes, self.layout.windows.origins(data.X)]
            windows = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
        records = _tally(errors, series.codes)
        others = (records[series.codes] - _tally(errors, windows)[windows]).clip(0)
        self.records = series.paired_with(records) if others.any() else {}

        base = self._base(others, magnitude)
        self.zero = 0.0 if self.layout.series else np.median(centre)
        mean = np.arcsinh((centre - self.zero) / base)
        self.bias = np.median(errors / base)
        errors -= self.bias * base
        relative = replace(data, X=features, y=mean + errors / base)
        folds = inner_folds(_N_FOLDS, data, rng)
        sizes = base * self.spread.fit_predict(relative, mean, 1.0, folds)
        self.shape = empirical_quantiles(
            errors / sizes, self.levels, data.sample_weight
        )
        return Units(self.bias * base, sizes)

    def predict(
        self, X: TypedTable, forecasts: FloatArray, features: FloatArray
    ) -> Units:
        """Return the bias and the size of error to expect in new rows."""
        records = self.layout.series_of(X).look_up(self.records, [0.0, 0.0])
        base = self._base(records, self._magnitude(forecasts))
        mean = np.arcsinh((centre_of(forecasts, self.levels) - self.zero) / base)
        return Units(self.bias * base, base * self.spread.predict(features, mean, 1.0))

    def _magnitude(self, forecasts: FloatArray) -> FloatArray:
        """Return what the errors of a series with no record are in proportion to."""
        if not self.layout.series:
            return np.zeros(len(forecasts))
        points = _points(forecasts, self.levels)
        return np.abs(centre_of(forecasts, self.levels)) + np.nanstd(points, axis=1)

    def _base(self, records: FloatArray, magnitude: FloatArray) -> FloatArray:
        total, count = records.T
        return np.maximum((total + self.factor * magnitude) / (count + 1), self.least)


def _points(forecasts: FloatArray, levels: FloatArray) -> FloatArray:
    middle = forecasts[:, :, median_index(levels)]
    return np.where(np.isnan(middle), np.fmax.reduce(forecasts, axis=2), middle)


def _tally(errors: FloatArray, codes: Rows) -> FloatArray:
    """Return the sum and the number of the absolute errors with each code."""
    return np.c_[np.bincount(codes, np.abs(errors)), np.bincount(codes)]
