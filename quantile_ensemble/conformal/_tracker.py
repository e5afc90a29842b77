"""Calibration that follows a drifting target, with no refit."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._estimator.parameters import Positive
from quantile_ensemble._estimator.rows import chunks, read_update
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import fit_part
from quantile_ensemble._interop.parts import learns_nothing, ready_to_fit
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate, median_index
from quantile_ensemble._postprocessing import Postprocessor
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.conformal._wrapper import Wrapper
from quantile_ensemble.isotonic import pava
from quantile_ensemble.stacking._cross_fit import forecast

# The rows over which the size of an error, the trend and the lag are averaged.
_SCALE_ROWS = 50
_TREND_ROWS = 30
_LAG_ROWS = 200
# What all the levels agree on can move faster than what each learns alone.
_SHIFT_GAIN = 1.5
# An outlier counts as at most an error of this many times the usual size.
_MAX_ERROR_FACTOR = 10
_LONGEST_BATCH = 20


class _State(NamedTuple):
    """The offsets are shift + scale · shape, ahead by what the trend will add."""

    shape: FloatArray
    scale: float
    shift: float = 0.0
    trend: float = 0.0
    lag: float = 0.0
    lead: float = 0.0


@with_shared_parameters
@dataclass(eq=False, repr=False)
class QuantileTracker(Wrapper):
    """Keep a model's quantiles calibrated under drift, by an offset for each level.

    After each outcome, an offset rises if the outcome was above its quantile and falls
    if below, so that the moves cancel at the nominal level. The offsets follow a common
    trend, and the size of the errors. Crossings are pooled away, and the model is
    left alone.

    Parameters
    ----------
    estimator : estimator, default=None
        The model, which may be a Pipeline or a search. None means
        ``StackingQuantileRegressor()``. For a frozen one,
        ``fit`` already tracks its rows, in order.
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    learning_rate : float, default=0.06
        The step at the median, as a share of the recent errors' size. It has no unit.
    %(random_state)s

    Attributes
    ----------
    estimator_ : estimator
        The fitted model.
    offsets_ : ndarray of shape (n_levels,)
        What is now added to each level.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 1000, 1))
    >>> y = (X + noise)[:, 0]
    >>> tracker = QuantileTracker(Ridge(), random_state=0).fit(X[:300], y[:300])
    >>> round(tracker.partial_fit(X[300:], y[300:] + 5).predict([[0]])[0])
    5
    """

    _: KW_ONLY
    learning_rate: Positive = 0.06

    __metadata_request__partial_fit: ClassVar = {"sample_weight": True, "issued": True}

    @property
    def offsets_(self) -> FloatArray:
        """What is now added to each level."""
        shape, scale, shift, _, lag, lead = self._state_
        return shift + scale * shape + lag + lead

    def partial_fit(
        self, X: Table, y: Any, sample_weight: Any = None, issued: Any = None
    ) -> Self:
        """Move the offsets by more outcomes, in order of time.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            Their outcomes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, which scale the steps relative to each other.
        issued : array-like of shape (n_samples, n_levels), default=None
            What ``predict_quantiles`` gave for these rows. Pass it if outcomes arrive
            late, so that the offsets make up for the delay.

        Returns
        -------
        self
            The updated model.
        """
        if not hasattr(self, "estimator_"):
            return self.fit(X, y, sample_weight)
        self._check_parameters()
        data = read_update(self, X, y, sample_weight, None)
        if issued is not None:
            y = np.zeros(len(data) if data.kept is None else len(data.kept))
            issued = check_forecasts(y, issued, self.quantiles_, sample_weight).q
        self._track(data, issued)
        return self

    def _traits(self) -> Traits:
        is_stream = learns_nothing(self._configured())
        return replace(super()._traits(), merges_duplicates=not is_stream)

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        model = ready_to_fit(self._configured(), rng, n_jobs=1)
        self.estimator_, _, postprocessor = fit_part(model, data)
        self._model_shape_ = postprocessor and postprocessor.shape
        few = data.thinned(500)
        q = self._forecast(few.X)
        # A model may fit its own rows exactly, but then its width tells its errors.
        errors = np.abs(few.y - q[:, median_index(self.quantiles_)])
        scale = max(np.median(errors), np.median(q.std(axis=1)) / 2)
        self._state_ = _State(np.zeros(len(self.quantiles_)), float(scale))
        if learns_nothing(model):
            self._track(data, None)

    def _fit_postprocessor(
        self, data: Data, held_out: Forecasts | None, traits: Traits
    ) -> Postprocessor:
        fitted = super()._fit_postprocessor(data, held_out, traits)
        shape, learned = fitted.shape, self._model_shape_
        if learned and np.array_equal(learned.knots[[0, -1]], shape.knots[[0, -1]]):
            shape = replace(shape, tails=learned.tails)
        shape = replace(shape, ends=(-np.inf, np.inf))  # Those may drift too.
        return replace(fitted, shape=shape).within(self._model_bounds())

    def _track(self, data: Data, issued: FloatArray | None) -> None:
        levels, (shape, scale, shift, trend, lag, _) = self.quantiles_, self._state_
        # Misses are rare in the tails, so each must move an offset further.
        rates = self.learning_rate / (2 * np.sqrt(levels * (1 - levels)))
        middle, weight = median_index(levels), data.weight
        for rows, part in chunks(data.X, len(levels)):
            for row, base in zip(rows, self._forecast(part), strict=True):
                q, y = pava(base + shift + scale * shape), data.y[row]
                error = abs(y - q[middle])
                scale += (
                    min(error, _MAX_ERROR_FACTOR * scale or error) - scale
                ) / _SCALE_ROWS
                steps = weight[row] * rates * (levels - (y < q)) * (y != q)
                shape = shape + steps - steps.mean()
                trend += scale * steps.mean() / _TREND_ROWS
                shift += scale * steps.mean() * _SHIFT_GAIN + trend
                if issued is not None:
                    lag += (
                        np.clip(q[middle], *self._postprocessor().bounds)
                        - issued[row, middle]
                    ) / _LAG_ROWS
        # The next batch, if it is like this one, is centred half a batch ahead.
        lead = trend * (min(len(data), _LONGEST_BATCH) - 1) / 2
        self._state_ = _State(shape, scale, shift, trend, lag, lead)

    def _forecast(self, X: TypedTable) -> FloatArray:
        return forecast("estimator", self.estimator_, X, self.quantiles_)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        q = pava(self._forecast(X) + self.offsets_)
        return interpolate(q, self.quantiles_, levels)
