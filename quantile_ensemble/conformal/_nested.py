"""The nested scheme: the stacks of CV+ share the fits of their members.

The stack without fold k learns its weights on the other folds. For fold l, it needs
members fitted without k and l, and so does the stack without l, for fold k.
"""

from itertools import combinations

import numpy as np
from sklearn.base import clone

from quantile_ensemble._cross_fit import Fits, RowSet, forecast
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
    fold_of = np.empty(len(data), dtype=int)
    for k, (_, test) in enumerate(folds):
        fold_of[test] = k
    is_sampled = stack._sample_rows(np.arange(len(data)), len(data), rng)
    refits = [RowSet(train, np.arange(0), keep_models=True) for train, _ in folds]
    pair_sets = _without_pairs(fold_of, is_sampled)
    fits = stack._cross_fit(data, refits + pair_sets, rng, n_jobs, verbose)

    stacks, tasks = [clone(stack) for _ in folds], []
    for k, (own, (train, _)) in enumerate(zip(stacks, folds, strict=True)):
        part = data.take(train)
        seen, forecasts = _out_of_fold(fold_of == k, pair_sets, fits[len(folds) :])
        with own._fitting(part.X, part.y, part.sample_weight, part.groups):
            tasks.append(
                own._adopt(fits[k].models, data.take(seen), forecasts, draw_seed(rng))
            )
    del fits  # These are the largest arrays of the fit.
    aggregators = run_tasks(fit_model, tasks, n_jobs=n_jobs)
    for own, aggregator in zip(stacks, aggregators, strict=True):
        own.aggregator_ = aggregator
    return [
        (own, forecast("estimator", own, take_rows(data.X, test), own.quantiles_))
        for own, (_, test) in zip(stacks, folds, strict=True)
    ]


def _without_pairs(fold_of: Rows, is_sampled: np.ndarray) -> list[RowSet]:
    """For each pair of folds, fit on the others and predict the pair's sampled rows."""
    masks = (np.isin(fold_of, pair) for pair in combinations(np.unique(fold_of), 2))
    return [
        RowSet(np.flatnonzero(~in_pair), np.flatnonzero(in_pair & is_sampled))
        for in_pair in masks
    ]


def _out_of_fold(
    in_fold: np.ndarray, row_sets: list[RowSet], fits: list[Fits]
) -> tuple[Rows, FloatArray]:
    """Gather the rows outside a fold, as forecast by members that never saw it."""
    rows, forecasts = [], []
    for row_set, fit in zip(row_sets, fits, strict=True):
        if not in_fold[row_set.train].any():
            is_outside = ~in_fold[row_set.test]
            rows.append(row_set.test[is_outside])
            forecasts.append(fit.forecasts[is_outside])
    return np.concatenate(rows), np.concatenate(forecasts)
