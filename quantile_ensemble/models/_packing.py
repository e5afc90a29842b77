"""Forests in half the bytes, with nothing lost, for saving."""

import copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quantile_ensemble._typing import Estimator


def pack_forest(forest: Estimator, leaf_weights: csr_array) -> dict[str, Any]:
    """Store the trees' nodes field by field, each in the narrowest exact type."""
    shell, trees = copy.copy(forest), []
    shell.estimators_ = [copy.copy(tree) for tree in forest.estimators_]
    for tree in shell.estimators_:
        kind, arguments, state = vars(tree).pop("tree_").__reduce__()
        nodes, values = state.pop("nodes"), _narrow(state.pop("values"))
        fields = {name: _narrow(nodes[name]) for name in nodes.dtype.names}
        trees.append((kind, arguments, state, nodes[:0].copy(), fields, values))
    shares, codes = np.unique(leaf_weights.data, return_inverse=True)
    parts = codes, leaf_weights.indices, np.diff(leaf_weights.indptr)
    leaves = shares, *map(_narrow, parts), leaf_weights.shape
    return {"shell": shell, "trees": trees, "leaves": leaves}


def unpack_forest(packed: dict[str, Any]) -> tuple[Estimator, csr_array]:
    """Return the forest and the leaf weights that were packed."""
    forest = packed["shell"]
    for tree, parts in zip(forest.estimators_, packed["trees"], strict=True):
        kind, arguments, state, no_nodes, fields, values = parts
        nodes = np.zeros(len(values), no_nodes.dtype)
        for name, field in fields.items():
            nodes[name] = field
        tree.tree_ = kind(*arguments)
        tree.tree_.__setstate__(
            state | {"nodes": nodes, "values": values.astype(float)}
        )
    shares, codes, columns, sizes, shape = packed["leaves"]
    starts = np.r_[0, np.cumsum(sizes)].astype(np.int32)
    return forest, csr_array((shares[codes], columns.astype(np.int32), starts), shape)


def _narrow(array: np.ndarray) -> np.ndarray:
    for kind in (np.int8, np.int16, np.uint16, np.int32):
        with np.errstate(invalid="ignore"):
            narrow = array.astype(kind)
        if np.array_equal(narrow, array):
            return narrow
    return array.copy()
