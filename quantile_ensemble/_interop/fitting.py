"""Copy, seed and fit any model: ours on typed columns, others by their own rules."""

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from quantile_ensemble._interop.wrappers import innermost, is_frozen, is_search, layers
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.containers import take_rows
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Split
from quantile_ensemble.base import BaseQuantileRegressor

_PACKAGE = __name__.partition(".")[0]


def is_ours(model: Estimator) -> bool:
    """Tell whether a model can take typed columns: a subclass's own methods cannot."""
    return isinstance(model, BaseQuantileRegressor) and all(
        getattr(type(model), name).__module__.partition(".")[0] == _PACKAGE
        for name in ("fit", "predict_quantiles")
    )


def unfitted_copy(model: Estimator) -> Estimator:
    """Copy a model, with the settings that a subclass keeps out of ``get_params``."""
    if is_frozen(model):
        return _frozen_whole(model)
    if isinstance(model, BaseQuantileRegressor):
        twin = object.__new__(type(model))
        twin.__dict__.update(vars(model))  # No fit changes a hyperparameter.
        twin._forget()
        if isinstance(seed := getattr(twin, "random_state", 0), np.random.RandomState):
            impose(twin, random_state=copy.deepcopy(seed))
        return twin
    try:
        return clone(model)
    except RuntimeError:  # CatBoost copies its lists, which clone takes for a fault.
        return copy.deepcopy(model)


def impose(model: Estimator, **settings: Any) -> None:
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
    own_rng = np.random.default_rng(draw_seed(rng))
    if isinstance(model, BaseQuantileRegressor):  # Ours seed their own parts.
        if getattr(model, "random_state", 0) is None:
            impose(model, random_state=draw_seed(own_rng))
    elif not is_frozen(model):
        for name, value in sorted(model.get_params().items()):
            if name.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{name: draw_seed(own_rng)})
    return model


def fit_model(model: Estimator, data: Data) -> Estimator:
    """Fit a model in place, with the weights and groups that the data carries."""
    if is_frozen(model):
        return model
    if is_ours(model) and isinstance(data.X, TypedTable):
        _learn(model, data)
        return model
    X, y = data.X.raw if isinstance(data.X, TypedTable) else data.X, data.y
    arguments = fit_arguments(model, data)
    if data.copies is not None and not _argument_names(model, "sample_weight"):
        rows = np.repeat(np.arange(len(y)), data.copies)
        X, y = take_rows(X, rows), y[rows]
        arguments = {name: values[rows] for name, values in arguments.items()}
    model.fit(X, y, **arguments)
    return model


def fit_out_of_fold(model: Estimator, data: Data, folds: list[Split]) -> FloatArray:
    """Fit one of our models that shares folds, and return its forecast of each row."""
    held_out = _learn(model, replace(data, folds=folds))
    return model._finish(held_out.at(model.quantiles_).q)


def fit_with_forecasts(model: Estimator, data: Data) -> Forecasts | None:
    """Fit a model in place, and return the forecasts of its rows if it made any."""
    if is_ours(model):
        held_out = _learn(model, data)
        return held_out and held_out._replace(q=model._finish(held_out.q))
    fit_model(model, data)
    return None


def _learn(model: Estimator, data: Data) -> Any:
    with model._fitting():
        return model._learn(data)


def shares_folds(model: Estimator, n_folds: int) -> bool:
    """Tell whether `fit_out_of_fold` can take a model."""
    return is_ours(model) and model._shares_folds(n_folds)


def fit_arguments(model: Estimator, data: Data) -> dict[str, Any]:
    """Address the weights and groups to a model, and refuse to lose the weights."""
    if is_frozen(model):
        return {}
    arguments: dict[str, Any] = {}
    if data.sample_weight is not None:
        names = _argument_names(model, "sample_weight")
        if not names and data.copies is None:
            raise ValueError(
                f"{type(innermost(model)).__name__} does not take or request "
                "sample_weight. Use a model that does, or fit without weights."
            )
        arguments |= dict.fromkeys(names, data.sample_weight)
    if data.groups is not None:
        arguments |= dict.fromkeys(_argument_names(model, "groups"), data.groups)
    return arguments


def _argument_names(model: Estimator, name: str) -> list[str]:
    """List the keywords of ``model.fit`` by which metadata reaches its consumers."""
    if get_config()["enable_metadata_routing"]:
        routing = get_routing_for_object(model)
        if not isinstance(routing, MetadataRequest):
            return list(routing.consumes("fit", [name])) or _named(model, name)
        if routing.fit.requests.get(name) is False:
            return []
    inner = layers(model)[1:2]
    if not inner:
        return _named(model, name) or _passed_on(model, name)
    names = _argument_names(inner[0], name)
    if isinstance(model, Pipeline):
        return [f"{model.steps[-1][0]}__{inner_name}" for inner_name in names]
    # A search keeps the plain `groups` for its own splitter.
    return sorted({*names, name}) if is_search(model) and name == "groups" else names


def _named(model: Estimator, name: str) -> list[str]:
    return [name] if has_fit_parameter(model, name) else []


def _passed_on(model: Estimator, name: str) -> list[str]:
    """Tell whether weights go through ``**kwargs`` to parts that all take them."""
    parts = [
        part
        for part in model.get_params().values()
        if hasattr(part, "fit") and hasattr(part, "predict")
    ]
    has_keywords = any(
        parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(model.fit).parameters.values()
    )
    is_taken = all(_argument_names(part, name) for part in parts)
    return [name] if name == "sample_weight" and has_keywords and is_taken else []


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
