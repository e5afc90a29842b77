"""The monotone change of the target under which a base model learns."""

import numpy as np

from quantile_ensemble._scaling import RobustScale, drop_rounding_noise
from quantile_ensemble._typing import FloatArray

_LEAST_SKEW = 1.3


class TargetTransform:
    """Standard units, after a shifted logarithm if asked for and the target is skewed.

    Quantiles commute with a monotone map, so nothing needs correcting on the way back.
    The shift is that of the lognormal through the target's 5%, 50% and 95% points.
    """

    def __init__(self, y: FloatArray, unskew: bool) -> None:
        self.units = RobustScale(y)
        scaled = drop_rounding_noise(self.units.apply(y))
        low, high = np.quantile(scaled, [0.05, 0.95])  # The median is zero.
        near, far = sorted([-low, high])
        self.side = (
            (1 if high > -low else -1) if unskew and far > _LEAST_SKEW * near else 0
        )
        self.shift = self.top = 0.0
        if self.side:
            clearance = 0.02 * (near + far) - np.min(self.side * scaled)
            self.shift = max(near * far / (far - near), clearance)
            self.top = np.log(np.max(self.side * scaled) + self.shift)
        self.scale = RobustScale(self._bend(y))

    def apply(self, y: FloatArray) -> FloatArray:
        """Transform training targets."""
        return drop_rounding_noise(self.scale.apply(self._bend(y)))

    def invert(self, q: FloatArray) -> FloatArray:
        """Bring predictions back, linearly past the largest target so none explodes."""
        q = self.scale.invert(q)
        if self.side:
            inside = np.minimum(self.side * q, self.top)
            q = self.side * (np.exp(inside) * (1 + self.side * q - inside) - self.shift)
        return self.units.invert(q)

    def _bend(self, y: FloatArray) -> FloatArray:
        scaled = drop_rounding_noise(self.units.apply(y))
        return (
            self.side * np.log(self.side * scaled + self.shift) if self.side else scaled
        )
