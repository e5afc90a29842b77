"""What the conformal wrappers and the tracker share: one model, whose output moves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quantile_ensemble._estimator.parameters import (
    Auto,
    Regressor,
)
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import (
    bounds_of,
    check_part,
    generator_of,
    is_ours,
    predicts_mean,
    traits_of,
)
from quantile_ensemble._interop.parts import configure, merge_setting_of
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
    """Has its model's levels, seed, bounds and point, unless it is given its own."""

    estimator: Regressor | None = None

    def _param_or_default(self, name: str) -> Estimator:
        value = getattr(self, name)
        return (
            StackingQuantileRegressor()
            if value is None and name == "estimator"
            else value
        )

    def _configured(self) -> Estimator:
        levels = None if self.quantiles is None else check_grid(self.quantiles)
        # A model in a Pipeline or a search reads its rows again.
        merging = {"merge_duplicates": self.merge_duplicates}
        settings = {} if self.merge_duplicates == "auto" else merging
        return configure(self._param_or_default("estimator"), levels, **settings)

    def _levels_to_fit(self) -> FloatArray:
        model = self._configured()
        if self.quantiles is not None:
            return super()._levels_to_fit()
        return (
            fitted_levels(model) if is_frozen(model) else check_part(innermost(model))
        )

    def _predicts_mean(self) -> bool:
        # A search has chosen only once it is fitted.
        fitted = getattr(self, "estimators_", [getattr(self, "estimator_", None)])[0]
        model = self._param_or_default("estimator") if fitted is None else fitted
        return self.point == "mean" or predicts_mean(model)

    def _generator(self) -> np.random.Generator:
        """Fall back on the model's seed, so that it makes the whole repeatable."""
        inner = innermost(self._param_or_default("estimator"))
        if self.random_state is None and isinstance(inner, BaseQuantileRegressor):
            return generator_of(inner).spawn(1)[0]
        return super()._generator()

    def _traits(self) -> Traits:
        return self._traits_around(self._configured())

    def _traits_around(self, model: Estimator) -> Traits:
        """Return the traits, given the configured model, which is slow to make."""
        inner = traits_of(model)
        return replace(
            super()._traits(),
            reads_columns=inner.reads_columns,
            roles=inner.roles,
            drifting_columns=inner.drifting_columns,
            # Moving a calibrated quantile onto a point mass could move it inward.
            snaps_to_point_masses=False,
        )

    def _merge_setting(self) -> bool | Auto:
        if self.merge_duplicates != "auto":
            return self.merge_duplicates
        model = self._configured()
        return self._traits_around(model).merges_duplicates and merge_setting_of(model)

    def _model_bounds(self) -> Any:
        # The bounds of a model in a Pipeline or the like may be in other units.
        model = self._param_or_default("estimator")
        if is_frozen(model):
            return bounds_of(model)
        return model.bounds if is_ours(model) else None
