"""The aggregators whose weights are learned."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, cast

import numpy as np
from torch import nn

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Positive
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators._weighted import GatedAggregator, LearnedAggregator
from quantile_ensemble.nn._weighting import DenseWeighting

Granularity: TypeAlias = Literal["coarse", "medium", "fine"]


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class GlobalAggregator(LearnedAggregator):
    """One set of softmax weights for all rows, learned on the pinball loss.

    Parameters
    ----------
    %(granularity)s
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s
    %(initial_weights)s
    %(non_crossing)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    weights_ : ndarray of shape (p,), (p, m) or (p, m_in, m_out)
        Coarse, medium or fine weights of the p models at the m levels.
    %(trained)s

    Examples
    --------
    >>> y = np.arange(50.0)
    >>> model = GlobalAggregator(granularity="coarse", random_state=0)
    >>> model.fit(np.c_[y - 1, y + 3], y).weights_.round(2)
    array([0.75, 0.25])
    """

    granularity: Granularity = "medium"
    learning_rate: Positive = 0.04

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> Forecasts:
        held_out = super()._fit_forecasts(forecasts, data, request, rng)
        # With a model missing, separate copies would disagree with weights_.
        cast(DenseWeighting, self.module_).merge_copies()
        self.weights_ = self._evaluate_weights(np.nan_to_num(forecasts[:1]), None)[0]
        return held_out

    def _build(
        self, n_copies: int, start: FloatArray, n_inputs: int, rng: np.random.Generator
    ) -> nn.Module:
        return DenseWeighting(n_copies, None, self.granularity, start, self.quantiles_)


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class LocalAggregator(GatedAggregator):
    """Softmax weights that depend on the row, learned on the pinball loss.

    The gate sees the features, and the models' spread and disagreement.

    Parameters
    ----------
    %(granularity)s
    %(head)s
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s
    %(initial_weights)s
    %(non_crossing)s
    %(layers)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    %(trained)s

    Examples
    --------
    >>> y = np.arange(50.0)
    >>> X = np.c_[y - 1, y + 3]
    >>> LocalAggregator(granularity="coarse").fit(X, y).predict_weights(X).shape
    (50, 2)
    """

    granularity: Granularity = "medium"


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class DeepQuantileAggregator(GatedAggregator):
    """Local, fine weights: each level mixes all the levels of all the models (DQA).

    This is ``LocalAggregator(granularity="fine")``, and the stack's default. No mix
    reaches past the models' outermost quantiles. So if fine weights that are fitted
    alone leave the widest interval far too narrow, their result is widened.

    Parameters
    ----------
    %(head)s
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s
    %(initial_weights)s
    %(non_crossing)s
    %(layers)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    %(trained)s

    Examples
    --------
    >>> from quantile_ensemble import stack_forecasts
    >>> y = np.arange(50.0)
    >>> X = stack_forecasts(y[:, None, None] + [[-1, 0, 1], [-3, 1, 5]])
    >>> model = DeepQuantileAggregator(quantiles=[0.1, 0.5, 0.9], n_models=2).fit(X, y)
    >>> model.predict_weights(X).shape
    (50, 2, 3, 3)
    """
