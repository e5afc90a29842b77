"""Quantiles from a Gaussian process."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Auto, Count, TwoOrMore, resolve_auto
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.sampling import sample_rows, some_of
from quantile_ensemble._preprocessing.embedding import LogColumns
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Split
from quantile_ensemble.models._kernel import Kernel
from quantile_ensemble.models._likelihood import learn_kernel
from quantile_ensemble.models._location_scale import LocationScaleRegressor
from quantile_ensemble.models._posterior import ExactPosterior, NeighbourPosterior

_MAX_COLUMNS = 300
_N_COMPONENTS = 100
# With fewer rows for each length scale, every fold learns a kernel of its own.
_ROWS_PER_SCALE = 20
_MAX_RELEARNED_ROWS = 2000


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class GaussianProcessQuantileRegressor(LocationScaleRegressor):
    """A Gaussian process, with the spread and the shape of its held-out residuals.

    The kernel is a sum: Matérn 3/2 and an exponential, each with a length scale for
    each encoded column, a linear part, and a piecewise-linear curve in each column.
    More than 300 columns are replaced by their 100 principal components. A row's
    weight divides its noise. Below the distances between training rows, the
    exponential part counts as noise too, unless the table has repeated rows.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    max_exact_rows : int, default=3000
        On more rows, each forecast is conditioned on its nearest neighbours alone, so
        that time and memory grow in step with the rows.
    n_neighbors : int, default=32
        How many those are. More are slower, and usually a little more accurate.
    max_kernel_rows : int or "auto", default="auto"
        The kernel is learned on at most this many rows, in batches of up to 350
        neighbours. "auto" means 10,000.
    max_steps : int, default=25
        The maximum number of steps on the marginal likelihood, of two batches each.
    %(unskew)s
    %(random_state)s

    Attributes
    ----------
    length_scales_ : ndarray of shape (n_encoded_features,)
        Those of the Matérn part, in units of each column's spread. A long one marks a
        column of little use.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> GaussianProcessQuantileRegressor().fit(X, y).predict_interval(X[:3]).shape
    (3, 2)
    """

    max_exact_rows: Count = 3000
    n_neighbors: Count = 32
    max_kernel_rows: TwoOrMore | Auto = "auto"
    max_steps: Count = 25

    def _traits(self) -> Traits:
        return replace(super()._traits(), relative_cost=2.2, turn=5)

    def _fit_moments(
        self,
        data: Data,
        features: Features,
        folds: list[Split],
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray]:
        # Copies of a row would teach the kernel that there is no noise.
        y, totals = data.y, np.bincount(data.originals, data.weight, len(data))
        share = np.count_nonzero(totals) / len(y)
        weight, merged = share * data.weight, share * totals
        self._logs_ = LogColumns(features.whole)
        features = features.map(self._expand)
        self._centre_, self._axes_ = features.whole.mean(axis=0), None
        if features.whole.shape[1] > _MAX_COLUMNS:
            few = some_of(features.whole, 5000) - self._centre_
            size = min(_N_COMPONENTS, len(few))
            self._axes_ = randomized_svd(few, size, random_state=draw_seed(rng))[2].T
        features = features.map(self._rows)

        self._posterior_ = whole = self._learn_posterior(
            features.whole, y, weight, merged, rng
        )
        if (counts := data.counts) is not None:  # A doubled table shows no repeats.
            whole.repeated = np.average(counts > counts.min(), weights=counts)
        self.length_scales_ = whole.kernel.length_scales
        # Many length scales fit their rows' noise, which would shrink the spread.
        relearns = len(y) < min(
            _ROWS_PER_SCALE * len(self.length_scales_), _MAX_RELEARNED_ROWS + 1
        )
        if not relearns and features.encode_for is None:
            mean, variance = whole.held_out(folds)
            return mean, np.sqrt(variance)
        mean, variance = np.empty((2, len(y)))
        for train, test in folds:
            rows = features.for_split(train)
            seen = rows[train], y[train], weight[train]
            posterior = (
                self._learn_posterior(*seen, merged[train], rng)
                if relearns
                else self._condition(whole.kernel, *seen, n_rows=len(y))
            )
            mean[test], variance[test] = posterior.predict(rows[test])
        return mean, np.sqrt(variance)

    def _learn_posterior(
        self,
        rows: FloatArray,
        y: FloatArray,
        weight: FloatArray,
        kernel_weight: FloatArray,
        rng: np.random.Generator,
    ) -> ExactPosterior | NeighbourPosterior:
        n_rows = resolve_auto(self, max_kernel_rows=10_000).max_kernel_rows
        # Not by weight, which here is the precision of a row, and not its share.
        chosen, _ = sample_rows(
            n_rows, np.flatnonzero(kernel_weight), seed=draw_seed(rng)
        )
        kernel = learn_kernel(
            rows[chosen], y[chosen], kernel_weight[chosen], self.max_steps, rng
        )
        return self._condition(kernel, rows, y, weight, n_rows=len(y))

    def _condition(
        self,
        kernel: Kernel,
        rows: FloatArray,
        y: FloatArray,
        weight: FloatArray,
        n_rows: int,
    ) -> ExactPosterior | NeighbourPosterior:
        if n_rows <= self.max_exact_rows:
            return ExactPosterior(kernel, rows, y, weight)
        return NeighbourPosterior(kernel, rows, y, weight, self.n_neighbors)

    def _predict_moments(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._posterior_.predict(self._rows(self._expand(features)))
        return mean, np.sqrt(variance)

    def _expand(self, features: FloatArray) -> FloatArray:
        return np.c_[features, self._logs_.transform(features)]

    def _rows(self, features: FloatArray) -> FloatArray:
        centred = features - self._centre_
        return centred if self._axes_ is None else centred @ self._axes_
