"""Columns of labels, which are read as codes."""

from dataclasses import dataclass, replace

import numpy as np

from quantile_ensemble._tables.cells import (
    MARKERS,
    WEAK_MARKERS,
    Cells,
    factorize,
    fold,
)
from quantile_ensemble._tables.readers import Reader
from quantile_ensemble._typing import FloatArray

MISSING_LABEL = "<missing>"
# A column is an identifier if it has this many distinct values for each row.
IDENTIFIER_SHARE = 0.9


@dataclass(frozen=True)
class Labels(Reader):
    """Each known label's position; after them one code for all others; else NaN.

    Case and stray spaces make no difference, unless the dtype was categorical.
    """

    labels: tuple[str, ...] = ()
    is_exact: bool = False

    @property
    def kind(self) -> str:
        """The word for what the column holds."""
        return "label" if self.labels else "identifier"

    def read(self, cells: Cells, doubts: list[str]) -> FloatArray:
        """Return the codes."""
        known: dict[str, float] = dict.fromkeys(MARKERS, np.nan)
        known |= {key: code for code, key in enumerate(fold(self.labels))}
        other = len(self.labels)
        codes = [known.get(_plain_code(text), other) for text in cells.texts]
        if self.is_exact:
            known = {label: code for code, label in enumerate(self.labels)}
            codes = list(map(known.get, cells.distinct.spellings, codes))
        return np.array(codes, dtype=np.float64)[cells.distinct.codes]

    def spell(self, codes: FloatArray, missing: str | None) -> np.ndarray:
        """Return the label of each known code, and ``missing`` for any other."""
        labels = np.array([*self.labels, missing], dtype=object)
        return labels[np.nan_to_num(codes, nan=-1).astype(int)]

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit, for people."""
        return f"{len(self.labels)} known" if self.labels else "", ""

    def without_rare(self, codes: FloatArray) -> tuple["Labels", FloatArray]:
        """Forget the labels that nothing can be learned from, and renumber the rest."""
        is_present = ~np.isnan(codes)
        present = codes[is_present].astype(np.intp)
        counts = np.bincount(present, minlength=len(self.labels))
        is_identifier = np.count_nonzero(counts) > IDENTIFIER_SHARE * len(present)
        kept = np.flatnonzero(counts >= (5 if is_identifier else 2))
        keys = fold([self.labels[code] for code in kept])
        # Words for a gap come last, where the gaps that they may stand for would.
        kept = kept[
            sorted(range(len(kept)), key=lambda i: (keys[i] in WEAK_MARKERS, keys[i]))
        ]
        renumbered = np.full(len(counts), len(kept), dtype=np.float64)
        renumbered[kept] = np.arange(len(kept))
        codes = codes.copy()
        codes[is_present] = renumbered[present]
        return replace(self, labels=tuple(self.labels[code] for code in kept)), codes


def guess_labels(cells: Cells) -> tuple[Labels, FloatArray]:
    """Read a column as labels, all of them known, even those seen once."""
    spellings, _, rows = cells.distinct
    keys = list(map(_plain_code, cells.texts))
    is_missing = np.array([key in MARKERS for key in keys])
    _, codes = factorize(spellings if cells.is_categorical else keys)
    # Each label goes by its most frequent spelling.
    order = np.lexsort([-cells.counts, codes])
    usual = order[np.diff(codes[order], prepend=-1) > 0].tolist()
    labels = [spellings[i] for i in usual]
    if not cells.is_categorical:
        labels = [_plain_code(label.strip()) for label in labels]
    return (
        Labels(tuple(labels), cells.is_categorical),
        np.where(is_missing, np.nan, codes)[rows],
    )


def _plain_code(text: str) -> str:
    """Undo what a gap does to a column of integer codes: it turns 7 into 7.0."""
    return text[:-2] if text[-2:] == ".0" and text[:-2].isdigit() else text
