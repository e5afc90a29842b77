"""A Gaussian process given its rows: exactly, or through each row's neighbours."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dtrtri
from scipy.spatial import KDTree

from quantile_ensemble._maths.sampling import sample_rows, some_of
from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.models._kernel import Kernel, Points, cholesky_factor, distances

Moments = tuple[FloatArray, FloatArray]
# A tree finds neighbours quickly in this many dimensions, and if they may be a bit off.
_SEARCH_COLUMNS = 10
_SEARCH_SLACK = 0.5
_CHUNK_CELLS = 2**17
_BLOCK = 128
_TREND_ROWS = 20_000
_FLOOR_ROWS, _FLOOR_LEVEL = 500, 0.01


class Posterior:
    """The training rows. What is derived from them is made again after loading."""

    # The share of the user's rows that had an equal one, before those were merged.
    repeated = 0.0

    def __init__(
        self, kernel: Kernel, rows: FloatArray, y: FloatArray, weight: FloatArray
    ) -> None:
        self.kernel, self.rows, self.y, self.weight = kernel, rows, y, weight

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_")}

    def _floor(self, apart: FloatArray) -> float:
        """Return how near rows hardly ever are, given some rows' distances to all.

        Nearer than that, the fit could not tell the rough part from noise. So a new row
        must not inherit it, or one that repeats a training row would be far too sure.
        """
        if self.repeated >= _FLOOR_LEVEL:
            return 0.0
        second = min(1, apart.shape[1] - 1)  # The nearest is the row itself.
        return float(np.quantile(np.partition(apart, second)[:, second], _FLOOR_LEVEL))


class ExactPosterior(Posterior):
    """Conditions on all the rows (Rasmussen and Williams, 2006, chapters 2 and 5)."""

    @cached_property
    def _points(self) -> Points:
        return self.kernel.points(self.rows)

    @cached_property
    def _whitener(self) -> FloatArray:
        """L⁻¹, where LLᵀ is the covariance of the targets."""
        points, size = self._points, len(self.y)
        covariance = np.zeros((size, size))
        # The lower triangle is enough, and blocks stay in the processor's cache.
        for end in range(_BLOCK, size + _BLOCK, _BLOCK):
            block = slice(end - _BLOCK, end)
            before = points.take(slice(end))
            covariance[block, :end] = self.kernel(points.take(block), before)
        factor = cholesky_factor(self.kernel.add_noise(covariance, self.weight))
        return dtrtri(factor, lower=True, overwrite_c=True)[0]

    @cached_property
    def _rough_floor(self) -> float:
        rough = self._points.rough
        return self._floor(distances(some_of(rough, _FLOOR_ROWS), rough))

    @cached_property
    def _alpha(self) -> FloatArray:
        return self._whitener.T @ (self._whitener @ self.y)

    def predict(self, new: FloatArray) -> Moments:
        """Return the mean and the variance of the targets of new rows."""
        points = self.kernel.points(new)
        mean, variance = np.empty(len(new)), self.kernel.variances(points)
        for start in range(0, len(new), _BLOCK):
            block = slice(start, start + _BLOCK)
            cross = self.kernel(self._points, points.take(block), self._rough_floor)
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
    """Conditions on each row's nearest neighbours (Vecchia, 1988), around a trend.

    A few neighbours could not tell a slope and a curve in every column, so those are
    fitted on many rows, and taken off the targets.
    """

    n_neighbors = 32  # In a model that an earlier version saved.

    def __init__(
        self,
        kernel: Kernel,
        rows: FloatArray,
        y: FloatArray,
        weight: FloatArray,
        n_neighbors: int,
    ) -> None:
        super().__init__(kernel, rows, y, weight)
        self.n_neighbors = n_neighbors
        few, _ = sample_rows(_TREND_ROWS, len(y))
        design = kernel.points(rows[few]).linear[:, 1:]
        gram = (design.T * weight[few]) @ design + np.eye(design.shape[1])
        # Their prior is standard, and the neighbours could not undo slopes beyond it.
        slopes = np.linalg.solve(gram, (design.T * weight[few]) @ y[few]).clip(-2, 2)
        plane, self.curves = np.split(slopes, [rows.shape[1]])
        self.plane = np.sqrt(kernel.slope) * plane
        self.y = y - self._trend(rows)
        metric = kernel.metric()
        axes = np.linalg.eigh(np.atleast_2d(np.cov((rows[few] * metric).T)))[1]
        self.projection = axes[:, -_SEARCH_COLUMNS:] * metric[:, None]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows @ self.projection)

    @cached_property
    def _rough_floor(self) -> float:
        few = some_of(self.rows, _FLOOR_ROWS)
        rough, near = (
            self.kernel.points(rows, with_curves=False).rough
            for rows in (few[:, None], self.rows[self._neighbours(few)])
        )
        return self._floor(distances(rough, near)[:, 0])

    def _neighbours(self, new: FloatArray) -> Rows:
        ranks = np.arange(min(self.n_neighbors, len(self.y))) + 1
        return self._tree.query(new @ self.projection, ranks, _SEARCH_SLACK)[1]

    def predict(self, new: FloatArray) -> Moments:
        """Return the mean and the variance of the targets of new rows."""
        kernel, neighbours = self.kernel, self._neighbours(new)
        floors = np.zeros((1 + neighbours.shape[1],) * 2)
        floors[1:, 0] = self._rough_floor  # Only between a new row and its neighbours.
        mean, variance = self._trend(new), np.empty(len(new))
        step = _CHUNK_CELLS // (len(floors) * max(len(floors), new.shape[1])) + 1
        for start in range(0, len(new), step):
            block, near = slice(start, start + step), neighbours[start : start + step]
            rows = np.hstack([new[block, None], self.rows[near]])
            points = kernel.points(rows, with_curves=False)
            joint = kernel(points, points, floors)
            among = kernel.add_noise(joint[:, 1:, 1:], self.weight[near])
            weights = np.linalg.solve(among, joint[:, 1:, :1])[..., 0]
            mean[block] += (weights * self.y[near]).sum(axis=1)
            variance[block] = joint[:, 0, 0] - (weights * joint[:, 1:, 0]).sum(axis=1)
        return mean, np.maximum(variance, 0) + kernel.noise

    def held_out(self, folds: list[Split]) -> Moments:
        """Predict each fold's rows from the others."""
        mean, variance = np.empty((2, len(self.y)))
        y = self.y + self._trend(self.rows)
        for train, test in folds:
            seen = self.rows[train], y[train], self.weight[train]
            others = NeighbourPosterior(self.kernel, *seen, self.n_neighbors)
            mean[test], variance[test] = others.predict(self.rows[test])
        return mean, variance

    def _trend(self, rows: FloatArray) -> FloatArray:
        parts = np.array_split(rows, len(rows) // _TREND_ROWS + 1)
        curves = [self.kernel.ramps(part) @ self.curves for part in parts]
        return rows @ self.plane + np.concatenate(curves)
