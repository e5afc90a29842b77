"""Quantile regression forests (Meinshausen, 2006) on scikit-learn's trees."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.sparse import csr_array
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    Jobs,
    Part,
    Seed,
    Several,
    Share,
    resolve_auto,
)
from quantile_ensemble._interop.fitting import fit_model, impose, is_ours, unfitted_copy
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.encoding import TableEncoder
from quantile_ensemble._tables.splits import holdouts
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.models._target import TargetTransform

_CHUNK_ENTRIES = 2**21
_SUM_TOLERANCE = 1e-10
# A target is pulled in if it is this many times too far, and no usual level needs it.
_WILDEST = 4
_WILD_SHARE = 0.005


@dataclass(eq=False, repr=False, kw_only=True)
class ForestQuantileRegressor(BaseQuantileRegressor):
    """Trees grown for the mean, and the training targets that each leaf holds."""

    n_estimators: Count | Auto = "auto"
    max_depth: Count | None = None
    min_samples_split: Several | Share = 2
    min_samples_leaf: Count | Part | Auto = "auto"
    max_features: Count | Share | Literal["sqrt", "log2", "auto"] | None = 1.0
    bootstrap: bool = False
    max_samples: Count | Share | None = None
    n_jobs: Jobs = None
    random_state: Seed = None

    _forest_class: ClassVar[Any]
    _blurs_atoms = False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.max_samples is not None and not self.bootstrap:
            raise ValueError("max_samples needs bootstrap=True.")

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        self._encoder_ = TableEncoder()
        features = self._encoder_.fit_transform(data, rng)
        self.forest_ = self._make_forest(data, rng)
        transform = TargetTransform()
        y, tame, _ = transform.fit_transform(replace(data, X=features), False, rng)
        self.forest_.fit(
            features, tame, None if data.sample_weight is None else data.weight
        )
        targets = _without_wildest(data.y, y, tame)

        # Tied targets share a column, so a large leaf of ties is a single entry.
        self._targets_, columns = np.unique(targets, return_inverse=True)
        self._leaf_weights_ = _leaf_weights(
            self._leaves(features), columns, data.weight
        )

    def _make_forest(self, data: Data, rng: np.random.Generator) -> Estimator:
        forest, is_small = self._forest_class(), len(data) < 5000
        chosen = resolve_auto(
            self,
            n_estimators=100 if is_small else 50,
            max_features=0.7 if is_small else 0.34,
            min_samples_leaf=lambda: self._leaf_size(data, rng),
        )
        shared = vars(chosen).keys() & forest.get_params().keys()
        settings = {name: getattr(chosen, name) for name in shared}
        return forest.set_params(**settings | {"random_state": draw_seed(rng)})

    def _leaf_size(self, data: Data, rng: np.random.Generator) -> int:
        return max(5, math.ceil(len(data) / 5000))

    def _leaves(self, features: FloatArray) -> Rows:
        """Return each row's leaf in each tree, numbered through the whole forest."""
        features = features.astype(np.float32)
        trees = self.forest_.estimators_
        offsets = np.cumsum([0] + [tree.tree_.node_count for tree in trees[:-1]])
        return (
            np.column_stack([t.apply(features, check_input=False) for t in trees])
            + offsets
        )

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        leaves = self._leaves(self._encoder_.transform(X))
        starts = self._leaf_weights_.indptr
        entries = np.cumsum((starts[leaves + 1] - starts[leaves]).sum(axis=1))
        cuts = np.flatnonzero(np.diff(entries // _CHUNK_ENTRIES)) + 1
        parts = (
            _mix_leaves(part, self._leaf_weights_) for part in np.split(leaves, cuts)
        )
        return self._targets_[
            np.vstack([_quantile_columns(part, levels) for part in parts])
        ]


def _without_wildest(y: FloatArray, scaled: FloatArray, tame: FloatArray) -> FloatArray:
    """Pull in the very few targets that are too wild to pass on to their neighbours."""
    is_wild = np.abs(scaled) > _WILDEST * np.abs(tame)
    low, high = (
        np.quantile(y, _WILD_SHARE, method="higher"),
        -np.quantile(-y, _WILD_SHARE, method="higher"),
    )
    kept = y[~is_wild | ((low <= y) & (y <= high))]
    return np.clip(y, kept.min(), kept.max())


def _leaf_weights(leaves: Rows, columns: Rows, weight: FloatArray) -> csr_array:
    """Return each leaf's distribution over the distinct targets."""
    n_trees = leaves.shape[1]
    leaves, weight = leaves.ravel().astype(np.int32), np.repeat(weight, n_trees)
    share = weight / np.bincount(leaves, weight)[leaves]
    return csr_array((share, (leaves, np.repeat(columns.astype(np.int32), n_trees))))


def _mix_leaves(leaves: Rows, leaf_weights: csr_array) -> csr_array:
    """Return Meinshausen's weights: for each row, the mean of its leaves' weights."""
    n_rows, n_trees = leaves.shape
    starts = np.arange(0, leaves.size + 1, n_trees, dtype=np.int32)
    membership = csr_array(
        (np.full(leaves.size, 1 / n_trees), leaves.ravel().astype(np.int32), starts),
        shape=(n_rows, leaf_weights.shape[0]),
    )
    return (membership @ leaf_weights).sorted_indices()


def _quantile_columns(weights: csr_array, levels: FloatArray) -> Rows:
    """Find each row's first column at which the summed weight reaches a level."""
    result = np.empty((weights.shape[0], len(levels)), dtype=np.intp)
    thresholds = levels - _SUM_TOLERANCE
    for row, (start, stop) in enumerate(pairwise(weights.indptr.tolist())):
        result[row] = start + weights.data[start : stop - 1].cumsum().searchsorted(
            thresholds
        )
    return weights.indices[result]


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class RandomForestQuantileRegressor(ForestQuantileRegressor):
    """Quantiles of the training targets that share a random forest's leaves with a row.

    This is Meinshausen's estimate: each tree's leaf carries equal weight, spread over
    all the training rows in it. Any level is computed exactly.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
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

    max_features: Count | Share | Literal["sqrt", "log2", "auto"] | None = "auto"
    bootstrap: bool = True

    _forest_class = RandomForestRegressor


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class ExtraTreesQuantileRegressor(ForestQuantileRegressor):
    """Quantiles of the training targets that share extra trees' leaves with a row.

    This is Meinshausen's estimate on extremely randomized trees. By default, a
    validation split chooses the size of their leaves. Any level is computed exactly.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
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

    def _leaf_size(self, data: Data, rng: np.random.Generator) -> int:
        """Let trial forests choose: noise needs large leaves, and detail small."""
        if len(data) < 50:
            return 1
        split = holdouts(0.25, 1, data, rng)[0]
        train, test = (data.take(rng.permutation(rows)[:3000]) for rows in split)
        trial = unfitted_copy(self)
        impose(
            trial,
            n_estimators=30,
            quantiles=[0.1, 0.3, 0.5, 0.7, 0.9],
            random_state=draw_seed(rng),
        )

        def score(size: int) -> float:
            impose(trial, min_samples_leaf=size)
            fit_model(trial, train)
            return trial.score(
                test.X if is_ours(trial) else test.X.raw, test.y, test.sample_weight
            )

        return max(max([1, 3, 10, 30], key=score), math.ceil(len(data) / 50_000))
