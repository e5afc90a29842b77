"""A Gaussian process given its rows: exactly, or through each row's neighbours."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dtrtri
from scipy.spatial import KDTree

from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.models._kernel import Kernel, cholesky_factor

Moments = tuple[FloatArray, FloatArray]
_N_NEIGHBOURS = 32
# A tree finds neighbours quickly in this many dimensions, and if they may be a bit off.
_SEARCH_COLUMNS = 10
_SEARCH_SLACK = 0.5
_CHUNK_CELLS = 2**17
_BLOCK = 128


class Posterior:
    """The training rows. What is derived from them is made again after loading."""

    def __init__(
        self, kernel: Kernel, rows: FloatArray, y: FloatArray, weight: FloatArray
    ) -> None:
        self.kernel, self.rows, self.y, self.weight = kernel, rows, y, weight

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_")}


class ExactPosterior(Posterior):
    """Conditions on all the rows (Rasmussen and Williams, 2006, chapters 2 and 5)."""

    @cached_property
    def _whitener(self) -> FloatArray:
        """L⁻¹, where LLᵀ is the covariance of the targets."""
        factor = cholesky_factor(self.kernel.noisy(self.rows, self.weight))
        return dtrtri(factor, lower=True, overwrite_c=True)[0]

    @cached_property
    def _alpha(self) -> FloatArray:
        return self._whitener.T @ (self._whitener @ self.y)

    def predict(self, new: FloatArray) -> Moments:
        """Return the mean and the variance of the targets of new rows."""
        mean, variance = np.empty(len(new)), self.kernel.variances(new)
        for start in range(0, len(new), _BLOCK):
            block = slice(start, start + _BLOCK)
            cross = self.kernel(self.rows, new[block])
            mean[block] = self._alpha @ cross
            # Blocks skip the zeros. SciPy's triangular product would hold the GIL.
            for end in range(_BLOCK, len(cross) + _BLOCK, _BLOCK):
                whitened = self._whitener[end - _BLOCK : end, :end] @ cross[:end]
                variance[block] -= np.einsum("ij,ij->j", whitened, whitened)
        return mean, np.maximum(variance, 0) + self.kernel.noise

    def held_out(self, folds: list[Split]) -> Moments:
        """Predict each fold's rows from the others, without any new fit."""
        mean, variance = np.empty((2, len(self.y)))
        for _, test in folds:
            columns = self._whitener[:, test]
            factor = cholesky_factor(columns.T @ columns), True
            mean[test] = self.y[test] - cho_solve(factor, self._alpha[test])
            variance[test] = (dtrtri(factor[0], lower=True)[0] ** 2).sum(axis=0)
        noiseless = np.maximum(variance - self.kernel.noise / self.weight, 0)
        return mean, noiseless + self.kernel.noise


class NeighbourPosterior(Posterior):
    """Conditions on each row's nearest neighbours (Vecchia, 1988), around a plane."""

    def __init__(
        self, kernel: Kernel, rows: FloatArray, y: FloatArray, weight: FloatArray
    ) -> None:
        # A few neighbours could not tell a slope in every column.
        gram = (rows.T * weight) @ rows + np.eye(rows.shape[1])
        self.plane = np.linalg.solve(gram, (rows.T * weight) @ y)
        super().__init__(kernel, rows, y - rows @ self.plane, weight)
        scaled = rows / kernel.length_scales
        axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled.T)))[1][:, -_SEARCH_COLUMNS:]
        self.projection = axes / kernel.length_scales[:, None]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows @ self.projection)

    def predict(self, new: FloatArray) -> Moments:
        """Return the mean and the variance of the targets of new rows."""
        return self._condition(new, self._neighbours(self._tree, new))

    def held_out(self, folds: list[Split]) -> Moments:
        """Predict each fold's rows from the others."""
        mean, variance = np.empty((2, len(self.y)))
        for train, test in folds:
            tree, new = KDTree(self.rows[train] @ self.projection), self.rows[test]
            mean[test], variance[test] = self._condition(
                new, train[self._neighbours(tree, new)]
            )
        return mean, variance

    def _neighbours(self, tree: KDTree, new: FloatArray) -> Rows:
        ranks = np.arange(min(_N_NEIGHBOURS, tree.n)) + 1
        return tree.query(new @ self.projection, ranks, eps=_SEARCH_SLACK)[1]

    def _condition(self, new: FloatArray, neighbours: Rows) -> Moments:
        mean, variance = new @ self.plane, self.kernel.variances(new)
        step = _CHUNK_CELLS // (_N_NEIGHBOURS * max(_N_NEIGHBOURS, new.shape[1])) + 1
        for start in range(0, len(new), step):
            block, near = slice(start, start + step), neighbours[start : start + step]
            rows = self.rows[near]
            cross = self.kernel(rows, new[block, None])
            weights = np.linalg.solve(self.kernel.noisy(rows, self.weight[near]), cross)
            mean[block] += (weights[..., 0] * self.y[near]).sum(axis=1)
            variance[block] -= (weights * cross).sum(axis=(1, 2))
        return mean, np.maximum(variance, 0) + self.kernel.noise
