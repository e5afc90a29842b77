"""What the conformal wrappers share. Split CQR is CV+ with a single held-out fold."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from quantile_ensemble._estimator.parameters import (
    Auto,
    Columns,
    Function,
    check_bounds,
    resolve_auto,
)
from quantile_ensemble._estimator.rows import Predictor, check_rows
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import any_was_fitted_on, traits_of
from quantile_ensemble._interop.member import forecast
from quantile_ensemble._interop.parts import learns_nothing
from quantile_ensemble._interop.wrappers import (
    frozen_parts,
    innermost,
)
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    FAR_LEVELS,
    add_half_percents,
    add_levels,
    extend_finite,
    interpolate,
)
from quantile_ensemble._maths.order_statistics import outer_rank, rows_needed
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._postprocessing import Postprocessor, point_masses_of
from quantile_ensemble._preprocessing.outliers import RobustScale
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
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
from quantile_ensemble.distribution import QuantileDistribution

_MAX_ROWS = 3000
_CLEAR_GAIN = 0.98  # As a ratio of losses.
_MIN_LEVELS = np.array([0.45, 0.55])
# Of the weight on one value. From this share up, all other values are rare events.
_RARE_EVENTS_FROM = 0.9


@dataclass(eq=False, repr=False)
class ConformalRegressor(Wrapper):
    """Shift each level by an order statistic of its held-out scores."""

    _: KW_ONLY
    conformity: Conformity | Auto = "auto"
    strata: Columns | Function | None = None

    _is_rare_event_ = False
    # If this is set, it makes the distributions, from the model's own quantiles.
    _uncorrected_ = None

    def predict_distribution(self, X: Table) -> QuantileDistribution:
        """Predict the whole distribution of each row.

        It runs through the calibrated quantiles. For a target that is mostly one value,
        such as zero, those would distort the mean, so it may come from the model's own
        quantiles instead, matched to the calibration rows.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        QuantileDistribution
            With ``mean``, ``std``, ``cdf``, ``ppf`` and more, for all the rows at once.
        """
        return super().predict_distribution(X)

    def _distribution_parts(self, X: Table) -> tuple[Postprocessor, Predictor]:
        if self._uncorrected_ is None:
            if self._is_rare_event_:
                warn_user(
                    "The target is a rare event. With strata or density_ratio, its "
                    "distribution runs through conformal bounds, so its mean can be "
                    "off several times over. Take means from a model without them."
                )
            return super()._distribution_parts(X)
        postprocessor = self._uncorrected_.within(self.bounds)
        predictor = self._checked_predictor(
            check_rows(self, X), postprocessor.shape.knots, True
        )
        return postprocessor, predictor._replace(predict=self._predict_uncorrected)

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
        self,
        data: Data,
        folds: Sequence[Split],
        models: Sequence[Estimator],
        forecasts: Sequence[FloatArray],
    ) -> Forecasts | None:
        """Learn from each fold's model, and its forecasts of the fold's test rows."""
        self._warn_if_seen(data)
        self._point_masses_ = point_masses_of(data)
        self._models_ = list(models)
        held_out = [
            Forecasts(data.y[test], q, self.quantiles_, data.weight[test])
            for (_, test), q in zip(folds, forecasts, strict=True)
        ]
        contexts = [data.X.context[test] for _, test in folds]
        scores = list(map(partial(self._score, data), folds, models, forecasts))
        is_shifted = self._density_ratio() is not None
        self._calibration_ = Calibration(held_out, contexts, scores, is_shifted)
        self.n_calibration_ = self._calibration_.n_rows
        if len(self.quantiles_) == 1:
            return None
        y, q = (np.concatenate([fold[i] for fold in held_out]) for i in (0, 1))
        weight = np.concatenate([fold.weights for fold in held_out])
        pooled = Forecasts(y, q, self.quantiles_, weight)
        rows = np.concatenate([test for _, test in folds])
        self._learn_dependence(pooled._replace(rows=rows), data, is_centred=True)
        context = np.concatenate(contexts)
        self._choose_distribution(data, pooled, context)
        ends = add_levels(self._knots()[[0, -1]], np.array([0.5]))
        return self._calibrated(pooled, context, ends)

    def _warn_if_seen(self, data: Data) -> None:
        """Warn of a frozen model, teacher or member that has seen these rows."""
        if any_was_fitted_on(frozen_parts(self.estimator), data):
            warn_user(
                "A frozen model was fitted on these very rows, so the guarantee does "
                "not hold, and the intervals will be too narrow. Pass that model "
                "unfitted, or calibrate on rows that it has not seen."
            )

    def _choose_distribution(
        self, data: Data, held_out: Forecasts, context: np.ndarray
    ) -> None:
        """Leave the correction out if most targets are one value, unless it pays well.

        It comes from events in rows of no width, and is far too large for wide rows.
        """
        shares = [data.weight @ (data.y == v) / len(data) for v in self._point_masses_]
        if (share := max(shares, default=0)) <= 0.5 or not np.ptp(data.y):
            return
        self._is_rare_event_ = bool(share >= _RARE_EVENTS_FROM)
        if self._strata_ is not None or self._density_ratio() is not None:
            return  # The model itself knows nothing of those.
        postprocessor = self._postprocess(data, held_out, Traits())
        levels = add_levels(held_out.levels, _MIN_LEVELS)
        levels = levels[outer_rank(levels, self.n_calibration_) > 0]
        if not self._is_rare_event_ and len(levels):
            plain = held_out.thinned(_MAX_ROWS).at(levels)
            loss = plain._replace(q=postprocessor.apply(plain.q)).pinball().sum()
            corrected = self._calibrated(held_out, context, levels)
            if corrected and corrected.pinball().sum() < _CLEAR_GAIN * loss:
                return
        self._uncorrected_ = postprocessor

    def _score(
        self, data: Data, fold: Split, model: Estimator, held_out: FloatArray
    ) -> Score:
        """Make a fold's score from its training rows, so the guarantee is exact."""
        is_monotone = traits_of(innermost(model)).is_monotone
        conformity = "additive" if is_monotone else "scaled"
        if resolve_auto(self, conformity=conformity).conformity == "additive":
            return AdditiveScore()
        if learns_nothing(model):
            # There are none. One more row will seldom change a rounded floor.
            floor = ScaledScore.from_rows(held_out, self.quantiles_, 0).floor
            return ScaledScore(2.0 ** round(math.log2(floor)))
        few = data.take(fold[0]).thinned(200)
        q = forecast(model, few.X, self.quantiles_)
        return ScaledScore.from_rows(
            q, self.quantiles_, float(RobustScale(few.y).spread)
        )

    def _calibrated(
        self, held_out: Forecasts, context: np.ndarray, levels: FloatArray
    ) -> Forecasts | None:
        """Return the bounds of some held-out rows, where they are finite."""
        rows, weight = sample_rows(_MAX_ROWS, len(context), held_out.weight)
        few, context = held_out.take(rows)._replace(weight=weight), context[rows]
        forecasts = [few.q] * len(self._models_)
        bounds = self._calibration_.bounds(forecasts, levels, context)
        is_finite = np.isfinite(bounds).all(axis=1)
        if not is_finite.any():
            return None
        y, weight = few.y[is_finite], few.weights[is_finite]
        return Forecasts(y, bounds[is_finite], levels, weight)

    def _fit_postprocessor(
        self, data: Data, held_out: Forecasts | None, traits: Traits
    ) -> Postprocessor:
        # Each level has a guarantee of its own, which no interpolation would keep.
        traits = replace(
            traits, answers_every_level=True, outer_levels=tuple(self._knots())
        )
        return self._postprocess(data, held_out, traits)

    def _postprocess(
        self, data: Data, held_out: Forecasts | None, traits: Traits
    ) -> Postprocessor:
        bounds = self._model_bounds()
        if held_out is not None:
            held_out = held_out._replace(q=held_out.q.clip(*check_bounds(bounds)))
        levels, values = self.quantiles_, self._point_masses_
        return Postprocessor.fit(
            data, levels, self.bounds, traits, held_out, None, values
        ).within(bounds)

    def _knots(self) -> FloatArray:
        """Choose the levels that a predicted distribution runs through."""
        far = FAR_LEVELS[outer_rank(FAR_LEVELS, self.n_calibration_) > 0]
        if len(self._point_masses_):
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
        return [forecast(m, X, self.quantiles_) for m in self._models_]

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return self._calibration_.bounds(self._forecasts(X), levels, X.context)

    def _predict_uncorrected(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        # Unlike their mean, the folds' median is on a point mass as often as each is.
        q = np.quantile(self._forecasts(X), 0.5, axis=0, method="lower")
        return interpolate(q, self.quantiles_, levels)

    def _predict_finite(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the bounds, with the infinite ones extrapolated from the others."""
        forecasts, context = self._forecasts(X), X.context
        bounds = self._calibration_.bounds(forecasts, levels, context)
        if np.isfinite(bounds).all() or len(self.quantiles_) == 1:
            return bounds
        known = self._postprocessor_.shape.knots
        line = extend_finite(
            self._calibration_.bounds(forecasts, known, context), known, levels
        )
        return np.where(np.isfinite(bounds), bounds, line)
