"""What the conformal wrappers share. Split CQR is CV+ with a single held-out fold."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from quantile_ensemble._estimator.parameters import (
    Columns,
    Function,
    check_bounds,
)
from quantile_ensemble._estimator.rows import Predictor
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.parts import learns_nothing
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    FAR_LEVELS,
    add_half_percents,
    add_levels,
    extend_finite,
)
from quantile_ensemble._maths.order_statistics import outer_rank, rows_needed
from quantile_ensemble._maths.point_masses import find_point_masses
from quantile_ensemble._postprocessing import Postprocessor
from quantile_ensemble._preprocessing.outliers import RobustScale
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Split
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.conformal._calibration import CONTEXT, Calibration
from quantile_ensemble.conformal._scores import (
    AdditiveScore,
    Conformity,
    ScaledScore,
    Score,
)
from quantile_ensemble.conformal._strata import (
    Strata,
    density_ratios,
    require_row_by_row,
)
from quantile_ensemble.conformal._wrapper import Wrapper
from quantile_ensemble.stacking._cross_fit import Fit, forecast

_MIN_LEVELS = np.array([0.45, 0.55])


@dataclass(eq=False, repr=False)
class ConformalRegressor(Wrapper):
    """Shift each level by an order statistic of its held-out scores."""

    _: KW_ONLY
    conformity: Conformity = "scaled"
    strata: Columns | Function | None = None

    _has_point_masses_ = False

    def _density_ratio(self) -> Any:
        return None

    def _read_context(self, data: Data) -> Data:
        """Find each row's stratum and ratio, so that a mistake shows before any fit."""
        self._strata_ = None if self.strata is None else Strata(self.strata, data.X)
        context = self._context(data.X)
        if self._strata_ is not None and callable(self.strata):
            require_row_by_row(
                "strata", self._strata_.names, data.X, context["stratum"]
            )
        if (function := self._density_ratio()) is not None:
            ratios = partial(density_ratios, function)
            require_row_by_row("density_ratio", ratios, data.X, context["ratio"])
        return replace(data, X=replace(data.X, context=context))

    def _context(self, X: TypedTable) -> np.ndarray:
        context = np.full(X.shape[0], np.array(("", 1.0), CONTEXT))
        if self._strata_ is not None:
            context["stratum"] = self._strata_.names(X)
        if (function := self._density_ratio()) is not None:
            context["ratio"] = density_ratios(function, X)
        return context

    def _calibrate(
        self, data: Data, folds: Sequence[Split], fits: Sequence[Fit]
    ) -> Forecasts | None:
        self._has_point_masses_ = len(find_point_masses(data.y, data.weight)) > 0
        self._models_ = [fit.model for fit in fits]
        held_out = [
            Forecasts(data.y[test], fit.forecasts, self.quantiles_, data.weight[test])
            for (_, test), fit in zip(folds, fits, strict=True)
        ]
        contexts = [data.X.context[test] for _, test in folds]
        scores = [self._score(data, *pair) for pair in zip(folds, fits, strict=True)]
        is_shifted = self._density_ratio() is not None
        self._calibration_ = Calibration(held_out, contexts, scores, is_shifted)
        self.n_calibration_ = self._calibration_.n_rows
        return self._calibrated(held_out, np.concatenate(contexts))

    def _score(self, data: Data, fold: Split, fit: Fit) -> Score:
        """Make a fold's score from its training rows, so the guarantee is exact."""
        if self.conformity == "additive":
            return AdditiveScore()
        if learns_nothing(fit.model):
            # There are none. One more row will seldom change a rounded floor.
            floor = ScaledScore.from_rows(fit.forecasts, self.quantiles_, 0).floor
            return ScaledScore(2.0 ** round(math.log2(floor)))
        few = data.take(fold[0]).thinned(200)
        q = forecast("estimator", fit.model, few.X, self.quantiles_)
        return ScaledScore.from_rows(
            q, self.quantiles_, float(RobustScale(few.y).spread)
        )

    def _calibrated(
        self, folds: list[Forecasts], context: np.ndarray
    ) -> Forecasts | None:
        """Return some held-out rows at the outer knots, to learn the tails from."""
        y, q = (np.concatenate([fold[i] for fold in folds]) for i in (0, 1))
        weight = np.concatenate([fold.weights for fold in folds])
        ends = add_levels(self._knots()[[0, -1]], np.array([0.5]))
        if len(self.quantiles_) == 1:
            return None
        few = slice(None, None, len(y) // 3000 + 1)
        bounds = self._calibration_.bounds([q[few]] * len(folds), ends, context[few])
        is_finite = np.isfinite(bounds).all(axis=1)
        if not is_finite.any():
            return None
        y, weight = y[few][is_finite], weight[few][is_finite]
        return Forecasts(y, bounds[is_finite], ends, weight)

    def _fit_postprocessor(
        self, data: Data, held_out: Forecasts | None, traits: Traits
    ) -> Postprocessor:
        # Each level has a guarantee of its own, which no interpolation would keep.
        traits = replace(
            traits, answers_every_level=True, outer_levels=tuple(self._knots())
        )
        bounds = self._model_bounds()
        if held_out is not None:
            held_out = held_out._replace(q=held_out.q.clip(*check_bounds(bounds)))
        return super()._fit_postprocessor(data, held_out, traits).within(bounds)

    def _knots(self) -> FloatArray:
        """Return the levels that a predicted distribution runs through."""
        far = FAR_LEVELS[outer_rank(FAR_LEVELS, self.n_calibration_) > 0]
        if self._has_point_masses_:
            far = far[:0]  # Scaled to rows of no width, they would inflate the mean.
        return add_half_percents(add_levels(add_levels(self.quantiles_), far))

    def _predictor(self, X: TypedTable, levels: FloatArray, finite: bool) -> Predictor:
        X = replace(X, context=self._context(X))
        # What can be extended from a bounded half is no longer infinite.
        needed = _MIN_LEVELS if finite and len(self.quantiles_) > 1 else levels
        if shortages := self._calibration_.shortages(needed, X.context):
            warn_user(self._describe(shortages))
        predict = self._predict_finite if finite else self._predict_levels
        return Predictor(X, predict, len(self.quantiles_))

    def _describe(self, shortages: dict[str, tuple[int, FloatArray]]) -> str:
        levels = np.unique(np.concatenate([short for _, short in shortages.values()]))
        found = str(self.n_calibration_)
        if self._strata_ is not None:
            sizes = [f"{name!r} has {size}" for name, (size, _) in shortages.items()]
            more = f", and {len(sizes) - 20} more strata" if len(sizes) > 20 else ""
            found = f"stratum {', '.join(sizes[:20])}{more}"
        shown = levels.tolist() if len(levels) < 9 else f"such as {levels[:2].tolist()}"
        advice = "Calibrate on more rows, or ask for less extreme levels."
        if self._density_ratio() is not None:
            advice += " A row whose density_ratio is above the usual needs more."
        # Users' warning filters may match "calibration rows cannot bound".
        return (
            f"Too few calibration rows ({found}; {rows_needed(levels)} needed). So few "
            f"calibration rows cannot bound the levels {shown}: those quantiles are "
            f"infinite, or at `bounds`. {advice}"
        )

    def _forecasts(self, X: TypedTable) -> list[FloatArray]:
        return [forecast("estimator", m, X, self.quantiles_) for m in self._models_]

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return self._calibration_.bounds(self._forecasts(X), levels, X.context)

    def _predict_finite(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the bounds, with the infinite ones extrapolated from the others."""
        forecasts, context = self._forecasts(X), X.context
        bounds = self._calibration_.bounds(forecasts, levels, context)
        if np.isfinite(bounds).all() or len(self.quantiles_) == 1:
            return bounds
        known = self._knots()
        line = extend_finite(
            self._calibration_.bounds(forecasts, known, context), known, levels
        )
        return np.where(np.isfinite(bounds), bounds, line)
