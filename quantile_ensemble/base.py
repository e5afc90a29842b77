"""The contract that all the estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from quantile_ensemble import _levels
from quantile_ensemble._data import Data, check_data, check_vector
from quantile_ensemble._parameters import Count, Seed, check_fields, check_value
from quantile_ensemble._random import make_generator
from quantile_ensemble._table import check_table, chunks, column_names
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.metrics import d2_pinball_score

__all__ = ["BaseQuantileRegressor"]

# Raise this, and migrate in __setstate__, whenever fitted state changes its form.
_FORMAT_VERSION = 1
_CHUNK_CELLS = 2**19


@dataclass(eq=False, repr=False, kw_only=True)
class BaseQuantileRegressor(RegressorMixin, BaseEstimator, ABC):
    """The methods that every estimator of this package has.

    Use it in ``isinstance`` and in annotations. Its underscored hooks are not public:
    to bring a model of your own, see :class:`~quantile_ensemble.QuantileAdapter`.

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_levels,)
        The fitted levels.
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
            A pandas or polars frame, an array, a list or a sparse matrix.
        y : array-like of shape (n_samples,)
            The finite target.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. Rows of weight zero have no influence.
        groups : array-like of shape (n_samples,), default=None
            Labels of rows that must stay on one side of every validation split.

        Returns
        -------
        self
            The fitted model.
        """
        with self._fitting(X, y, sample_weight, groups) as (data, rng):
            self._fit(data, rng)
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
        X = self._check_rows(X)
        asked = (
            self.quantiles_ if quantiles is None else _levels.check_levels(quantiles)
        )
        levels, position = _levels.distinct(asked)
        self._before_predicting(levels)
        result = np.empty((X.shape[0], len(asked)))
        for rows, part in self._chunks(X, len(levels)):
            # Interpolation and changes of units can leave a crossing of one last digit.
            q = np.maximum.accumulate(self._predict_levels(part, levels), axis=1)
            result[rows] = self._clip(q)[:, position]
        return result

    def predict(self, X: Table, quantiles: Any = None) -> FloatArray:
        """Predict the median, or quantiles in the form that passes through Pipeline.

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
        """
        if quantiles is not None:
            return self.predict_quantiles(X, quantiles)
        check_is_fitted(self)
        return self.predict_quantiles(X, 0.5 if len(self.quantiles_) > 1 else None)[
            :, 0
        ]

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
        return self.predict_quantiles(X, _levels.interval_levels(coverage))

    def predict_cdf(self, X: Table, y: Any) -> FloatArray:
        """Predict P(Y ≤ y), under the distribution that the fitted quantiles describe.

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
        q = self.predict_quantiles(X)
        y = check_vector(np.full(len(q), y) if np.ndim(y) == 0 else y, "y", len(q))
        low, high = self._limits()
        return np.select(
            [y < low, y >= high], [0.0, 1.0], _levels.cdf(q, self.quantiles_, y)
        )

    def sample(
        self, X: Table, n_samples: int = 1, random_state: Seed = None
    ) -> FloatArray:
        """Draw from the distribution that the fitted quantiles describe.

        Parameters
        ----------
        X : table of shape (n_rows, n_features)
            The rows.
        n_samples : int, default=1
            The number of draws for each row.
        random_state : int, RandomState or None, default=None
            The seed of the draws.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            Independent draws.
        """
        check_value("n_samples", n_samples, Count)
        check_value("random_state", random_state, Seed)
        q = self.predict_quantiles(X)
        at = make_generator(random_state).uniform(1e-300, 1, (len(q), n_samples))
        return self._clip(_levels.quantile_function(q, self.quantiles_, at))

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
        q = self.predict_quantiles(X)
        return d2_pinball_score(y, q, self.quantiles_, sample_weight=sample_weight)

    @abstractmethod
    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        """Learn from checked data, with ``quantiles_`` already set."""

    @abstractmethod
    def _predict_levels(self, X: Table, levels: FloatArray) -> FloatArray:
        """Return non-decreasing quantiles of a chunk of rows at increasing levels."""

    def _check_parameters(self) -> None:
        """Refuse bad hyperparameters. A stack asks before any member trains."""
        check_fields(self)
        self._grid()

    def _grid(self) -> FloatArray:
        """Return the levels that a fit would have."""
        return _levels.check_grid(self.quantiles)

    def _generator(self) -> np.random.Generator:
        """Return the source of all the randomness in a fit."""
        return make_generator(getattr(self, "random_state", None))

    def _before_predicting(self, levels: FloatArray) -> None:
        """Do what is needed once for each call, and not for each chunk."""

    def _limits(self) -> tuple[float, float]:
        """Return the least and the greatest value that the target can take."""
        return -np.inf, np.inf

    def _check_target(self, y: FloatArray) -> None:
        low, high = self._limits()
        if y.min() < low or y.max() > high:
            raise ValueError(
                f"y runs from {y.min():g} to {y.max():g}, outside the bounds ({low:g}, "
                f"{high:g}). Widen the bounds, or correct those rows."
            )

    def _clip(self, q: FloatArray) -> FloatArray:
        return np.clip(q, *self._limits())

    def _chunks(self, X: Table, row_size: int = 0) -> Iterator[tuple[slice, Table]]:
        row_size = max(row_size, len(self.quantiles_), X.shape[1], 32)
        return chunks(X, max(1, _CHUNK_CELLS // row_size))

    @contextmanager
    def _fitting(
        self, X: Table, y: Any, sample_weight: Any, groups: Any
    ) -> Iterator[tuple[Data, np.random.Generator]]:
        """Check everything, and leave either a whole fit or none."""
        self._forget()
        try:
            self._check_parameters()
            X = check_table(X)
            data = check_data(X, y, sample_weight, groups)
            self._check_target(data.y)
            validate_data(self, X, skip_check_array=True)
            self._column_names_ = column_names(X)
            self.quantiles_ = self._grid()
            yield data, self._generator()
        except BaseException:
            self._forget()
            raise

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _check_rows(self, X: Table) -> Table:
        check_is_fitted(self)
        X = check_table(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        # scikit-learn compares only names that are strings.
        fitted, given = self._column_names_, column_names(X)
        if fitted is not None and given is not None and fitted != given:
            raise ValueError(
                f"X has the columns {given}, but the model was fitted on {fitted}. "
                "Pass the same columns in the same order."
            )
        return X

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        # Not `categorical`, which the checks take to mean that all columns are codes.
        inputs.allow_nan = inputs.sparse = inputs.string = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_format_version")) > _FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format {version}, and this quantile-ensemble "
                f"reads formats up to {_FORMAT_VERSION}. Upgrade the package."
            )
        super().__setstate__(state)
