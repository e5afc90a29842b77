"""Tell rows that were copied from rows that are equal by chance.

A copy on both sides of a split makes a model look better than it is. Rows that are
equal by chance are different: new rows will equal them just as often. Chance leaves a
trace that copying does not, namely rows that just miss being equal.
"""

import numpy as np
from scipy.special import pdtrc

from quantile_ensemble._typing import FloatArray, Rows

# Fewer distinct rows could not be split at all.
_MIN_DISTINCT = 10
# The estimates of chance are rough, so they are given this much room.
_MARGIN = 2.0
_SIGNIFICANCE = 0.001
# A target this frequent, such as a zero, is judged apart from the others.
_COMMON_SHARE = 0.05
# Rows that occur more often than this on average look like recurring cases.
MAX_COPIES = 5
# The most values, such as prices, that the target of one recurring case takes.
_MAX_TARGETS = 10
# Ratios whose logarithms are this close, relatively, may be one rounded discount.
_RATIO_TOLERANCE = 0.01


def first_equal(table: FloatArray) -> Rows:
    """Return the position of the first row that equals each row."""
    keys = _hash(table).sum(axis=1)
    _, first, distinct = np.unique(keys, return_index=True, return_inverse=True)
    return first[distinct]


def count_distinct(column: np.ndarray) -> int:
    """Count the distinct values. With counts NumPy sorts, which beats its hashing."""
    return len(np.unique(column, return_counts=True)[0])


