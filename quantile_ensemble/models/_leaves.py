"""Meinshausen's estimate: the quantiles of the targets that share a row's leaves."""

import numpy as np
from scipy.sparse import csr_array

from quantile_ensemble._typing import Estimator, FloatArray, Rows

# No more rows than this fit in the running sum below.
_CHUNK_ENTRIES = 2**18
_SUM_TOLERANCE = 1e-10


def find_leaves(forest: Estimator, features: FloatArray) -> Rows:
    """Return each row's leaf in each tree, numbered through the whole forest."""
    rows, trees = np.ascontiguousarray(features, dtype=np.float32), forest.estimators_
    offsets = np.cumsum([0] + [tree.tree_.node_count for tree in trees[:-1]])
    return np.array([tree.tree_.apply(rows) for tree in trees]).T + offsets


def leaf_weights(leaves: Rows, columns: Rows, weight: FloatArray) -> csr_array:
    """Return each leaf's distribution over the distinct targets."""
    n_trees = leaves.shape[1]
    leaves, weight = leaves.ravel().astype(np.int32), np.repeat(weight, n_trees)
    share = weight / np.bincount(leaves, weight)[leaves]
    return csr_array((share, (leaves, np.repeat(columns.astype(np.int32), n_trees))))


def leaf_quantiles(leaves: Rows, weights: csr_array, levels: FloatArray) -> Rows:
    """Find each row's first target at which the summed weight reaches each level."""
    starts = weights.indptr
    entries = np.cumsum((starts[leaves + 1] - starts[leaves]).sum(axis=1))
    cuts = np.flatnonzero(np.diff(entries // _CHUNK_ENTRIES)) + 1
    parts = (_mix_leaves(part, weights) for part in np.split(leaves, cuts))
    return np.vstack([_quantile_columns(part, levels) for part in parts])


def _mix_leaves(leaves: Rows, weights: csr_array) -> csr_array:
    """Return Meinshausen's weights: for each row, the mean of its leaves' weights."""
    n_rows, n_trees = leaves.shape
    starts = np.arange(0, leaves.size + 1, n_trees, dtype=np.int32)
    membership = csr_array(
        (np.full(leaves.size, 1 / n_trees), leaves.ravel().astype(np.int32), starts),
        shape=(n_rows, weights.shape[0]),
    )
    # Two transpositions sort each row's columns, faster than a sort.
    return (membership @ weights).tocsc().tocsr()


def _quantile_columns(weights: csr_array, levels: FloatArray) -> Rows:
    # In whole numbers one running sum serves all rows, and its rounding none.
    unit = 2.0**44
    running = np.cumsum(np.rint(weights.data * unit).astype(np.int64))
    first, last = weights.indptr[:-1, None], weights.indptr[1:, None] - 1
    wanted = np.r_[0, running][first] + ((levels - _SUM_TOLERANCE) * unit).astype(
        np.int64
    )
    return weights.indices[np.clip(np.searchsorted(running, wanted), first, last)]
