"""What the conformal wrappers and the tracker share: one model, whose output moves."""

from dataclasses import dataclass

import numpy as np

from quantile_ensemble._estimator.parameters import (
    Regressor,
    check_bounds,
)
from quantile_ensemble._interop.fitting import is_ours
from quantile_ensemble._interop.parts import configure, needs_cells
from quantile_ensemble._interop.predicting import fitted_levels
from quantile_ensemble._interop.wrappers import innermost, is_frozen
from quantile_ensemble._maths.levels import (
    check_grid,
)
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.stacking import StackingQuantileRegressor
from quantile_ensemble.stacking._meta import MetaRegressor


@dataclass(eq=False, repr=False)
class Wrapper(MetaRegressor):
    """Takes its levels, seed and bounds from its model, unless it has its own."""

    estimator: Regressor | None = None

    # Moving a calibrated quantile onto an atom could move it inward.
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

    def _inherit_bounds(self, model: Estimator) -> None:
        # A wrapped model's bounds may be in other units.
        self._model_limits_ = check_bounds(model.bounds if is_ours(model) else None)
