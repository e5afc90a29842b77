"""How each library is asked for quantiles. Classes go by name, so none is imported."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._typing import Estimator, FloatArray, Table

# The level's parameter, and the settings under which the model heeds it.
_LEVEL_PARAMETERS = {
    "QuantileRegressor": ("quantile", {}),
    "HistGradientBoostingRegressor": ("quantile", {"loss": "quantile"}),
    "GradientBoostingRegressor": ("alpha", {"loss": "quantile"}),
    "LGBMModel": ("alpha", {"objective": "quantile"}),
    "XGBModel": ("quantile_alpha", {"objective": "reg:quantileerror"}),
}
# Parameters that speak of the columns, by name or by position.
_COLUMN_PARAMETERS = frozenset(
    "monotonic_cst interaction_cst categorical_features monotone_constraints "
    "monotone_constraint interaction_constraints categorical_feature "
    "feature_types feature_weights feature_contri max_bin_by_feature "
    "cat_features ignored_features categorical_features_indices".split()
)


def is_from(model: Estimator, *class_names: str) -> bool:
    """Tell whether a model inherits from a class of one of these names."""
    return any(cls.__name__ in class_names for cls in type(model).__mro__)


def has_predict_quantiles(model: Estimator) -> bool:
    """Tell whether a model has ``predict_quantiles(X, quantiles)``, unlike skpro's."""
    return hasattr(model, "predict_quantiles") and "alpha" not in _keywords(
        model, "predict_quantiles"
    )


# Models that are told their levels before they are fitted.


def can_set_level(model: Estimator) -> bool:
    """Tell whether we know how to make a model minimize a pinball loss."""
    return is_from(model, "CatBoostRegressor", *_LEVEL_PARAMETERS)


def has_pinball_loss(model: Estimator) -> bool:
    """Tell whether a model's loss is the pinball loss already."""
    if is_from(model, "CatBoostRegressor"):
        return _catboost_loss(model)[1] in ("Quantile", "MultiQuantile")
    return can_set_level(model) and (
        _level_parameter(model)[1].items() <= model.get_params().items()
    )


def level_settings(
    model: Estimator, levels: FloatArray, parameter: str | None
) -> list[tuple[FloatArray, dict[str, Any]]]:
    """List the fits that cover some levels: the levels of each, and its settings."""
    if parameter is None and is_from(model, "CatBoostRegressor"):
        key, loss, options = _catboost_loss(model)
        is_joint = loss == "MultiQuantile" and len(levels) > 1
        loss, parts = "Quantile", list(levels[:, None])
        if is_joint:
            loss, parts = "MultiQuantile", [levels]
        kept = "".join(f";{k}={v}" for k, v in options.items() if k == "delta")
        return [
            (
                some_levels,
                {key: f"{loss}:alpha={','.join(map(str, some_levels.tolist()))}{kept}"},
            )
            for some_levels in parts
        ]
    known, settings = _level_parameter(model)
    return [
        (some_levels, settings | {parameter or known: float(some_levels[0])})
        for some_levels in levels[:, None]
    ]


def trained_levels(model: Estimator) -> FloatArray:
    """Return the levels of a pinball model's outputs, if it can have several."""
    if not has_pinball_loss(model):
        return np.empty(0)
    if is_from(model, "CatBoostRegressor"):
        return np.array(_catboost_loss(model)[2].get("alpha", "0.5").split(","), float)
    levels = model.get_params().get("quantile_alpha", [])
    return np.array(levels, dtype=float, ndmin=1)


def _level_parameter(model: Estimator) -> tuple[str, dict[str, Any]]:
    known = (_LEVEL_PARAMETERS.get(cls.__name__) for cls in type(model).__mro__)
    return next(filter(None, known), ("", {}))


