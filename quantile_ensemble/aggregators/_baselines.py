"""Aggregators that learn nothing."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import check_bounds
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import check_rows
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._tables.containers import check_table
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator


class StaticAggregator(Aggregator):
    """An aggregator with nothing to learn."""

    def fit(
        self, X: Table, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Take note of the columns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The forecasts.
        y, sample_weight, groups : array-like of shape (n_samples,), default=None
            Checked if given, but not needed.

        Returns
        -------
        self
            The fitted model.
        """
        if y is None:
            n_rows = (X if isinstance(X, TypedTable) else check_table(X)).shape[0]
            y = np.full(n_rows, np.clip(0, *check_bounds(self.bounds)))
        return super().fit(X, y, sample_weight, groups)

    def _traits(self) -> Traits:
        return replace(super()._traits(), learns_shape=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        return tags


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class AverageAggregator(StaticAggregator):
    """The mean of the models' quantiles, level by level.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s

    Attributes
    ----------
    weights_ : ndarray of shape (n_models,)
        Equal weights.

    Examples
    --------
    >>> X = [[0.0, 2.0, 4.0, 8.0]]
    >>> model = AverageAggregator(quantiles=[0.1, 0.9], n_models=2).fit(X)
    >>> model.predict_quantiles(X)
    array([[2., 5.]])
    """

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> None:
        self.weights_ = np.full(forecasts.shape[1], 1 / forecasts.shape[1])

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        return np.sort(_missing.weighted_mean(forecasts))


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class MedianAggregator(StaticAggregator):
    """The median of the models' quantiles, level by level.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s

    Examples
    --------
    >>> X = [[1.0, 2.0, 9.0]]
    >>> MedianAggregator().fit(X).predict(X)
    array([2.])
    """

    def predict_weights(self, X: Table) -> FloatArray:
        """Return the weights that pick the middle model, or the middle two.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The forecasts.

        Returns
        -------
        ndarray of shape (n_samples, n_models, n_levels)
            Weights that sum to one over the models.
        """
        X = check_rows(self, X)
        forecasts = self._unstack(X)[0]
        counts = _missing.is_present(forecasts).sum(axis=1)[:, None, None]
        is_middle = (
            np.abs(forecasts.argsort(axis=1).argsort(axis=1) - (counts - 1) / 2) < 1
        )
        return is_middle / is_middle.sum(axis=1, keepdims=True)

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        return np.sort(_missing.median(forecasts))


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class LinearPoolAggregator(AverageAggregator):
    """The quantiles of the equal mixture of the models' distributions.

    This averages probabilities, and so is wider than the average of quantiles. A
    point forecast, or a single level, counts as a point mass.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s

    Attributes
    ----------
    weights_ : ndarray of shape (n_models,)
        Equal weights.

    Examples
    --------
    >>> X = [[1.0, 2.0, 9.0]]
    >>> model = LinearPoolAggregator(quantiles=[0.1, 0.5, 0.9])
    >>> model.fit(X).predict_quantiles(X)
    array([[1., 2., 9.]])
    """

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        shares = _missing.renormalize(1.0, _missing.is_present(forecasts))
        return _missing.linear_pool(forecasts, shares, self.quantiles_)
