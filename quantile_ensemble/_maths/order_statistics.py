"""The order statistics behind split CQR and CV+."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quantile_ensemble._typing import FloatArray, Rows

# Keeps a product such as 0.9 * 20 from being rounded up past 18.
_SLACK = 1e-9


def outer_rank(levels: FloatArray, n_rows: int) -> Rows:
    """Return the rank of each level's bound, counted from its own tail inward.

    Q⁺_t is the ⌈t (n + 1)⌉-th smallest of n values, and so the ⌊(1 - t)(n + 1)⌋-th
    largest. Rank zero lies outside the values: the bound is infinite.
    """
    return np.floor(np.minimum(levels, 1 - levels) * (n_rows + 1) + _SLACK).astype(
        np.intp
    )


def rows_needed(levels: FloatArray) -> int:
    """Return the minimum number of calibration rows that bounds all the levels."""
    return int(np.ceil((1 - _SLACK) / np.minimum(levels, 1 - levels).min())) - 1


def shifted_order_statistic(
    lists: Sequence[FloatArray], shifts: FloatArray, rank: int, scales: Any = 1.0
) -> FloatArray:
    """Return, for each row i, the ``rank``-th smallest of K scaled and shifted lists.

    List k becomes lists[k] · scales[i, k] + shifts[i, k], with positive scales.

    Each list is sorted. With d values still to discard, look ⌈d / K⌉ ahead in
    every list: the list that is lowest there can lose that many, since at most d values
    precede its last. That takes O(K log rank) rounds, and never merges the lists.
    """
    if rank == 0:
        return np.full(len(shifts), -np.inf)
    n_lists = len(lists)
    # No look-ahead passes `rank`, so padding to it makes the lists' ends harmless.
    padded = np.full((n_lists, rank), np.inf)
    for row, values in zip(padded, lists, strict=True):
        row[: len(values)] = values[:rank]
    values = padded.ravel()
    heads = np.tile(np.arange(n_lists) * rank, (len(shifts), 1))
    row_starts = np.arange(len(shifts)) * n_lists
    to_discard = rank - 1
    while to_discard:
        step = -(-to_discard // n_lists)
        lowest = (values[step - 1 :].take(heads) * scales + shifts).argmin(axis=1)
        heads.ravel()[row_starts + lowest] += step
        to_discard -= step
    return (values.take(heads) * scales + shifts).min(axis=1)
