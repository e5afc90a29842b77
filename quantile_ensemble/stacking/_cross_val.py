"""Stage 1 for a single model, as a function."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.parameters import Folds, Jobs, Regressor, check_value
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.contract import check_part
from quantile_ensemble._interop.member import Member
from quantile_ensemble._interop.parts import configure, learns_nothing, ready_to_fit
from quantile_ensemble._interop.wrappers import innermost
from quantile_ensemble._maths.levels import check_grid
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._splits import draw_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.duplicates import with_copies_linked
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
from quantile_ensemble.forecasting._folds import forward_folds
from quantile_ensemble.forecasting._time_columns import roles_of, time_of
from quantile_ensemble.stacking._jobs import prefer_threads


@with_shared_parameters
def cross_val_quantiles(
    estimator: Estimator,
    X: Table,
    y: Any,
    *,
    quantiles: Any = None,
    cv: Any = 5,
    groups: Any = None,
    n_jobs: int | None = None,
) -> FloatArray:
    """Forecast each row's quantiles by a copy of a model that was fitted without it.

    Parameters
    ----------
    estimator : estimator
        Any regressor that a stack takes as a member. A plain one is put in a
        :class:`QuantileAdapter`. If it has no seed, its copies get a fixed one.
    X : table of shape (n_samples, n_features)
        The rows.
    y : array-like of shape (n_samples,)
        The target.
    quantiles : array-like of float, default=None
        The levels, in increasing order. None means the estimator's own, or else 0.01,
        0.02, ..., 0.99.
    cv : int, splitter or list of (train, test) indices, default=5
        The folds. An int means shuffled folds that keep ``groups`` and copies of a row
        whole, and are the same in every call. For a model with ``time``, it means
        forward folds.
    groups : array-like of shape (n_samples,), default=None
        The group of each row.
    %(n_jobs)s

    Returns
    -------
    ndarray of shape (n_samples, n_levels)
        The quantiles, in the order of the rows. A row that no fold tests, as under
        ``TimeSeriesSplit``, is NaN.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> X, y = load_diabetes(return_X_y=True)
    >>> cross_val_quantiles(Ridge(), X, y, quantiles=[0.1, 0.5, 0.9]).shape
    (442, 3)
    """
    check_value("estimator", estimator, Regressor)
    check_value("cv", cv, Folds)
    check_value("n_jobs", n_jobs, Jobs)
    model = configure(estimator, None if quantiles is None else check_grid(quantiles))
    if learns_nothing(model):
        raise ValueError(
            "A frozen model cannot be fitted without a fold. Pass it unfrozen, or use "
            "its forecasts of rows that it has not seen."
        )
    time = time_of(model) if isinstance(cv, Integral) else None
    # Each fold's model reads its own rows. This reading is only for the folds.
    data = read_data(
        X,
        y,
        None,
        groups,
        reads_columns=False,
        merge_duplicates=False,
        roles=roles_of(time),
    )
    if data.times is None:
        folds = draw_folds(cv, with_copies_linked(data), fixed_generator())
    else:
        folds = forward_folds(cv, data.times)
    levels = check_part(innermost(model))
    member = Member("estimator", ready_to_fit(model, fixed_generator(), n_jobs))
    tasks = [(member, data, fold, levels) for fold in folds]
    results = run_tasks(
        _forecast, tasks, n_jobs=n_jobs, threads=prefer_threads([model])
    )

    n_rows = data.X.source.shape[0]
    positions = np.arange(n_rows) if data.X.rows is None else data.X.rows
    total, counts = np.zeros((n_rows, len(levels))), np.zeros((n_rows, 1))
    for (_, test), q in zip(folds, results, strict=True):
        total[positions[test]] += q
        counts[positions[test]] += 1
    return total / np.where(counts, counts, np.nan)


def _forecast(
    member: Member, data: Data, fold: Split, levels: FloatArray
) -> FloatArray:
    train, test = map(data.take, fold)
    fitted, _ = member.fit(replace(train, X=train.X.raw), FitRequest())
    return fitted.forecast(test.X.raw, levels)
