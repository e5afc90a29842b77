"""A stretched axis, on which a quantile can move and yet stay on a point mass.

Any offset, however small, would take a quantile off a point mass. So each point mass
is stretched into a plateau, whose length is in step with its probability.
"""

from typing import NamedTuple, Self

import numpy as np

from quantile_ensemble._maths.point_masses import find_point_masses
from quantile_ensemble._typing import FloatArray

# In typical errors, for a probability of one. A normal distribution is about as dense.
_LENGTH = 4.0


class Plateaus(NamedTuple):
    """The point masses, and the length of the plateaus before each and after all."""

    values: FloatArray
    passed: FloatArray

    @classmethod
    def of(cls, y: FloatArray) -> Self:
        """Find the point masses among some outcomes."""
        values = find_point_masses(y) if len(y) else y
        shares = (y == values[:, None]).sum(axis=1) / max(len(y), 1)
        return cls(values, _LENGTH * np.r_[0, np.cumsum(shares)])

    def stretch(self, q: FloatArray, levels: FloatArray, scale: float) -> FloatArray:
        """Place a row's quantiles, with those on a point mass spread over it."""
        if not len(self.values):
            return q
        edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]])
        first, last = (edges[q.searchsorted(q, side)] for side in ("left", "right"))
        start, end = self._span(q)
        return q + scale * (start + (end - start) * (levels - first) / (last - first))

    def restore(self, positions: FloatArray, scale: float) -> FloatArray:
        """Return the values at some positions."""
        if not len(self.values):
            return positions
        starts = self.values + scale * self.passed[:-1]
        n_reached = starts.searchsorted(positions, "right")
        least = np.concatenate([[-np.inf], self.values])[n_reached]
        return np.maximum(positions - scale * self.passed[n_reached], least)

    def share_below(self, y: float, positions: FloatArray, scale: float) -> FloatArray:
        """Return how much of an outcome, spread over its plateau, is below each."""
        start, end = (y + scale * length for length in self._span(y))
        if start == end:
            return (np.sign(positions - start) + 1) / 2
        return np.clip((positions - start) / (end - start), 0, 1)

    def _span(self, values: FloatArray | float) -> tuple[FloatArray, FloatArray]:
        find = self.values.searchsorted
        return self.passed[find(values, "left")], self.passed[find(values, "right")]
