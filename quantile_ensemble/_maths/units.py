"""Units that differ from row to row."""

from typing import NamedTuple, Self

import numpy as np

from quantile_ensemble._typing import FloatArray


class Units(NamedTuple):
    """The zero and the unit of each row."""

    centre: FloatArray
    size: FloatArray

    @classmethod
    def plain(cls, n_rows: int) -> Self:
        """Return the target's own."""
        return cls(np.zeros(n_rows), np.ones(n_rows))

    def apply(self, values: FloatArray) -> FloatArray:
        """Convert from the target's units. The rows are on the first axis."""
        return ((values.T - self.centre) / self.size).T

    def restore(self, values: FloatArray) -> FloatArray:
        """Convert back to the target's units."""
        return (self.centre + self.size * values.T).T
