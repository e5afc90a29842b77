"""How a meta-estimator reaches a part, whether that is ours or another library's.

This is the only module that calls another estimator's private methods.
"""

import numpy as np
from sklearn.compose import TransformedTargetRegressor

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import read_update
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.routing import fit_foreign
from quantile_ensemble._interop.wrappers import (
    innermost,
    is_frozen,
    layers,
    reach_final_step,
)
from quantile_ensemble._maths.levels import check_grid
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.adding import JointForecast
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.base import BaseQuantileRegressor, FitResult

_PACKAGE = __name__.partition(".")[0]
# Nothing is known of other people's code, which gets the table as the user gave it.
_FOREIGN = Traits(prefers_threads=False, reads_columns=False)


def is_ours(model: Estimator) -> bool:
    """Tell whether a model can take typed columns: a subclass's own methods cannot."""
    return isinstance(model, BaseQuantileRegressor) and all(
        getattr(type(model), name).__module__.partition(".")[0] == _PACKAGE
        for name in ("fit", "predict_quantiles")
    )


def traits_of(model: Estimator) -> Traits:
    """Return what a model can do."""
    return model._traits() if is_ours(model) else _FOREIGN


def check_part(model: Estimator) -> FloatArray:
    """Refuse bad hyperparameters before any fit, and return the levels to be fitted."""
    if not isinstance(model, BaseQuantileRegressor):
        return check_grid(getattr(model, "quantiles", None))
    model._check_parameters()
    return model._levels_to_fit()


def generator_of(model: BaseQuantileRegressor) -> np.random.Generator:
    """Return the generator that a model's own fit would use."""
    return model._generator()


def bounds_of(model: Estimator) -> tuple[float, float]:
    """Return the bounds of a fitted model, unless a wrapper changes their units."""
    *outer, inner = layers(model)
    is_mapped = any(isinstance(part, TransformedTargetRegressor) for part in outer)
    if is_mapped or not isinstance(inner, BaseQuantileRegressor):
        return -np.inf, np.inf
    return inner._postprocessor().bounds


def fit_part(
    model: Estimator, data: Data, request: FitRequest | None = None
) -> FitResult:
    """Fit a checked model in place. Only ours are told the request."""
    if is_ours(model) and isinstance(data.X, TypedTable):
        return model._fit_prepared(data, request or FitRequest())
    if not is_frozen(model):
        fit_foreign(model, data)
    return FitResult(model)


def predict_finite(
    model: BaseQuantileRegressor, X: Table, levels: FloatArray
) -> FloatArray:
    """Predict quantiles, with any infinite conformal bound extrapolated instead."""
    return model._predict(X, levels, finite=True)


def joint_forecast(model: BaseQuantileRegressor, X: Table) -> JointForecast:
    """Return the distributions of some rows, and how they go together."""
    return model._joint_forecast(X)


def predicts_mean(model: Estimator) -> bool:
    """Tell whether the ``predict`` of a model, wrapped or not, is set to the mean."""
    inner = innermost(model)
    if isinstance(inner, BaseQuantileRegressor):
        return inner._predicts_mean()
    return getattr(inner, "point", None) == "mean"


def any_was_fitted_on(models: list[Estimator], data: Data) -> bool:
    """Tell whether one of some models is known to have been fitted on these rows."""
    known = {getattr(innermost(model), "_checksum_", None) for model in models} - {None}
    return bool(known) and data.checksum in known


def move_origin(model: Estimator, data: Data) -> None:
    """Tell a fitted stack with ``time`` of any outcomes that are later than its own."""
    is_mapped = any(
        isinstance(part, TransformedTargetRegressor) for part in layers(model)
    )
    if is_mapped or is_frozen(model) or not hasattr(innermost(model), "horizon_"):
        return
    stack, X = reach_final_step(model, data.X if is_ours(model) else data.X.raw)
    stack._take_later_rows(read_update(stack, X, data.y, None, None))
