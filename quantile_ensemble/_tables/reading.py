"""The one reading of what the user passes to fit."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from quantile_ensemble._tables import vectors
from quantile_ensemble._tables.containers import check_table, densify
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.duplicates import find_originals
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.schema import Schema, guess_schema
from quantile_ensemble._tables.totals import find_empty, find_total
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user


def read_data(
    X: Table,
    y: Any,
    sample_weight: Any,
    groups: Any,
    *,
    reads_columns: bool = True,
    merge_duplicates: bool | Literal["auto"] = "auto",
) -> Data:
    """Check the arguments of fit, choose the rows to learn from, and read them.

    Without ``reads_columns`` only other people's models will look at the table, so what
    we make of its cells is no reason to complain.
    """
    if isinstance(X, TypedTable):
        return read_more(X, y, sample_weight, groups)
    vectors.check_pairing(X, y=y, sample_weight=sample_weight, groups=groups)
    X = check_table(X)
    target, y = vectors.read_vector(y, "y", X.shape[0])
    is_empty = find_empty(X, y)
    vectors.refuse_missing(~np.isfinite(y) & (~is_empty | is_empty.all()), "y")
    notes = [f"{is_empty.sum()} empty rows were left out."] if is_empty.any() else []
    weight = vectors.check_weights(sample_weight, len(y), is_empty)
    kept = ~is_empty if weight is None else weight > 0

    table = _select(TypedTable(Schema(None, ()), X), kept)
    if (total := find_total(table.raw, y[kept])) is not None:
        position = np.flatnonzero(kept)[total]
        kept[position] = False
        table = _select(TypedTable(table.schema, X), kept)
        notes.append(f"The row at position {position} holds totals, and was left out.")
        warn_user(
            f"{notes[-1]} Drop it before fit. If it is an ordinary row, move it from "
            "the table's end, and change any cell of it that says 'Total'."
        )

    warnings: list[str] = []
    table.schema, table.parsed = guess_schema(table.raw, warnings)
    if reads_columns:
        if table.parsed is None:
            table.parsed = densify(table.raw).astype(np.float64)
        table.schema.refuse_infinity(table.parsed)
        warn_user(*warnings)
    data = Data(
        table,
        y[kept],
        None if weight is None else weight[kept],
        vectors.check_groups(groups, kept),
    )

    originals = find_originals(_comparable(table), data.y) if merge_duplicates else None
    if originals is not None:
        is_original = originals == np.arange(len(data))
        kept[kept] = is_original
        notes.append(f"{np.sum(~is_original)} repeated rows were merged into weights.")
        data = _merge_duplicates(data, originals)
    _forget_rare_categories(data.X)
    data.X.schema = replace(data.X.schema, target=target, notes=tuple(notes))
    return replace(data, kept=None if kept.all() else kept)


def _select(table: TypedTable, kept: np.ndarray) -> TypedTable:
    return table if kept.all() else table.take(np.flatnonzero(kept))


def _comparable(table: TypedTable) -> FloatArray:
    """Return the values, or a few mixtures of the columns of an unread sparse table."""
    if table.parsed is not None:
        return table.parsed
    return table.raw @ np.random.default_rng(0).normal(size=(table.shape[1], 4))


def _merge_duplicates(data: Data, originals: Rows) -> Data:
    """Keep one of each set of duplicates, with the weight of them all."""
    rows, counts = np.unique(originals, return_counts=True)
    merged = data.take(rows)
    if data.sample_weight is not None:
        weight = np.bincount(originals, data.sample_weight)[rows].astype(np.float64)
        return replace(merged, sample_weight=weight)
    if np.ptp(counts) == 0:
        return merged
    return replace(merged, sample_weight=counts.astype(np.float64), counts=counts)


def _forget_rare_categories(table: TypedTable) -> None:
    """Leave no identifier in the schema, which is saved with the model."""
    readers = list(table.schema.readers)
    for position, reader in enumerate(readers):
        if isinstance(reader, Categories):
            codes = table.values[:, position]
            readers[position], codes[:] = reader.without_rare(codes)
    table.schema = replace(table.schema, readers=tuple(readers))


def read_more(X: TypedTable, y: Any, sample_weight: Any, groups: Any) -> Data:
    """Check rows of a stream. Their schema is settled, and none is merged."""
    vectors.check_pairing(X.source, y=y, sample_weight=sample_weight, groups=groups)
    y = vectors.check_vector(y, "y", X.shape[0], X.schema.target)
    weight = vectors.check_weights(sample_weight, len(y))
    kept = np.ones(len(y), dtype=bool) if weight is None else weight > 0
    return Data(
        _select(X, kept),
        y[kept],
        None if weight is None else weight[kept],
        vectors.check_groups(groups, kept),
        kept=None if kept.all() else kept,
    )
