"""Categorical columns, which are read as integer codes."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from quantile_ensemble._tables.cells import (
    MARKERS,
    WEAK_MARKERS,
    Cells,
    factorize,
    normalize_text,
)
from quantile_ensemble._tables.identifiers import hardly_repeats, normalize_code
from quantile_ensemble._tables.kinds.base import (
    ColumnEncoder,
    ColumnKind,
    EncodingOptions,
)
from quantile_ensemble._typing import FloatArray, Rows, Split

MISSING_CATEGORY = "<missing>"
# A category's mean is shrunk as if it had this many more rows of the overall average.
_PRIOR_ROWS = 10.0


@dataclass(frozen=True)
class Categories(ColumnKind):
    """Each known category's position; after them one code for all others; else NaN.

    Case and stray spaces make no difference, unless the dtype was categorical.
    """

    categories: tuple[str, ...] = ()
    is_exact: bool = False

    @property
    def kind(self) -> str:
        """The word for this kind in ``schema_``."""
        return "label" if self.categories else "identifier"

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Self, FloatArray]:
        """Read any column as categories, all of them known, even those seen once."""
        spellings, _, rows = cells.distinct
        keys = [normalize_code(text, keep_zeros=True) for text in cells.texts]
        is_missing = np.array([key in MARKERS for key in keys])
        _, codes = factorize(spellings if cells.is_categorical else keys)
        # Each category goes by its most frequent spelling.
        order = np.lexsort([-cells.counts, codes])
        usual = order[np.diff(codes[order], prepend=-1) > 0].tolist()
        names = [spellings[i] for i in usual]
        if not cells.is_categorical:
            names = [normalize_code(name.strip(), keep_zeros=True) for name in names]
        return (
            cls(tuple(names), cells.is_categorical),
            np.where(is_missing, np.nan, codes)[rows],
        )

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the codes."""
        known: dict[str, float] = dict.fromkeys(MARKERS, np.nan)
        known |= {key: i for i, key in enumerate(normalize_text(self.categories))}
        codes = [
            known.get(normalize_code(text, keep_zeros=True), len(self.categories))
            for text in cells.texts
        ]
        if self.is_exact:
            known = {name: code for code, name in enumerate(self.categories)}
            codes = list(map(known.get, cells.distinct.spellings, codes))
        return np.array(codes, dtype=np.float64)[cells.distinct.codes]

    def make_encoder(
        self, values: FloatArray, options: EncodingOptions
    ) -> ColumnEncoder:
        """Return the encoder for a model that trains on these codes."""
        return CategoryEncoder(self.categories, values, options)

    def names(self, codes: FloatArray, missing: str | None) -> np.ndarray:
        """Return the name of each known code, and ``missing`` for any other."""
        names = np.array([*self.categories, missing], dtype=object)
        return names[np.nan_to_num(codes, nan=-1).astype(int)]

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit that ``schema_`` prints."""
        return f"{len(self.categories)} known" if self.categories else "", ""

    def for_display(self, values: FloatArray) -> np.ndarray:
        """Return the categories' names."""
        return self.names(values, MISSING_CATEGORY)

    def without_rare(self, codes: FloatArray) -> tuple[Self, FloatArray]:
        """Forget the categories too rare to learn from, and renumber the rest."""
        is_present = ~np.isnan(codes)
        present = codes[is_present].astype(np.intp)
        counts = np.bincount(present, minlength=len(self.categories))
        is_identifier = hardly_repeats(int(np.count_nonzero(counts)), len(present))
        kept = np.flatnonzero(counts >= (5 if is_identifier else 2))
        keys = normalize_text([self.categories[code] for code in kept])
        # Words such as "unknown" come last, where missing values would.
        kept = kept[
            sorted(range(len(kept)), key=lambda i: (keys[i] in WEAK_MARKERS, keys[i]))
        ]
        renumbered = np.full(len(counts), len(kept), dtype=np.float64)
        renumbered[kept] = np.arange(len(kept))
        codes = codes.copy()
        codes[is_present] = renumbered[present]
        return replace(self, categories=tuple(self.categories[i] for i in kept)), codes


class _Limits(NamedTuple):
    """Which categories of a column get indicators, and which the target's mean."""

    max_indicators: int
    max_categories_without_means: int
    min_rows_for_indicator_beside_means: int
    gives_both: bool


# Given both for a category, a model can work out a fold's targets from how the mean
# moves without them. It then seems far better out of fold than it is.
_USUAL_LIMITS = _Limits(32, 32, 20, gives_both=False)
# A tree pays for every column at every split, and finds its groups in the means. With
# this many rows, a category's mean hardly moves.
_TREE_LIMITS = _Limits(8, 4, 50, gives_both=True)


class CategoryEncoder(ColumnEncoder):
    """One-hot encodes the frequent categories, and target-encodes a column of many."""

    number_names = ()

    def __init__(
        self, categories: tuple[str, ...], values: FloatArray, options: EncodingOptions
    ) -> None:
        limits = _TREE_LIMITS if options.for_trees else _USUAL_LIMITS
        self.n_codes = len(categories) + 2
        counts = np.bincount(self._codes(values), minlength=self.n_codes)
        has_means = options.use_target and (
            np.count_nonzero(counts) > limits.max_categories_without_means
        )
        min_rows = limits.min_rows_for_indicator_beside_means if has_means else 2
        is_frequent = counts >= min_rows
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
        self.uses_target = bool(self.needs_mean.any())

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