def _catboost_loss(model: Estimator) -> tuple[str, str, dict[str, str]]:
    """Return the parameter that holds the loss, the loss's name, and its options."""
    params = model.get_params()
    key = "objective" if params.get("objective") else "loss_function"
    name, _, options = str(params.get(key)).partition(":")
    return key, name, dict(o.partition("=")[::2] for o in options.split(";") if o)


# Models that are asked for any level once they are fitted.


def knows_quantiles(model: Estimator) -> bool:
    """Tell whether `ask_quantiles` can ask this model."""
    keywords = _keywords(model, "predict")
    return (
        "quantiles" in keywords
        or {"alphas", "output_type"} <= keywords.keys()
        or hasattr(model, "pred_dist")
        or hasattr(model, "predict_quantiles")
    )


def ask_quantiles(model: Estimator, X: Table, levels: FloatArray) -> FloatArray:
    """Ask for levels in any order, by whichever convention the model follows."""
    order, keywords = np.argsort(levels), _keywords(model, "predict")
    asked = levels[order].tolist()
    if hasattr(model, "predict_quantiles"):  # skpro's second argument is `alpha`.
        q = model.predict_quantiles(X, asked)
    elif hasattr(model, "pred_dist"):  # NGBoost
        distribution = model.pred_dist(X)
        q = np.column_stack([distribution.ppf(level) for level in asked])
    elif "alphas" in keywords:  # TabICL
        q = model.predict(X, output_type="quantiles", alphas=asked)
    elif "output_type" in keywords:  # TabPFN gives an array for each level.
        q = np.column_stack(model.predict(X, output_type="quantiles", quantiles=asked))
    else:  # quantile-forest
        q = model.predict(X, quantiles=asked)
    q = np.asarray(q, dtype=np.float64).reshape(-1, len(levels))
    return np.sort(q)[:, np.argsort(order)]


def knows_spread(model: Estimator) -> bool:
    """Tell whether `ask_normal` can ask this model."""
    return "return_std" in _keywords(model, "predict") or _has_variance(model)


def ask_normal(model: Estimator, X: Table, levels: FloatArray) -> FloatArray:
    """Return the quantiles of the normal distribution that a model predicts."""
    if _has_variance(model):
        mean, variance = model.predict(X, prediction_type="RMSEWithUncertainty").T
        std = np.sqrt(variance)
    else:
        mean, std = model.predict(X, return_std=True)
    return np.reshape(mean, (-1, 1)) + np.outer(std, ndtri(levels))


def _has_variance(model: Estimator) -> bool:
    is_catboost = is_from(model, "CatBoostRegressor")
    return is_catboost and _catboost_loss(model)[1] == "RMSEWithUncertainty"


def _keywords(model: Estimator, method: str) -> Mapping[str, Any]:
    # Some models hide a method until they are fitted.
    function = getattr(model, method, None)
    return inspect.signature(function).parameters if callable(function) else {}


# What a model wants of a table.


def has_column_params(model: Estimator) -> bool:
    """Tell whether any setting of a model, or of its parts, refers to the columns."""
    return any(
        name.rpartition("__")[2] in _COLUMN_PARAMETERS
        and value is not None
        and not (isinstance(value, str) and value in ("from_dtype", "auto"))
        for name, value in model.get_params().items()
    )


def takes_categories(model: Estimator) -> bool:
    """Tell whether a model makes its own use of categorical dtypes and of NaN."""
    params = model.get_params()
    return (
        is_from(model, "LGBMModel")
        or bool(params.get("enable_categorical"))
        or str(params.get("categorical_features")) == "from_dtype"
        or "output_type" in _keywords(model, "predict")
    )


def text_columns(model: Estimator) -> list[Any]:
    """List, by name or position, the columns that a model wants as text."""
    columns = model.get_params().get("cat_features")
    return [] if columns is None else list(columns)


def forbidden_characters(model: Estimator) -> str:
    """Return the characters that a model refuses in a column's name."""
    if is_from(model, "LGBMModel"):
        return '[]{}":,'
    return "[]<" if is_from(model, "XGBModel") else ""
