"""Weights from recent skill, which are updated as outcomes arrive."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import (
    Auto,
    ClosedUnit,
    NonNegative,
    Positive,
    resolve_auto,
)
from quantile_ensemble._estimator.rows import read_update
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.forecasts import pinball
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator

# The prior counts as this share of the rows that are remembered.
_PRIOR_SHARE = 0.03


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class OnlineAggregator(Aggregator):
    """Weigh each model by its recent pinball loss over that of the models' median.

    Rows must come in order of time. Each run of equal ``groups`` is one period, and
    without groups each row is. A model's record stands still while it is absent. If
    integer groups skip some numbers, as between seasons, all the records age alike.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(n_models)s
    half_life : float or "auto", default="auto"
        The periods that halve a loss's weight. "auto" is 6 with ``groups``, else 100.
    power : float, default=9.0
        A weight is the model's relative loss to minus this power. 0 weighs all equally.
    prior : float, default=1.25
        The relative loss of a newcomer.
    log_scale : bool, default=False
        Whether losses are taken on log(1 + x), so that large counts do not dominate.
    pooling : float, default=0.0
        The share of the linear pool in the result. It widens intervals where the models
        disagree. The rest is the weighted mean of their quantiles.

    Attributes
    ----------
    weights_ : ndarray of shape (n_models,)
        The weights when all the models are present.
    relative_losses_ : ndarray of shape (n_models,)
        Each model's recent loss over the median's on the same rows, with the prior.

    Examples
    --------
    >>> y = np.arange(200.0)
    >>> X = np.c_[y + 1, y - 9, y + 5]
    >>> model = OnlineAggregator(quantiles=[0.5]).fit(X[:100], y[:100])
    >>> model.partial_fit(X[100:], y[100:]).weights_.round(2)
    array([1., 0., 0.])
    """

    half_life: Positive | Auto = "auto"
    power: NonNegative = 9.0
    prior: Positive = 1.25
    log_scale: bool = False
    pooling: ClosedUnit = 0.0

    __metadata_request__partial_fit: ClassVar = {"sample_weight": True, "groups": True}

    def partial_fit(
        self, X: Table, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Learn from more outcomes, at a cost that does not grow with the history.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The forecasts that were made of these rows, with NaN for the absent.
        y : array-like of shape (n_samples,)
            The outcomes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.
        groups : array-like of shape (n_samples,), default=None
            The period of each row.

        Returns
        -------
        self
            The updated model.
        """
        if not hasattr(self, "weights_"):
            return self.fit(X, y, sample_weight, groups)
        self._check_parameters()
        data = read_update(self, X, y, sample_weight, groups)
        self._update(self._unstack(data.X)[0], data)
        return self

    def _traits(self) -> Traits:
        return replace(super()._traits(), learns_shape=False, merges_duplicates=False)

    def _fit_forecasts(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> None:
        # For each model and, last, for all: the decayed loss, median's loss and rows.
        self._sums_, self._period_ = np.zeros((3, forecasts.shape[1] + 1)), None
        self._has_aged_ = np.zeros(forecasts.shape[1] + 1, dtype=bool)
        self.relative_losses_ = np.full(forecasts.shape[1], float(self.prior))
        self._update(forecasts, data)

    def _update(self, forecasts: FloatArray, data: Data) -> None:
        has_periods = data.groups is not None
        half_life = resolve_auto(self, half_life=6 if has_periods else 100).half_life
        forecasts = np.concatenate(
            [forecasts, _missing.median(forecasts)[:, None]], axis=1
        )
        present, y = _missing.is_present(forecasts), data.y
        if self.log_scale:
            forecasts, y = (np.sign(a) * np.log1p(np.abs(a)) for a in (forecasts, y))
        losses = np.nan_to_num(pinball(y[:, None], forecasts, self.quantiles_).mean(-1))
        weight = np.ones(len(y)) if data.sample_weight is None else data.sample_weight
        terms = np.stack([losses, losses[:, -1:] * present, present], axis=1)
        terms *= weight[:, None, None]

        sums, ratios = self._sums_.copy(), self.relative_losses_.copy()
        last, has_aged = self._period_, self._has_aged_.copy()
        periods = [None] * len(y) if data.groups is None else data.groups.tolist()
        for period, took_part, term in zip(periods, present, terms, strict=True):
            if period is None or period != last:
                if idle := _periods_between(last, period):
                    sums[:, :-1] *= 0.5 ** (idle / half_life)
                    ratios = self._relative_losses(sums)
                    sums[:, -1] *= 0.5 ** (idle / half_life)
                last, has_aged[:] = period, False
            sums[:, took_part & ~has_aged] *= 0.5 ** (1 / half_life)
            has_aged |= took_part
            sums += term
            ratios = np.where(took_part[:-1], self._relative_losses(sums), ratios)
        scores = np.exp(-self.power * np.log(ratios / ratios.min()))
        self._sums_, self._period_, self._has_aged_ = sums, last, has_aged
        self.relative_losses_, self.weights_ = ratios, scores / scores.sum()

    def _relative_losses(self, sums: FloatArray) -> FloatArray:
        (losses, reference, rows), prior_rows = sums[:, :-1], _PRIOR_SHARE * sums[2, -1]
        # Where the median is perfect, the others are infinitely worse.
        tiny = 1e-12 * losses.max() + 1e-300
        seen = (losses + tiny) / (reference + tiny)
        return (rows * seen + prior_rows * self.prior) / (rows + prior_rows)

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        present, forecasts = _missing.is_present(forecasts), np.sort(forecasts)
        logs = np.where(present, -self.power * np.log(self.relative_losses_), -np.inf)
        shares = _missing.renormalize(
            np.exp(logs - logs.max(1, keepdims=True)), present
        )
        q = _missing.weighted_mean(forecasts, shares[:, :, None])
        if self.pooling:
            pool = _missing.linear_pool(forecasts, shares, self.quantiles_, n_points=25)
            q += self.pooling * (pool - q)
        return q


def _periods_between(last: Any, period: Any) -> int:
    """Count the whole numbers that were skipped: time in which nobody was scored."""
    are_numbered = isinstance(last, int) and isinstance(period, int)
    return max(period - last - 1, 0) if are_numbered else 0
