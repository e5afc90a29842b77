"""The trend: what the members' target is cleared of, and their forecasts get back.

Trees cannot continue a trend, and nets continue one at random. So a linear model with a
drifting level is backtested from several origins, which costs little. That decides how
fast the level may move, whether it adds or multiplies, and whether its slope goes on.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.forecasting._backtests import Series, without_outliers
from quantile_ensemble.forecasting._drifting_level import STEADY
from quantile_ensemble.forecasting._history import History
from quantile_ensemble.forecasting._widening import Widening

_MIN_ORIGINS = 3
_FIRST_WEIGHT = 0.3  # Of the earliest origin, beside the latest.
# A fit whose loss is this share above the best one's gets 1/e of its weight.
_TOLERANCE = 0.05
# A level must save this share of the loss, as it costs the target its ties.
_MIN_GAIN = 0.01
_MAX_BACKTEST_ROWS, _MAX_ROWS = 4000, 40_000
_MAX_LOG_GROWTH = 30
_MIN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Trend:
    """The level at each time, less the last. If it multiplies, its logarithm."""

    knots: FloatArray
    levels: FloatArray
    slope: float = 0.0
    multiplies: bool = False
    widening: Widening = field(default_factory=Widening)
    is_steady: bool = False  # Whether backtests found no level worth following.
    is_straight: bool = False  # Whether it multiplies, and yet was fitted as a sum.
    ends_in_a_break: bool = False  # One that the level has not followed.

    @classmethod
    def fit(cls, data: Data, history: History) -> Self:
        """Choose a trend by backtests on these rows alone, and fit it to them."""
        few = data.thinned(_MAX_ROWS)
        series = Series.of(
            replace(few, y=without_outliers(few.y, history.codes_of(few.X)))
        )
        backtests = series.sample(_MAX_BACKTEST_ROWS).backtests()
        if len(backtests) < _MIN_ORIGINS:
            return cls(series.times[[0, -1]], np.zeros(2))
        fits = series.fit(len(series.y))[0]
        weights, form = _weigh(np.array([backtest.losses for backtest in backtests]))
        levels = weights @ fits.levels[..., form]
        slope = float(weights @ fits.slopes[:, form])
        errors = [(b.distances, weights @ b.errors[..., form]) for b in backtests]

        # A sum would move the zeros, and they have no logarithm: so take a ratio.
        if series.has_zeros:
            mean = float(np.average(series.y, weights=series.weight))
            curve = np.interp(series.times, fits.knots, levels)
            offset = float(np.average(curve, weights=series.weight))
            last = max(mean - offset, _MIN_SHARE * mean)
            levels = np.log(np.maximum(last + levels, _MIN_SHARE * mean) / last)
            slope /= last
            errors = [(distances, each / max(mean, last)) for distances, each in errors]
        multiplies = form == 1 or series.has_zeros
        widening = Widening.of_backtests(errors, multiplies)
        return cls(
            fits.knots,
            levels,
            slope,
            multiplies,
            widening,
            is_steady=not levels.any(),
            is_straight=series.has_zeros,
            ends_in_a_break=series.ends_in_a_break(fits, weights, form),
        )

    def followed(self, rows: Data, expected: FloatArray) -> Self:
        """Go on to some later times, as a Kalman filter of the errors there would."""
        times, codes = np.unique(rows.X.times, return_inverse=True)
        seen, said = (np.bincount(codes, rows.weight * a) for a in (rows.y, expected))
        errors = (seen - said) / np.bincount(codes, rows.weight)
        if self.multiplies:
            errors = np.log(
                np.maximum(seen, _MIN_SHARE * said) / said, where=said > 0, out=0 * said
            )
        noises = self.widening.noise / np.sqrt(np.bincount(codes))
        drifts = self.widening.variance(np.diff(times, prepend=self.knots[-1]))
        shifts = [0.0]
        for error, noise, drift in zip(errors, noises, drifts, strict=True):
            # The steady gain, so that it does not matter how the rows are batched.
            doubt = (drift + np.sqrt(drift**2 + 4 * drift * noise)) / 2
            shifts.append(
                shifts[-1] + doubt / (doubt + noise or 1) * (error - shifts[-1])
            )
        levels = np.r_[self.levels, self._at(times) + shifts[1:]]
        return replace(self, knots=np.r_[self.knots, times], levels=levels)

    def remove(self, y: FloatArray, times: FloatArray) -> FloatArray:
        """Return what the targets would have been at the last time's level."""
        return y / np.exp(self._at(times)) if self.multiplies else y - self._at(times)

    def restore(self, q: FloatArray, times: FloatArray) -> FloatArray:
        """Move quantiles from the last time's level to that of their own times."""
        level = self._at(times)[:, None]
        return q * np.exp(level) if self.multiplies else q + level

    def distances(self, times: FloatArray) -> FloatArray:
        """Return how far each time lies after the last one of the fit."""
        return np.maximum(times - self.knots[-1], 0)

    def _at(self, times: FloatArray) -> FloatArray:
        level = np.interp(times, self.knots, self.levels)
        rise = self.slope * self.distances(times)
        # A straight fall would pass zero, so it slows down on the way.
        level += np.log1p(rise) if self.is_straight and self.slope > 0 else rise
        return (
            level.clip(-_MAX_LOG_GROWTH, _MAX_LOG_GROWTH) if self.multiplies else level
        )


def _weigh(losses: FloatArray) -> tuple[FloatArray, int]:
    """Return the fits' weights and the best form, of (origins, fits, forms) losses."""
    by_form = np.average(losses, 0, np.linspace(_FIRST_WEIGHT, 1, len(losses)))
    means = by_form[:, form := int(by_form.min(axis=0).argmin())]
    excess = means / (means.min() + 1e-300) - 1
    if excess[STEADY] < _MIN_GAIN:
        return np.eye(len(means))[STEADY], form
    return softmax(-excess / _TOLERANCE), form
