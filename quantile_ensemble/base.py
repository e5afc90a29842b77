"""The contract that all the estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from quantile_ensemble._estimator import formats
from quantile_ensemble._estimator.parallel import one_blas_thread, run_in_threads
from quantile_ensemble._estimator.parameters import (
    Count,
    Seed,
    check_bounds,
    check_fields,
    check_value,
)
from quantile_ensemble._maths import levels as _levels
from quantile_ensemble._maths.atoms import Atoms, find_atoms, fit_atoms
from quantile_ensemble._maths.forecasts import Forecasts, check_forecasts
from quantile_ensemble._maths.law import fit_law
from quantile_ensemble._random import make_generator
from quantile_ensemble._tables.containers import check_table, column_names
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.reading import read_data, read_more
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._tables.vectors import check_pairing, check_vector
from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble.distribution import QuantileDistribution

__all__ = ["BaseQuantileRegressor"]

_CHUNK_CELLS = 2**18


@dataclass(eq=False, repr=False, kw_only=True)
class BaseQuantileRegressor(RegressorMixin, BaseEstimator, ABC):
    """The methods that every estimator of this package has.

    Use it in ``isinstance`` and in annotations. Its underscored hooks are not public:
    to bring a model of your own, see :class:`~quantile_ensemble.QuantileAdapter`.

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_levels,)
        The fitted levels.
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

    # Whether the model blurs mass at a point, which the last step then restores.
    _blurs_atoms = True
    # Whether it computes levels between the fitted ones, and does not just interpolate.
    _knows_any_level = False
    # Whether it answers for every level itself, and not through its distribution.
    _is_direct_ = False
    # The rough length of a fit, or zero if it may hold other people's models.
    _cost = 0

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
            Labels of rows that must stay on one side of every validation split.

        Returns
        -------
        self
            The fitted model.
        """
        with self._fitting():
            self._learn(self._read(X, y, sample_weight, groups))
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
        return self._quantiles(X, quantiles, finite=False)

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
        table = self._prepare(self._check_rows(X), self._law_.knots, finite=True)
        q = self._in_chunks(table, len(self._law_.knots), self._at_knots)
        return QuantileDistribution._from_law(q, self._law_, self._limits())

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

    def sample(
        self, X: Table, n_samples: int = 1, random_state: Seed = None
    ) -> FloatArray:
        """Draw from :meth:`predict_distribution`.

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
        q = self._quantiles(X, None, finite=True)
        y = check_vector(y, "y", len(q), self.schema_.target)
        return check_forecasts(y, q, self.quantiles_, sample_weight).d2()

    # What a model supplies.

    @abstractmethod
    def _fit(self, data: Data, rng: np.random.Generator) -> Forecasts | None:
        """Learn from typed data, and return any forecasts made of held-out rows."""

    @abstractmethod
    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return non-decreasing quantiles of a chunk of rows at increasing levels."""

    def _check_parameters(self) -> None:
        """Refuse bad hyperparameters. A stack asks before any member trains."""
        check_fields(self)
        check_bounds(self.bounds)
        self._grid()

    def _grid(self) -> FloatArray:
        """Return the levels that a fit would have."""
        return _levels.check_grid(self.quantiles)

    def _generator(self) -> np.random.Generator:
        """Return the source of all the randomness in a fit."""
        return make_generator(getattr(self, "random_state", None))

    def _needs_cells(self) -> bool:
        """Tell whether any part of the model takes the typed columns."""
        return True

    def _merges_copies(self) -> bool:
        """Tell whether repeated rows may be merged, which loses their place in time."""
        return True

    def _shares_folds(self, n_folds: int) -> bool:
        """Tell whether one fit can also forecast ``data.folds``, each from the rest."""
        return False

    def _limits(self) -> tuple[float, float]:
        """Return the least and the greatest value that the target can take."""
        return check_bounds(self.bounds)

    def _prediction_jobs(self) -> int | None:
        """Return the number of threads that may predict chunks of rows."""
        return None

    def _choose_knots(self, levels: FloatArray) -> FloatArray:
        """Return the levels to draw the distribution through, given the rehearsed."""
        is_known = self._knows_any_level or self._atoms_ is not None
        return _levels.refine(levels) if is_known else levels

    def _prepare(self, X: TypedTable, levels: FloatArray, finite: bool) -> TypedTable:
        """Do what is needed once for each call, and not for each chunk."""
        return X

    def _predict_finite(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the quantiles that scores and distributions rest on."""
        return self._predict_levels(X, levels)

    # The path of a fit.

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Check the hyperparameters, and leave either a whole fit or none."""
        self._forget()
        try:
            self._check_parameters()
            with one_blas_thread():
                yield
        except BaseException:
            self._forget()
            raise

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _read(self, X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
        return read_data(
            X,
            y,
            sample_weight,
            groups,
            needs_cells=self._needs_cells(),
            merges_copies=self._merges_copies(),
        )

    def _learn(self, data: Data) -> Forecasts | None:
        self._begin(data)
        held_out = self._fit(data, self._generator())
        self._conclude(data, held_out)
        return held_out

    def _begin(self, data: Data) -> None:
        """Take note of the table and the levels."""
        self._check_target(data.y)
        validate_data(self, data.X.source, skip_check_array=True)
        self.schema_, self.quantiles_ = data.X.schema, self._grid()
        self._atoms_: Atoms | None = None

    def _check_target(self, y: FloatArray) -> None:
        low, high = check_bounds(self.bounds)
        if y.min() < low or y.max() > high:
            raise ValueError(
                f"y runs from {y.min():g} to {y.max():g}, outside the bounds ({low:g}, "
                f"{high:g}). Widen the bounds, or correct those rows."
            )

    def _read_more(self, X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
        """Read the arguments of ``partial_fit``."""
        self._check_parameters()
        data = read_more(self._check_rows(X), y, sample_weight, groups)
        self._check_target(data.y)
        return data

    def _conclude(self, data: Data, held_out: Forecasts | None) -> None:
        """Learn what quantiles at the fitted levels leave unsaid."""
        atoms = find_atoms(data.y)
        if self._blurs_atoms and len(atoms):
            self._atoms_ = fit_atoms(atoms, held_out or self._rehearse(data, 2000))
        levels = self.quantiles_ if held_out is None else held_out.levels
        if held_out is not None:
            held_out = held_out._replace(q=self._finish(held_out.q))
        self._law_ = fit_law(self._choose_knots(levels), data.y, atoms, held_out)

    def _rehearse(self, data: Data, n_rows: int) -> Forecasts:
        """Forecast some of the training rows."""
        few = data.thinned(n_rows)
        parts = self._chunks(few.X)
        q = np.vstack([self._predict_levels(X, self.quantiles_) for _, X in parts])
        return Forecasts(few.y, q, self.quantiles_, few.sample_weight)

    # The path of a prediction.

    def _check_rows(self, X: Table) -> TypedTable:
        """Set a table beside the schema, unless an outer model has done so."""
        check_is_fitted(self)
        if isinstance(X, TypedTable):
            if X.schema == self.schema_:
                return X
            X = X.raw
        X = check_table(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        # scikit-learn compares only names that are strings.
        fitted, given = self.schema_.names, column_names(X)
        if fitted is not None and given is not None and fitted != given:
            raise ValueError(
                f"X has the columns {list(given)}, but the model was fitted on "
                f"{list(fitted)}. Pass the same columns in the same order."
            )
        return TypedTable(self.schema_, X)

    def _quantiles(self, X: Table, quantiles: Any, finite: bool) -> FloatArray:
        table = self._check_rows(X)
        asked = (
            self.quantiles_ if quantiles is None else _levels.check_levels(quantiles)
        )
        levels, position = _levels.distinct(asked)
        is_direct = self._is_direct_ or len(self.quantiles_) == 1
        is_direct |= bool(_levels.is_among(self.quantiles_, levels).all())
        direct = self._predict_finite if finite else self._predict_levels

        def predict(part: TypedTable) -> FloatArray:
            if is_direct:
                return self._finish(direct(part, levels)).take(position, axis=1)
            q, law = self._at_knots(part), self._law_
            whole = QuantileDistribution._from_law(q, law, self._limits())
            return whole.ppf(asked[:, None]).T

        return self._in_chunks(
            self._prepare(table, levels, finite), len(asked), predict
        )

    def _at_knots(self, X: TypedTable) -> FloatArray:
        return self._finish(self._predict_finite(X, self._law_.knots))

    def _in_chunks(
        self, X: TypedTable, width: int, predict: Callable[[TypedTable], FloatArray]
    ) -> FloatArray:
        result = np.empty((X.shape[0], width))

        def fill(rows: Rows, part: TypedTable) -> None:
            result[rows] = predict(part)

        run_in_threads(fill, self._chunks(X, width), self._prediction_jobs())
        return result

    def _chunks(
        self, X: TypedTable, row_size: int = 0
    ) -> Iterator[tuple[Rows, TypedTable]]:
        row_size = max(row_size, len(self.quantiles_), X.shape[1], 32)
        return X.chunks(max(1, _CHUNK_CELLS // row_size))

    def _finish(self, q: FloatArray) -> FloatArray:
        # Interpolation and changes of units can leave a crossing of one last digit.
        q = np.maximum.accumulate(q, axis=1)
        if self._atoms_ is not None:
            q = self._atoms_.snap(q)
        return np.clip(q, *self._limits())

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
