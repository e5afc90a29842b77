"""Models of a mean and a spread, whose shape comes from held-out residuals."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import ANY_FOLD_COUNT, Traits
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._preprocessing.target import Targets
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Split
from quantile_ensemble.models._base import StandardForecasts, StandardizedRegressor
from quantile_ensemble.models._spread import Spread


@dataclass(eq=False, repr=False, kw_only=True)
class LocationScaleRegressor(StandardizedRegressor):
    """q(x; τ) = mean(x) + spread(x) · the τ-quantile of the standardized residuals."""

    def _traits(self) -> Traits:
        return Traits(relative_cost=1, turn=0, fold_counts=ANY_FOLD_COUNT)

    def _fit_standardized(
        self,
        data: Data,
        features: Features,
        targets: Targets,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> StandardForecasts:
        folds, clipped = (
            self._folds(data, features, request, rng),
            replace(data, y=targets.clipped),
        )
        mean, std = self._fit_moments(clipped, features, folds, rng)
        self._spread_ = Spread()
        spread = self._spread_.fit_predict(clipped, mean, std, folds)
        self._shape_ = _smooth_quantiles(
            (data.y - mean) / spread, self.quantiles_, data.weight
        )
        rows = request.wanted_rows(len(data))
        q = mean[rows, None] + np.outer(spread[rows], self._shape_)
        return StandardForecasts(rows, q, self.quantiles_)

    def _predict_standardized(
        self, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        mean, std = self._predict_moments(features)
        shape = interpolate(self._shape_[None], self.quantiles_, levels)
        return (
            mean[:, None] + self._spread_.predict(features, mean, std)[:, None] * shape
        )

    @abstractmethod
    def _fit_moments(
        self,
        data: Data,
        features: Features,
        folds: list[Split],
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray]:
        """Learn, and return each row's mean and deviation from the other folds."""

    @abstractmethod
    def _predict_moments(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the model's own standard deviation."""


def _smooth_quantiles(
    values: FloatArray, levels: FloatArray, weight: FloatArray
) -> FloatArray:
    """Interpolate between the values, so that each level holds for a new one."""
    order = np.argsort(values)
    places = (np.cumsum(weight[order]) - weight[order] / 2 + 0.5) / (len(values) + 1)
    return np.interp(levels, places, values[order])
