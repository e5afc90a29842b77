"""New rows near the training rows, in the form in which the user gave those."""

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse
from sklearn.neighbors import NearestNeighbors

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._tables.containers import as_frame, densify
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows, Table

_N_NEIGHBORS = 10
# A column with no more distinct values than this is not moved off them.
_MAX_CODES = 20
# The search for neighbours takes the square of this.
_MAX_DONORS = 10_000


def perturb(
    X: TypedTable,
    features: FloatArray,
    rows: Rows,
    pool: Rows,
    rng: np.random.Generator,
) -> TypedTable:
    """Copy some rows, with about half of each one's cells taken from a neighbour.

    This is MUNGE (Buciluǎ et al., 2006), which suits any kind of column. In half of the
    rows, the measurements then move towards another neighbour's, since a teacher
    can be too sure of the very values that it was fitted on.

    The neighbours come from ``pool``. A row outside it keeps its texts and vectors,
    which are then as new to the net as those of later rows will be.
    """
    donors, others = _draw_neighbors(features, rows, pool, rng)
    is_swapped = rng.random((len(rows), X.shape[1])) < 0.5
    is_unique = np.array([bool(reader.width) for reader in X.schema.readers])
    is_swapped[np.ix_(~np.isin(rows, pool), is_unique)] = False
    is_measured = _is_measured(X)
    if X.schema.clock:  # A day of one month may not exist in another.
        is_swapped[:, X.schema.clock.columns] = False
        is_measured[X.schema.clock.columns] = False
    sources = np.where(is_swapped, donors[:, None], rows[:, None])
    steps = rng.uniform(0, 0.5, sources.shape) * (rng.random((len(rows), 1)) < 0.5)
    raw = _mix(X.raw, sources, others, steps * is_measured)
    # Any cell that cannot be read has been reported already.
    return TypedTable(X.schema, raw, None, X.schema.read(raw, []))


def _draw_neighbors(
    features: FloatArray, rows: Rows, pool: Rows, rng: np.random.Generator
) -> Rows:
    """Draw one of the nearest other rows for each of some rows, twice."""
    pool = some_of(pool, _MAX_DONORS)
    search = NearestNeighbors(n_neighbors=min(_N_NEIGHBORS + 1, len(pool)))
    distinct, position = np.unique(rows, return_inverse=True)
    near = search.fit(features[pool]).kneighbors(features[distinct])[1]
    near = near[:, 1:] if len(pool) > 1 else near  # The nearest is mostly itself.
    return pool[near[position, rng.integers(near.shape[1], size=(2, len(rows)))]]


def _is_measured(X: TypedTable) -> np.ndarray:
    """Mark the columns of many numbers with fractions. Whole ones may be codes."""
    return np.array(
        [
            reader.kind == "number" and len(np.unique(v[v % 1 > 0])) > _MAX_CODES
            for reader, v in zip(X.schema.readers, X.values.T, strict=True)
        ]
    )


def _mix(X: Table, sources: Rows, others: Rows, steps: FloatArray) -> Table:
    """Take cell (i, j) from row ``sources[i, j]``, and move floats to ``others``."""
    if (frame := as_frame(X)) is None:
        table = densify(X)
        cells = np.take_along_axis(table, sources, axis=0)
        if cells.dtype.kind == "f":
            cells = _move(cells, table[others], steps)
        return type(X)(cells) if issparse(X) else cells
    columns = []
    for column, rows, step in zip(
        frame.iter_columns(), sources.T, steps.T, strict=True
    ):
        cells = nw.maybe_reset_index(column[rows])
        if column.dtype.is_float() and step.any():
            values = column.to_numpy()
            moved = _move(values[rows], values[others], step)
            cells = cells.scatter(
                changed := np.flatnonzero(~np.isnan(moved)), moved[changed]
            )
        columns.append(cells.to_frame())
    return nw.concat(columns, how="horizontal").to_native()


def _move(values: FloatArray, towards: FloatArray, steps: FloatArray) -> FloatArray:
    return (values + np.nan_to_num(steps * (towards - values))).astype(values.dtype)
