"""What all the aggregators share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import Tags

from quantile_ensemble._estimator.parameters import Count
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import predict_in_sample
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import Empty
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators._layout import Layout, find_layout
from quantile_ensemble.base import BaseQuantileRegressor

MAX_IN_SAMPLE_ROWS = 20_000


@dataclass(eq=False, repr=False, kw_only=True)
class Aggregator(BaseQuantileRegressor):
    """A model whose input is other models' forecasts.

    A subclass supplies ``_aggregate``, and ``_fit_forecasts`` if it learns anything.
    """

    n_models: Count | None = None

    def _traits(self) -> Traits:
        # Forecasts move with the target, and may be absent.
        return Traits(drifting_columns=self._forecast_columns())

    def _forecast_columns(self) -> slice:
        return slice(self.n_models and self.n_models * len(self._levels_to_fit()))

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.n_models is not None:
            self._check_model_count(self.n_models)

    def _check_model_count(self, n_models: int) -> None:
        """Refuse hyperparameters that do not suit this many models."""

    def _read(self, X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
        data = super()._read(X, y, sample_weight, groups)
        # A model that has made no forecast yet may make some later.
        readers, columns = list(data.X.schema.readers), self._forecast_columns()
        readers[columns] = [Numbers() if r == Empty() else r for r in readers[columns]]
        data.X.schema = replace(data.X.schema, readers=tuple(readers))
        return data

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        self._layout_ = Layout(self.n_models)
        if not data.X.is_encoded:
            self._layout_ = find_layout(data.X.values, self.n_models, self.quantiles_)
        forecasts, features = self._unstack(data.X)
        self.n_models_ = forecasts.shape[1]
        self._check_model_count(self.n_models_)
        held_out = self._fit_forecasts(
            forecasts, replace(data, X=features), request, rng
        )
        if held_out is not None or not self._traits().learns_shape:
            return held_out
        # A few weights fit their rows hardly better than new ones.
        return predict_in_sample(
            self._predict_levels, data, self.quantiles_, MAX_IN_SAMPLE_ROWS
        )

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return interpolate(self._aggregate(*self._unstack(X)), self.quantiles_, levels)

    def _unstack(self, X: TypedTable) -> tuple[FloatArray, Table]:
        return self._layout_.unstack(X, self.quantiles_)

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> Forecasts | None:
        """Learn from (n, p, m) forecasts, and return any forecasts of held-out rows.

        ``data.X`` holds the features, or None.
        """

    @abstractmethod
    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        """Return non-decreasing quantiles at the fitted levels."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Weights on the simplex cannot leave the range of the checks' random columns.
        tags.regressor_tags.poor_score = True
        return tags
