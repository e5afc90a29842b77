"""New rows near the training rows, in the form in which the user gave those."""

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse
from sklearn.neighbors import NearestNeighbors

from quantile_ensemble._tables.containers import as_frame, densify
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows, Table

_N_NEIGHBORS = 10
# The search for neighbours takes the square of this.
_MAX_DONORS = 10_000


def perturb(
    X: TypedTable, features: FloatArray, rows: Rows, rng: np.random.Generator
) -> TypedTable:
    """Copy some rows, with about half of each one's cells taken from a neighbour.

    This is MUNGE (Buciluǎ et al., 2006) without its noise, so it suits any column.
    """
    donors = _draw_neighbors(features, rows, rng)
    is_swapped = rng.random((len(rows), X.shape[1])) < 0.5
    if X.schema.clock:  # A day of one month may not exist in another.
        is_swapped[:, X.schema.clock.columns] = False
    raw = _take_cells(X.raw, np.where(is_swapped, donors[:, None], rows[:, None]))
    # Any cell that cannot be read has been reported already.
    return TypedTable(X.schema, raw, None, X.schema.read(raw, []))


def _draw_neighbors(features: FloatArray, rows: Rows, rng: np.random.Generator) -> Rows:
    """Draw one of the nearest other rows for each of some rows."""
    pool = rng.permutation(len(features))[:_MAX_DONORS]
    search = NearestNeighbors(n_neighbors=min(_N_NEIGHBORS + 1, len(pool)))
    distinct, position = np.unique(rows, return_inverse=True)
    near = search.fit(features[pool]).kneighbors(features[distinct])[1]
    return pool[near[position, rng.integers(1, near.shape[1], len(rows))]]


def _take_cells(X: Table, rows: Rows) -> Table:
    """Return a table whose cell (i, j) is that of ``rows[i, j]`` in column j."""
    if (frame := as_frame(X)) is None:
        cells = np.take_along_axis(densify(X), rows, axis=0)
        return type(X)(cells) if issparse(X) else cells
    columns = (
        nw.maybe_reset_index(frame[own, j : j + 1]) for j, own in enumerate(rows.T)
    )
    return nw.concat(columns, how="horizontal").to_native()
