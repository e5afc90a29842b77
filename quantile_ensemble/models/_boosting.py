"""Quantiles by gradient boosting, with LightGBM."""

from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import lightgbm as lgb
import numpy as np
from joblib import effective_n_jobs

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.cancellation import stop_if_cancelled
from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    Jobs,
    NonNegative,
    Positive,
    TwoOrMore,
    UnitAboveZero,
    resolve_auto,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import ANY_FOLD_COUNT, Traits
from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    interpolate,
    subsample_levels,
)
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._preprocessing.target import Targets
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.models._base import StandardForecasts, StandardizedRegressor
from quantile_ensemble.models._spread import Spread, StartingShapes
from quantile_ensemble.models._tree_blocks import predict_in_blocks

_N_ANCHORS = 9
_ROWS_BEYOND = 10
_PATIENCE = 15
# Of more columns than this and than rows, a booster gets only the most promising.
_MAX_COLUMNS, _N_SCREENED = 1000, 200
# Under a deadline: the mean's share of the time, and the fewest trees that it gets.
_MEAN_SHARE, _MIN_TREES = 0.8, 10


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class LGBMQuantileRegressor(StandardizedRegressor):
    """Quantiles by LightGBM, around a boosted mean or with one booster for each level.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    strategy : {"residual", "per_level"}, default="residual"
        "residual" boosts the mean in five folds, then small quantile models of the
        scaled held-out residuals at up to nine levels, and interpolates. Both stages
        stop early. Of over 1,000 columns that outnumber the rows, each fold keeps the
        200 most related to the target. "per_level" boosts the pinball loss at every
        level, as in the paper.
    %(unskew)s
    n_estimators : int or "auto", default="auto"
        The maximum number of trees in a booster. "auto" is 100 for "per_level", else
        400, and 200 from 5,000 rows up.
    learning_rate : float, default=0.12
        The shrinkage of each tree.
    num_leaves : int or "auto", default="auto"
        The maximum number of leaves in a tree. "auto" grows with the number of rows.
    min_child_samples : int or "auto", default="auto"
        The minimum number of samples in a leaf. "auto" grows with the number of rows.
    min_child_weight : float, default=1e-3
        The minimum sum of the Hessian in a leaf.
    subsample : float, default=1.0
        The share of rows that each tree sees.
    colsample_bytree : float, default=1.0
        The share of columns that each tree sees.
    reg_alpha : float, default=0.0
        The L1 penalty on leaf values.
    reg_lambda : float, default=0.0
        The L2 penalty on leaf values.
    %(n_jobs)s
    %(random_state)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> LGBMQuantileRegressor().fit(X, y).predict_quantiles(X[:3]).shape
    (3, 99)
    """

    strategy: Literal["residual", "per_level"] = "residual"
    n_estimators: Count | Auto = "auto"
    learning_rate: Positive = 0.12
    num_leaves: TwoOrMore | Auto = "auto"
    min_child_samples: Count | Auto = "auto"
    min_child_weight: NonNegative = 1e-3
    subsample: UnitAboveZero = 1.0
    colsample_bytree: UnitAboveZero = 1.0
    reg_alpha: NonNegative = 0.0
    reg_lambda: NonNegative = 0.0
    n_jobs: Jobs = None

    # None of these is under "per_level", or in a model that an earlier version saved.
    _spans_gaps_, _limits_ = False, (-np.inf, np.inf)
    _starts_ = cast(StartingShapes | None, None)
    # Those that each booster of the mean sees, if not all.
    _columns_ = cast(list[Rows] | None, None)

    def _make_encoder(self) -> TableEncoder:
        return TableEncoder(for_trees=True)

    def _traits(self) -> Traits:
        has_folds = self.strategy == "residual"
        return Traits(
            relative_cost=4, turn=1, fold_counts=ANY_FOLD_COUNT if has_folds else ()
        )

    def _fit_standardized(
        self,
        data: Data,
        features: Features,
        targets: Targets,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> StandardForecasts | None:
        settings = self._settings(len(data), draw_seed(rng))
        self._mean_boosters_: list[lgb.Booster] = []
        if self.strategy == "per_level":
            self._fit_per_level(data, settings)
            return None
        folds, clipped = (
            self._folds(data, features, request, rng),
            replace(data, y=targets.clipped),
        )
        with deadline.share_of_time(_MEAN_SHARE):
            mean = self._fit_mean(clipped, features, folds, settings, request.is_draft)
        self._spread_: Spread | None = Spread()
        spread = self._spread_.fit_predict(clipped, mean, 1.0, folds)
        residuals = replace(
            data, X=self._beside(data.X, mean), y=(data.y - mean) / spread
        )
        shapes = self._fit_residuals(residuals, spread, folds, settings)
        n_beyond = len(data) * min(self._anchors_[0], 1 - self._anchors_[-1])
        if self._target_.log is not None and n_beyond >= _ROWS_BEYOND:
            self._limits_ = data.y.min(), data.y.max()  # Logarithms magnify any excess.
        rows = request.wanted_rows(len(data))
        q = mean[rows, None] + spread[rows, None] * np.sort(shapes[rows])
        q = self._between_anchors(q, self.quantiles_)
        return StandardForecasts(rows, q, self.quantiles_)

    def _fit_per_level(self, data: Data, settings: dict[str, Any]) -> None:
        table = lgb.Dataset(data.X, data.y, weight=data.weight, params=settings)
        self._anchors_ = self.quantiles_
        self._offsets_ = np.zeros(len(self._anchors_))
        self._quantile_boosters_ = [
            lgb.train(settings | _pinball(level), table, callbacks=[stop_if_cancelled])
            for level in self._anchors_
        ]

    def _fit_mean(
        self,
        data: Data,
        features: Features,
        folds: list[Split],
        settings: dict[str, Any],
        is_draft: bool,
    ) -> FloatArray:
        """Boost the mean in each fold, and return the held-out predictions."""
        if data.X.shape[1] > max(len(data), _MAX_COLUMNS):
            features, self._columns_ = features.screened(data, folds, _N_SCREENED)
        X, rows, folds = features.joined(folds)
        # A category's level varies a little between folds. Bins made for new rows
        # keep a threshold from falling so near it that those land on the wrong side.
        bins = features.as_new and lgb.Dataset(features.as_new(), params=settings)
        table = lgb.Dataset(X, data.y[rows], bins, data.weight[rows], params=settings)

        def cross_validate(extra_trees: bool) -> Any:
            return lgb.cv(
                settings | {"objective": "l2", "extra_trees": extra_trees},
                table,
                folds=folds,
                callbacks=[
                    lgb.early_stopping(_PATIENCE, verbose=False),
                    stop_if_cancelled,
                    _keep_to_deadline,
                ],
                return_cvbooster=True,
            )

        result = cross_validate(extra_trees=False)
        # An early stop means noise, where random thresholds often do better.
        is_early = len(result["valid l2-mean"]) < 100
        if is_early and not is_draft and not deadline.must_stop():
            result = min(
                result,
                cross_validate(extra_trees=True),
                key=lambda r: r["valid l2-mean"][-1],
            )
        mean = np.empty(len(data))
        for booster, (_, test) in zip(result["cvbooster"].boosters, folds, strict=True):
            # The copy holds only the trees up to the best round, and no data.
            trimmed = lgb.Booster(model_str=booster.model_to_string())
            self._mean_boosters_.append(trimmed)
            mean[rows[test]] = self._evaluate([trimmed], X[test])[:, 0]
        return mean

    def _fit_residuals(
        self,
        residuals: Data,
        spread: FloatArray,
        folds: list[Split],
        settings: dict[str, Any],
    ) -> FloatArray:
        """Boost each anchor on each half of the folds, and forecast the other half."""
        X, y, weight = residuals.X, residuals.y, residuals.weight
        self._anchors_ = subsample_levels(self.quantiles_, _N_ANCHORS)
        self._spans_gaps_ = len(self._anchors_) < len(self.quantiles_)
        self._offsets_ = empirical_quantiles(y, self._anchors_, weight)
        settings = settings | {
            "num_leaves": 8,
            "max_bin": 63,
            "learning_rate": min(1.5 * self.learning_rate, 1),
            "num_iterations": min(settings["num_iterations"], 20),
        }
        table = lgb.Dataset(X, y, weight=weight, params=settings)
        halves = [np.sort(np.hstack([test for _, test in folds[i::2]])) for i in (0, 1)]
        parts = [table.subset(rows.tolist()).construct() for rows in halves]
        self._starts_ = StartingShapes.fit(
            residuals, spread, self._anchors_, self._offsets_
        )
        starts = self._starts_.at(spread)
        self._quantile_boosters_, shapes = [], starts.copy()
        for train, other in ((0, 1), (1, 0)):
            for level, start in zip(self._anchors_, starts.T, strict=True):
                for part, rows in zip(parts, halves, strict=True):
                    part.set_init_score(start[rows])
                booster = lgb.train(
                    settings
                    | _pinball(level)
                    | _leaf_size(level, len(y))
                    | _one_tree_if_late(),
                    parts[train],
                    valid_sets=[parts[other]],
                    callbacks=[lgb.early_stopping(4, verbose=False), stop_if_cancelled],
                )
                self._quantile_boosters_.append(booster)
            boosters = self._quantile_boosters_[-len(self._anchors_) :]
            shapes[halves[other]] += self._evaluate(boosters, X[halves[other]])
        return shapes

    def _predict_standardized(
        self, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        mean, spread = np.zeros(len(features)), np.ones(len(features))
        if self._mean_boosters_:
            mean = self._predict_mean(features)
            if self._spread_ is not None:
                spread = self._spread_.predict(features, mean, 1.0)
            features = self._beside(features, mean)
        shifts = self._evaluate(self._quantile_boosters_, features)
        starts = self._starts_.at(spread) if self._starts_ else self._offsets_
        shifts = shifts.reshape(len(mean), -1, len(self._anchors_)).mean(axis=1)
        q = mean[:, None] + spread[:, None] * np.sort(starts + shifts)
        return self._between_anchors(q, levels)

    def _predict_mean(self, features: FloatArray) -> FloatArray:
        if self._columns_ is None:
            return self._evaluate(self._mean_boosters_, features).mean(axis=1)
        pairs = zip(self._mean_boosters_, self._columns_, strict=True)
        means = [self._evaluate([b], features[:, columns]) for b, columns in pairs]
        return np.hstack(means).mean(axis=1)

    def _beside(self, features: FloatArray, mean: FloatArray) -> FloatArray:
        """Return what the boosters of the residuals see."""
        return np.c_[
            features[:, self._columns_[0]] if self._columns_ else features, mean
        ]

    def _between_anchors(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        fill = self._target_.interpolate if self._spans_gaps_ else interpolate
        return fill(q.clip(*self._limits_), self._anchors_, levels)

    def _evaluate(
        self, boosters: list[lgb.Booster], features: FloatArray
    ) -> FloatArray:
        threads = self._n_threads(len(features))
        return np.column_stack(
            [predict_in_blocks(b, features, threads) for b in boosters]
        )

    def _n_threads(self, n_rows: int) -> int:
        # On few rows, threads spend more time waiting for each other than they save.
        return effective_n_jobs(self.n_jobs or 1) if n_rows >= 20_000 else 1

    def _settings(self, n_rows: int, seed: int) -> dict[str, Any]:
        n_trees = 400 if n_rows < 5000 else 200
        chosen = resolve_auto(
            self,
            n_estimators=100 if self.strategy == "per_level" else n_trees,
            num_leaves=int(np.clip(np.sqrt(n_rows) / 3, 12, 63)),
            min_child_samples=int(np.clip(n_rows // 300, 3, 20)),
        )
        return {
            "num_iterations": chosen.n_estimators,
            "num_leaves": chosen.num_leaves,
            "min_data_in_leaf": chosen.min_child_samples,
            "min_data_in_bin": 1,
            "learning_rate": self.learning_rate,
            "min_sum_hessian_in_leaf": self.min_child_weight,
            "bagging_fraction": self.subsample,
            "bagging_freq": 1,
            "feature_fraction": self.colsample_bytree,
            "lambda_l1": self.reg_alpha,
            "lambda_l2": self.reg_lambda,
            "feature_pre_filter": False,
            "num_threads": self._n_threads(n_rows),
            # Column-wise histograms add up in one order, whatever the threads.
            "force_col_wise": True,
            "deterministic": True,
            "seed": seed,
            "verbosity": -1,
        }


def _pinball(level: float) -> dict[str, Any]:
    return {"objective": "quantile", "alpha": level}


def _leaf_size(level: float, n_rows: int) -> dict[str, Any]:
    """Keep some rows beyond the level in each leaf, or its quantile falls short."""
    needed = _ROWS_BEYOND / min(level, 1 - level)
    return {"min_data_in_leaf": int(max(min(needed, n_rows / 8), 2 * _ROWS_BEYOND))}


def _keep_to_deadline(state: lgb.callback.CallbackEnv) -> None:
    if _MIN_TREES <= state.iteration + 1 < state.end_iteration and deadline.must_stop():
        raise lgb.EarlyStopException(state.iteration, [])


def _one_tree_if_late() -> dict[str, Any]:
    return {"num_iterations": 1} if deadline.must_stop() else {}
