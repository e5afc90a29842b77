"""Copy and seed any model, without fitting it."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._interop.wrappers import innermost, is_frozen, layers
from quantile_ensemble._random import draw_seed
from quantile_ensemble._typing import Estimator
from quantile_ensemble.base import BaseQuantileRegressor


def unfitted_copy(model: Estimator) -> Estimator:
    """Copy a model, with the settings that a subclass keeps out of ``get_params``."""
    if is_frozen(model):
        return _frozen_whole(model)
    if isinstance(model, BaseQuantileRegressor):
        twin = object.__new__(type(model))
        # No fit changes a hyperparameter, so the two can share them.
        twin.__dict__ = {k: v for k, v in vars(model).items() if not k.endswith("_")}
        if isinstance(seed := getattr(twin, "random_state", 0), np.random.RandomState):
            set_known_params(twin, random_state=copy.deepcopy(seed))
        return twin
    try:
        return clone(model)
    except RuntimeError:  # CatBoost copies its lists, which clone takes for a fault.
        return copy.deepcopy(model)


def set_known_params(model: Estimator, **settings: Any) -> None:
    """Give the innermost model, in place, those of the settings that it has."""
    inner = innermost(model)
    if isinstance(inner, BaseQuantileRegressor):
        for name in filter(lambda name: hasattr(inner, name), settings):
            setattr(inner, name, settings[name])
    else:
        known = inner.get_params(deep=False)
        inner.set_params(**{k: v for k, v in settings.items() if k in known})


def seed_if_unseeded(model: Estimator, rng: np.random.Generator) -> Estimator:
    """Seed, in place, a copy's parts that have no ``random_state``."""
    # One draw for each model, so that its depth does not move the others' seeds.
    model_rng = np.random.default_rng(draw_seed(rng))
    if isinstance(model, BaseQuantileRegressor):  # Ours seed their own parts.
        if getattr(model, "random_state", 0) is None:
            set_known_params(model, random_state=draw_seed(model_rng))
    elif not is_frozen(model):
        for name, value in sorted(model.get_params().items()):
            if name.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{name: draw_seed(model_rng)})
    return model


def _frozen_whole(model: Estimator) -> Estimator:
    """Freeze the steps before a frozen model too, which must stay as it knew them."""
    if isinstance(model, FrozenEstimator):
        return model
    for part in layers(model):
        if isinstance(part, FrozenEstimator):
            break
        steps = (
            [s for _, s in part.steps[:-1]] if isinstance(part, Pipeline) else [part]
        )
        try:
            for step in steps:
                if step not in (None, "passthrough"):
                    check_is_fitted(step)
        except NotFittedError:
            raise ValueError(
                f"{type(step).__name__} is not fitted, but leads to a frozen model. "
                "Fit it first, and freeze the whole: FrozenEstimator(pipeline)."
            ) from None
    return FrozenEstimator(model)
