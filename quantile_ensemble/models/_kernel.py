"""The Gaussian process's kernel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from quantile_ensemble._preprocessing.embedding import Pieces
from quantile_ensemble._typing import FloatArray

# The exponential is steep at zero, so rounding must not part two equal rows.
_ROUNDING = 1e-13


class Points(NamedTuple):
    """Rows as each part of the kernel compares them."""

    smooth: FloatArray
    rough: FloatArray
    linear: FloatArray

    def take(self, rows: Any) -> "Points":
        """Index the rows."""
        return Points(*(each[rows] for each in self))


class Detail(NamedTuple):
    """What a smooth kernel misses: sharp local changes, and each column's own curve."""

    length_scales: FloatArray
    signal: float
    pieces: Pieces
    variances: FloatArray  # For each column, of the rise along one of its pieces.


@dataclass(frozen=True, eq=False)
class Kernel:
    """signal · Matérn 3/2 + slope · x·x' + 1, with a length scale for each column.

    The detail adds an exponential kernel, and one that is linear in the pieces.
    """

    length_scales: FloatArray
    signal: float
    slope: float
    noise: float
    jitter: float
    detail: Detail

    def ramps(self, rows: FloatArray) -> FloatArray:
        """Return the features of which the columns' curves are linear functions."""
        pieces = self.detail.pieces
        return pieces.ramps(rows) * np.sqrt(self.detail.variances[pieces.columns])

    def points(self, rows: FloatArray, *, with_curves: bool = True) -> Points:
        """Prepare rows, or a stack of them, for the other methods."""
        linear = [np.ones_like(rows[..., :1]), np.sqrt(self.slope) * rows]
        if with_curves:
            linear.append(self.ramps(rows))
        return Points(
            rows * (np.sqrt(3) / self.length_scales),
            rows / self.detail.length_scales,
            np.concatenate(linear, axis=-1),
        )

    def __call__(self, a: Points, b: Points, floor: Any = 0.0) -> FloatArray:
        """Return the covariances of points of shapes (..., n, d) and (..., m, d).

        For the rough part, they are at least ``floor`` apart.
        """
        r = distances(a.smooth, b.smooth)
        covariance = decay(self.signal, r)
        r += 1  # In place, as these arrays are most of a prediction's time.
        covariance *= r
        covariance += np.matmul(a.linear, b.linear.swapaxes(-1, -2), out=r)
        r = distances(a.rough, b.rough)
        covariance += decay(self.detail.signal, np.maximum(r, floor, out=r))
        return covariance

    def variances(self, points: Points) -> FloatArray:
        """Return the prior variance of the noiseless function at each point."""
        return self.signal + self.detail.signal + (points.linear**2).sum(axis=-1)

    def metric(self) -> FloatArray:
        """Return a factor on each column, under which near rows are the most alike."""
        parts: list[Kernel | Detail] = [self, self.detail]
        return np.sqrt(sum(p.signal**0.5 / p.length_scales**2 for p in parts))

    def add_noise(self, covariance: FloatArray, weight: FloatArray) -> FloatArray:
        """Make it that of the targets, whose noise falls with their weight."""
        diagonal = np.arange(covariance.shape[-1])
        covariance[..., diagonal, diagonal] += self.noise / weight + self.jitter
        return covariance


def decay(signal: float, r: FloatArray) -> FloatArray:
    """Return signal · exp(-r)."""
    result = np.log(signal) - r
    return np.exp(result, out=result)


def distances(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the Euclidean distances between the rows of two (stacks of) matrices."""
    a_size, b_size = ((each**2).sum(axis=-1, keepdims=True) for each in (a, b))
    a_size -= _ROUNDING * (1 + a_size)
    left = np.concatenate([-2 * a, a_size, np.ones_like(a_size)], axis=-1)
    right = np.concatenate([b, np.ones_like(b_size), b_size], axis=-1)
    squares = left @ right.swapaxes(-1, -2)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def cholesky_factor(covariance: FloatArray) -> FloatArray:
    """Return the lower Cholesky factor, adding to the diagonal until there is one."""
    jitter = 1e-12 * np.trace(covariance) / len(covariance)
    while True:
        try:
            return cholesky(covariance, lower=True)
        except LinAlgError:
            covariance = covariance + (jitter := 100 * jitter) * np.eye(len(covariance))
