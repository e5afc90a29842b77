"""The contract that all the estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from quantile_ensemble._estimator import deadline, formats
from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._estimator.median import describe_false_median
from quantile_ensemble._estimator.parallel import one_blas_thread
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    Seed,
    check_bounds,
    check_fields,
    check_value,
    check_within_bounds,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import Predictor, check_rows, predict_in_sample
from quantile_ensemble._estimator.shift import TrainingSummary
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    check_grid,
    check_levels,
    distinct,
    interval_levels,
    require_distribution,
)
from quantile_ensemble._postprocessing import Postprocessor
from quantile_ensemble._random import make_generator
from quantile_ensemble._tables.arguments import check_pairing, check_vector, read_vector
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.adding import JointForecast
from quantile_ensemble._totals.effects import Places, Timing
from quantile_ensemble._totals.grouping import total_codes
from quantile_ensemble._totals.learning import learn_dependence
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble._warnings import is_nested, nested, warn_user
from quantile_ensemble.distribution import QuantileDistribution

__all__ = ["BaseQuantileRegressor"]

# Enough to place the point masses of a model that holds out no rows.
_MAX_IN_SAMPLE_ROWS = 2000


class FitResult(NamedTuple):
    """What a meta-estimator gets from the fit of one of its parts."""

    model: Estimator
    held_out: Forecasts | None = None  # Post-processed, like any prediction.
    postprocessor: Postprocessor | None = None


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class BaseQuantileRegressor(RegressorMixin, BaseEstimator, ABC):
    """The methods that every estimator of this package has.

    Use it in ``isinstance`` and in annotations. Its underscored hooks are not public:
    to bring a model of your own, see :class:`~quantile_ensemble.QuantileAdapter`.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_levels,)
        The fitted quantile levels.
    schema_ : Schema
        How each column is read. It prints as a table, and ``schema_.kinds`` is a dict.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if all are strings.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = ExtraTreesQuantileRegressor().fit(X, y)
    >>> isinstance(model, BaseQuantileRegressor)
    True
    >>> model.predict_interval(X[:3], coverage=0.9).shape
    (3, 2)
    """

    quantiles: Any = None
    bounds: Any = None
    merge_duplicates: bool | Auto = "auto"
    point: Literal["median", "mean"] = "median"

    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True}
    __metadata_request__predict: ClassVar = {"quantiles": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    def fit(
        self, X: Table, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit the model. If that fails or is interrupted, the model is left unfitted.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            A pandas, polars or pyarrow table, an array, a list or a sparse matrix.
        y : array-like of shape (n_samples,)
            The finite target.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. Rows of weight zero have no influence.
        groups : array-like of shape (n_samples,), default=None
            The group of each row. No validation split separates a group's rows.

        Returns
        -------
        self
            The fitted model.
        """
        request = FitRequest(started=deadline.now())
        self._fit_outermost(self._read(X, y, sample_weight, groups), request)
        return self

    def predict_quantiles(self, X: Table, quantiles: Any = None) -> FloatArray:
        """Predict quantiles, which never cross.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        quantiles : array-like of float, default=None
            Any levels inside (0, 1), in any order. None means ``quantiles_``.

        Returns
        -------
        ndarray of shape (n_samples, n_levels)
            One column for each level, in the order asked.
        """
        return self._predict(X, quantiles, finite=False)

    def predict_distribution(self, X: Table) -> QuantileDistribution:
        """Predict the whole distribution of each row.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        QuantileDistribution
            With ``mean``, ``std``, ``cdf``, ``ppf`` and more, for all the rows at once.
        """
        postprocessor, predictor = self._distribution_parts(X)
        return postprocessor.distribution(predictor)

    def predict(self, X: Table, quantiles: Any = None) -> FloatArray:
        """Predict the ``point``, or quantiles in a form that passes through Pipeline.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        quantiles : array-like of float, default=None
            If given, this is :meth:`predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_levels)
            By default the median, or the level of a model fitted to a single one.
            If no fitted level is near 0.5, the median is interpolated, with a warning
            if that was wrong on the training rows.
        """
        if quantiles is not None:
            return self.predict_quantiles(X, quantiles)
        check_is_fitted(self)
        if self._predicts_mean():
            postprocessor, predictor = self._distribution_parts(X)
            return postprocessor.means(predictor)
        level = 0.5 if len(self.quantiles_) > 1 else None
        median = self.predict_quantiles(X, level)[:, 0]
        if (problem := getattr(self, "_false_median_", None)) and not is_nested():
            warn_user(problem)
        return median

    def predict_interval(self, X: Table, coverage: float = 0.8) -> FloatArray:
        """Predict the central interval.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        coverage : float, default=0.8
            The probability inside the interval.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper ends.
        """
        return self.predict_quantiles(X, interval_levels(coverage))

    def predict_cdf(self, X: Table, y: Any) -> FloatArray:
        """Predict P(Y ≤ y), under :meth:`predict_distribution`.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        y : float or array-like of shape (n_samples,)
            One threshold for all rows, or one for each.

        Returns
        -------
        ndarray of shape (n_samples,)
            The probabilities.
        """
        check_pairing(X, y=y)
        distribution = self.predict_distribution(X)
        y = np.full(len(distribution), y) if np.ndim(y) == 0 else y
        y = check_vector(y, "y", len(distribution), self.schema_.target)
        return distribution.cdf(y)

    def predict_total(
        self, X: Table, by: Any = None, *, groups: Any = None
    ) -> QuantileDistribution:
        """Predict the distribution of the sum of some rows' outcomes.

        Each row keeps its own distribution, and the rows' errors go together as those
        of held-out rows did. The result is repeatable, and carries no guarantee, even
        from a conformal model. See :doc:`/reference/totals`.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        by : str, int, list of them or array-like of shape (n_samples,), default=None
            The columns, or a label for each row, that say which rows to add up. None
            means all of them.
        groups : array-like of shape (n_samples,), default=None
            Each row's group, if ``fit`` got groups that are no column of X. None takes
            the rows of a total for one group.

        Returns
        -------
        QuantileDistribution
            One entry for each value of ``by``, in sorted order.
        """
        return self._joint_forecast(X).totals(total_codes(X, by), groups)

    def sample(
        self,
        X: Table,
        n_samples: int = 1,
        random_state: Seed = None,
        *,
        joint: bool = False,
        groups: Any = None,
    ) -> FloatArray:
        """Draw from :meth:`predict_distribution`.

        By default the rows' draws are independent, so their sums vary too little. To
        add rows up, use :meth:`predict_total` or ``joint=True``.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The rows.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=None
            The seed of the draws.
        joint : bool, default=False
            Whether the rows of each draw share errors, as held-out rows did.
        groups : array-like of shape (n_rows,), default=None
            With ``joint``, as in :meth:`predict_total`.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            Each column is one draw of all the rows.
        """
        check_value("n_samples", n_samples, Count)
        check_value("random_state", random_state, Seed)
        check_value("joint", joint, bool)
        if joint:
            rng = make_generator(random_state)
            return self._joint_forecast(X).sample(n_samples, rng, groups)
        if groups is not None:
            raise ValueError("Independent draws know no groups: pass joint=True.")
        return self.predict_distribution(X).rvs(n_samples, random_state)

    def score(self, X: Table, y: Any, sample_weight: Any = None) -> float:
        """Return D² of the pinball loss over all the fitted levels.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            The observations.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            1 is perfect, and 0 is as good as the empirical quantiles of ``y``.
        """
        check_pairing(X, y=y, sample_weight=sample_weight)
        q = self._predict(X, None, finite=True)
        y = read_vector(y, "y", len(q), self.schema_.target)[1]
        return check_forecasts(y, q, self.quantiles_, sample_weight).d2()

    # What a model must supply.

    @abstractmethod
    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        """Learn from typed data, and return any forecasts made of held-out rows."""

    @abstractmethod
    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return non-decreasing quantiles of a chunk of rows at increasing levels."""

    # What it may override.

    def _traits(self) -> Traits:
        """Return what the model can do."""
        return Traits()

    def _check_parameters(self) -> None:
        """Refuse bad hyperparameters. A stack asks before any member trains."""
        check_fields(self)
        check_bounds(self.bounds)
        if len(self._levels_to_fit()) == 1 and self._predicts_mean():
            raise ValueError(
                "point='mean' needs a distribution, and a single level gives none. Fit "
                "two or more quantiles."
            )

    def _predicts_mean(self) -> bool:
        """Tell what ``predict`` gives."""
        return self.point == "mean"

    def _levels_to_fit(self) -> FloatArray:
        """Return what ``quantiles_`` will be."""
        return check_grid(self.quantiles)

    def _generator(self) -> np.random.Generator:
        """Return the source of all the randomness in a fit."""
        return make_generator(getattr(self, "random_state", None))

    def _fit_postprocessor(
        self, data: Data, held_out: Forecasts | None, traits: Traits
    ) -> Postprocessor:
        """Learn the point masses and the tails."""
        levels = self.quantiles_
        in_sample = partial(
            predict_in_sample, self._predict_levels, data, levels, _MAX_IN_SAMPLE_ROWS
        )
        return Postprocessor.fit(data, levels, self.bounds, traits, held_out, in_sample)

    def _predictor(self, X: TypedTable, levels: FloatArray, finite: bool) -> Predictor:
        """Prepare one call. Scores and distributions ask for ``finite`` quantiles."""
        return Predictor(X, self._predict_levels, len(self.quantiles_))

    def _distribution_parts(self, X: Table) -> tuple[Postprocessor, Predictor]:
        """Prepare a call for distributions."""
        table, postprocessor = check_rows(self, X), self._postprocessor()
        knots = postprocessor.shape.knots
        return postprocessor, self._checked_predictor(table, knots, True)

    def _timing(self, X: TypedTable) -> Timing | None:
        """Say from when held-out or new rows are forecast, if the model has a time."""
        timeline = getattr(self, "_timeline_", None)
        return timeline.timing(X) if timeline else None

    # The path of a fit, and of a prediction.

    def _read(self, X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
        self._reset()
        self._check_parameters()
        traits = self._traits()
        return read_data(
            X,
            y,
            sample_weight,
            groups,
            reads_columns=traits.reads_columns,
            merge_duplicates=self._merge_setting(),
            splits_counts=traits.merges_duplicates
            and self.merge_duplicates is not True,
            roles=traits.roles,
        )

    def _merge_setting(self) -> bool | Auto:
        if self.merge_duplicates == "auto" and not self._traits().merges_duplicates:
            return False
        return self.merge_duplicates

    def _fit_outermost(self, data: Data, request: FitRequest) -> None:
        """Fit on a user's table, and keep what later calls need in order to warn."""
        held_out = self._fit_prepared(data, request).held_out
        if is_nested():
            return
        with self._fitting():
            if held_out is not None and held_out.rows is not None:
                self._learn_dependence(held_out, data)
            self._training_ = TrainingSummary.of(data, self._traits())
            self._checksum_ = data.checksum
            if not self._postprocessor_.answers_every_level:
                self._false_median_ = describe_false_median(
                    lambda X: self._predict(X, 0.5, True)[:, 0], data, self.quantiles_
                )

    def _learn_dependence(
        self, held_out: Forecasts, data: Data, *, is_centred: bool = False
    ) -> None:
        if len(held_out.levels) > 1:
            self._dependence_ = learn_dependence(
                held_out, data, self._timing, is_centred=is_centred
            )

    def _fit_prepared(self, data: Data, request: FitRequest) -> FitResult:
        """Fit on a table that has been read. This is a meta-estimator's one entry."""
        with self._fitting():
            self._reset()
            check_within_bounds(data.y, self.bounds)
            validate_data(self, data.X.source, skip_check_array=True)
            self.schema_, layout = data.X.schema, data.X.schema.layout
            self.quantiles_ = layout.levels if layout else self._levels_to_fit()
            held_out = self._fit(data, request, self._generator())
            self._postprocessor_ = self._fit_postprocessor(
                data, held_out, self._traits()
            )
            postprocessor = self._postprocessor()
            if held_out is not None:
                held_out = held_out._replace(q=postprocessor.apply(held_out.q))
            return FitResult(self, held_out, postprocessor)

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        try:
            with one_blas_thread(), nested():
                yield
        except BaseException:
            self._reset()
            raise

    def _reset(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _postprocessor(self) -> Postprocessor:
        return self._postprocessor_.within(self.bounds)

    def _predict(self, X: Table, quantiles: Any, finite: bool) -> FloatArray:
        table = check_rows(self, X)
        asked = self.quantiles_ if quantiles is None else check_levels(quantiles)
        predictor = self._checked_predictor(table, distinct(asked)[0], finite)
        return self._postprocessor().quantiles(predictor, asked)

    def _joint_forecast(self, X: Table) -> JointForecast:
        check_is_fitted(self)
        require_distribution(self.quantiles_)
        if not hasattr(self, "_dependence_"):
            raise ValueError(
                f"This {type(self).__name__} does not know how its rows' errors go "
                "together. That is learned from held-out forecasts, and it made none, "
                "or is a part of another model, or was saved by an earlier version. "
                "Fit it again, as a member of StackingQuantileRegressor or in "
                "SplitCQR, and ask that model."
            )
        postprocessor, predictor = self._distribution_parts(X)
        part = predictor.in_parts()
        return JointForecast(
            lambda rows: postprocessor.distribution(part(rows)),
            self._dependence_,
            Places(predictor.X, self._timing(predictor.X), None),
        )

    def _checked_predictor(
        self, X: TypedTable, levels: FloatArray, finite: bool
    ) -> Predictor:
        # Parts of other estimators, and models saved by earlier versions, have none.
        training = getattr(self, "_training_", None)
        return self._predictor(X, levels, finite)._replace(training=training)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        # Not `categorical`, which the checks take to mean that all columns are codes.
        inputs.allow_nan = inputs.sparse = inputs.string = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": formats.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        formats.check_version(version := state.pop("_format_version"))
        super().__setstate__(state)
        formats.upgrade(self, version)
