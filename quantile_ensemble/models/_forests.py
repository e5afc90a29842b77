"""Quantile regression forests (Meinshausen, 2006) on scikit-learn's trees."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    Jobs,
    OpenUnit,
    Seed,
    TwoOrMore,
    UnitAboveZero,
    resolve_auto,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import ANY_FOLD_COUNT, Traits
from quantile_ensemble._interop.contract import fit_part, is_ours
from quantile_ensemble._interop.copying import set_known_params, unfitted_copy
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import USUAL_ENDS, add_levels
from quantile_ensemble._maths.sampling import independent_share_error
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.outliers import clip_extreme_targets
from quantile_ensemble._preprocessing.target import TargetTransform
from quantile_ensemble._random import draw_seed
from quantile_ensemble._splits import holdouts
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.models._leaves import find_leaves, leaf_quantiles, leaf_weights
from quantile_ensemble.models._packing import pack_forest, unpack_forest

# Out-of-fold forecasts come from forests of this share of the trees.
_FOLD_SHARE = 0.3
_MAX_DRAFT_TREES = 15
_MAX_TRIAL_ROWS = 3000
_MIN_TREES = 4  # However short the time is.
_MIN_ROWS_FOR_TAILS = 200
_MIN_COVERAGE = 0.75  # Of a trial forest's 80% interval.
# Leaves of one row can cover very little, which fewer rows may fail to reveal.
_MIN_ROWS_FOR_SINGLE_LEAVES = 200


@dataclass(eq=False, repr=False, kw_only=True)
class ForestQuantileRegressor(BaseQuantileRegressor):
    """Trees grown for the mean, and the training targets that each leaf holds."""

    n_estimators: Count | Auto = "auto"
    max_depth: Count | None = None
    min_samples_split: TwoOrMore | UnitAboveZero = 2
    min_samples_leaf: Count | OpenUnit | Auto = "auto"
    max_features: Count | UnitAboveZero | Literal["sqrt", "log2", "auto"] | None = 1.0
    bootstrap: bool = False
    max_samples: Count | UnitAboveZero | None = None
    n_jobs: Jobs = None
    random_state: Seed = None

    _forest_class: ClassVar[Any]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.max_samples is not None and not self.bootstrap:
            raise ValueError("max_samples needs bootstrap=True.")

    def _traits(self) -> Traits:
        return Traits(
            turn=2,
            fold_counts=ANY_FOLD_COUNT,
            snaps_to_point_masses=False,  # Its quantiles are training targets already.
            exact_levels=True,
            outer_levels=tuple(USUAL_ENDS),
        )

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        self._encoder_ = TableEncoder(for_trees=True)
        features = self._encoder_.fit_features(data, rng, request.folds)
        encoded = replace(data, X=features.whole)
        y, _, clipped, _ = TargetTransform().fit_transform(encoded, False, rng)
        # Tied targets share a column, so a large leaf of ties is a single entry.
        self._targets_, columns = np.unique(
            clip_extreme_targets(data.y, y, clipped), return_inverse=True
        )
        features = features.map(lambda table: table.astype(np.float32))
        encoded = replace(encoded, X=features.whole, y=clipped)
        self.forest_ = self._make_forest(data, request, rng)
        if not request.is_draft:
            self._keep_to_deadline(encoded, columns, request)
        n_trees = math.ceil(_FOLD_SHARE * self.forest_.n_estimators)
        if request.is_draft:
            self.forest_.set_params(n_estimators=min(n_trees, _MAX_DRAFT_TREES))
        if request.folds:
            request.backlog.add(partial(self._grow_final, encoded, columns))
        else:
            self._grow_final(encoded, columns)
        if request.is_draft or (not request.folds and len(data) < _MIN_ROWS_FOR_TAILS):
            return None

        folds = request.only_wanted(request.folds or holdouts(0.25, 1, data, rng))
        rows = np.sort(np.concatenate([test for _, test in folds]))
        q = np.empty((len(rows), len(levels := add_levels(self.quantiles_))))
        for train, test in folds:
            forest = clone(self.forest_).set_params(
                n_estimators=n_trees, random_state=draw_seed(rng)
            )
            if isinstance(forest.max_samples, Integral):
                forest.max_samples = min(forest.max_samples, len(train))
            encoded = replace(encoded, X=features.for_split(train))
            weights = _grow(forest, encoded.take(train), columns[train])
            leaves = find_leaves(forest, encoded.X[test])
            found = leaf_quantiles(leaves, weights, levels)
            q[rows.searchsorted(test)] = self._targets_[found]
        return Forecasts(data.y[rows], q, levels, data.take(rows).sample_weight, rows)

    def _grow_final(self, data: Data, columns: Rows) -> None:
        self._leaf_weights_ = _grow(self.forest_, data, columns)

    def _keep_to_deadline(self, data: Data, columns: Rows, request: FitRequest) -> None:
        """Time two trees, and plan no more than can be grown, the folds' included."""
        seconds, planned = deadline.seconds_left(), self.forest_.n_estimators
        if seconds == math.inf or planned <= _MIN_TREES:
            return
        started, affordable = deadline.now(), 0.0
        if seconds:
            _grow(clone(self.forest_).set_params(n_estimators=2), data, columns)
            n_forests = 1 + _FOLD_SHARE * (
                len(request.folds) - 1 if request.folds else 1
            )
            each = n_forests * (deadline.now() - started) / 2 + 1e-9
            affordable = deadline.seconds_left() / each
        if affordable < planned:
            self.forest_.set_params(n_estimators=max(int(affordable), _MIN_TREES))
            deadline.note_shortened()

    def _make_forest(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Estimator:
        forest, is_small = self._forest_class(), len(data) < 5000
        chosen = resolve_auto(
            self,
            n_estimators=100 if is_small else 40,
            max_features=0.7 if is_small else 0.34,
            min_samples_leaf=lambda: self._leaf_size(data, request, rng),
        )
        shared = vars(chosen).keys() & forest.get_params().keys()
        settings = {name: getattr(chosen, name) for name in shared}
        return forest.set_params(**settings | {"random_state": draw_seed(rng)})

    def _leaf_size(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> int:
        return max(5, math.ceil(len(data) / 5000))

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        leaves = find_leaves(self.forest_, self._encoder_.transform(X))
        return self._targets_[leaf_quantiles(leaves, self._leaf_weights_, levels)]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "forest_" in state:
            state["_packed"] = pack_forest(
                state.pop("forest_"), state.pop("_leaf_weights_")
            )
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_packed" in state:
            state["forest_"], state["_leaf_weights_"] = unpack_forest(
                state.pop("_packed")
            )
        super().__setstate__(state)


def _grow(forest: Estimator, data: Data, columns: Rows) -> csr_array:
    """Fit a forest, and return its leaves' distributions over the targets' columns."""
    # Copies count as one row, or they could fill a leaf on their own.
    totals = np.bincount(data.originals, data.weight, len(data))
    is_plain = data.sample_weight is None and data.copy_labels is None
    rows = slice(None) if data.copy_labels is None else np.unique(data.originals)
    forest.fit(data.X[rows], data.y[rows], None if is_plain else totals[rows])
    return leaf_weights(find_leaves(forest, data.X), columns, data.weight)


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class RandomForestQuantileRegressor(ForestQuantileRegressor):
    """Quantiles of the training targets that share a random forest's leaves with a row.

    This is Meinshausen's estimate: each tree's leaf carries equal weight, spread over
    all the training rows in it.

    Quantiles are exact at the fitted levels and at 0.01, 0.015, ..., 0.99, and
    interpolated between those.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(forest)s
    %(n_jobs)s
    %(random_state)s

    Attributes
    ----------
    forest_ : RandomForestRegressor
        The trees, grown on the encoded table.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> RandomForestQuantileRegressor().fit(X, y).predict_quantiles(X[:3]).shape
    (3, 99)
    """

    max_features: Count | UnitAboveZero | Literal["sqrt", "log2", "auto"] | None = (
        "auto"
    )
    bootstrap: bool = True

    _forest_class = RandomForestRegressor

    def _traits(self) -> Traits:
        return replace(super()._traits(), turn=7)  # It adds little to extra trees.


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class ExtraTreesQuantileRegressor(ForestQuantileRegressor):
    """Quantiles of the training targets that share extra trees' leaves with a row.

    This is Meinshausen's estimate on extremely randomized trees. By default, a
    validation split chooses the size of their leaves.

    Quantiles are exact at the fitted levels and at 0.01, 0.015, ..., 0.99, and
    interpolated between those.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(forest)s
    %(n_jobs)s
    %(random_state)s

    Attributes
    ----------
    forest_ : ExtraTreesRegressor
        The trees, grown on the encoded table.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ExtraTreesQuantileRegressor().fit(X, y).predict_interval(X[:3]).shape
    (3, 2)
    """

    _forest_class = ExtraTreesRegressor

    def _leaf_size(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> int:
        """Let trial forests choose: noise needs large leaves, and detail small."""
        smallest = 2 if len(data) < _MIN_ROWS_FOR_SINGLE_LEAVES else 1
        if len(data) < 50:
            return smallest
        split = holdouts(0.25, 1, data, rng)[0]
        train, test = (data.take(rows).thinned(_MAX_TRIAL_ROWS) for rows in split)
        trial = unfitted_copy(self)
        set_known_params(
            trial,
            n_estimators=30,
            quantiles=[0.1, 0.3, 0.5, 0.7, 0.9],
            random_state=draw_seed(rng),
        )

        X = test.X if is_ours(trial) else test.X.raw
        noise = independent_share_error(0.8, test.weight)

        def score(size: int) -> tuple[float, float]:
            set_known_params(trial, min_samples_leaf=size)
            fit_part(trial, train, request.for_part())
            q = trial.predict_quantiles(X)
            seen = Forecasts(test.y, q, trial.quantiles_, test.sample_weight)
            # Small leaves can have the least loss, and yet cover far too little.
            return min(seen.coverage(), _MIN_COVERAGE - 2 * noise), -seen.loss()

        best = max([smallest, 3, 10, 30], key=score)
        return max(best, math.ceil(len(data) / 50_000))
