"""Weights from recent skill, which are updated as outcomes arrive."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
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
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import Predictor, chunks, read_update
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._tables.arguments import check_vector
from quantile_ensemble._tables.containers import check_table
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble._warnings import is_nested, warn_user
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.aggregators._clipping import Clipped, clip
from quantile_ensemble.aggregators._record import Losses, Record


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class OnlineAggregator(Aggregator):
    """Weigh each model by its recent pinball loss over that of the models' median.

    Rows must come in order of time. Each run of equal ``groups`` is one period, and
    without groups each row is. A model's record stands still while it is absent. If
    integer groups skip some numbers, as between seasons, all the records age alike.

    The weights stay nearly equal while the evidence is thin. Forecasts are clipped, so
    that no one model can carry the result far from the others: see
    :doc:`/reference/hubs`.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_models)s
    half_life : float or "auto", default="auto"
        The periods that halve a loss's weight. "auto" is 6 with ``groups``, else 100.
    power : float, default=9.0
        A weight is the model's relative loss to minus this power. 0 weighs all equally.
    prior : float, default=1.25
        The relative loss of a newcomer. It counts as 1.5 periods and 20 rows.
    min_relative_loss : float, default=0.0
        A lower relative loss earns no more weight. This limits what luck can win.
    margin : float or None, default=1.0
        How far a quantile may lie beyond the second-lowest or second-highest model's,
        in standard deviations of a typical forecast. An outlier is replaced, with a
        warning. None clips nothing.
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
    min_relative_loss: NonNegative = 0.0
    margin: NonNegative | None = 1.0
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
            Non-negative weights, on one scale in all calls. A row much lighter than
            the usual ones hardly ages the record, and rows of weight zero change
            nothing.
        groups : array-like of shape (n_samples,), default=None
            The period of each row.

        Returns
        -------
        self
            The updated model.
        """
        self._check_parameters()
        if _are_all_zero(sample_weight, X):
            return self
        if not hasattr(self, "weights_"):
            return self.fit(X, y, sample_weight, groups)
        data = read_update(self, X, y, sample_weight, groups)
        self._update(self._unstack(data.X)[0], data)
        return self

    def _traits(self) -> Traits:
        return replace(super()._traits(), learns_shape=False, merges_duplicates=False)

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> None:
        self._record_ = Record.empty(forecasts.shape[1], self.prior)
        self._outcome_range_ = np.full(2, np.nan)
        self._update(forecasts, data)

    def _update(self, forecasts: FloatArray, data: Data) -> None:
        half_life = half_life_of(self, has_periods=data.groups is not None)
        losses = Losses.of(forecasts, data.y, self.quantiles_, self.log_scale)
        weight = (
            np.ones(len(data)) if data.sample_weight is None else data.sample_weight
        )
        sums, totals = losses.terms(weight)
        record = self._record_
        for period, rows in _periods(data.groups, len(data)):
            record = record.add(sums[rows], totals[rows], period, half_life, self.prior)
        tally, ratios, _ = record.summary(half_life, self.prior)
        outcomes = np.r_[self._outcome_range_, data.y]
        self._outcome_range_ = np.array([np.nanmin(outcomes), np.nanmax(outcomes)])
        self._record_, self._typical_error_ = record, tally.typical_error
        self.relative_losses_ = ratios
        self.weights_ = shares_of(self, ratios, np.ones((1, len(ratios)), bool))[0]

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        shares = shares_of(self, self.relative_losses_, _missing.is_present(forecasts))
        forecasts = self._clip(forecasts).forecasts
        return blend(forecasts, shares, self.quantiles_, self.pooling)

    def _clip(self, forecasts: FloatArray) -> Clipped:
        known = self._outcome_range_, self._typical_error_
        return clip(forecasts, self.quantiles_, self.margin, *known)

    def _predictor(self, X: TypedTable, levels: FloatArray, finite: bool) -> Predictor:
        if self.margin is not None and not is_nested():
            self._warn_of_outliers(X)
        return super()._predictor(X, levels, finite)

    def _warn_of_outliers(self, X: TypedTable) -> None:
        counts = np.zeros(self.n_models_, dtype=int)
        for _, chunk in chunks(X, self.n_models_ * len(self.quantiles_)):
            counts += self._clip(self._unstack(chunk)[0]).is_outlier.sum(axis=0)
        if counts.any():
            warn_user(
                f"The models at positions {np.flatnonzero(counts).tolist()} made "
                f"{counts.sum()} forecasts that are far from the other models' or from "
                "the outcomes, and were clipped. Check their units, or set margin=None "
                "not to clip."
            )


def half_life_of(model: OnlineAggregator, *, has_periods: bool) -> float:
    """Return the half-life that "auto" may stand for."""
    return resolve_auto(model, half_life=6 if has_periods else 100).half_life


def shares_of(
    model: OnlineAggregator, relative_losses: FloatArray, present: np.ndarray
) -> FloatArray:
    """Share each row's weight out among the (n, p) models that are present."""
    logs = np.log(np.maximum(relative_losses, model.min_relative_loss))
    logs = np.where(present, -model.power * logs, -np.inf)
    return _missing.renormalize(np.exp(logs - logs.max(1, keepdims=True)), present)


def blend(
    forecasts: FloatArray, shares: FloatArray, levels: FloatArray, pooling: float
) -> FloatArray:
    """Mix the weighted mean of the quantiles with their linear pool."""
    q = _missing.weighted_mean(forecasts, shares[:, :, None])
    if pooling:
        q += pooling * (
            _missing.linear_pool(forecasts, shares, levels, n_points=25) - q
        )
    return q


def _are_all_zero(sample_weight: Any, X: Table) -> bool:
    if sample_weight is None or np.isscalar(sample_weight):
        return sample_weight == 0
    n_rows = (X if isinstance(X, TypedTable) else check_table(X)).shape[0]
    return not check_vector(sample_weight, "sample_weight", n_rows).any()


def _periods(groups: np.ndarray | None, n_rows: int) -> Iterator[tuple[Any, slice]]:
    """Yield each run of equal groups, or else each row, with its label."""
    if groups is None:
        yield from ((None, slice(row, row + 1)) for row in range(n_rows))
        return
    labels, starts = groups.tolist(), np.flatnonzero(groups[1:] != groups[:-1]) + 1
    for start, stop in pairwise([0, *starts, n_rows]):
        yield labels[start], slice(start, stop)
