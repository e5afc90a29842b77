"""A change of units that no outlier can spoil."""

import numpy as np

from quantile_ensemble._typing import FloatArray

WILD_REACHES = 5


class RobustScale:
    """Centre each column on its median, and divide by a winsorized spread.

    Values further from the median than five times the reach of nine tenths of the
    data count as wild. For normal data that is eight standard deviations.
    """

    def __init__(self, values: FloatArray) -> None:
        self.center = np.median(values, axis=0)
        distance = np.abs(values - self.center)
        reaches = np.apply_along_axis(reach, 0, distance)
        unit = np.where(reaches > 0, reaches, 1.0)
        spread = np.sqrt(
            np.mean(np.minimum(distance / unit, WILD_REACHES) ** 2, axis=0)
        )
        # Zero for a constant column, which `invert` then restores exactly.
        self.spread = spread * unit
        self.limit = WILD_REACHES / np.where(spread > 0, spread, 1.0)

    def apply(self, values: FloatArray) -> FloatArray:
        """Convert to standard units."""
        return (values - self.center) / np.where(self.spread > 0, self.spread, 1.0)

    def invert(self, scaled: FloatArray) -> FloatArray:
        """Convert back to the original units."""
        return self.center + self.spread * scaled

    def winsorize(self, scaled: FloatArray) -> FloatArray:
        """Cut off wild values, which would dominate a squared loss."""
        return np.clip(scaled, -self.limit, self.limit)

    def compress(self, scaled: FloatArray) -> FloatArray:
        """Pull wild values in, keeping their order."""
        tame = self.winsorize(scaled)
        return tame + np.arcsinh(scaled - tame)


def drop_rounding_noise(scaled: FloatArray) -> FloatArray:
    """Round standard units, so that a model does not see which units they came from."""
    return np.round(np.clip(scaled, -1e12, 1e12) * 2**26) / 2**26


def reach(distance: FloatArray) -> float:
    """Return the distance within which nine tenths of some distances lie."""
    # Zeros are left out, so that a mostly constant column keeps its scale.
    positive = distance[distance > 0]
    return float(np.quantile(positive, 0.9, method="lower")) if len(positive) else 0.0
