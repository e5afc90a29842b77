"""What the six base models share: they learn in standard units."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from quantile_ensemble._data import Data
from quantile_ensemble._encoding import TableEncoder
from quantile_ensemble._parameters import Seed
from quantile_ensemble._scaling import RobustScale, drop_rounding_noise
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.base import BaseQuantileRegressor


@dataclass(eq=False, repr=False, kw_only=True)
class StandardizedRegressor(BaseQuantileRegressor):
    """A model of the scaled target, given the encoded table."""

    random_state: Seed = None

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        self._fit_standardized(self._standardize(data, rng), rng)

    def _standardize(self, data: Data, rng: np.random.Generator) -> Data:
        self._encoder_ = TableEncoder()
        self._scale_ = RobustScale(data.y)
        y = drop_rounding_noise(self._scale_.apply(data.y))
        return replace(data, X=self._encoder_.fit_transform(data, rng), y=y)

    def _predict_levels(self, X: Table, levels: FloatArray) -> FloatArray:
        features = self._encoder_.transform(X)
        return self._scale_.invert(self._predict_standardized(features, levels))

    @abstractmethod
    def _fit_standardized(self, data: Data, rng: np.random.Generator) -> None:
        """Learn from encoded features and the scaled target."""

    @abstractmethod
    def _predict_standardized(self, features: FloatArray, levels: FloatArray) -> FloatArray:
        """Return non-decreasing quantiles of the scaled target."""
