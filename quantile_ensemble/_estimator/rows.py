"""The rows that come after a fit: checked, and predicted in chunks of bounded size."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from quantile_ensemble._estimator.parallel import run_in_threads
from quantile_ensemble._estimator.parameters import check_within_bounds
from quantile_ensemble._estimator.shift import TrainingSummary
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._tables.containers import check_table, column_names
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.reading import read_more
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble._warnings import ShiftWarning, is_nested, nested, warn_user

_CHUNK_CELLS = 2**18
_MIN_ROW_CELLS = 32


class Predictor(NamedTuple):
    """The rows of one call, and the function that gives their quantiles at levels."""

    X: TypedTable
    predict: Callable[[TypedTable, FloatArray], FloatArray]
    n_fitted_levels: int
    n_threads: int | None = None
    # If this is given, rows that are unlike it raise a warning.
    training: TrainingSummary | None = None

    def run(
        self,
        levels: FloatArray,
        finish: Callable[[FloatArray], FloatArray] = np.asarray,
        width: int | None = None,
    ) -> FloatArray:
        """Predict chunk by chunk. ``finish`` turns each into ``width`` columns."""
        result = np.empty((self.X.shape[0], width or len(levels)))
        training, counts = None if is_nested() else self.training, []

        def fill(rows: Rows, chunk: TypedTable) -> None:
            with nested():
                result[rows] = finish(self.predict(chunk, levels))
            if training:  # Only now, so that the chunk is not parsed twice.
                counts.append(training.count(chunk))

        row_size = max(len(levels), result.shape[1], self.n_fitted_levels)
        run_in_threads(fill, chunks(self.X, row_size), self.n_threads)
        self._warn_of_shift(counts)
        return result

    def in_parts(self) -> Callable[[Rows], "Predictor"]:
        """Warn of all the rows now, and return what predicts any of them quietly."""
        if self.training and not is_nested():
            self._warn_of_shift([self.training.count(X) for _, X in chunks(self.X, 1)])
        return lambda rows: self._replace(X=self.X.take(rows), training=None)

    def _warn_of_shift(self, counts: list[FloatArray]) -> None:
        training = self.training if counts else None
        if training and (shift := training.describe_shift(np.sum(counts, 0), self.X)):
            warn_user(shift, category=ShiftWarning)


def chunks(X: TypedTable, row_size: int) -> Iterator[tuple[Rows, TypedTable]]:
    """Cut a table up, given how many numbers each row will turn into."""
    row_size = max(row_size, X.shape[1], _MIN_ROW_CELLS)
    return X.chunks(max(1, _CHUNK_CELLS // row_size))


def predict_in_sample(
    predict: Callable[[TypedTable, FloatArray], FloatArray],
    data: Data,
    levels: FloatArray,
    max_rows: int,
) -> Forecasts:
    """Forecast some of the training rows."""
    rows, few = data.thinning(max_rows)[0], data.thinned(max_rows)
    q = Predictor(few.X, predict, len(levels)).run(levels)
    return Forecasts(few.y, q, levels, few.sample_weight, rows)


def check_rows(model: Estimator, X: Table) -> TypedTable:
    """Set a table beside a fitted model's schema, unless an outer model has done so."""
    check_is_fitted(model)
    if isinstance(X, TypedTable):
        if X.schema == model.schema_:
            return X
        X = X.raw
    X = check_table(X)
    fitted, given = model.schema_.names, column_names(X)
    if (layout := model.schema_.layout) and layout.by_name and fitted and given:
        return layout.match(X, model.schema_)
    if given is None or given != fitted:
        validate_data(model, X, reset=False, skip_check_array=True)
    # scikit-learn compares only names that are strings.
    if fitted is not None and given is not None and fitted != given:
        raise ValueError(
            f"X has the columns {list(given)}, but the model was fitted on "
            f"{list(fitted)}. Pass the same columns in the same order."
        )
    return layout.match(X, model.schema_) if layout else TypedTable(model.schema_, X)


def read_update(
    model: Estimator,
    X: Table,
    y: Any,
    sample_weight: Any,
    groups: Any,
    *,
    may_be_empty: bool = False,
) -> Data:
    """Read the arguments of a fitted model's ``partial_fit``.

    With ``may_be_empty``, weights that are all zero give no rows, and not an error.
    """
    is_empty = may_be_empty and (np.asarray(sample_weight) == 0).all()
    if is_empty:  # There is nothing to learn, but mistakes are still refused.
        sample_weight = np.asarray(sample_weight, float) + 1
    data = read_more(check_rows(model, X), y, sample_weight, groups)
    check_within_bounds(data.y, model.bounds)
    return data.take(np.arange(0)) if is_empty else data
