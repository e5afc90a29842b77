"""What all base models except the forests share: they learn in standard units."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from quantile_ensemble._estimator.parameters import Seed
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._preprocessing.target import Targets, TargetTransform
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.base import BaseQuantileRegressor

N_FOLDS = 5


class StandardForecasts(NamedTuple):
    """Forecasts, in standard units, of rows that were held out."""

    rows: Rows
    q: FloatArray
    levels: FloatArray


@dataclass(eq=False, repr=False, kw_only=True)
class StandardizedRegressor(BaseQuantileRegressor):
    """A model of the transformed target, given the encoded table."""

    unskew: bool = True
    random_state: Seed = None

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        self._encoder_, self._target_ = self._make_encoder(), TargetTransform()
        features = self._encoder_.fit_features(data, rng, request.folds)
        encoded = replace(data, X=features.whole)
        targets = self._target_.fit_transform(encoded, self.unskew, rng)
        standard = replace(encoded, y=targets.y)
        seen = self._fit_standardized(standard, features, targets, request, rng)
        if seen is None:
            return None
        q, few = self._target_.invert(seen.q), data.take(seen.rows)
        return Forecasts(few.y, q, seen.levels, few.sample_weight, seen.rows)

    def _make_encoder(self) -> TableEncoder:
        return TableEncoder()

    def _folds(
        self,
        data: Data,
        features: Features,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> list[Split]:
        if request.is_draft:
            return request.folds or inner_folds(2, data, rng)
        return request.folds or features.folds or inner_folds(N_FOLDS, data, rng)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        known = levels if self._traits().exact_levels else self.quantiles_
        q = self._predict_standardized(self._encoder_.transform(X), known)
        return interpolate(self._target_.invert(q), known, levels)

    @abstractmethod
    def _fit_standardized(
        self,
        data: Data,
        features: Features,
        targets: Targets,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> StandardForecasts | None:
        """Learn from encoded rows, and return any forecasts of held-out ones."""

    @abstractmethod
    def _predict_standardized(
        self, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        """Return non-decreasing quantiles of the transformed target."""
