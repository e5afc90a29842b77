"""Tell rows that were copied from rows that coincide by chance.

A copy on both sides of a split makes a model look better than it is. Rows that coincide
by chance are different: new rows will coincide with them just as often.
"""

import numpy as np

from quantile_ensemble._tables.identifiers import hardly_repeats
from quantile_ensemble._typing import FloatArray, Rows

# Fewer distinct rows could not be split at all.
_MIN_DISTINCT = 10
# Identical pairs are copies if there are this many times as many as chance explains.
_EXCESS = 2.5
# A target this frequent, such as a zero, is judged apart from the others.
_COMMON_SHARE = 0.05


def find_originals(values: FloatArray, y: FloatArray) -> Rows | None:
    """Return the first of each row's copies, or None if no row was copied."""
    _, target, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(counts) == len(y) or len(np.unique(_row_hashes(values, y))) == len(y):
        return None
    values = values[:, [_tells_rows_apart(column) for column in values.T]]
    hashes = _hash(np.c_[values, y])
    _, first, distinct = np.unique(
        hashes.sum(axis=1), return_index=True, return_inverse=True
    )
    if not values.size or not _MIN_DISTINCT <= len(first) < len(y):
        return None
    if _is_lookup_table(values, hashes):
        return None
    originals = np.arange(len(y))
    is_common = counts[target] > _COMMON_SHARE * len(y)
    # Rare targets go with rare features, so they coincide more than their odds say.
    for rows, excess in ((slice(None), _EXCESS), (~is_common, 4 * _EXCESS)):
        if _has_copies(hashes[rows], excess):
            originals[rows] = first[distinct[rows]]
            return originals
    return None


def _row_hashes(values: FloatArray, y: FloatArray) -> np.ndarray:
    """Hash the target and some telling columns, which clears most tables at once."""
    few = [c for c in values.T[:: values.shape[1] // 12 + 1] if _tells_rows_apart(c)]
    return _hash(np.column_stack([*few, y])).sum(axis=1)


def _tells_rows_apart(column: FloatArray) -> bool:
    """Tell whether a column is neither constant nor an identifier."""
    n_distinct = len(np.unique(column))
    is_identifier = hardly_repeats(n_distinct, len(column)) and (
        # Seconds since 1970 are whole, or else very large.
        _is_whole(column) or np.nanmin(column) > 1e8
    )
    return n_distinct > 1 and not is_identifier


def _has_copies(hashes: np.ndarray, excess: float) -> bool:
    """Compare the identical pairs of rows with the pairs that differ in one cell.

    If rows agree by chance, then many more just fail to, by the odds of that column.
    """
    whole = hashes.sum(axis=1)
    if not (identical := _count_pairs(whole)):
        return False
    n_different = max(_pairs(len(whole)) - identical, 1)
    for column in hashes.T:
        agreement = (_count_pairs(column) - identical) / n_different
        near_misses = _count_pairs(whole - column) - identical
        if excess * near_misses * agreement >= identical * (1 - agreement):
            return False
    return True


def _is_lookup_table(values: FloatArray, hashes: np.ndarray) -> bool:
    """Tell whether coarse features recur by chance, and settle the target."""
    n_rows, features = len(values), hashes[:, :-1]
    alike = _count_pairs(features.sum(axis=1))
    by_chance = _pairs(n_rows) * np.prod(
        [_count_pairs(column) / _pairs(n_rows) for column in features.T]
    )
    return bool(
        2 * n_rows < alike < _EXCESS * by_chance
        and 2 * _count_pairs(hashes.sum(axis=1)) > alike
        and all(_is_whole(c) or len(np.unique(c)) <= 20 for c in values.T)
    )


def _is_whole(column: FloatArray) -> bool:
    return np.array_equal(column, column.round(), equal_nan=True)


def _pairs(counts: np.ndarray | int) -> float:
    return float(np.sum(counts * (counts - 1.0) / 2))


def _count_pairs(keys: np.ndarray) -> float:
    return _pairs(np.unique(keys, return_counts=True)[1])


def _hash(values: FloatArray) -> np.ndarray:
    """Scramble each cell with its column (SplitMix64), so that sums identify rows."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    bits += np.arange(1, values.shape[1] + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> shift
        bits *= factor
    return bits
