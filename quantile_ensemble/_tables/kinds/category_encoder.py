"""Indicators and target means, the features of a categorical column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantile_ensemble._maths.shrinkage import (
    MEAN_DEVIATION,
    Variances,
    counts_and_means,
)
from quantile_ensemble._tables.kinds.base import (
    ColumnEncoder,
    EncodingOptions,
    Evidence,
    OutOfFold,
)
from quantile_ensemble._typing import FloatArray, Rows, Split

MISSING_CATEGORY = "<missing>"
# The categories' spreads are a feature if they vary by more than this share.
_MIN_VARIATION = 0.1
_MIN_SPREAD = 0.1
# New categories share the mean of rare ones, as if so many more rows were average.
_PRIOR_ROWS = 10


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
        self.is_known[-2:] = False, True
        self.uses_target = bool((self.needs_mean & self.is_known)[:-2].any())

    def indicators(self, values: FloatArray) -> np.ndarray:
        """Return an indicator for each frequent category, and one for all the rest."""
        slots = self.slots[self._codes(values), None]
        return slots == np.arange(len(self.indicator_names))

    def fit_target_means(
        self, values: FloatArray, evidence: Evidence, folds: list[Split]
    ) -> tuple[FloatArray, OutOfFold]:
        """Learn each category's level and spread, and return each row's out of fold."""
        codes = self._codes(values)
        effects = _Effects(codes, self.is_known, evidence)
        whole = effects.table(np.arange(len(codes)))
        width = 1 + (whole[codes, 1].std() > _MIN_VARIATION)
        self.target_names = ("_mean", "_spread")[:width]
        is_used = np.c_[self.needs_mean, np.ones(self.n_codes)]

        def out_of_fold(folds: list[Split]) -> FloatArray:
            features = np.empty((len(codes), width))
            for train, test in folds:
                features[test] = (is_used * effects.table(train))[codes[test], :width]
            return features

        self.means, held_out = (is_used * whole)[:, :width], out_of_fold(folds)
        # With all the rows, levels are surer than in any fold, and no model saw that.
        self.means[:, 1:] = self.means[:, 1:].clip(held_out[:, 1:].min(axis=0))
        return held_out, out_of_fold

    def target_means(self, values: FloatArray) -> FloatArray:
        """Return the mean of each row's category."""
        return self.means[self._codes(values)]

    def _codes(self, values: FloatArray) -> Rows:
        """Return integer codes, the last of which is for a missing value."""
        return np.where(np.isnan(values), self.n_codes - 1, values).astype(np.intp)


class _Effects:
    """Random effects of the categories on the target's level, and on its noise."""

    def __init__(self, codes: Rows, is_known: np.ndarray, evidence: Evidence) -> None:
        self.codes, self.is_known = codes, is_known
        self.y, self.residuals, self.weight = evidence
        rows = np.flatnonzero(is_known[codes])
        self.level = Variances.of(*self._of(rows, self.y[rows]))
        rows, sizes = self._deviations(rows)
        self.unit = np.average(sizes, weights=self.weight[rows]) if sizes.any() else 1.0
        self.spread = Variances.of(*self._of(rows, sizes / self.unit))

    def table(self, rows: Rows) -> FloatArray:
        """Return each category's level, and the log of a new row's relative error."""
        n_codes, is_new = len(self.is_known), ~self.is_known[self.codes[rows]]
        new, rows = rows[is_new], rows[~is_new]
        levels, doubts = self.level.shrink(*self._of(rows, self.y[rows]), n_codes)
        is_unseen = np.bincount(self.codes[rows], minlength=n_codes) == 0
        weight = self.weight[new]
        levels[is_unseen] = weight @ self.y[new] / (weight.sum() + _PRIOR_ROWS)
        rows, sizes = self._deviations(rows)
        excess, _ = self.spread.shrink(*self._of(rows, sizes / self.unit - 1), n_codes)
        # A new row errs by its category's noise, and by the error of its level.
        noise = np.maximum(1 + excess, _MIN_SPREAD)
        errors = np.hypot(noise, np.sqrt(doubts) * MEAN_DEVIATION / self.unit)
        return np.c_[levels, np.log(errors)]

    def _of(
        self, rows: Rows, values: FloatArray
    ) -> tuple[Rows, FloatArray, FloatArray]:
        return self.codes[rows], values, self.weight[rows]

    def _deviations(self, rows: Rows) -> tuple[Rows, FloatArray]:
        """Return the rows that have company in their category, and their errors."""
        counts, means = counts_and_means(*self._of(rows, self.residuals[rows]))
        rows = rows[counts[self.codes[rows]] >= 1.5]
        counts, means = counts[self.codes[rows]], means[self.codes[rows]]
        return rows, np.abs(self.residuals[rows] - means) * np.sqrt(
            counts / (counts - 1)
        )
