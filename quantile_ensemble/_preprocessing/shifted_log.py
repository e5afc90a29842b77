"""The shifted logarithm, which makes a skewed target or feature nearly symmetric."""

import numpy as np

from quantile_ensemble._typing import FloatArray


def is_skewed(values: FloatArray, ratio: float) -> np.ndarray:
    """Mark the columns whose longer side is over ``ratio`` times their shorter."""
    _, _, near, far = _sides(values)
    return far > ratio * near


class ShiftedLog:
    """An increasing map of each skewed column, whichever way it is skewed.

    The shift is that of the lognormal through the 5%, 50% and 95% points. It leaves
    at least ``margin`` of their range between the values and the logarithm's pole.
    """

    def __init__(self, values: FloatArray, margin: float) -> None:
        self.side, median, near, far = _sides(values)
        turned = self.side * values
        self.minimum = turned.min(axis=0)
        self.shift = np.maximum(
            near * far / (far - near) - self.side * median,
            margin * (near + far) - self.minimum,
        )
        self.top = np.log(turned.max(axis=0) + self.shift)

    def apply(self, values: FloatArray) -> FloatArray:
        """Take logarithms. Below the minimum they are mirrored, and so stay finite."""
        clearance = self.minimum + self.shift
        above = (self.side * values - self.minimum) / clearance
        return self.side * (np.log(clearance) + np.sign(above) * np.log1p(abs(above)))

    def invert(self, logs: FloatArray) -> FloatArray:
        """Undo the logarithm, linearly past the maximum so that nothing explodes."""
        inside = np.minimum(self.side * logs, self.top)
        turned = np.exp(inside) * (1 + self.side * logs - inside) - self.shift
        return self.side * turned


def _sides(values: FloatArray) -> tuple[FloatArray, ...]:
    """Return the sign of the skew, the median, and the shorter and the longer side."""
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    side = np.where(high - median > median - low, 1, -1)
    return side, median, *np.sort([median - low, high - median], axis=0)
