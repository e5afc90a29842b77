"""Categorical columns, which are read as integer codes."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from quantile_ensemble._tables.cells import (
    MARKERS,
    WEAK_MARKERS,
    Cells,
    factorize,
    is_marker,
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

# Written like this, a marker may be a name, such as the province of Nan.
_NAMES = frozenset(marker.title() for marker in MARKERS if marker.isalpha())
# Slips of case are rarer than this, among the rows of the codes that have any.
_MAX_SLIP_SHARE = 0.2


@dataclass(frozen=True)
class Categories(ColumnKind):
    """Each known category's position; after them one code for all others; else NaN.

    Stray spaces make no difference, unless the dtype was categorical. Nor does case,
    unless it was seen to.
    """

    categories: tuple[str, ...] = ()
    is_exact: bool = False
    # A model treats a category as new unless its own training rows hold this many.
    min_rows: int = 1
    keeps_case: bool = False
    # Whether some codes have leading zeros, which they lose if they come as numbers.
    is_padded: bool = False

    @property
    def kind(self) -> str:
        """The word for this kind in ``schema_``."""
        return "label" if self.categories else "identifier"

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Self, FloatArray]:
        """Read any column as categories, all of them known, even those seen once."""
        spellings, _, rows = cells.distinct
        keeps_case = not cells.is_categorical and _case_matters(cells)
        keys = _cell_keys(cells, keeps_case)
        is_missing = np.array([key in MARKERS for key in keys])
        _, codes = factorize(spellings if cells.is_categorical else keys)
        # Each category goes by its most frequent spelling.
        order = np.lexsort([-cells.counts, codes])
        usual = order[np.diff(codes[order], prepend=-1) > 0].tolist()
        names = [spellings[i] for i in usual]
        if not cells.is_categorical:
            names = [normalize_code(name.strip(), keep_zeros=True) for name in names]
        is_padded = any(key[:1] == "0" and key[1:].isdecimal() for key in keys)
        return (
            cls(
                tuple(names),
                cells.is_categorical,
                keeps_case=keeps_case,
                is_padded=is_padded,
            ),
            np.where(is_missing, np.nan, codes)[rows],
        )

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the codes."""
        own = _keys(self.categories, normalize_text(self.categories), self.keeps_case)
        known: dict[str, float] = dict.fromkeys(MARKERS | _NAMES, np.nan)
        known |= {key: code for code, key in enumerate(own)}
        keys = _cell_keys(cells, self.keeps_case)
        if self.is_padded and (is_number := ~np.isnan(cells.distinct.numbers)).any():
            numbers = [normalize_code(key) for key in own]
            n_codes = Counter(numbers)
            padded = {
                n: k for n, k in zip(numbers, own, strict=True) if n_codes[n] == 1
            }
            for i in np.flatnonzero(is_number):
                keys[i] = padded.get(keys[i], keys[i])
        codes = [known.get(key, len(self.categories)) for key in keys]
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

    def without_rare(
        self, codes: FloatArray, counted: np.ndarray | bool = True
    ) -> tuple[Self, FloatArray]:
        """Forget the categories too rare to learn from, and renumber the rest.

        This sees all the rows, and yet gives no held-out row an advantage: each model
        applies ``min_rows`` again, to the rows that it trains on. Only the rows marked
        as ``counted`` make a category frequent.
        """
        seen = codes[~np.isnan(codes) & counted]
        n_distinct = int(np.count_nonzero(np.bincount(seen.astype(np.intp))))
        self = replace(self, min_rows=5 if hardly_repeats(n_distinct, len(seen)) else 2)
        kept = self.frequent(seen)
        keys = normalize_text([self.categories[code] for code in kept])
        # Words such as "unknown" come last, where missing values would.
        kept = kept[
            sorted(range(len(kept)), key=lambda i: (keys[i] in WEAK_MARKERS, keys[i]))
        ]
        categories = tuple(self.categories[i] for i in kept)
        return replace(self, categories=categories), self.renumber(codes, kept)

    def frequent(self, codes: FloatArray) -> np.ndarray:
        """Return the codes of the categories that are not too rare in these rows."""
        present = codes[codes < len(self.categories)].astype(np.intp)
        return np.flatnonzero(np.bincount(present) >= self.min_rows)

    def renumber(self, codes: FloatArray, kept: np.ndarray) -> FloatArray:
        """Return codes among some categories. All others get that of a new one."""
        new_codes = np.full(len(self.categories) + 2, float(len(kept)))
        new_codes[kept], new_codes[-1] = np.arange(len(kept)), np.nan
        return new_codes[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def _keys(spellings: Sequence[str], texts: list[str], keeps_case: bool) -> list[str]:
    """Return what the spellings of one category share, given their normalized texts."""
    keys = normalize_text(spellings, keep_case=True) if keeps_case else texts.copy()
    for i in [i for i, text in enumerate(texts) if text in MARKERS]:
        keys[i] = name if (name := spellings[i].strip()) in _NAMES else texts[i]
    return keys


def _cell_keys(cells: Cells, keeps_case: bool) -> list[str]:
    keys = _keys(cells.distinct.spellings, cells.texts, keeps_case)
    return [normalize_code(key, keep_zeros=True) for key in keys]


def _case_matters(cells: Cells) -> bool:
    """Tell codes such as AA, Aa and aa from slips such as Lyon and LYON."""
    if len(set(cells.texts)) == len(cells.texts):
        return False
    rows: dict[str, Counter[str]] = defaultdict(Counter)
    cased = normalize_text(cells.distinct.spellings, keep_case=True)
    for text, spelling, n_rows in zip(cells.texts, cased, cells.counts, strict=True):
        if not is_marker(text):
            rows[text][spelling] += n_rows
    mixed = {text: counts for text, counts in rows.items() if len(counts) > 1}
    if not mixed or any(map(_has_word, mixed)):
        return False
    n_usual = sum(max(counts.values()) for counts in mixed.values())
    n_all = sum(counts.total() for counts in mixed.values())
    return len(rows) == 1 or n_all - n_usual > _MAX_SLIP_SHARE * n_all


def _has_word(text: str) -> bool:
    """Tell whether letters are too many and too varied for a code such as aabb."""
    runs = re.findall(r"[^\W\d_]{3,}", text)
    return any(2 * len(set(run)) > min(len(run), 7) for run in runs)
