"""Conformity scores. Each is a residual y - q, divided by a scale of its row."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._typing import FloatArray

Conformity: TypeAlias = Literal["scaled", "additive"]
# No row counts as narrower than this share of a typical row's width.
_FLOOR = 0.1


@dataclass(frozen=True)
class AdditiveScore:
    """y - q, as in Romano et al. (2019): every row's quantile moves by as much."""

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return one for each row."""
        return np.ones(len(q))


@dataclass(frozen=True)
class ScaledScore:
    """(y - q) / (width + floor): a quantile moves in step with its row's 80% width."""

    floor: float

    @classmethod
    def from_rows(cls, q: FloatArray, levels: FloatArray, unit: float) -> "ScaledScore":
        """Choose the floor from some forecasts, or a unit if they have no width."""
        return cls(max(_FLOOR * float(_width(q, levels).mean()), 1e-3 * unit) or 1.0)

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return each row's width, plus the floor."""
        return _width(q, levels) + self.floor


Score: TypeAlias = AdditiveScore | ScaledScore


def _width(q: FloatArray, levels: FloatArray) -> FloatArray:
    if len(levels) == 1:
        return np.zeros(len(q))
    return np.abs(np.diff(interpolate(q, levels, np.array([0.1, 0.9])))[:, 0])
