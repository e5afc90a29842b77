"""Folds and validation sets that respect groups, and are drawn from our own seed."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit

from quantile_ensemble._data import Data
from quantile_ensemble._parameters import Folds
from quantile_ensemble._random import draw_seed
from quantile_ensemble._typing import Rows, Split


def draw_folds(cv: Folds, data: Data, rng: np.random.Generator) -> list[Split]:
    """Draw the (train, test) rows of the user's ``cv``, once."""
    splitter = _seeded_splitter(cv, data, draw_seed(rng))
    if isinstance(splitter, PredefinedSplit):
        folds = _renumber(list(splitter.split()), data)
    elif hasattr(splitter, "split"):
        folds = list(splitter.split(data.X, data.y, data.groups))
    else:
        folds = _renumber(list(splitter), data)
    folds = [
        (np.asarray(train), np.asarray(test)) for train, test in folds if len(test)
    ]
    if not folds:
        raise ValueError("cv gave no test rows. If it is a generator, pass list(cv).")
    for train, test in folds:
        if not len(train) or np.isin(test, train).any():
            raise ValueError(
                "Each split of cv needs training rows, and test rows that are not "
                "among them. Use a splitter such as KFold."
            )
    return folds


def inner_folds(n_folds: int, data: Data, rng: np.random.Generator) -> list[Split]:
    """Draw up to ``n_folds`` folds for a model's own use, however few the rows are."""
    units = _shuffled_units(data, rng)
    n_folds = min(n_folds, units.max() + 1)
    return [_split(units % n_folds == fold) for fold in range(n_folds)]


def holdouts(
    fraction: float, n_splits: int, data: Data, rng: np.random.Generator
) -> list[Split]:
    """Hold out a fraction ``n_splits`` times, with as little overlap as possible."""
    units = _shuffled_units(data, rng)
    n_units = units.max() + 1
    size = np.clip(round(fraction * n_units), 1, max(n_units - 1, 1))
    return [_split((units - k * size) % n_units < size) for k in range(n_splits)]


def _shuffled_units(data: Data, rng: np.random.Generator) -> Rows:
    """Return a random number for each group, or row if there are no two groups."""
    if data.groups is not None:
        labels, codes = np.unique(data.groups, return_inverse=True)
        if len(labels) > 1:
            return rng.permutation(len(labels))[codes]
    return rng.permutation(len(data))


def _split(is_test: np.ndarray) -> Split:
    if is_test.all():
        raise ValueError("Cannot validate a model on 1 sample: give it more rows.")
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def _seeded_splitter(cv: Folds, data: Data, seed: int) -> Any:
    if isinstance(cv, Integral):
        kind = KFold if data.groups is None else GroupKFold
        return kind(cv, shuffle=True, random_state=seed)
    if hasattr(cv, "random_state"):
        cv = copy.deepcopy(cv)
        if cv.random_state is None:
            cv.random_state = seed
    return cv


def _renumber(folds: list[Split], data: Data) -> list[Split]:
    """Translate positions among the user's rows to positions among the kept ones."""
    kept = np.ones(len(data), dtype=bool) if data.kept is None else data.kept
    position = np.cumsum(kept) - 1
    try:
        return [(position[a][kept[a]], position[b][kept[b]]) for a, b in folds]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"cv must give (train, test) positions among the {len(kept)} rows: {error}."
        ) from None
