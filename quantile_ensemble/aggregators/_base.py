"""What all the aggregators share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import Tags

from quantile_ensemble._estimator.parameters import Count
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.law import Law
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.numbers import Numbers
from quantile_ensemble._tables.readers import Empty
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators._gaps import is_present, renormalize
from quantile_ensemble.aggregators._layout import Layout, find_layout
from quantile_ensemble.base import BaseQuantileRegressor

MAX_REHEARSED_ROWS = 20_000


@dataclass(eq=False, repr=False, kw_only=True)
class Aggregator(BaseQuantileRegressor):
    """A model whose input is other models' forecasts."""

    n_models: Count | None = None

    # Weights on the simplex cannot leave the range of the forecasts.
    _is_convex = True
    # Whether the tails are learned, and whether nothing at all is.
    _learns_shape, _is_static = True, False
    _cost = 1

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.n_models is not None:
            self._check_model_count(self.n_models)

    def _check_model_count(self, n_models: int) -> None:
        """Refuse hyperparameters that do not suit this many models."""

    def _read(self, X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
        data = super()._read(X, y, sample_weight, groups)
        # A model that has made no forecast yet may make some later.
        n_forecasts = self.n_models and self.n_models * len(self._grid())
        readers = list(data.X.schema.readers)
        readers[:n_forecasts] = [
            Numbers() if r == Empty() else r for r in readers[:n_forecasts]
        ]
        data.X.schema = replace(data.X.schema, readers=tuple(readers))
        return data

    def _fit(self, data: Data, rng: np.random.Generator) -> Forecasts | None:
        self._layout_ = Layout(self.n_models)
        if not data.X.is_encoded:
            self._layout_ = find_layout(data.X.values, self.n_models, self.quantiles_)
        forecasts, features = self._unstack(data.X)
        self.n_models_ = forecasts.shape[1]
        self._check_model_count(self.n_models_)
        self._fit_forecasts(forecasts, replace(data, X=features), rng)
        # A few weights fit their rows hardly better than new ones.
        return self._rehearse(data, MAX_REHEARSED_ROWS) if self._learns_shape else None

    def _conclude(self, data: Data, held_out: Forecasts | None) -> None:
        if self._learns_shape:
            super()._conclude(data, held_out)
        else:
            self._law_ = Law.normal(self.quantiles_)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return interpolate(self._aggregate(*self._unstack(X)), self.quantiles_, levels)

    def _unstack(self, X: TypedTable) -> tuple[FloatArray, Table]:
        return self._layout_.unstack(X, self.quantiles_)

    def _shares(self, X: TypedTable) -> FloatArray:
        """Return each model's (n, p) share of each row, over all the levels."""
        model: Any = self
        present = is_present(self._unstack(X)[0])
        if hasattr(model, "predict_weights"):
            weights = model.predict_weights(X).reshape(*present.shape, -1).sum(axis=2)
        else:
            weights = model.weights_.reshape(self.n_models_, -1).sum(axis=1).clip(0)
        return renormalize(weights, present)

    def _fit_forecasts(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> None:
        """Learn from (n, p, m) forecasts. ``data.X`` holds the features, or None."""

    @abstractmethod
    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        """Return non-decreasing quantiles at the fitted levels."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self._is_convex
        return tags
