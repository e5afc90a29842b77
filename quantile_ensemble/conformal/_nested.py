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
from quantile_ensemble._wrappers import fit_model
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

    stacks, tasks = [clone(stack) for _ in folds], []
    for k, (own, (train, _)) in enumerate(zip(stacks, folds, strict=True)):
        part, (seen, forecasts) = data.take(train), out_of_fold(k)
        with own._fitting(part.X, part.y, part.sample_weight, part.groups):
            tasks.append(
                own._adopt(fits[k].models, data.take(seen), forecasts, draw_seed(rng))
            )
    fits.clear()
    for own, aggregator in zip(
        stacks, run_tasks(fit_model, tasks, n_jobs=n_jobs), strict=True
    ):
        own.aggregator_ = aggregator
    return [
        (own, forecast("estimator", own, take_rows(data.X, test), own.quantiles_))
        for own, (_, test) in zip(stacks, folds, strict=True)
    ]
