"""Categorical columns, which are read as integer codes."""

from dataclasses import dataclass, replace
from typing import Self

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
from quantile_ensemble._tables.kinds.category_encoder import (
    MISSING_CATEGORY,
    CategoryEncoder,
)
from quantile_ensemble._typing import FloatArray


@dataclass(frozen=True)
class Categories(ColumnKind):
    """Each known category's position; after them one code for all others; else NaN.

    Case and stray spaces make no difference, unless the dtype was categorical.
    """

    categories: tuple[str, ...] = ()
    is_exact: bool = False
    # A model treats a category as new unless its own training rows hold this many.
    min_rows: int = 1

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
        return CategoryEncoder(self.categories, self.min_rows, values, options)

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
        """Forget the categories too rare to learn from, and renumber the rest.

        This sees all the rows, and yet gives no held-out row an advantage: each model
        applies ``min_rows`` again, to the rows that it trains on.
        """
        is_present = ~np.isnan(codes)
        present = codes[is_present].astype(np.intp)
        counts = np.bincount(present, minlength=len(self.categories))
        is_identifier = hardly_repeats(int(np.count_nonzero(counts)), len(present))
        min_rows = 5 if is_identifier else 2
        kept = np.flatnonzero(counts >= min_rows)
        keys = normalize_text([self.categories[code] for code in kept])
        # Words such as "unknown" come last, where missing values would.
        kept = kept[
            sorted(range(len(kept)), key=lambda i: (keys[i] in WEAK_MARKERS, keys[i]))
        ]
        renumbered = np.full(len(counts), len(kept), dtype=np.float64)
        renumbered[kept] = np.arange(len(kept))
        codes = codes.copy()
        codes[is_present] = renumbered[present]
        categories = tuple(self.categories[i] for i in kept)
        return replace(self, categories=categories, min_rows=min_rows), codes
