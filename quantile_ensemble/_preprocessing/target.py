"""The monotone change of the target under which a base model learns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantile_ensemble._preprocessing.outliers import (
    RobustScale,
    SegmentCompression,
    drop_rounding_noise,
    local_limits,
)
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray

_MIN_SKEW = 1.3


class Targets(NamedTuple):
    """The transformed targets of the training rows."""

    y: FloatArray
    original: FloatArray  # In the user's units.
    clipped: FloatArray  # With the outliers clipped, as a squared loss needs.
    in_segment: np.ndarray  # Whether the features put a row among far targets.


class TargetTransform:
    """Standard units, after a shifted logarithm if asked for and the target is skewed.

    Quantiles commute with a monotone map, so nothing needs correcting on the way back.
    The shift is that of the lognormal through the target's 5%, 50% and 95% points.
    Rare segments that lie far out are compressed, so that a net can reach them.
    """

    segments: SegmentCompression | None

    def fit_transform(
        self, data: Data, unskew: bool, rng: np.random.Generator
    ) -> Targets:
        """Learn the transform from encoded features and the target."""
        self.units = RobustScale(data.y)
        scaled = drop_rounding_noise(self.units.apply(data.y))
        low, high = np.quantile(scaled, [0.05, 0.95])  # The median is zero.
        near, far = sorted([-low, high])
        self.side = (
            (1 if high > -low else -1) if unskew and far > _MIN_SKEW * near else 0
        )
        self.shift = self.top = 0.0
        if self.side:
            clearance = 0.02 * (near + far) - np.min(self.side * scaled)
            self.shift = max(near * far / (far - near), clearance)
            self.top = np.log(np.max(self.side * scaled) + self.shift)
            scaled = self.side * np.log(self.side * scaled + self.shift)
        self.scale = RobustScale(scaled)
        y = drop_rounding_noise(self.scale.apply(scaled))
        limits = local_limits(replace(data, y=y), float(self.scale.limit), rng)
        clipped = np.clip(y, -limits, limits)
        self.segments = SegmentCompression(clipped, float(self.scale.limit))
        return Targets(
            self.segments.apply(y),
            data.y,
            self.segments.apply(clipped),
            limits > self.scale.limit,
        )

    def invert(self, q: FloatArray) -> FloatArray:
        """Bring predictions back, linearly past the largest target so none explodes."""
        q = self.scale.invert(q if self.segments is None else self.segments.invert(q))
        if self.side:
            inside = np.minimum(self.side * q, self.top)
            q = self.side * (np.exp(inside) * (1 + self.side * q - inside) - self.shift)
        return self.units.invert(q)
