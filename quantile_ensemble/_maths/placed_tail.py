"""An upper tail in the target's units: attached to some rows, and cut at their ends."""

from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._maths.tails import SimpleTail, expand
from quantile_ensemble._typing import FloatArray


class PlacedTail(NamedTuple):
    """The arrays are columns, with a line for each row."""

    tail: SimpleTail
    edge: FloatArray  # The outermost quantile.
    scale: FloatArray
    end: FloatArray  # What would pass this stops there,
    leak: float  # but for this share,
    limit: float  # which stops here.

    def quantile(self, p: FloatArray) -> FloatArray:
        """Return the value that is passed with probability p."""
        q = np.minimum(self._uncut_quantile(p), self.end)
        if self.leak:
            leaked = self._uncut_quantile(np.minimum(p / self.leak, self.tail.mass))
            q = np.maximum(q, np.minimum(leaked, self.limit))
        return q

    def probability(self, y: FloatArray, or_equal: bool = False) -> FloatArray:
        """Return the probability of passing y, which is not below the edge."""
        share = self._share_passing(y, or_equal)
        return np.where(share > 0, share * self._uncut_probability(y, or_equal), 0)

    def density(self, y: FloatArray) -> FloatArray:
        """Return the density just past y, which is not below the edge."""
        uncut = self.tail.density((y - self.edge) / self.scale) / self.scale
        return np.where(self.scale > 0, self._share_passing(y) * uncut, 0)

    def moment(
        self, start: FloatArray, stop: FloatArray, centre: FloatArray, power: int
    ) -> FloatArray:
        """Integrate (y - centre) or its square, between two probabilities."""
        start, stop = np.minimum([start, stop], self.tail.mass)
        if not self.leak:
            return self._moment(start, stop, centre, power, self.end)
        split = np.clip(self.leak * self._uncut_probability(self.end), start, stop)
        leaked = np.minimum([start / self.leak, split / self.leak], self.tail.mass)
        return self._moment(split, stop, centre, power, self.end) + (
            self.leak * self._moment(leaked[0], leaked[1], centre, power, self.limit)
        )

    def _share_passing(self, y: FloatArray, or_equal: bool = False) -> FloatArray:
        is_past = np.greater if or_equal else np.greater_equal
        return np.select(
            [is_past(y, self.limit), is_past(y, self.end)], [0, self.leak], 1
        )

    def _uncut_quantile(self, p: FloatArray) -> FloatArray:
        excess = np.where(self.scale > 0, self.scale * self.tail.excess(p), 0)
        return self.edge + np.maximum(excess, 0)

    def _uncut_probability(self, y: Any, or_equal: bool = False) -> FloatArray:
        excess = (y - self.edge) / self.scale
        excess = np.nextafter(excess, 0) if or_equal else excess
        return np.where(self.scale > 0, self.tail.probability(excess), 0)

    def _moment(
        self,
        start: FloatArray,
        stop: FloatArray,
        centre: FloatArray,
        power: int,
        end: Any,
    ) -> FloatArray:
        cut = np.clip(self._uncut_probability(end), start, stop)  # The rest is at end.
        terms = [stop - cut] + [
            np.where(
                (self.scale > 0) & (cut < stop),
                self.tail.moment(cut, k) - self.tail.moment(stop, k),
                0,
            )
            for k in range(1, power + 1)
        ]
        at_end = np.where(cut > start, (cut - start) * (end - centre) ** power, 0)
        total = expand(self.edge - centre, self.scale, terms) + at_end
        return np.where(np.isinf(terms[-1]), np.inf, total)
