"""The nested scheme: the stacks of CV+ share the fits of their members.

The stack without fold k learns its weights on the other folds. For fold l, it needs
members fitted without k and l, and so does the stack without l, for fold k.
"""

from itertools import combinations

import numpy as np
from sklearn.base import clone

from quantile_ensemble._cross_fit import RowSet, forecast
from quantile_ensemble._data import Data
from quantile_ensemble._parallel import run_tasks
from quantile_ensemble._random import draw_seed, make_generator
from quantile_ensemble._table import take_rows
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split
from quantile_ensemble.stacking import StackingQuantileRegressor


def fit_nested(
    stack: StackingQuantileRegressor,
    data: Data,
    folds: list[Split],
    n_jobs: int | None,
    verbose: int,
) -> list[tuple[Estimator, FloatArray]]:
    """Return, for each fold, the stack fitted without it and its forecasts of it."""
    rng = make_generator(stack.random_state)
    stack._check_target(data.y)
    rows, fold_of = np.arange(len(data)), np.empty(len(data), dtype=int)
    for k, (_, test) in enumerate(folds):
        fold_of[test] = k
    is_sampled = stack._sample_rows(rows, len(data), rng)

    pairs = list(combinations(range(len(folds)), 2))
    in_pairs = [np.isin(fold_of, pair) for pair in pairs]
    pair_sets = [
        RowSet(rows[~inside], rows[inside & is_sampled]) for inside in in_pairs
    ]
    refits = [RowSet(train, rows[:0], keep_models=True) for train, _ in folds]
    fits = stack._cross_fit(data, refits + pair_sets, rng, n_jobs, verbose)

    def out_of_fold(k: int) -> tuple[Rows, FloatArray]:
        seen, forecasts = [], []
        for pair, row_set, fit in zip(
            pairs, pair_sets, fits[len(folds) :], strict=True
        ):
            if k in pair:
                is_other = fold_of[row_set.test] != k
                seen.append(row_set.test[is_other])
                forecasts.append(fit.forecasts[is_other])
        return np.concatenate(seen), np.concatenate(forecasts)

    tasks = (
        (stack, fits[k].models, data, fold, *out_of_fold(k), draw_seed(rng))
        for k, fold in enumerate(folds)
    )
    return run_tasks(_finish_stack, tasks, n_jobs=n_jobs)


def _finish_stack(
    template: StackingQuantileRegressor,
    members: dict[str, Estimator],
    data: Data,
    fold: Split,
    rows: Rows,
    forecasts: FloatArray,
    seed: int,
) -> tuple[Estimator, FloatArray]:
    stack, own = clone(template), data.take(fold[0])
    with stack._fitting(own.X, own.y, own.sample_weight, own.groups):
        stack._assemble(members, data.take(rows), forecasts, seed)
    return stack, forecast(
        "estimator", stack, take_rows(data.X, fold[1]), stack.quantiles_
    )
