"""Get quantiles from any model that has them, however it is wrapped."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.multioutput import MultiOutputRegressor, RegressorChain
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._interop.contract import is_ours, joint_forecast, predict_finite
from quantile_ensemble._interop.libraries import has_predict_quantiles
from quantile_ensemble._interop.wrappers import (
    ask_through,
    innermost,
    invert_exactly,
    is_decreasing,
    reach_final_step,
)
from quantile_ensemble._maths.levels import (
    FAR_LEVELS,
    add_half_percents,
    add_levels,
    check_levels,
    interval_levels,
)
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.adding import JointForecast
from quantile_ensemble._totals.grouping import total_codes
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.distribution import QuantileDistribution

# Close enough together to keep the probability of a rare event.
_RARE_LEVELS = np.geomspace(1e-4, 0.02, 25)[1:-1]


def predict_quantiles(model: Estimator, X: Table, quantiles: Any = None) -> FloatArray:
    """Predict quantiles from a model, however it is wrapped.

    This reaches through any nesting of ``Pipeline``, the search classes,
    ``TransformedTargetRegressor``, ``FrozenEstimator`` and ``MultiOutputRegressor``.

    Parameters
    ----------
    model : estimator
        A fitted quantile regressor, alone or in a wrapper.
    X : table of shape (n_samples, n_features)
        The rows, as the outermost wrapper takes them.
    quantiles : array-like of float, default=None
        The levels, in any order. None means those that the model was fitted to.

    Returns
    -------
    ndarray of shape (n_samples, n_levels)
        The quantiles, one column for each level. Through a ``MultiOutputRegressor``,
        the shape is (n_samples, n_targets, n_levels).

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
    model, X = reach_final_step(model, X)
    if isinstance(model, MultiOutputRegressor):
        parts = one_for_each_target(model)
        return np.stack([predict_quantiles(p, X, quantiles) for p in parts], axis=1)
    if quantiles is None and model is innermost(model):
        return _ask(model, X, None)
    levels = fitted_levels(model) if quantiles is None else check_levels(quantiles)
    return ask_through(model, X, levels, _ask)


def predict_interval(model: Estimator, X: Table, coverage: float = 0.8) -> FloatArray:
    """Predict the central interval from a model, however it is wrapped.

    This reaches through all the wrappers that :func:`predict_quantiles` does.

    Parameters
    ----------
    model : estimator
        A fitted quantile regressor, alone or in a wrapper.
    X : table of shape (n_samples, n_features)
        The rows, as the outermost wrapper takes them.
    coverage : float, default=0.8
        The probability inside the interval.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The lower and the upper ends. Through a ``MultiOutputRegressor``, the shape is
        (n_samples, n_targets, 2).

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.model_selection import GridSearchCV
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor, predict_interval
    >>> X, y = load_diabetes(return_X_y=True)
    >>> search = GridSearchCV(ExtraTreesQuantileRegressor(), {"max_depth": [3]}, cv=2)
    >>> predict_interval(search.fit(X, y), X[:3], coverage=0.9).shape
    (3, 2)
    """
    return predict_quantiles(model, X, interval_levels(coverage))


def predict_distribution(model: Estimator, X: Table) -> Any:
    """Predict each row's distribution from a model, however it is wrapped.

    Through a ``TransformedTargetRegressor``, the quantiles are mapped back at each half
    percent and at more levels out to 1 in 10,000, and the tails beyond are normal.
    Point masses and bounds are mapped back too.

    Parameters
    ----------
    model : estimator
        A fitted quantile regressor, alone or in a wrapper.
    X : table of shape (n_samples, n_features)
        The rows, as the outermost wrapper takes them.

    Returns
    -------
    QuantileDistribution
        For all the rows at once. Through a ``MultiOutputRegressor``, a list with one
        for each target.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.decomposition import PCA
    >>> from sklearn.pipeline import make_pipeline
    >>> from quantile_ensemble import LGBMQuantileRegressor, predict_distribution
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = make_pipeline(PCA(5), LGBMQuantileRegressor()).fit(X, y)
    >>> predict_distribution(model, X[:3]).mean().shape
    (3,)
    """
    model, X = reach_final_step(model, X)
    if isinstance(model, BaseQuantileRegressor):
        return model.predict_distribution(X)
    if isinstance(model, MultiOutputRegressor):
        return [predict_distribution(part, X) for part in one_for_each_target(model)]
    if isinstance(model, TransformedTargetRegressor):
        check_is_fitted(model)
        return _mapped_back(model, predict_distribution(model.regressor_, X))
    levels = _dense_levels(model)
    return QuantileDistribution(np.sort(finite_quantiles(model, X, levels)), levels)


