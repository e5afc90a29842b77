"""The one reading of what the user passes to fit."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._tables import arguments
from quantile_ensemble._tables.cells import column_of, column_title
from quantile_ensemble._tables.containers import check_table, densify
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.duplicates import (
    are_counts,
    as_observations,
    handle_duplicates,
)
from quantile_ensemble._tables.identifiers import are_plain_identifiers
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.text import Text
from quantile_ensemble._tables.schema import Schema, guess_schema
from quantile_ensemble._tables.totals import find_empty, find_total
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Table
from quantile_ensemble._warnings import warn_user


class ColumnRoles:
    """What a model knows of some columns besides their cells. This knows nothing."""

    def mark(self, table: TypedTable, warnings: list[str]) -> None:
        """Note in a parsed table's schema what the columns mean."""

    def arrange(self, data: Data) -> Data:
        """Check the rows that were read, and put them in any order that they need."""
        return data


NO_ROLES = ColumnRoles()


def read_data(
    X: Table,
    y: Any,
    sample_weight: Any,
    groups: Any,
    *,
    reads_columns: bool = True,
    merge_duplicates: bool | Literal["auto"] = "auto",
    splits_counts: bool = False,
    roles: ColumnRoles = NO_ROLES,
) -> Data:
    """Check the arguments of fit, choose the rows to learn from, and read them.

    Without ``reads_columns`` only other people's models will look at the table, so what
    we make of its cells is no reason to complain.
    """
    if isinstance(X, TypedTable):
        return read_more(X, y, sample_weight, groups)
    arguments.check_pairing(X, y=y, sample_weight=sample_weight, groups=groups)
    X = check_table(X)
    name = getattr(y, "name", None)
    target, y = arguments.read_vector(y, "y", X.shape[0])
    is_empty = find_empty(X, y)
    is_empty &= not is_empty.all()
    notes = [f"{is_empty.sum()} empty rows were left out."] if is_empty.any() else []
    weight = arguments.check_weights(sample_weight, len(y), is_empty)
    kept = ~is_empty if weight is None else weight > 0
    arguments.refuse_missing(~np.isfinite(y) & kept, "y")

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
    if reads_columns or roles is not NO_ROLES:
        if table.parsed is None:
            table.parsed = densify(table.raw).astype(np.float64)
        table.schema.refuse_infinity(table.parsed)
    roles.mark(table, warnings)
    data = Data(
        table,
        y[kept],
        None if weight is None else weight[kept],
        arguments.check_groups(groups, kept),
    )

    if is_counted := splits_counts and are_counts(data):
        data = as_observations(data)
        notes.append("The weights were taken for counts of separate observations.")
    elif merge_duplicates:
        data, is_original, done = handle_duplicates(data, merge_duplicates)
        kept[kept] = is_original
        notes += done
    _forget_rare_categories(data, warnings)
    if reads_columns:
        warn_user(*warnings)
        _expand_columns(data)
    data.X.schema = replace(
        data.X.schema, target=target, target_name=name, notes=tuple(notes)
    )
    return roles.arrange(
        replace(data, kept=None if kept.all() and not is_counted else kept)
    )


def _select(table: TypedTable, kept: np.ndarray) -> TypedTable:
    return table if kept.all() else table.take(np.flatnonzero(kept))


def _forget_rare_categories(data: Data, warnings: list[str]) -> None:
    """Leave no identifier in the schema, which is saved with the model."""
    table, readers = data.X, list(data.X.schema.readers)
    is_original = data.originals == np.arange(len(data))
    for position, reader in enumerate(readers):
        if not isinstance(reader, Categories):
            continue
        codes = table.values[:, position]
        known, new_codes = reader.without_rare(codes, is_original)
        lost = codes[new_codes == len(known.categories)]
        is_lost = 2 * len(lost) > np.count_nonzero(~np.isnan(codes))
        if is_lost and not isinstance(reader, Text):
            cells = [reader.categories[int(c)] for c in some_of(lost, 200)]
            _report_unused(table.schema.columns[position], cells, warnings)
        readers[position], codes[:] = known, new_codes
    table.schema = replace(table.schema, readers=tuple(readers))


def _report_unused(name: Any, cells: list[str], warnings: list[str]) -> None:
    title = column_title(name)
    if are_plain_identifiers(cells) or any(w.startswith(title) for w in warnings):
        return
    warnings.append(
        f"{title} goes unused in most or all rows: its cells, such as "
        f"{cells[0][:40]!r}, are not numbers or dates, and repeat too rarely to be "
        "categories. Turn it into columns of numbers, or drop it. Sentences are read "
        "unless their dtype is categorical, and vectors if they are flat lists or "
        "arrays."
    )


def _expand_columns(data: Data) -> None:
    """Learn each text's projection and read the blocks, once for all the models."""
    table, readers, blocks = data.X, list(data.X.schema.readers), {}
    for position, reader in enumerate(readers):
        if isinstance(reader, Text):
            labels = data.originals if data.groups is None else data.groups
            readers[position], blocks[position] = reader.with_projection(
                column_of(table.raw, position),
                np.unique(labels, return_inverse=True)[1],
            )
        elif reader.width:
            blocks[position] = reader.expand(column_of(table.raw, position))
    table.schema, table.expanded = replace(table.schema, readers=tuple(readers)), blocks


def read_more(X: TypedTable, y: Any, sample_weight: Any, groups: Any) -> Data:
    """Check rows of a stream. Their schema is settled, and none is merged."""
    arguments.check_pairing(X.source, y=y, sample_weight=sample_weight, groups=groups)
    y = arguments.read_vector(y, "y", X.shape[0], X.schema.target)[1]
    weight = arguments.check_weights(sample_weight, len(y))
    kept = np.ones(len(y), dtype=bool) if weight is None else weight > 0
    arguments.refuse_missing(~np.isfinite(y) & kept, "y")
    return Data(
        _select(X, kept),
        y[kept],
        None if weight is None else weight[kept],
        arguments.check_groups(groups, kept),
        kept=None if kept.all() else kept,
    )
