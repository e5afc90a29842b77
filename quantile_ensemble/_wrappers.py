"""Reach the model inside Pipeline, the searches, FrozenEstimator and their like."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from quantile_ensemble._data import Data
from quantile_ensemble._levels import (
    check_levels,
    distinct,
    median_index,
    sweep_outward,
)
from quantile_ensemble._typing import Estimator, FloatArray, Table


def predict_quantiles(model: Estimator, X: Table, quantiles: Any = None) -> FloatArray:
    """Predict quantiles from a model, however it is wrapped.

    This reaches through any nesting of ``Pipeline``, the search classes,
    ``TransformedTargetRegressor`` and ``FrozenEstimator``.

    Parameters
    ----------
    model : estimator
        A fitted quantile regressor, bare or wrapped.
    X : table of shape (n_samples, n_features)
        The rows, as the outermost wrapper takes them.
    quantiles : array-like of float, default=None
        The levels, in any order. None means those that the model was fitted to.

    Returns
    -------
    ndarray of shape (n_samples, n_levels)
        The quantiles, one column for each level.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.decomposition import PCA
    >>> from sklearn.pipeline import make_pipeline
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor, predict_quantiles
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = make_pipeline(PCA(5), ExtraTreesQuantileRegressor()).fit(X, y)
    >>> predict_quantiles(model, X[:3], [0.1, 0.9]).shape
    (3, 2)
    """
    final, X = reach_final_step(model, X)
    if isinstance(final, TransformedTargetRegressor):
        levels = fitted_levels(final) if quantiles is None else check_levels(quantiles)
        return _invert_target(final, X, levels)
    _require_quantiles(final)
    return final.predict_quantiles(X, quantiles)


def fitted_levels(model: Estimator) -> FloatArray:
    """Return the levels that a wrapped model was fitted to."""
    inner = layers(model)[-1]
    _require_quantiles(inner)
    check_is_fitted(inner)
    return inner.quantiles_


def layers(model: Estimator) -> list[Estimator]:
    """List a model and what it wraps, from the outside in, the fitted parts if any."""
    if isinstance(model, FrozenEstimator):
        inner = model.estimator
    elif isinstance(model, Pipeline):
        inner = model.steps[-1][1]
    elif isinstance(model, TransformedTargetRegressor):
        inner = getattr(model, "regressor_", model.regressor)
    elif _is_search(model):
        inner = getattr(model, "best_estimator_", model.estimator)
    else:
        return [model]
    return [model] if inner is None else [model, *layers(inner)]


def final_step(model: Estimator) -> Estimator:
    """Return the part of a model whose predictions come out unchanged."""
    parts = layers(model)
    return next(
        (p for p in parts if isinstance(p, TransformedTargetRegressor)), parts[-1]
    )


def reach_final_step(model: Estimator, X: Table) -> tuple[Estimator, Table]:
    """Return a fitted model's final step, and the rows as they arrive there."""
    final = final_step(model)
    for part in layers(model):
        if part is final:
            break
        if isinstance(part, Pipeline):
            for _, step in part.steps[:-1]:
                X = X if step in (None, "passthrough") else step.transform(X)
        elif _is_search(part):
            message = "Fit this %(name)s, with refit enabled, before you predict."
            check_is_fitted(part, "best_estimator_", msg=message)
    return final, X


def is_frozen(model: Estimator) -> bool:
    """Tell whether fitting leaves the innermost model as it is."""
    return any(isinstance(part, FrozenEstimator) for part in layers(model))


def fit_model(model: Estimator, data: Data) -> Estimator:
    """Fit a model with the weights and groups that the data carries."""
    return model.fit(data.X, data.y, **fit_arguments(model, data))


def fit_arguments(model: Estimator, data: Data) -> dict[str, Any]:
    """Address the weights and groups to a model, and refuse to lose the weights."""
    if is_frozen(model):
        return {}
    arguments: dict[str, Any] = {}
    if data.sample_weight is not None:
        if not (names := _argument_names(model, "sample_weight")):
            raise ValueError(
                f"{type(layers(model)[-1]).__name__} does not take or request "
                "sample_weight. Use a model that does, or fit without weights."
            )
        arguments |= dict.fromkeys(names, data.sample_weight)
    if data.groups is not None:
        arguments |= dict.fromkeys(_argument_names(model, "groups"), data.groups)
    return arguments


def _argument_names(model: Estimator, name: str) -> list[str]:
    """List the keywords of ``model.fit`` by which metadata reaches its consumers."""
    inner = layers(model)[1:2]
    if not inner:
        return [name] if has_fit_parameter(model, name) else []
    if get_config()["enable_metadata_routing"]:
        return list(get_routing_for_object(model).consumes("fit", [name]))
    names = _argument_names(inner[0], name)
    if isinstance(model, Pipeline):
        return [f"{model.steps[-1][0]}__{inner_name}" for inner_name in names]
    # A search keeps the plain `groups` for its own splitter.
    return sorted({*names, name}) if _is_search(model) and name == "groups" else names


def _is_search(model: Estimator) -> bool:
    # The searches have no public base class.
    return {"estimator", "cv", "refit"} <= getattr(model, "__dict__", {}).keys()


def _require_quantiles(model: Estimator) -> None:
    if not hasattr(model, "predict_quantiles"):
        raise TypeError(
            f"{type(model).__name__} predicts no quantiles: wrap it in QuantileAdapter."
        )


def _invert_target(model: Estimator, X: Table, levels: FloatArray) -> FloatArray:
    """Map quantiles back through a monotone transformer, increasing or decreasing."""
    check_is_fitted(model)

    def invert(q: FloatArray) -> FloatArray:
        result, is_finite = q.copy(), np.isfinite(q)
        if is_finite.any():
            with np.errstate(all="ignore"):
                column = model.transformer_.inverse_transform(q[is_finite][:, None])
            result[is_finite] = np.ravel(column)
        return result

    grid, position = distinct(levels)
    q = predict_quantiles(model.regressor_, X, grid)
    probe = q[np.isfinite(q)][:1000]
    step = 1e-6 * (np.abs(probe) + np.abs(probe).mean()) if len(probe) else 0
    if np.nansum(np.sign(invert(probe + step) - invert(probe))) < 0:
        q = predict_quantiles(model.regressor_, X, 1 - grid)
        q = np.where(np.isinf(q), -q, q)
    # A tail that leaves the transformer's domain stops at its last valid value.
    return sweep_outward(invert(q), median_index(grid))[:, position]
