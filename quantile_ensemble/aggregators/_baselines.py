"""Aggregators that learn nothing."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators._base import Aggregator


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class AverageAggregator(Aggregator):
    """The mean of the models' quantiles, level by level.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(n_models)s

    Attributes
    ----------
    weights_ : ndarray of shape (n_models,)
        Equal weights.

    Examples
    --------
    >>> X = [[0.0, 2.0, 4.0, 8.0]]
    >>> model = AverageAggregator(quantiles=[0.1, 0.9], n_models=2).fit(X, [3.0])
    >>> model.predict_quantiles(X)
    array([[2., 5.]])
    """

    _learns = _blurs_atoms = False

    def _fit_forecasts(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> None:
        self.weights_ = np.full(forecasts.shape[1], 1 / forecasts.shape[1])

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        return np.sort(forecasts.mean(axis=1))


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class MedianAggregator(Aggregator):
    """The median of the models' quantiles, level by level.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(n_models)s

    Examples
    --------
    >>> X = [[1.0, 2.0, 9.0]]
    >>> MedianAggregator().fit(X, [3.0]).predict(X)
    array([2.])
    """

    _learns = _blurs_atoms = False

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
        X = self._check_rows(X)
        ranks = self._unstack(X)[0].argsort(axis=1).argsort(axis=1)
        is_middle = np.abs(ranks - (ranks.shape[1] - 1) / 2) < 1
        return is_middle / is_middle.sum(axis=1, keepdims=True)

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        return np.sort(np.median(forecasts, axis=1))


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
    %(n_models)s

    Attributes
    ----------
    weights_ : ndarray of shape (n_models,)
        Equal weights.

    Examples
    --------
    >>> X = [[1.0, 2.0, 9.0]]
    >>> model = LinearPoolAggregator(quantiles=[0.1, 0.5, 0.9])
    >>> model.fit(X, [3.0]).predict_quantiles(X)
    array([[1., 2., 9.]])
    """

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        levels = self.quantiles_
        if len(levels) == 1:
            return np.quantile(forecasts, levels[0], axis=1, method="inverted_cdf")
        grid = np.union1d(ndtr(np.linspace(-6, 6, 241)), levels)
        curves = (interpolate(np.sort(row), levels, grid) for row in forecasts)
        return np.array([_mixture_quantiles(own, grid, levels) for own in curves])


def _mixture_quantiles(
    curves: FloatArray, grid: FloatArray, levels: FloatArray
) -> FloatArray:
    """Invert the mean of the CDFs that (p, k) quantiles on a fine grid describe."""
    knots = np.unique(curves)
    # A point just below each knot keeps the jumps of a discrete forecast sharp.
    knots = np.union1d(knots, np.nextafter(knots, -np.inf))
    cdf = np.mean(
        [np.interp(knots, curve, grid, left=0, right=1) for curve in curves], axis=0
    )
    return np.interp(levels, cdf, knots)
