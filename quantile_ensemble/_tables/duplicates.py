"""What is done with copies: sure ones are merged, and the others kept together."""

from dataclasses import replace
from typing import Literal, cast

import numpy as np

from quantile_ensemble._random import fixed_generator
from quantile_ensemble._tables.coincidences import (
    MAX_COPIES,
    are_few_cases,
    are_in_doubt,
    count_distinct,
    find_originals,
    first_equal,
)
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.identifiers import hardly_repeats
from quantile_ensemble._tables.kinds.dates import Dates
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import warn_user

# A guess about more than this share of the rows is worth a warning.
_WARNING_SHARE = 0.1
# If chance would repeat this share of the rows, and few repeat, they were counted.
_MIN_MISSING_SHARE = 0.1
# Past so many, each row stands for several.
_MAX_OBSERVATIONS = 50_000


def handle_duplicates(
    data: Data, setting: Literal[True, "auto"]
) -> tuple[Data, np.ndarray, list[str]]:
    """Return the rows to learn from, a mask of them, and notes on what was done."""
    values = _comparable(data.X)
    if data.groups is not None:
        values = np.c_[values, np.unique(data.groups, return_inverse=True)[1]]
    suspects = None
    if setting == "auto":
        originals = find_originals(values, data.y)
        if are_in_doubt(values, originals):
            suspects, originals = originals, np.arange(len(data))
    else:
        originals = first_equal(np.c_[values, data.y])
    is_kept, notes = originals == np.arange(len(data)), []
    if n_merged := np.count_nonzero(~is_kept):
        notes.append(f"{n_merged} repeated rows were merged into weights.")
        data = _merge(data, originals)

    labels = _label_copies(data)
    data = replace(data, copy_labels=suspects if labels is None else labels)
    if n_linked := np.count_nonzero(data.originals != np.arange(len(data))):
        notes.append(
            f"{n_linked} rows repeat others, exactly or but for an identifier, a time "
            "stamp or their group, and stay with those in every validation split."
        )
    if setting == "auto" and n_merged + n_linked > _WARNING_SHARE * len(is_kept):
        warn_user(
            f"Many of the {len(is_kept)} rows look like copies, since they repeat far "
            f"more often than chance explains. {' '.join(notes)} Pass "
            "merge_duplicates=False if they are separate observations, or "
            "merge_duplicates=True if they are copies."
        )
    return data, is_kept, notes


def with_copies_linked(data: Data) -> Data:
    """Keep all the rows, and mark the sure copies so that no split parts them."""
    originals = find_originals(_comparable(data.X), data.y)
    has_copies = (originals != np.arange(len(data))).any()
    return replace(data, copy_labels=originals) if has_copies else data


def are_counts(data: Data) -> bool:
    """Tell whether the weights count observations, with one row for each X and y.

    Many rows then share their X, many share their y, and yet few share both.
    """
    if data.sample_weight is None or not np.ptp(data.sample_weight):
        return False
    cells, weight = first_equal(_comparable(data.X)), data.weight
    ones = np.ones(len(data))
    same_y = _equal_pairs(data.y, weight) / _equal_pairs(ones, weight)
    by_chance = same_y * _equal_pairs(cells, ones)
    repeats = _equal_pairs(first_equal(np.c_[cells, data.y]), ones)
    return by_chance >= max(_MIN_MISSING_SHARE * len(data), 2 * repeats)


def as_observations(data: Data) -> Data:
    """Give a row for each count, so that a split parts them as it would observations.

    With a whole row held out, the others with its X would point the wrong way.
    """
    weight = cast(FloatArray, data.sample_weight)
    counts = weight / weight.min() if (weight % 1).any() else weight
    unit = max(counts.sum() / max(_MAX_OBSERVATIONS, 2 * len(data)), 1)
    pieces = np.ceil(counts / unit).astype(np.intp)
    rows = fixed_generator().permutation(np.arange(len(data)).repeat(pieces))
    each = (counts / pieces)[rows]
    return data.reweighted(rows, each if np.ptp(each) else None)


def _equal_pairs(values: np.ndarray, weight: FloatArray) -> float:
    """Add up the products of the weights of the pairs of rows that are equal."""
    codes = np.unique(values, return_inverse=True)[1]
    return float(weight @ (np.bincount(codes, weight)[codes] - weight)) / 2 + 1e-300


def _comparable(table: TypedTable) -> FloatArray:
    """Return the values, or a few mixtures of the columns of an unread sparse table."""
    if table.parsed is not None:
        return table.parsed
    return table.raw @ fixed_generator().normal(size=(table.shape[1], 4))


def _merge(data: Data, originals: Rows) -> Data:
    """Keep one of each set of duplicates, with the weight of them all."""
    rows, counts = np.unique(originals, return_counts=True)
    merged = data.take(rows)
    if data.sample_weight is not None:
        weight = np.bincount(originals, data.sample_weight)[rows].astype(np.float64)
        return replace(merged, sample_weight=weight)
    if np.ptp(counts) == 0:
        return merged
    return replace(merged, sample_weight=counts.astype(np.float64), counts=counts)


def _label_copies(data: Data) -> Rows | None:
    """Give one label to rows that differ only in what a copy would be given afresh."""
    # Under ``time=``, rows of different times are different observations.
    if data.X.schema.clock or count_distinct(data.y) == len(data):
        return None
    values = _comparable(data.X)
    is_fresh = np.array(
        [
            _may_be_fresh(column, data.y, isinstance(reader, Dates))
            for column, reader in zip(values.T, data.X.schema.readers, strict=False)
        ]
    )
    if not is_fresh.any() and data.groups is None:
        return None
    labels = find_originals(np.delete(values, np.flatnonzero(is_fresh), axis=1), data.y)
    counts = np.unique(labels, return_counts=True)[1]
    # Many sales of each product at its list price are no copies.
    is_recurring = counts.mean() > MAX_COPIES and np.ptp(counts) > 0
    if is_recurring or are_few_cases(counts) or counts.max() == 1:
        return None
    return labels


def _may_be_fresh(column: FloatArray, y: FloatArray, is_date: bool) -> bool:
    """Tell whether a column may number the rows, or say when they were loaded."""
    is_whole = np.array_equal(column, column.round(), equal_nan=True)
    # Seconds since 1970 may also come as plain numbers.
    if not (is_whole or is_date or np.nanmin(column) > 1e8):
        return False
    n_distinct = count_distinct(column)
    if not hardly_repeats(n_distinct, len(y)):
        return is_date and 1 < n_distinct <= MAX_COPIES  # One for each load.
    # If its few repeats go with equal targets, it was copied with the rest of the row.
    n_repeats = len(y) - count_distinct(first_equal(np.c_[column, y]))
    return 2 * n_repeats <= len(y) - n_distinct
