"""What all the aggregators share."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils import Tags

from quantile_ensemble._estimator.parameters import Count
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators._forecasts import unstack_forecasts
from quantile_ensemble.base import BaseQuantileRegressor

MAX_REHEARSED_ROWS = 20_000


@dataclass(eq=False, repr=False, kw_only=True)
class Aggregator(BaseQuantileRegressor):
    """A model whose input is other models' forecasts."""

    n_models: Count | None = None

    # Weights on the simplex cannot leave the range of the forecasts.
    _is_convex = True
    _learns = True
    _cost = 1

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.n_models is not None:
            self._check_model_count(self.n_models)

    def _check_model_count(self, n_models: int) -> None:
        """Refuse hyperparameters that do not suit this many models."""

    def _fit(self, data: Data, rng: np.random.Generator) -> Forecasts | None:
        forecasts, features = self._unstack(data.X)
        self._check_model_count(forecasts.shape[1])
        self._fit_forecasts(forecasts, replace(data, X=features), rng)
        # A few weights fit their rows hardly better than new ones.
        return self._rehearse(data, MAX_REHEARSED_ROWS) if self._learns else None

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return interpolate(self._aggregate(*self._unstack(X)), self.quantiles_, levels)

    def _unstack(self, X: Table) -> tuple[FloatArray, Table]:
        return unstack_forecasts(X, self.n_models, len(self.quantiles_))

    def _fit_forecasts(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> None:
        """Learn from (n, p, m) forecasts. ``data.X`` holds the features, or None."""

    @abstractmethod
    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        """Return non-decreasing quantiles at the fitted levels."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Features may be anything, but forecasts must be finite numbers.
        inputs = tags.input_tags
        inputs.allow_nan = inputs.string = False
        tags.regressor_tags.poor_score = self._is_convex
        return tags
