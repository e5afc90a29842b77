"""Prepare the models that a stack or a conformal wrapper is made of."""

from typing import Any

import numpy as np
from joblib import effective_n_jobs

from quantile_ensemble._estimator.parameters import Auto
from quantile_ensemble._interop.adapter import QuantileAdapter, model_or_default
from quantile_ensemble._interop.contract import check_part
from quantile_ensemble._interop.copying import (
    seed_if_unseeded,
    set_known_params,
    unfitted_copy,
)
from quantile_ensemble._interop.libraries import has_predict_quantiles
from quantile_ensemble._interop.routing import fit_arguments
from quantile_ensemble._interop.wrappers import innermost, is_frozen
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.base import BaseQuantileRegressor


def configure(
    model: Estimator, levels: FloatArray | None = None, **settings: Any
) -> Estimator:
    """Return a checked copy of a model that predicts quantiles, at the given levels."""
    model = unfitted_copy(model)
    if not has_predict_quantiles(innermost(model)):
        model = QuantileAdapter(model)
    elif is_frozen(model):
        return model
    set_known_params(
        model, **settings, **({} if levels is None else {"quantiles": levels})
    )
    if isinstance(inner := innermost(model), BaseQuantileRegressor):
        check_part(inner)
    return model


def ready_to_fit(
    model: Estimator, rng: np.random.Generator, n_jobs: int | None
) -> Estimator:
    """Seed a configured model, and keep it to one core if it will run in a worker."""
    if effective_n_jobs(n_jobs) > 1:
        _keep_to_one_core(model)
    return seed_if_unseeded(model, rng)


def check_metadata(model: Estimator, data: Data) -> None:
    """Raise now if a configured model would refuse the weights later."""
    fit_arguments(_adapted(model), data)


def merge_setting_of(model: Estimator) -> bool | Auto:
    """Return the ``merge_duplicates`` of a wrapped model, unless it is frozen."""
    if is_frozen(model):
        return "auto"
    return getattr(innermost(model), "merge_duplicates", "auto")


def learns_nothing(model: Estimator) -> bool:
    """Tell whether a configured model is frozen, adapted or not."""
    return is_frozen(_adapted(model))


def _adapted(model: Estimator) -> Estimator:
    is_adapted = isinstance(model, QuantileAdapter)
    return model_or_default(model.estimator) if is_adapted else model


def _keep_to_one_core(model: Estimator) -> None:
    if isinstance(model, QuantileAdapter) and model.estimator is not None:
        model.estimator = unfitted_copy(model.estimator)
        _keep_to_one_core(model.estimator)
    elif isinstance(model, BaseQuantileRegressor):
        set_known_params(model, n_jobs=1)
    elif not is_frozen(model):
        names = [n for n in model.get_params() if n.rpartition("__")[2] == "n_jobs"]
        model.set_params(**dict.fromkeys(names, 1))
