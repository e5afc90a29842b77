"""Rows that a spreadsheet adds to the data: empty ones, and totals."""

import re

import numpy as np
from scipy.sparse import issparse

from quantile_ensemble._tables.cells import columns_of, is_marker
from quantile_ensemble._tables.containers import take_rows
from quantile_ensemble._typing import FloatArray, Table

TOTAL = re.compile(
    r"\b((sub|grand )?total(s|e|es|en|t)?|totaal|totaux|sum|summe|summa|somme|suma"
    r"|gesamt\w*|insgesamt|razem|итого|всего|合計|合计|总计|総計|합계)\b"
)
_MIN_TERMS = 4


def find_empty(X: Table, y: FloatArray) -> np.ndarray:
    """Mark the rows that have neither a target nor any cell."""
    is_empty = np.isnan(y)
    if len(rows := np.flatnonzero(is_empty)):
        for cells in columns_of(take_rows(X, rows)):
            is_blank = np.array([is_marker(text) for text in cells.texts])
            is_empty[rows] &= is_blank[cells.distinct.codes]
    return is_empty


def find_total(X: Table, y: FloatArray) -> int | None:
    """Find a row whose target is the sum of the others, or exceeds it and says so."""
    if issparse(X) or np.count_nonzero(y) <= _MIN_TERMS:
        return None
    # Sums are often rounded, and so were their terms.
    tolerance = 1e-3 * np.abs(y)
    is_sum = (np.abs(y.sum() - 2 * y) <= tolerance) & (tolerance > 1e-9 * np.ptp(y))
    largest = int(np.abs(y).argmax())
    stands_out = np.count_nonzero(np.abs(y) > np.abs(y[largest]) / 3) == 1
    # After a shuffled split, some of a total's terms are gone.
    may_be_sum = stands_out and abs(y[largest]) >= abs(y.sum() - y[largest])
    for row in [*np.flatnonzero(is_sum)[-3:].tolist(), *[largest] * int(may_be_sum)]:
        columns = list(columns_of(take_rows(X, np.array([row]))))
        named = [i for i, cells in enumerate(columns) if TOTAL.search(cells.texts[0])]
        if not (named or (is_sum[row] and row in (0, len(y) - 1))):
            continue
        for position, cells in enumerate(columns_of(X)):
            # A word that recurs is a category, such as an insurer's total loss.
            if position in named and cells.counts[cells.distinct.codes[row]] == 1:
                return row
            if is_sum[row] and cells.values.dtype.kind in "iuf":
                value, total = float(cells.values[row]), np.nansum(cells.values)
                if abs(total - 2 * value) < 1e-3 * abs(value):
                    return row
        is_blank = all(is_marker(cells.texts[0]) for cells in columns)
        if is_sum[row] and (is_blank or (row == largest and stands_out)):
            return row
    return None
