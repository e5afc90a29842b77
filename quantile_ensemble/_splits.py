"""Folds and validation sets that keep groups, copies and times whole."""

import copy
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit

from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Rows, Split

# Inside a model, rows are held out in stretches: of so many times, and so many in all.
_STRETCH_LENGTH, _N_STRETCHES = 10, (10, 100)


class Plan(NamedTuple):
    """The rows of the models to keep, and the folds whose forecasts are wanted."""

    rows: Rows
    folds: list[Split]

    @property
    def predicted(self) -> Rows:
        """The rows that some fold predicts, in order."""
        tests = np.concatenate([test for _, test in self.folds])
        return np.flatnonzero(np.bincount(tests))

    def within(self, rows: Rows, predicted: Rows) -> "Plan":
        """Keep only some of the rows to learn from, and of those to predict."""
        folds = [(a[np.isin(a, rows)], b[np.isin(b, predicted)]) for a, b in self.folds]
        return Plan(np.sort(rows), [fold for fold in folds if len(fold[1])])


def draw_folds(cv: Any, data: Data, rng: np.random.Generator) -> list[Split]:
    """Draw the (train, test) rows of the user's ``cv``, once."""
    seed = draw_seed(rng)
    if isinstance(cv, Integral):
        return _shuffled_folds(int(cv), data, seed)
    if isinstance(cv, PredefinedSplit):
        folds = _renumber(list(cv.split()), data)
    elif hasattr(cv, "split"):
        folds = list(_seeded(cv, seed).split(data.X.raw, data.y, data.groups))
    else:
        folds = _renumber(list(cv), data)
    folds = [(_with_copies(a, data), _with_copies(b, data)) for a, b in folds]
    folds = [(train, test) for train, test in folds if len(test)]
    if not folds:
        raise ValueError(
            "cv gave no test rows, or only duplicates of earlier rows. If it is a "
            "generator, pass list(cv)."
        )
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


def _with_copies(rows: Rows, data: Data) -> Rows:
    """Put each copy on the side of a split where its original is."""
    if data.copy_labels is None:
        return np.asarray(rows)
    return np.flatnonzero(np.isin(data.originals, rows))


def _units(data: Data) -> Rows:
    """Return a code for each group, or row if there are no two. Copies share one."""
    originals = data.originals
    if (labels := block_labels(data)) is not None:
        return np.unique(labels[originals], return_inverse=True)[1]
    return np.unique(originals, return_inverse=True)[1]


def block_labels(data: Data) -> np.ndarray | None:
    """Return each row's group or stretch of time, if there are two or more."""
    labels = data.groups
    if labels is None and data.times is not None:
        ranks = np.unique(data.times, return_inverse=True)[1]
        n_stretches = np.clip(ranks[-1] // _STRETCH_LENGTH, *_N_STRETCHES)
        labels = ranks * n_stretches // (ranks[-1] + 1)
    return None if labels is None or (labels == labels[0]).all() else labels


def _shuffled_units(data: Data, rng: np.random.Generator) -> Rows:
    units = _units(data)
    if data.times is None:
        return rng.permutation(units.max() + 1)[units]
    # The latest rows are the last to be held out, as they say most of the future.
    return np.r_[rng.permutation(units.max()), units.max()][units]


def _split(is_test: np.ndarray) -> Split:
    if is_test.all():
        raise ValueError("Cannot validate a model on 1 sample: give it more rows.")
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def _shuffled_folds(n_folds: int, data: Data, seed: int) -> list[Split]:
    if block_labels(data) is None and data.copy_labels is None:
        return list(KFold(n_folds, shuffle=True, random_state=seed).split(data.y))
    units = _units(data)
    # A model inside another's fold may be left with fewer groups than folds.
    splitter = GroupKFold(
        min(n_folds, units.max() + 1), shuffle=True, random_state=seed
    )
    return list(splitter.split(data.y, groups=units))


def _seeded(cv: Any, seed: int) -> Any:
    if hasattr(cv, "random_state"):
        cv = copy.deepcopy(cv)
        if cv.random_state is None:
            cv.random_state = seed
    return cv


def _renumber(folds: list[Split], data: Data) -> list[Split]:
    """Translate positions among the user's rows to positions among the kept ones."""
    is_whole = data.kept is None or data.X.rows is None
    sources = np.arange(len(data)) if is_whole else data.X.rows
    given = np.arange(len(data) if data.kept is None else len(data.kept))

    def find(rows: Rows) -> Rows:
        chosen = given[rows]
        return chosen if is_whole else np.flatnonzero(np.isin(sources, chosen))

    try:
        return [(find(train), find(test)) for train, test in folds]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"cv must give (train, test) positions among {len(given)} rows: {error}."
        ) from None
