"""Indicators and target means, the features of a categorical column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantile_ensemble._tables.kinds.base import ColumnEncoder, EncodingOptions
from quantile_ensemble._typing import FloatArray, Rows, Split

MISSING_CATEGORY = "<missing>"
# A category's mean is shrunk as if it had this many more rows of the overall average.
_PRIOR_ROWS = 10.0


class _Limits(NamedTuple):
    """Which categories of a column get indicators, and which the target's mean."""

    max_indicators: int
    max_categories_without_means: int
    min_rows_for_indicator_beside_means: int
    gives_both: bool


# A category with an indicator needs no mean.
_USUAL_LIMITS = _Limits(32, 32, 20, gives_both=False)
# A tree pays for every column at every split, and finds its groups in the means. With
# this many rows, a category's mean hardly moves.
_TREE_LIMITS = _Limits(8, 4, 50, gives_both=True)


class CategoryEncoder(ColumnEncoder):
    """One-hot encodes the frequent categories, and target-encodes a column of many."""

    number_names: Sequence[str] = ()

    def __init__(
        self,
        categories: tuple[str, ...],
        min_rows: int,
        values: FloatArray,
        options: EncodingOptions,
    ) -> None:
        limits = _TREE_LIMITS if options.for_trees else _USUAL_LIMITS
        self.n_codes = len(categories) + 2
        counts = np.bincount(self._codes(values), minlength=self.n_codes)
        has_means = options.use_target and (
            np.count_nonzero(counts) > limits.max_categories_without_means
        )
        self.min_rows = min_rows
        is_frequent = counts >= (
            limits.min_rows_for_indicator_beside_means
            if has_means
            else max(min_rows, 2)
        )
        is_frequent[-2] = False  # The code that all unknown categories share.
        by_count = np.argsort(-counts * is_frequent, kind="stable")
        is_frequent[by_count[limits.max_indicators - 1 :]] = False
        all_names = [*categories, "", MISSING_CATEGORY]
        names = [all_names[code] for code in np.flatnonzero(is_frequent)]
        self.slots = np.where(is_frequent, np.cumsum(is_frequent) - 1, len(names))
        if counts[~is_frequent].any():
            names.append("infrequent_sklearn")  # As OneHotEncoder names it.
        self.indicator_names = [f"_{name}" for name in names]
        self.needs_mean = has_means & (~is_frequent | limits.gives_both)
        self.is_known = counts >= min_rows
        self.uses_target = bool((self.needs_mean & self.is_known)[:-2].any())

    def indicators(self, values: FloatArray) -> np.ndarray:
        """Return an indicator for each frequent category, and one for all the rest."""
        slots = self.slots[self._codes(values), None]
        return slots == np.arange(len(self.indicator_names))

    def fit_target_means(
        self, values: FloatArray, y: FloatArray, weight: FloatArray, folds: list[Split]
    ) -> FloatArray:
        """Learn each category's mean, and return each row's from the other folds."""
        codes, average = self._codes(values), np.average(y, weights=weight)

        def means(rows: Rows | slice) -> FloatArray:
            total = np.bincount(codes[rows], (weight * y)[rows], self.n_codes)
            size = np.bincount(codes[rows], weight[rows], self.n_codes)
            counts = np.bincount(codes[rows], minlength=self.n_codes)
            is_known = self.is_known & (counts >= self.min_rows)
            # The others are as new, so all of them share the mean of new categories.
            is_known[-2:] = False, True
            total[-2], size[-2] = total[~is_known].sum(), size[~is_known].sum()
            slots = np.where(is_known, np.arange(self.n_codes), self.n_codes - 2)
            total, size = total[slots], size[slots]
            excess = self.needs_mean * (total - average * size)
            return average + excess / (size + _PRIOR_ROWS)

        self.means, held_out = means(slice(None)), np.empty(len(y))
        for train, test in folds:
            held_out[test] = means(train)[codes[test]]
        return held_out

    def target_means(self, values: FloatArray) -> FloatArray:
        """Return the mean of each row's category."""
        return self.means[self._codes(values)]

    def _codes(self, values: FloatArray) -> Rows:
        """Return integer codes, the last of which is for a missing value."""
        return np.where(np.isnan(values), self.n_codes - 1, values).astype(np.intp)
