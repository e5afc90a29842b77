"""What the conformal wrappers share. Split CQR is CV+ with a single held-out fold."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quantile_ensemble._cross_fit import forecast
from quantile_ensemble._data import Data
from quantile_ensemble._levels import (
    check_grid,
    empirical_quantiles,
    interpolate,
    is_among,
    nearest,
)
from quantile_ensemble._parameters import Regressor
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
from quantile_ensemble._wrappers import fitted_levels, is_frozen, layers
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.conformal._order_statistics import (
    outer_rank,
    rows_needed,
    shifted_order_statistic,
)
from quantile_ensemble.isotonic import minmax_sweep
from quantile_ensemble.models._meta import MetaRegressor, configure
from quantile_ensemble.stacking import StackingQuantileRegressor


class HeldOut(NamedTuple):
    """A model, and the residuals y - q of rows that it has not seen."""

    model: Estimator
    residuals: FloatArray
    weight: FloatArray


@dataclass(eq=False, repr=False)
class ConformalRegressor(MetaRegressor):
    """Shift each level by an order statistic of its held-out residuals."""

    estimator: Regressor | None = None

    def _part(self, name: str) -> Estimator:
        value = getattr(self, name)
        return (
            StackingQuantileRegressor()
            if value is None and name == "estimator"
            else value
        )

    def _configured(self) -> Estimator:
        levels = None if self.quantiles is None else check_grid(self.quantiles)
        return configure(self._part("estimator"), levels)

    def _grid(self) -> FloatArray:
        model = self._configured()
        inner = layers(model)[-1]
        if self.quantiles is not None:
            return super()._grid()
        if is_frozen(model):
            return fitted_levels(model)
        if isinstance(inner, BaseQuantileRegressor):
            return inner._grid()
        return check_grid(getattr(inner, "quantiles", None))

    def _generator(self) -> np.random.Generator:
        """Fall back on the model's seed, so that it makes the whole repeatable."""
        inner = layers(self._part("estimator"))[-1]
        if self.random_state is None and isinstance(inner, BaseQuantileRegressor):
            return inner._generator().spawn(1)[0]
        return super()._generator()

    def _calibrate(
        self,
        data: Data,
        folds: Sequence[Split],
        fits: Sequence[tuple[Estimator, FloatArray]],
    ) -> None:
        self._held_out_ = [
            HeldOut(model, np.asfortranarray(data.y[test, None] - q), data.weight[test])
            for (_, test), (model, q) in zip(folds, fits, strict=True)
        ]
        weight = np.concatenate([fold.weight for fold in self._held_out_])
        # Unequal weights leave fewer effective rows (Kish), shared out among the folds.
        self.n_calibration_ = int(weight.sum() ** 2 / (weight**2).sum() + 1e-6)
        shares = (
            np.cumsum([0] + [fold.weight.sum() for fold in self._held_out_])
            / weight.sum()
        )
        self._sizes_ = np.diff(np.round(shares * self.n_calibration_)).astype(int)
        self._tails_ = [self._tails(level) for level in self.quantiles_]

    def _tails(self, level: float) -> list[FloatArray]:
        """Return each fold's most extreme residuals at a level, the outermost first."""
        wanted = np.array([level])
        rank = outer_rank(wanted, self.n_calibration_)[0]
        tails = []
        for fold, size in zip(self._held_out_, self._sizes_, strict=True):
            # Interpolation is linear, so it can work on y - q as well as on q.
            values = (
                _direction(level)
                * interpolate(fold.residuals, self.quantiles_, wanted)[:, 0]
            )
            if size != len(values) or np.ptp(fold.weight):
                values = empirical_quantiles(
                    values, (np.arange(size) + 0.5) / max(size, 1), fold.weight
                )
            tails.append(np.sort(values)[:rank].copy())
        return tails

    def _before_predicting(self, levels: FloatArray) -> None:
        if len(unbounded := levels[outer_rank(levels, self.n_calibration_) == 0]):
            warnings.warn(
                f"{self.n_calibration_} calibration rows cannot bound the levels "
                f"{unbounded.tolist()}, so those quantiles are infinite, or at "
                f"`bounds`. They need {rows_needed(unbounded)} calibration rows.",
                stacklevel=3,
            )

    def _predict_levels(self, X: Table, levels: FloatArray) -> FloatArray:
        grid = self.quantiles_
        forecasts = [
            forecast("estimator", fold.model, X, grid) for fold in self._held_out_
        ]
        # The sweep starts from the median, so it needs the fitted levels on the way.
        is_inside = (min(levels[0], 0.5) < grid) & (grid < max(levels[-1], 0.5)) | (
            grid == 0.5
        )
        swept = np.union1d(levels, grid[is_inside & ~is_among(levels, grid)])
        shifts = np.stack([interpolate(q, grid, swept).T for q in forecasts], axis=2)
        bounds = [
            self._bound(level, own) for level, own in zip(swept, shifts, strict=True)
        ]
        return minmax_sweep(np.column_stack(bounds), swept)[
            :, np.searchsorted(swept, levels)
        ]

    def _bound(self, level: float, shifts: FloatArray) -> FloatArray:
        wanted, sign = np.array([level]), _direction(level)
        is_fitted = is_among(self.quantiles_, wanted)[0]
        tails = (
            self._tails_[nearest(self.quantiles_, wanted)[0]]
            if is_fitted
            else self._tails(level)
        )
        rank = int(outer_rank(wanted, self.n_calibration_)[0])
        return sign * shifted_order_statistic(tails, sign * shifts, rank)


def _direction(level: float) -> int:
    """Return the sign that turns a level's bound into a lower bound."""
    return 1 if level < 0.5 else -1