def predict_total(
    model: Estimator, X: Table, by: Any = None, *, groups: Any = None
) -> Any:
    """Predict the distribution of a sum of rows from a model, however it is wrapped.

    The result is repeatable, and carries no guarantee. See :doc:`/reference/totals`.

    Parameters
    ----------
    model : estimator
        A fitted estimator of this package, alone or in a wrapper.
    X : table of shape (n_samples, n_features)
        The rows, as the outermost wrapper takes them.
    by : str, int, list of them or array-like of shape (n_samples,), default=None
        The columns of that table, or a label for each row, that say which rows to add
        up. None means all of them.
    groups : array-like of shape (n_samples,), default=None
        Each row's group, if the model was fitted with groups that are none of its
        columns. None takes the rows of a total for one group.

    Returns
    -------
    QuantileDistribution
        One entry for each value of ``by``, in sorted order. Through a
        ``MultiOutputRegressor``, a list with one for each target.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.decomposition import PCA
    >>> from sklearn.pipeline import make_pipeline
    >>> from quantile_ensemble import LassoQuantileRegressor, predict_total
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = make_pipeline(PCA(5), LassoQuantileRegressor()).fit(X, y)
    >>> predict_total(model, X[:50], by="sex")
    <QuantileDistribution of 2 rows>
    """
    codes = total_codes(X, by)
    model, X = reach_final_step(model, X)
    if isinstance(model, MultiOutputRegressor):
        parts = one_for_each_target(model)
        return [predict_total(part, X, codes, groups=groups) for part in parts]
    return _joint_forecast(model, X).totals(codes, groups)


def _joint_forecast(model: Estimator, X: Table) -> JointForecast:
    model, X = reach_final_step(model, X)
    if isinstance(model, BaseQuantileRegressor):
        return joint_forecast(model, X)
    if not isinstance(model, TransformedTargetRegressor):
        raise TypeError(
            f"{type(_require_quantiles(model)).__name__} does not know how its rows' "
            "errors go together: wrap it in SplitCQR."
        )
    check_is_fitted(model)
    # A monotone map of the target leaves the dependence as it is.
    inner = _joint_forecast(model.regressor_, X)
    return inner._replace(
        distribution_of=lambda rows: _mapped_back(model, inner.distribution_of(rows))
    )


def _mapped_back(model: Estimator, inner: QuantileDistribution) -> QuantileDistribution:
    return inner._mapped(  # noqa: SLF001
        partial(invert_exactly, model),
        is_decreasing(model, inner.ppf(0.5)),
        add_levels(_dense_levels(model), np.r_[_RARE_LEVELS, 1 - _RARE_LEVELS]),
    )


def _dense_levels(model: Estimator) -> FloatArray:
    return add_half_percents(add_levels(fitted_levels(model), FAR_LEVELS))


def finite_quantiles(model: Estimator, X: Table, levels: FloatArray) -> FloatArray:
    """Predict quantiles to score or combine, with no conformal level unbounded."""
    if isinstance(X, TypedTable) and not is_ours(model):
        X = X.raw
    return np.asarray(ask_through(model, X, levels, _ask_finite), dtype=np.float64)


def fitted_levels(model: Estimator) -> FloatArray:
    """Return the levels that a wrapped model was fitted to."""
    inner = _require_quantiles(innermost(model))
    check_is_fitted(inner)
    return inner.quantiles_


def _ask(model: Estimator, X: Table, levels: FloatArray | None) -> FloatArray:
    return _require_quantiles(model).predict_quantiles(X, levels)


def _ask_finite(model: Estimator, X: Table, levels: FloatArray) -> FloatArray:
    if is_ours(model):
        return predict_finite(model, X, levels)
    return _ask(model, X, levels)


def one_for_each_target(model: Estimator) -> list[Estimator]:
    """Return the fitted models of a ``MultiOutputRegressor``."""
    if not isinstance(model, MultiOutputRegressor):
        _require_quantiles(innermost(model))
    check_is_fitted(model)
    return model.estimators_


def _require_quantiles(model: Estimator) -> Estimator:
    if isinstance(model, MultiOutputRegressor):
        raise TypeError(
            "This needs the model of one target. Pass one of MultiOutputRegressor's "
            "estimators_, or move the wrapper around it to its inside."
        )
    if isinstance(model, RegressorChain):
        raise TypeError(
            "A RegressorChain takes its earlier predictions as certain, so its "
            "intervals would be too narrow. Use MultiOutputRegressor."
        )
    if not has_predict_quantiles(model):
        raise TypeError(
            f"{type(model).__name__} has no predict_quantiles(X, quantiles): wrap it "
            "in QuantileAdapter."
        )
    return model
