"""The Gaussian process of formats 2 and 3, whose kernel had no detail.

Its arithmetic keeps its order, since a kernel with little noise magnifies any rounding.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.models._kernel import Kernel, Points


@dataclass(frozen=True, eq=False)
class PlainKernel:
    """signal · Matérn 3/2 + slope · x·x' + 1, with a length scale for each column."""

    length_scales: FloatArray
    signal: float
    slope: float
    noise: float
    jitter: float = 1e-7

    add_noise = Kernel.add_noise

    def ramps(self, rows: FloatArray) -> FloatArray:
        """Return no features, as the columns have no curves."""
        return rows[..., :0]

    def points(self, rows: FloatArray, *, with_curves: bool = True) -> Points:
        """Prepare rows, or a stack of them, for the other methods."""
        return Points(rows * (np.sqrt(3) / self.length_scales), rows[..., :0], rows)

    def __call__(self, a: Points, b: Points, floor: Any = 0.0) -> FloatArray:
        """Return the covariances of points of shapes (..., n, d) and (..., m, d)."""
        squares = (-2 * a.smooth) @ b.smooth.swapaxes(-1, -2)
        squares += (a.smooth**2).sum(axis=-1)[..., :, None]
        squares += (b.smooth**2).sum(axis=-1)[..., None, :]
        r = np.sqrt(np.maximum(squares, 0))
        linear = (self.slope * a.linear) @ b.linear.swapaxes(-1, -2)
        return np.exp(-r) * ((r + 1) * self.signal) + (linear + 1)

    def variances(self, points: Points) -> FloatArray:
        """Return the prior variance of the noiseless function at each point."""
        return self.signal + self.slope * (points.linear**2).sum(axis=-1) + 1
