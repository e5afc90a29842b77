"""An effect is a part of the error that rows share if they have the same key.

It may fade between steps of time. Along the sorted rows it is then a Markov chain, so
its draws and its sums over all pairs of rows both take one pass.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from quantile_ensemble._tables.keys import Keys, joint_codes
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows

# Stands for the ``groups`` of a fit, among the positions of columns.
GROUPS = -1
Key = tuple[int, ...]


class Timing(NamedTuple):
    """When some rows were forecast, and the columns that name their series."""

    origins: np.ndarray
    steps: np.ndarray  # Ahead of the origin.
    series: Key = ()


class Fading(NamedTuple):
    """Between steps h < k ahead, a correlation of (h / k)^power exp(-rate (k - h))."""

    power: float = 0.0
    rate: float = 0.0

    def positions(self, steps: FloatArray) -> FloatArray:
        """Place the steps so that a correlation is exp(-distance)."""
        return self.power * np.log(steps.clip(1)) + self.rate * steps


LASTING = Fading()


class Effect(NamedTuple):
    """A share of the variance of the rows' normal scores."""

    key: Key
    fading: Fading = LASTING
    variance: float = 0.0


EVERYWHERE = Effect(())


@dataclass(eq=False)
class Places:
    """What decides which effects some rows share."""

    X: TypedTable
    timing: Timing | None
    groups: np.ndarray | None
    _codes: dict[Key, Rows] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.X.shape[0]

    @property
    def steps(self) -> FloatArray:
        """How far ahead each row is."""
        return np.ones(len(self)) if self.timing is None else self.timing.steps

    def codes(self, key: Key) -> Rows:
        """Give one code to the rows that agree in a key and in their origin."""
        if key not in self._codes:
            if key:
                labels = [self.codes(key[:-1]), self._labels(key[-1])]
            else:
                labels = [self.timing.origins if self.timing else np.zeros(len(self))]
            self._codes[key] = joint_codes(labels)
        return self._codes[key]

    def column(self, position: int) -> TypedTable:
        """Return one column, so that the others need not be read."""
        return self.X.take_columns(slice(position, position + 1))

    def _labels(self, column: int) -> np.ndarray:
        if column == GROUPS:
            return np.asarray(self.groups)
        alone = self.column(column)
        if isinstance(alone.schema.readers[0], Categories):
            # By their text, since all the rare and new categories are read as one.
            return Keys.of(alone.raw, [0]).codes
        return alone.values[:, 0]


def links(codes: Rows, positions: FloatArray) -> FloatArray:
    """Return the correlation of each of some sorted rows with the next."""
    return np.exp(-np.where(np.diff(codes) == 0, np.diff(positions), np.inf))


def carry(values: np.ndarray, links: FloatArray) -> np.ndarray:
    """Add to each value the result before it times their link, along the last axis."""
    bands = np.zeros((2, values.shape[-1]), values.dtype, order="F")
    bands[1, :-1] = -links
    solve = get_lapack_funcs("tbtrs", [values])
    return solve(bands, np.atleast_2d(values).T, "L", diag="U")[0].T
