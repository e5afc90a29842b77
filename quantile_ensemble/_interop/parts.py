"""Prepare the models that a stack or a conformal wrapper is made of."""

from typing import Any

import numpy as np
from joblib import effective_n_jobs

from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.fitting import (
    fit_arguments,
    impose,
    is_ours,
    seed_if_unseeded,
    unfitted_copy,
)
from quantile_ensemble._interop.libraries import keeps_our_contract
from quantile_ensemble._interop.wrappers import innermost, is_frozen
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.base import BaseQuantileRegressor


def configure(
    model: Estimator, levels: FloatArray | None = None, **settings: Any
) -> Estimator:
    """Return a checked copy of a model that predicts quantiles, at the given levels."""
    model = unfitted_copy(model)
    if not keeps_our_contract(innermost(model)):
        model = QuantileAdapter(model)
    elif is_frozen(model):
        return model
    impose(model, **settings, **({} if levels is None else {"quantiles": levels}))
    if isinstance(inner := innermost(model), BaseQuantileRegressor):
        inner._check_parameters()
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


def needs_cells(model: Estimator) -> bool:
    """Tell whether a configured model will take typed columns."""
    return is_ours(model) and model._needs_cells()


def releases_the_gil(model: Estimator) -> bool:
    """Tell whether a model works well in a thread, which needs no start-up."""
    return is_ours(model) and model._cost > 0


def relative_cost(model: Estimator) -> float:
    """Guess how long a fit takes, well enough to start the long ones first."""
    return model._cost if is_ours(model) else 0


def learns_nothing(model: Estimator) -> bool:
    """Tell whether a configured model is frozen, adapted or not."""
    return is_frozen(_adapted(model))


def _adapted(model: Estimator) -> Estimator:
    return model._model() if isinstance(model, QuantileAdapter) else model


def _keep_to_one_core(model: Estimator) -> None:
    if isinstance(model, QuantileAdapter) and model.estimator is not None:
        model.estimator = unfitted_copy(model.estimator)
        _keep_to_one_core(model.estimator)
    elif isinstance(model, BaseQuantileRegressor):
        impose(model, n_jobs=1)
    elif not is_frozen(model):
        names = [n for n in model.get_params() if n.rpartition("__")[2] == "n_jobs"]
        model.set_params(**dict.fromkeys(names, 1))
