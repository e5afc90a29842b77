"""Other people's regressors, made to keep our contract."""

import inspect
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline

from quantile_ensemble import _wrappers
from quantile_ensemble._data import Data
from quantile_ensemble._docstrings import with_shared_parameters
from quantile_ensemble._encoding import TableEncoder
from quantile_ensemble._levels import empirical_quantiles, interpolate
from quantile_ensemble._parameters import Folds, Regressor, Seed
from quantile_ensemble._random import seed_if_unseeded
from quantile_ensemble._splits import draw_folds
from quantile_ensemble._table import take_rows
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.base import BaseQuantileRegressor

# By class name, so that nothing is imported: the level's parameter, and the settings
# under which the model heeds it.
_LEVEL_PARAMETERS = {
    "QuantileRegressor": ("quantile", {}),
    "HistGradientBoostingRegressor": ("quantile", {"loss": "quantile"}),
    "GradientBoostingRegressor": ("alpha", {"loss": "quantile"}),
    "LGBMModel": ("alpha", {"objective": "quantile"}),
    "XGBModel": ("quantile_alpha", {"objective": "reg:quantileerror"}),
}


@with_shared_parameters
@dataclass(eq=False, repr=False)
class QuantileAdapter(BaseQuantileRegressor):
    """Predict quantiles with any regressor.

    A Pipeline or a frozen model gets the table as it is. Any other gets numbers:
    labels and dates are encoded, and missing values imputed.

    Parameters
    ----------
    estimator : regressor, default=None
        The model, bare or wrapped. None means a boosted median.
    mode : {"auto", "level", "quantiles", "std", "residual"}, default="auto"
        "level" fits a copy for each level, with the pinball loss. "quantiles" calls
        ``predict(X, quantiles=)``. "std" takes a normal distribution from
        ``predict(X, return_std=True)``. "residual" adds the quantiles of
        cross-validated residuals to ``predict(X)``. "auto" takes the first that
        applies, and "level" only if the model's loss is the pinball loss already.
    level_parameter : str, default=None
        The name of the final step's parameter that sets the level. It is known for
        scikit-learn's linear and boosted models, LightGBM and XGBoost.
    %(quantiles)s
    %(cv)s
    %(random_state)s

    Attributes
    ----------
    mode_ : str
        The mode in use.
    estimators_ : list of regressors
        The fitted model, or one for each level.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import BayesianRidge
    >>> X, y = load_diabetes(return_X_y=True)
    >>> QuantileAdapter(BayesianRidge()).fit(X, y).mode_
    'std'
    """

    estimator: Regressor | None = None
    _: KW_ONLY
    mode: Literal["auto", "level", "quantiles", "std", "residual"] = "auto"
    level_parameter: str | None = None
    cv: Folds = 5
    random_state: Seed = None

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.level_parameter is not None and self.mode not in ("auto", "level"):
            raise ValueError("level_parameter needs mode='level' or mode='auto'.")
        if self.mode != "auto" and self.mode not in (modes := self._possible_modes()):
            raise ValueError(
                f"mode={self.mode!r} does not suit {self._model()!r}. Choose from "
                f"{modes}, or for 'level' give an unfitted model and level_parameter."
            )

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        model = seed_if_unseeded(clone(self._model()), rng)
        self.mode_ = self._possible_modes()[0] if self.mode == "auto" else self.mode
        self._encoder_ = None
        takes_table = any(
            isinstance(part, Pipeline) for part in _wrappers.layers(model)
        )
        if not (takes_table or _wrappers.is_frozen(model)):
            self._encoder_ = TableEncoder(standardize=False)
            data = replace(data, X=self._encoder_.fit_transform(data, rng))
        if self.mode_ == "residual":
            self._fit_residuals(model, data, rng)
        models = [model]
        if self.mode_ == "level":
            models = [self._at_level(model, level) for level in self.quantiles_]
        self.estimators_ = [_wrappers.fit_model(model, data) for model in models]

    def _fit_residuals(
        self, model: Estimator, data: Data, rng: np.random.Generator
    ) -> None:
        folds = draw_folds(self.cv, data, rng)
        rows = np.concatenate([test for _, test in folds])
        predictions = [
            np.ravel(
                _wrappers.fit_model(clone(model), data.take(train)).predict(
                    take_rows(data.X, test)
                )
            )
            for train, test in folds
        ]
        self._residuals_ = data.y[rows] - np.concatenate(predictions)
        self._weight_ = data.weight[rows]

    def _predict_levels(self, X: Table, levels: FloatArray) -> FloatArray:
        X = X if self._encoder_ is None else self._encoder_.transform(X)
        if self.mode_ == "level":
            q = np.column_stack([model.predict(X) for model in self.estimators_])
            return interpolate(np.sort(q.astype(np.float64)), self.quantiles_, levels)
        model, X = _wrappers.reach_final_step(self.estimators_[0], X)
        if self.mode_ == "quantiles":
            q = model.predict(X, quantiles=levels.tolist())
            return np.sort(np.reshape(q, (-1, len(levels))))
        if self.mode_ == "std":
            mean, std = model.predict(X, return_std=True)
            return np.reshape(mean, (-1, 1)) + np.outer(std, ndtri(levels))
        offsets = empirical_quantiles(self._residuals_, levels, self._weight_)
        return np.reshape(model.predict(X), (-1, 1)) + offsets

    def _model(self) -> Estimator:
        if self.estimator is None:
            return HistGradientBoostingRegressor(loss="absolute_error")
        return self.estimator

    def _possible_modes(self) -> list[str]:
        """List the modes that the model allows, the one that it asks for first."""
        final = _wrappers.final_step(self._model())
        keywords = inspect.signature(final.predict).parameters
        modes = [
            m for m, k in [("quantiles",) * 2, ("std", "return_std")] if k in keywords
        ]
        modes.append("residual")
        parameter, settings = self._level_settings(final)
        if parameter is None or _wrappers.is_frozen(self._model()):
            return modes
        is_asked = (
            self.level_parameter or settings.items() <= final.get_params().items()
        )
        return ["level", *modes] if is_asked else [*modes, "level"]

    def _level_settings(self, final: Estimator) -> tuple[str | None, dict[str, Any]]:
        known = (_LEVEL_PARAMETERS.get(cls.__name__) for cls in type(final).__mro__)
        parameter, settings = next(filter(None, known), (None, {}))
        return self.level_parameter or parameter, settings

    def _at_level(self, model: Estimator, level: float) -> Estimator:
        final = _wrappers.final_step(model := clone(model))
        parameter, settings = self._level_settings(final)
        final.set_params(**settings, **{str(parameter): float(level)})
        return model
