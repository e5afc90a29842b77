"""Cross-fitting: fit each model on each set of rows, and predict other rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from quantile_ensemble._data import Data
from quantile_ensemble._parallel import run_tasks
from quantile_ensemble._table import take_rows
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble._wrappers import fit_model, predict_quantiles


@dataclass(frozen=True, eq=False)
class RowSet:
    """The rows to fit on, the rows to predict, and whether the models are needed."""

    train: Rows
    test: Rows
    keep_models: bool = False


class Fits(NamedTuple):
    """The models of one row set, and their forecasts of shape (test rows, p, m)."""

    models: dict[str, Estimator]
    forecasts: FloatArray


def cross_fit(
    models: dict[str, Estimator],
    data: Data,
    row_sets: Sequence[RowSet],
    levels: FloatArray,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> list[Fits]:
    """Run each (model, row set) pair as a task, and collect the results by row set."""
    tasks = [
        (name, model, data, row_set, levels)
        for row_set in row_sets
        for name, model in models.items()
    ]
    results = run_tasks(_fit_and_forecast, tasks, n_jobs=n_jobs, verbose=verbose)
    fits = []
    while results:
        fitted, forecasts = zip(*(results.pop(0) for _ in models), strict=True)
        fits.append(
            Fits(dict(zip(models, fitted, strict=True)), np.stack(forecasts, 1))
        )
    return fits


def forecast(name: str, model: Estimator, X: Table, levels: FloatArray) -> FloatArray:
    """Return a model's quantiles, and refuse any that cannot be combined."""
    with blaming(name):
        q = np.asarray(predict_quantiles(model, X, levels), dtype=np.float64)
        if q.shape != (expected := (X.shape[0], len(levels))):
            raise ValueError(f"its quantiles have shape {q.shape}, not {expected}.")
        if not np.isfinite(q).all():
            raise ValueError("it predicted NaN or infinity. Repair it or drop it.")
    return q


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Name the model in any error that it raises."""
    try:
        yield
    except Exception as error:
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        raise kind(
            f"Model {name!r} failed with {type(error).__name__}: {error}"
        ) from error


def _fit_and_forecast(
    name: str, model: Estimator, data: Data, row_set: RowSet, levels: FloatArray
) -> tuple[Estimator, FloatArray]:
    with blaming(name):
        fitted = fit_model(clone(model), data.take(row_set.train))
    q = np.empty((0, len(levels)))
    if len(row_set.test):
        q = forecast(name, fitted, take_rows(data.X, row_set.test), levels)
    return fitted if row_set.keep_models else None, q
