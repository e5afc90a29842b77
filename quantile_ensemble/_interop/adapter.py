"""Other people's regressors, made to keep our contract."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Folds, Regressor, Seed, resolve_auto
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop import libraries, wrappers
from quantile_ensemble._interop.contract import fit_part
from quantile_ensemble._interop.copying import seed_if_unseeded, unfitted_copy
from quantile_ensemble._interop.searches import check_searches, tune_by_pinball
from quantile_ensemble._interop.view import ForeignView
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    FAR_LEVELS,
    add_levels,
    empirical_quantiles,
    interpolate,
)
from quantile_ensemble._splits import draw_folds
from quantile_ensemble._tables.containers import take_rows
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
from quantile_ensemble.base import BaseQuantileRegressor

_QUESTIONS = {"quantiles": libraries.ask_quantiles, "std": libraries.ask_normal}


@with_shared_parameters
@dataclass(eq=False, repr=False)
class QuantileAdapter(BaseQuantileRegressor):
    """Predict quantiles with any regressor.

    A Pipeline or a frozen model gets the table as it is. Any other gets its columns as
    they were read, under their names and in their order, and encoded if it needs that.

    Parameters
    ----------
    estimator : regressor, default=None
        The model, alone or in a wrapper. None means a boosted median.
    mode : {"auto", "level", "quantiles", "std", "residual"}, default="auto"
        "level" fits a copy for each level, with the pinball loss. "quantiles" asks a
        model that can give any, as NGBoost, skpro and quantile-forest can.
        "std" takes a normal distribution from
        ``predict(X, return_std=True)``. "residual" adds the quantiles of
        cross-validated residuals to ``predict(X)``. "auto" takes the first that
        applies, and "level" only if the model's loss is the pinball loss already.
    level_parameter : str, default=None
        The name of the final step's parameter that sets the level. It is known for
        scikit-learn's linear and boosted models, LightGBM, XGBoost and CatBoost.
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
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
                f"mode={self.mode!r} does not suit {self.estimator!r}. Choose from "
                f"{modes}, or for 'level' give an unfitted model and level_parameter."
            )

    def _traits(self) -> Traits:
        model, mode = model_or_default(self.estimator), self._mode()
        return Traits(
            prefers_threads=False,
            reads_columns=not wrappers.takes_raw_table(model),
            # A frozen model's forecasts are the user's own, and may be calibrated next.
            snaps_to_point_masses=not wrappers.is_frozen(model),
            exact_levels=mode != "level",
            # A model that knows its whole distribution is asked for its own tails.
            outer_levels=tuple(FAR_LEVELS) if mode in _QUESTIONS else (),
        )

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        model = seed_if_unseeded(unfitted_copy(model_or_default(self.estimator)), rng)
        self.mode_ = self._mode()
        folds = draw_folds(self.cv, data, rng) if self.mode_ == "residual" else []
        self._encoder_ = ForeignView() if self._traits().reads_columns else None
        if self._encoder_ is None:
            data = replace(data, X=data.X.raw)
        else:
            data = replace(data, X=self._encoder_.fit_transform(model, data, rng))

        models, held_out = [model], None
        if self.mode_ == "level":
            models = self._one_for_each_level(model)
        elif self.mode_ == "residual":
            held_out = self._fit_residuals(model, data, folds)
        elif not wrappers.is_frozen(model):
            tune_by_pinball(model, self.quantiles_, _QUESTIONS[self.mode_])
        self.estimators_ = [fit_part(model, data).model for model in models]
        if self.mode_ == "level" and wrappers.reverses_target(models[0], data.y):
            self._known_levels_: FloatArray = 1 - self.quantiles_[::-1]
        return held_out

    def _one_for_each_level(self, model: Estimator) -> list[Estimator]:
        final = wrappers.innermost(model)
        if wrappers.is_frozen(model):
            self._known_levels_ = np.sort(libraries.trained_levels(final))
            return [model]
        self._known_levels_ = self.quantiles_
        fits = libraries.level_settings(final, self.quantiles_, self.level_parameter)
        check_searches(model, fits[0][1])
        models = [unfitted_copy(model) for _ in fits]
        for single, (levels, settings) in zip(models, fits, strict=True):
            wrappers.innermost(single).set_params(**settings)
            tune_by_pinball(single, levels, None)
        return models

    def _fit_residuals(
        self, model: Estimator, data: Data, folds: list[Split]
    ) -> Forecasts:
        rows = np.concatenate([test for _, test in folds])
        fits = (
            fit_part(unfitted_copy(model), data.take(train)).model for train, _ in folds
        )
        points = np.concatenate(
            [
                _point_forecasts(fit, take_rows(data.X, test))
                for fit, (_, test) in zip(fits, folds, strict=True)
            ]
        )
        self._residuals_, self._weight_ = data.y[rows] - points, data.weight[rows]
        q = points[:, None] + self._offsets(levels := add_levels(self.quantiles_))
        return Forecasts(data.y[rows], q, levels, self._weight_, rows)

    def _offsets(self, levels: FloatArray) -> FloatArray:
        return empirical_quantiles(self._residuals_, levels, self._weight_)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        rows = X.raw if self._encoder_ is None else self._encoder_.transform(X)
        first = self.estimators_[0]
        if self.mode_ == "level":
            q = np.column_stack([model.predict(rows) for model in self.estimators_])
            return interpolate(np.sort(q).astype(float), self._known_levels_, levels)
        if self.mode_ == "residual":
            return _point_forecasts(first, rows)[:, None] + self._offsets(levels)
        return wrappers.ask_through(first, rows, levels, _QUESTIONS[self.mode_])

    def _mode(self) -> str:
        return resolve_auto(self, mode=lambda: self._possible_modes()[0]).mode

    def _possible_modes(self) -> list[str]:
        """List the modes that the model allows, the one that it asks for first."""
        model = model_or_default(self.estimator)
        final = wrappers.innermost(model)
        modes = ["quantiles"] if libraries.knows_quantiles(final) else []
        modes += ["std", "residual"] if libraries.knows_spread(final) else ["residual"]
        if wrappers.is_frozen(model):
            return ["level"] if len(libraries.trained_levels(final)) > 1 else modes
        if self.level_parameter or libraries.has_pinball_loss(final):
            return ["level", *modes]
        return [*modes, "level"] if libraries.can_set_level(final) else modes


def model_or_default(estimator: Estimator) -> Estimator:
    """Return the model that an adapter's ``estimator`` stands for."""
    if estimator is None:
        return HistGradientBoostingRegressor(loss="absolute_error")
    return estimator


def _point_forecasts(model: Estimator, X: Table) -> FloatArray:
    points = np.asarray(model.predict(X), dtype=np.float64)
    if points.size != X.shape[0]:
        raise ValueError(
            f"{type(wrappers.innermost(model)).__name__} predicts the shape "
            f"{points.shape}, not one number for each row. If those are quantiles, "
            "give it a method predict_quantiles(X, quantiles=None)."
        )
    return points.ravel()
