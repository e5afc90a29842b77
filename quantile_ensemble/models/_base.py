"""What the nets and the booster share: they learn in standard units."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from quantile_ensemble._estimator.parameters import Seed
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.encoding import TableEncoder
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.models._target import Targets, TargetTransform


@dataclass(eq=False, repr=False, kw_only=True)
class StandardizedRegressor(BaseQuantileRegressor):
    """A model of the transformed target, given the encoded table."""

    unskew: bool = True
    random_state: Seed = None

    # Whether the model can compute levels that were not fitted.
    _knows_any_level = False

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        self._encoder_, self._target_ = TableEncoder(), TargetTransform()
        data = replace(data, X=self._encoder_.fit_transform(data, rng))
        targets = self._target_.fit_transform(data, self.unskew, rng)
        self._fit_standardized(replace(data, y=targets.y), targets, rng)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        known = levels if self._knows_any_level else self.quantiles_
        q = self._predict_standardized(self._encoder_.transform(X), known)
        return interpolate(self._target_.invert(q), known, levels)

    @abstractmethod
    def _fit_standardized(
        self, data: Data, targets: Targets, rng: np.random.Generator
    ) -> None:
        """Learn from encoded features and the transformed target."""

    @abstractmethod
    def _predict_standardized(
        self, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        """Return non-decreasing quantiles of the transformed target."""
