"""Calibration that follows a drifting target, with no refit."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._estimator.parameters import Positive
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import chunks, read_update
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import fit_part, move_origin
from quantile_ensemble._interop.member import forecast
from quantile_ensemble._interop.parts import learns_nothing, ready_to_fit
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate, median_index
from quantile_ensemble._postprocessing import Postprocessor
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.conformal._offsets import Offsets
from quantile_ensemble.conformal._wrapper import Wrapper


@with_shared_parameters
@dataclass(eq=False, repr=False)
class QuantileTracker(Wrapper):
    """Keep a model's quantiles calibrated under drift, by an offset for each level.

    After each outcome, an offset rises if the outcome was above its quantile and falls
    if below, so that the moves cancel at the nominal level. The offsets follow a common
    trend and the size of the errors, and grow with the width of a row's forecast. Point
    masses are kept, crossings are pooled away, and the model is left alone.

    Parameters
    ----------
    estimator : estimator, default=None
        The model, which may be a Pipeline or a search. None means
        ``StackingQuantileRegressor()``. For a frozen one,
        ``fit`` already tracks its rows, in order.
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    learning_rate : float, default=0.06
        The step at the median, as a share of the recent errors' size. It has no unit.
        While the outcomes show no drift, steps are a twentieth of this.
    %(random_state)s

    Attributes
    ----------
    estimator_ : estimator
        The fitted model.
    offsets_ : ndarray of shape (n_levels,)
        What is now added to each level, in a row whose forecast has the usual width.
        A quantile on a point mass moves less, or not at all.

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
        """What is now added to each level of a usual row."""
        return self._state_.of_usual_row()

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
            Non-negative weights, which scale the steps. They are relative to those of
            earlier calls and of ``fit``. None means ones.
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
        data = read_update(self, X, y, sample_weight, None, may_be_empty=True)
        if not len(data):
            return self
        if issued is not None:
            y = np.zeros(len(data) if data.kept is None else len(data.kept))
            issued = check_forecasts(y, issued, self.quantiles_, sample_weight).q
        self._track(data, issued)
        return self

    def _traits_around(self, model: Estimator) -> Traits:
        return replace(
            super()._traits_around(model),
            merges_duplicates=not learns_nothing(model),  # Its rows are a stream.
            drifting_columns=slice(None),
        )

    def _fit(self, data: Data, request: FitRequest, rng: np.random.Generator) -> None:
        model = ready_to_fit(self._configured(), rng, n_jobs=1)
        self.estimator_, _, postprocessor = fit_part(model, data, request.for_part())
        self._model_shape_ = postprocessor and postprocessor.shape
        few = data.thinned(500)
        seen = Forecasts(few.y, self._forecast(few.X), self.quantiles_, few.weight)
        self._state_ = Offsets.start(seen, data.y, _weights(data))
        if data.counts is not None:
            self._state_.usual_weight = 1.0  # Later rows will not be merged.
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
        state = deepcopy(self._state_)  # A call that fails changes nothing.
        medians = np.full(len(data), np.nan)
        if issued is not None:
            medians = issued[:, median_index(self.quantiles_)]
        weight, rate = _weights(data), self.learning_rate
        for rows, part in chunks(data.X, len(self.quantiles_)):
            for row, base in zip(rows, self._forecast(part), strict=True):
                state.update(base, data.y[row], weight[row], rate, medians[row])
        state.look_ahead(len(data))
        move_origin(self.estimator_, data)
        self._state_ = state

    def _forecast(self, X: TypedTable) -> FloatArray:
        return forecast(self.estimator_, X, self.quantiles_)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        q = self._state_.apply(self._forecast(X))
        return interpolate(q, self.quantiles_, levels)


def _weights(data: Data) -> FloatArray:
    """Return the weights in the user's own unit, which is the same in every call."""
    return np.ones(len(data)) if data.sample_weight is None else data.sample_weight
