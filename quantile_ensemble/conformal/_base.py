"""What the conformal wrappers share. Split CQR is CV+ with a single held-out fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quantile_ensemble._estimator.parameters import Regressor, check_bounds
from quantile_ensemble._interop.fitting import is_ours
from quantile_ensemble._interop.parts import configure, needs_cells
from quantile_ensemble._interop.predicting import fitted_levels
from quantile_ensemble._interop.wrappers import innermost, is_frozen
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import check_grid, interpolate, refine
from quantile_ensemble._maths.order_statistics import outer_rank, rows_needed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.readers import warn_user
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.conformal._calibration import Calibration
from quantile_ensemble.stacking import StackingQuantileRegressor
from quantile_ensemble.stacking._cross_fit import Fit, forecast
from quantile_ensemble.stacking._meta import MetaRegressor


@dataclass(eq=False, repr=False)
class ConformalRegressor(MetaRegressor):
    """Shift each level by an order statistic of its held-out residuals."""

    estimator: Regressor | None = None

    # Moving a bound onto an atom could move it inward.
    _blurs_atoms = False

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
        inner = innermost(model)
        if self.quantiles is not None:
            return super()._grid()
        if is_frozen(model):
            return fitted_levels(model)
        if isinstance(inner, BaseQuantileRegressor):
            return inner._grid()
        return check_grid(getattr(inner, "quantiles", None))

    def _generator(self) -> np.random.Generator:
        """Fall back on the model's seed, so that it makes the whole repeatable."""
        inner = innermost(self._part("estimator"))
        if self.random_state is None and isinstance(inner, BaseQuantileRegressor):
            return inner._generator().spawn(1)[0]
        return super()._generator()

    def _needs_cells(self) -> bool:
        return needs_cells(self._configured())

    def _limits(self) -> tuple[float, float]:
        (low, high), (own_low, own_high) = super()._limits(), self._model_limits_
        return max(low, own_low), min(high, own_high)

    def _calibrate(
        self, data: Data, folds: Sequence[Split], fits: Sequence[Fit]
    ) -> None:
        self._models_ = [fit.model for fit in fits]
        # A wrapped model's bounds may be in other units.
        own_bounds = fits[0].model.bounds if is_ours(fits[0].model) else None
        self._model_limits_ = check_bounds(own_bounds)
        self._calibration_ = Calibration(
            [
                Forecasts(
                    data.y[test], fit.forecasts, self.quantiles_, data.weight[test]
                )
                for (_, test), fit in zip(folds, fits, strict=True)
            ]
        )
        self.n_calibration_ = self._calibration_.n_rows

    def _before_predicting(self, X: TypedTable, levels: FloatArray) -> None:
        if len(unbounded := levels[~self._is_bounded(levels)]):
            warn_user(
                f"{self.n_calibration_} calibration rows cannot bound the levels "
                f"{unbounded.tolist()}, so those quantiles are infinite, or at "
                f"`bounds`. They need {rows_needed(unbounded)} calibration rows."
            )

    def _is_bounded(self, levels: FloatArray) -> np.ndarray:
        return outer_rank(levels, self.n_calibration_) > 0

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        forecasts = [
            forecast("estimator", m, X, self.quantiles_) for m in self._models_
        ]
        return self._calibration_.bounds(forecasts, levels)

    def _finite_quantiles(self, X: Table, quantiles: Any = None) -> FloatArray:
        """Extend the levels that are bounded to those that are not."""
        table = self._check_rows(X)
        levels = self.quantiles_ if quantiles is None else quantiles
        known = refine(self.quantiles_)
        known = known[self._is_bounded(known)]
        if self._is_bounded(levels).all() or len(known) < 2:
            return self.predict_quantiles(table, levels)
        q = interpolate(self.predict_quantiles(table, known), known, levels)
        return np.clip(q, *self._limits())
