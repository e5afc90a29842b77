"""Backtests of the linear models with a drifting level."""

from typing import NamedTuple, Self, cast

import numpy as np
from scipy import ndimage

from quantile_ensemble._maths.sampling import has_few_values, sample_rows
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.outliers import outlier_limit
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.forecasting._calendar import (
    history,
    learnable_cycles,
    linear_features,
)
from quantile_ensemble.forecasting._clock import VALIDATED_DISTANCE, Clock
from quantile_ensemble.forecasting._drifting_level import Levels, fit_levels

# Both are in units of the history.
_ORIGINS = np.linspace(0.3, 0.95, 12)
_NEAR_DISTANCE = 0.12
_MAX_FEATURES = 60
_MAX_LOG = 700
# More than so many times in a row are a new level, and no outliers.
_LASTING = 3
_NEARLY_ALL = 0.95
# A break's errors exceed this share of all, and this many times any earlier stretch's.
_USUAL_SHARE, _RECORD_FACTOR = 0.8, 2


class Backtest(NamedTuple):
    """The forecasts from one origin, by each fit of each form of the target."""

    losses: FloatArray  # In the target's units, over the near distances.
    distances: FloatArray
    errors: FloatArray  # Of shape (fits, rows, forms), in each form's units.


class Series(NamedTuple):
    """The rows that the linear models see, in order of time."""

    features: FloatArray
    times: FloatArray
    y: FloatArray
    weight: FloatArray
    is_dated: bool
    is_positive: bool  # Then the target's logarithm is a second form.

    @classmethod
    def of(cls, data: Data) -> Self:
        """Encode a table without its time."""
        clock, encoder = cast(Clock, data.X.schema.clock), TableEncoder()
        encoded = encoder.fit_transform(data, fixed_generator())
        kept = [i for i, o in enumerate(encoder.outputs()) if o.column != clock.column]
        features = encoded[:, kept]
        # A kink at the median stands for whatever is not linear.
        is_measure = [not has_few_values(column, 30) for column in features.T]
        features = np.c_[features, np.abs(features[:, is_measure])]
        features -= features.mean(axis=0)
        y = data.y
        relevance = np.abs(y @ features) / (np.linalg.norm(features, axis=0) + 1e-9)
        features = features[:, np.argsort(-relevance)[:_MAX_FEATURES]]
        is_positive = bool(y.min() > 0)
        return cls(features, data.X.times, y, data.weight, clock.is_dated, is_positive)

    @property
    def has_zeros(self) -> bool:
        """Whether the target is an amount that is sometimes zero."""
        return bool(self.y.min() == 0 and self.y.any())

    def sample(self, n_rows: int) -> Self:
        """Select at most so many rows."""
        rows, weight = sample_rows(n_rows, len(self.y), self.weight)
        return self._replace(
            features=self.features[rows],
            times=self.times[rows],
            y=self.y[rows],
            weight=cast(FloatArray, weight) * len(rows) / len(self.y),
        )

    def fit(self, n_past: int, n_later: int = 0) -> tuple[Levels, FloatArray]:
        """Fit on the first rows, and forecast those that follow."""
        times = self.times[: n_past + n_later]
        features = self._features(n_past, len(times))
        columns = features, times, self._forms(), self.weight
        levels = fit_levels(*(values[:n_past] for values in columns))
        return levels, levels.forecast(features[n_past:], times[n_past:])

    def ends_in_a_break(self, fits: Levels, weights: FloatArray, form: int) -> bool:
        """Tell whether the last times lie far off a fit, as none did before."""
        features = self._features(len(self.y), len(self.y))
        coefficients = weights @ fits.coefficients[..., form]
        level = np.interp(self.times, fits.knots, weights @ fits.levels[..., form])
        target = self._forms()[:, form]
        errors = target - level - coefficients[0] - features @ coefficients[1:]
        codes = np.unique(self.times, return_inverse=True)[1]
        errors = np.bincount(codes, self.weight * errors) / np.bincount(
            codes, self.weight
        )
        # The floor is for the rounding errors of an exact fit.
        return _ends_far_off(errors - np.median(errors), floor=0.01 * target.std())

    def backtests(self) -> list[Backtest]:
        """Forecast from each origin that has a past to learn from."""
        starts = np.unique(self.times, return_index=True)[1]
        origins = np.unique((_ORIGINS * len(starts)).astype(int))
        return list(map(self._backtest, starts[origins[origins >= 2]].tolist()))

    def _features(self, n_past: int, n_rows: int) -> FloatArray:
        cycles = learnable_cycles(self.times[:n_past]) if self.is_dated else []
        calendar = linear_features(self.times[:n_rows], cycles)
        return np.c_[self.features[:n_rows], calendar]

    def _forms(self) -> FloatArray:
        return np.c_[self.y, np.log(self.y)] if self.is_positive else self.y[:, None]

    def _backtest(self, n_past: int) -> Backtest:
        distances = self.times[n_past:] - self.times[n_past - 1]
        n_next = int(np.sum(distances == distances[0]))
        n_near, n_later = (
            max(int(np.sum(distances <= share * history(self.times))), n_next)
            for share in (_NEAR_DISTANCE, VALIDATED_DISTANCE)
        )
        forecasts = self.fit(n_past, n_later)[1]
        errors = self._forms()[n_past : n_past + n_later] - forecasts
        near, rows = forecasts[:, :n_near], slice(n_past, n_past + n_near)
        near[..., 1:] = np.exp(near[..., 1:].clip(max=_MAX_LOG))
        # Among many zeros, absolute errors would reward whichever fit is lowest.
        power = 2 if self.has_zeros else 1
        misses = np.abs(self.y[rows, None] - near) ** power
        losses = np.average(misses, 1, self.weight[rows]) ** (1 / power)
        return Backtest(losses, distances[:n_later], errors)


def without_outliers(y: FloatArray, series: Rows) -> FloatArray:
    """Replace what lies far from its neighbours in its series, such as a refund."""
    order = np.argsort(series, kind="stable")
    values, codes = y[order], series[order]
    first, last = (
        codes.searchsorted(codes, side)[:, None] for side in ("left", "right")
    )
    near = np.arange(len(y))[:, None] + np.arange(-_LASTING, _LASTING + 1)
    near = (
        last - 1 - np.abs(last - 1 - first - np.abs(near - first))
    )  # Mirrored at the ends.
    usual = np.median(values[near.clip(first, last - 1)], axis=1)
    is_amount = np.mean(y > 0) > _NEARLY_ALL and usual.min() > 0
    scaled = (
        np.log(np.maximum([values, usual], 1e-9 * usual))
        if is_amount
        else [values, usual]
    )
    changes = np.diff(scaled[0])[np.diff(codes) == 0]
    result = np.empty(len(y))
    result[order] = np.where(
        np.abs(scaled[0] - scaled[1]) > outlier_limit(changes), usual, values
    )
    return result


def _ends_far_off(errors: FloatArray, floor: float) -> bool:
    """Compare the last run of large errors with every earlier stretch as long."""
    errors = errors * np.sign(errors[-1])
    is_large = errors > max(np.quantile(np.abs(errors), _USUAL_SHARE), floor)
    if (n_last := int(np.argmin(is_large[::-1]))) < _LASTING:
        return False
    earlier = ndimage.median_filter(errors[:-n_last], n_last, mode="mirror")
    return bool(np.median(errors[-n_last:]) > _RECORD_FACTOR * np.abs(earlier).max())