def find_originals(values: FloatArray, y: FloatArray) -> Rows:
    """Return the row that each is a copy of, which is itself for an original."""
    rows = np.arange(len(y))
    # A few columns are enough to clear most tables.
    if (first_equal(np.c_[values[:, :: values.shape[1] // 12 + 1], y]) == rows).all():
        return rows
    is_constant = (values == values[0]).all(axis=0) | np.isnan(values).all(axis=0)
    table = np.c_[values[:, ~is_constant], y]
    first, distinct, counts = np.unique(
        first_equal(table), return_inverse=True, return_counts=True
    )
    if table.shape[1] == 1 or not _MIN_DISTINCT <= len(first) < len(y):
        return rows
    if _is_lookup_table(table[:, :-1], first, counts):
        return rows
    # If every count is even, say, the whole table was doubled. That leaves the rest.
    n_originals = counts // np.gcd.reduce(counts)
    _, target, frequency = np.unique(y, return_inverse=True, return_counts=True)
    is_common = frequency[target[first]] > _COMMON_SHARE * len(y)
    if not _is_price_list(table[first, :-1], n_originals):
        n_originals[_are_copied(table[first], n_originals > 1, is_common)] = 1

    order = np.argsort(distinct, kind="stable")
    start = (np.cumsum(counts) - counts)[distinct[order]]
    originals = np.empty_like(rows)
    originals[order] = order[start + (rows - start) % n_originals[distinct[order]]]
    return originals


def are_in_doubt(values: FloatArray, originals: Rows) -> bool:
    """Tell whether supposed copies may be sales of a product at one of its few prices.

    That is so if their features recur with other targets, unless every row has as many.
    """
    first, counts = np.unique(originals, return_counts=True)
    if not np.ptp(counts):
        return False
    return bool(np.median(_count_targets(values[first])[counts > 1]) > 1)


def _count_targets(features: FloatArray) -> Rows:
    """Count, for each distinct row, the distinct rows that have its features."""
    first = first_equal(features)
    return np.bincount(first)[first]


def _are_copied(
    table: FloatArray, is_repeated: np.ndarray, is_common: np.ndarray
) -> np.ndarray:
    """Mark the distinct rows of each part in which more repeat than chance explains."""
    part = is_common.astype(np.intp)
    observed, expected = np.bincount(part, is_repeated, 2), np.zeros(2)
    hashes = _hash(table)
    whole = hashes.sum(axis=1)
    for position, column in reversed(list(enumerate(table.T))):
        is_target = position == table.shape[1] - 1
        chance = _chance_of_repeat(column, whole - hashes[:, position], is_target)
        expected = np.maximum(expected, _MARGIN * np.bincount(part, chance, 2))
        if not (is_excess := observed > expected).any():
            return is_excess[part]
    # With no near miss to go by, assume one in the column that agrees least often.
    least = min(_agreement(column) for column in table.T)
    p_value = pdtrc(observed[is_excess].sum() - 1, expected[is_excess].sum() + least)
    return is_excess[part] & (p_value < _SIGNIFICANCE)


def _chance_of_repeat(
    column: FloatArray, others: np.ndarray, is_target: bool
) -> FloatArray:
    """Estimate how likely each distinct row is to occur twice, from its near misses.

    Those are the rows that agree with it in the ``others``, and come next to it in this
    column. Each might have hit it instead, by the odds that the remaining rows show for
    its value against the values as far as that neighbour.
    """
    chance = np.zeros(len(column))
    if count_distinct(others) == len(others):
        return chance
    levels, codes, sizes = np.unique(column, return_inverse=True, return_counts=True)
    order = np.lexsort([codes, others])
    is_pair = others[order[1:]] == others[order[:-1]]
    low, high = order[:-1][is_pair], order[1:][is_pair]
    upto = np.cumsum(sizes)
    between = upto[codes[high]] - upto[codes[low]] - sizes[codes[high]]
    for row, neighbour in ((low, high), (high, low)):
        hits, misses = sizes[codes[row]] - 1, between + sizes[codes[neighbour]] - 1
        usual = (np.minimum(hits, misses).sum() + 1) / (misses.sum() + 1)
        chance[row] += (hits + usual) / (misses + 1) / 2
    if is_target:
        # A target that is rounded more coarsely than its noise mostly hits. Its grid
        # shows in the least step, or in even steps, as of one price's multiples.
        step = levels[codes[high]] - levels[codes[low]]
        is_on_grid = np.isclose(step, np.diff(levels).min(), atol=0)
        is_even = (high[:-1] == low[1:]) & np.isclose(step[:-1], step[1:], atol=0)
        is_on_grid |= np.r_[is_even, False] | np.r_[False, is_even]
        is_on_grid |= _are_usual_ratios(column[low], column[high])
        chance[low[is_on_grid]] = chance[high[is_on_grid]] = 1
    return np.minimum(chance, 1)


def _are_usual_ratios(low: FloatArray, high: FloatArray) -> np.ndarray:
    """Tell which pairs are in a ratio that many share, as under a fixed discount."""
    with np.errstate(all="ignore"):
        sizes = np.log(np.abs(np.log(high / low)))
    ordered = np.sort(sizes[np.isfinite(sizes)])
    start, stop = (ordered.searchsorted(sizes + s * _RATIO_TOLERANCE) for s in (-1, 1))
    # Noise would put under 1% of the pairs so close together.
    return stop - start > max(5, 0.05 * len(ordered))


def are_few_cases(counts: Rows) -> bool:
    """Tell whether distinct rows are few and frequent, as a shop's products are."""
    return bool(counts.mean() > max(MAX_COPIES, len(counts) / MAX_COPIES))


def _is_price_list(features: FloatArray, counts: Rows) -> bool:
    """Tell whether a few cases leave the target a few values, each of them frequent.

    All that could occur then has, so no near miss tells of chance. Many cases are no
    proof, since any table of coarse features looks so once it is oversampled.
    """
    return bool(
        are_few_cases(counts)
        and np.median(counts) > MAX_COPIES
        and 1 < np.median(_count_targets(features)) <= _MAX_TARGETS
    )


def _is_lookup_table(features: FloatArray, first: Rows, counts: Rows) -> bool:
    """Tell whether the features recur by chance, and settle the target.

    Then no row can miss another in just one column.
    """
    if count_distinct(first_equal(features[first])) < 0.9 * len(first):
        return False
    if np.gcd.reduce(counts) > 1:
        if counts.mean() <= MAX_COPIES:
            return False
    elif are_few_cases(counts):
        return True
    # A resampled series or panel fills its grid by chance too, with 1.6 rows a point.
    if counts.mean() < 2:
        return False
    by_chance = np.prod([_agreement(c) * _filled_share(c) for c in features.T])
    observed = _agreement(first_equal(features))
    return bool(by_chance / _MARGIN < observed < _MARGIN * by_chance)


def _filled_share(column: FloatArray) -> float:
    """Return the share of a column's possible values that occur."""
    levels = np.unique(column[np.isfinite(column)])
    if len(levels) <= 20:  # So few are settings, however they are spaced.
        return 1.0
    return len(levels) / (np.ptp(levels) / np.diff(levels).min() + 1)


def _agreement(column: np.ndarray) -> float:
    """Return the share of the pairs of rows that hold the same value."""
    counts = np.unique(column, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / (len(column) * (len(column) - 1))


def _hash(values: FloatArray) -> np.ndarray:
    """Scramble each cell with its column (SplitMix64), so that sums identify rows."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    bits += np.arange(1, values.shape[1] + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> shift
        bits *= factor
    return bits
