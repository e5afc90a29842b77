"""Reach the model inside Pipeline, the searches, FrozenEstimator and their like."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._maths.levels import distinct, median_index, sweep_outward
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._typing import Estimator, FloatArray, Table

# Gets quantiles of some rows, at some levels, from a model that is not wrapped.
Ask: TypeAlias = Callable[[Estimator, Table, FloatArray], FloatArray]


def layers(model: Estimator) -> list[Estimator]:
    """List a model and what it wraps, from the outside in, the fitted parts if any."""
    if isinstance(model, FrozenEstimator):
        inner = model.estimator
    elif isinstance(model, Pipeline):
        inner = model.steps[-1][1]
    elif isinstance(model, TransformedTargetRegressor):
        inner = getattr(model, "regressor_", model.regressor)
    elif is_search(model):
        inner = getattr(model, "best_estimator_", model.estimator)
    else:
        return [model]
    return [model] if inner is None else [model, *layers(inner)]


def innermost(model: Estimator) -> Estimator:
    """Return the model that all the wrappers are around."""
    return layers(model)[-1]


def is_frozen(model: Estimator) -> bool:
    """Tell whether fitting leaves the innermost model as it is."""
    return any(isinstance(part, FrozenEstimator) for part in layers(model))


def all_parts(model: Estimator) -> list[Estimator]:
    """List a model and the estimators among its parameters, even inside frozen ones."""
    params: Any = getattr(model, "get_params", dict)().values()
    parts = [model, *(part for part in params if isinstance(part, BaseEstimator))]
    frozen = [part.estimator for part in parts if isinstance(part, FrozenEstimator)]
    return parts + [part for inner in frozen for part in all_parts(inner)]


def frozen_parts(model: Estimator) -> list[Estimator]:
    """List what is frozen among a model and its parameters, at any depth."""
    return [part for part in all_parts(model) if is_frozen(part)]


def is_search(model: Estimator) -> bool:
    """Tell whether a model is one of the searches, which have no public base class."""
    has_parts = {"estimator", "cv", "refit"} <= getattr(model, "__dict__", {}).keys()
    return has_parts and not hasattr(model, "predict_quantiles")  # skpro's does.


def takes_raw_table(model: Estimator) -> bool:
    """Tell whether the user has prepared a model for the table as it is."""
    return is_frozen(model) or any(isinstance(p, Pipeline) for p in layers(model))


def reach_final_step(model: Estimator, X: Table) -> tuple[Estimator, Table]:
    """Return the part whose predictions come out unchanged, and its rows."""
    *outer, final = layers(model)
    for part in outer:
        if isinstance(part, TransformedTargetRegressor):
            return part, X
        if isinstance(part, Pipeline):
            for _, step in part.steps[:-1]:
                X = X if step in (None, "passthrough") else step.transform(X)
        elif is_search(part):
            message = "Fit this %(name)s, with refit enabled, before you predict."
            check_is_fitted(part, "best_estimator_", msg=message)
    return final, X


def ask_through(model: Estimator, X: Table, levels: FloatArray, ask: Ask) -> FloatArray:
    """Get quantiles from the innermost model, in the outermost one's units."""
    final, X = reach_final_step(model, X)
    if not isinstance(final, TransformedTargetRegressor):
        return ask(final, X, levels)
    check_is_fitted(final)
    grid, position = distinct(levels)
    q = ask_through(final.regressor_, X, grid, ask)
    if is_decreasing(final, q):
        q = ask_through(final.regressor_, X, 1 - grid, ask)
        q = np.where(np.isinf(q), -q, q)
    # A tail that leaves the transformer's domain stops at its last valid value.
    return sweep_outward(invert_exactly(final, q), median_index(grid))[:, position]


def invert_exactly(model: Any, q: FloatArray) -> FloatArray:
    """Invert, and restore a round target that rounding has moved: √2² is not 2."""
    values = _invert(model, q)
    with np.errstate(all="ignore"):
        rounded = np.round(values, 6) + 0.0
        moved = np.abs(rounded - values)
        is_near = (moved > 0) & (moved < 1e-9 * np.maximum(np.abs(values), 1))
        if is_near.any():
            # Rounding may also leave the transformer's domain, which some refuse.
            with suppress(ValueError):
                again = np.ravel(
                    model.transformer_.transform(rounded[is_near][:, None])
                )
                is_target = again == q[is_near]
                values[is_near] = np.where(is_target, rounded[is_near], values[is_near])
    return values


def reverses_target(model: Estimator, y: FloatArray) -> bool:
    """Tell whether a fitted model's transformers turn the target upside down."""
    ends = np.array([[y.min()], [y.max()]])
    for part in layers(model):
        if isinstance(part, TransformedTargetRegressor):
            ends = np.asarray(part.transformer_.transform(ends))
    return bool(ends[0, 0] > ends[1, 0])


def _invert(model: Any, q: FloatArray) -> FloatArray:
    result, is_finite = q.copy(), np.isfinite(q)
    if is_finite.any():
        with np.errstate(all="ignore"):
            column = model.transformer_.inverse_transform(q[is_finite][:, None])
        result[is_finite] = np.ravel(column)
    return result


def is_decreasing(model: Any, q: FloatArray) -> bool:
    probe = some_of(q[np.isfinite(q)], 1000)
    step = 1e-6 * (np.abs(probe) + np.abs(probe).mean()) if len(probe) else 0
    return np.nansum(np.sign(_invert(model, probe + step) - _invert(model, probe))) < 0
