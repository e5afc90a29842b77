"""Quantile regression averaging, on the forecasts or on their principal components."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils import Tags

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    Jobs,
    Seed,
    resolve_auto,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Split, Table
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.aggregators._interior_point import quantile_regression
from quantile_ensemble.metrics import pinball_loss

_VALIDATED_LEVELS = 5
_VALIDATION_FOLDS = 4


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class QRAAggregator(Aggregator):
    """For each level, a linear quantile regression on the models' forecasts (QRA).

    The weights are free of constraints. Collinear forecasts share their weight.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s
    %(n_jobs)s

    Attributes
    ----------
    weights_ : ndarray of shape (n_models, n_levels)
        The coefficients.
    intercept_ : ndarray of shape (n_levels,)
        The intercepts.

    Examples
    --------
    >>> model = QRAAggregator(quantiles=[0.5]).fit([[0], [1], [2]], [1, 3, 5])
    >>> model.weights_.round(3), model.intercept_.round(3)
    (array([[2.]]), array([1.]))
    """

    n_jobs: Jobs = None

    def _traits(self) -> Traits:
        return replace(super()._traits(), snaps_to_point_masses=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = False
        return tags

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> None:
        self._regress(forecasts, data, forecasts.shape[1])

    def _regress(self, forecasts: FloatArray, data: Data, n_factors: int) -> None:
        self._regress_whole(_missing.filled(forecasts), data, n_factors)
        if not _missing.is_present(forecasts).all():
            # With weights, the missing forecasts can be filled as they will be in use.
            self._regress_whole(self._filled(forecasts), data, n_factors)

    def _filled(self, forecasts: FloatArray) -> FloatArray:
        """Fill in missing forecasts, as if the others shared their weights."""
        return _missing.filled(forecasts, self.weights_.clip(0))

    def _regress_whole(self, forecasts: FloatArray, data: Data, n_factors: int) -> None:
        tasks = [
            (forecasts[:, :, i], data.y, data.weight, level, n_factors)
            for i, level in enumerate(self.quantiles_)
        ]
        weights, intercepts = zip(
            *run_tasks(factor_regression, tasks, n_jobs=self.n_jobs), strict=True
        )
        self.weights_, self.intercept_ = np.transpose(weights), np.array(intercepts)

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        return np.sort(
            (self._filled(forecasts) * self.weights_).sum(axis=1) + self.intercept_
        )


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class FQRAAggregator(QRAAggregator):
    """QRA on the leading principal components of each level's forecasts (FQRA).

    Parameters
    ----------
    n_factors : int or "auto", default="auto"
        The number of components. "auto" chooses by cross-validated pinball loss at up
        to five of the levels.
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s
    %(n_jobs)s
    %(random_state)s

    Attributes
    ----------
    n_factors_ : int
        The number of components used.
    weights_ : ndarray of shape (n_models, n_levels)
        The coefficients, expressed on the models' forecasts.
    intercept_ : ndarray of shape (n_levels,)
        The intercepts.

    Examples
    --------
    >>> X = [[0, 0], [1, 1], [2, 2]]
    >>> FQRAAggregator(quantiles=[0.5], n_factors=1).fit(X, [0, 1, 2]).weights_.round(3)
    array([[0.5],
           [0.5]])
    """

    n_factors: Count | Auto = "auto"
    random_state: Seed = None

    def _check_model_count(self, n_models: int) -> None:
        if self.n_factors != "auto" and self.n_factors > n_models:
            raise ValueError(
                f"n_factors can be at most the number of models, {n_models}."
            )

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> None:
        self.n_factors_ = resolve_auto(
            self,
            n_factors=lambda: self._choose_factors(
                _missing.filled(forecasts), data, rng
            ),
        ).n_factors
        self._regress(forecasts, data, self.n_factors_)

    def _choose_factors(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> int:
        _, n_models, n_levels = forecasts.shape
        spaced = (np.arange(_VALIDATED_LEVELS) + 0.5) / _VALIDATED_LEVELS
        folds = inner_folds(_VALIDATION_FOLDS, data, rng)
        tasks = [
            (
                forecasts[:, :, i],
                data.y,
                data.weight,
                self.quantiles_[i],
                n_factors,
                folds,
            )
            for n_factors in range(1, min(n_models, len(data)) + 1)
            for i in np.unique((spaced * n_levels).astype(int))
        ]
        losses = run_tasks(_cross_validated_loss, tasks, n_jobs=self.n_jobs)
        return 1 + int(
            np.reshape(losses, (min(n_models, len(data)), -1)).sum(axis=1).argmin()
        )


def factor_regression(
    forecasts: FloatArray,
    y: FloatArray,
    weight: FloatArray,
    level: float,
    n_factors: int,
) -> tuple[FloatArray, float]:
    """Regress a quantile on the leading components of (n, p) forecasts."""
    mean, y_center = np.average(forecasts, axis=0, weights=weight), np.median(y)
    centred = forecasts - mean
    _, spreads, axes = np.linalg.svd(
        centred * np.sqrt(weight)[:, None], full_matrices=False
    )
    noise = 1e-14 * np.sqrt(len(y)) * np.abs(forecasts).max()
    is_real = spreads[:n_factors] > max(noise, 1e-10 * spreads[0])
    loadings = axes[:n_factors][is_real].T / spreads[:n_factors][is_real]

    # The pinball loss is homogeneous, so a weight is a factor on its row.
    design = np.c_[np.ones(len(y)), centred @ loadings] * weight[:, None]
    basis, triangle = np.linalg.qr(design)
    solution = quantile_regression(basis, (y - y_center) * weight, level)
    beta = np.linalg.lstsq(triangle, solution, rcond=None)[0]
    coefficients = loadings @ beta[1:]
    return coefficients, y_center + beta[0] - mean @ coefficients


def _cross_validated_loss(
    forecasts: FloatArray,
    y: FloatArray,
    weight: FloatArray,
    level: float,
    n_factors: int,
    folds: list[Split],
) -> float:
    q = np.empty(len(y))
    for train, test in folds:
        slopes, intercept = factor_regression(
            forecasts[train], y[train], weight[train], level, n_factors
        )
        q[test] = forecasts[test] @ slopes + intercept
    return pinball_loss(y, q, [level], sample_weight=weight)
