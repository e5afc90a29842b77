"""The monotone change of the target under which a base model learns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._preprocessing.outliers import (
    RobustScale,
    SegmentCompression,
    drop_rounding_noise,
    local_limits,
)
from quantile_ensemble._preprocessing.shifted_log import ShiftedLog, is_skewed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray

# Both were tuned on ScoringBench's fold 0.
_MIN_SKEW, _LOG_MARGIN = 1.3, 0.02


class Targets(NamedTuple):
    """The transformed targets of the training rows."""

    y: FloatArray
    original: FloatArray  # In the user's units.
    clipped: FloatArray  # With the outliers clipped, as a squared loss needs.
    in_segment: np.ndarray  # Whether the features put a row among far targets.


class TargetTransform:
    """Standard units, after a shifted logarithm if asked for and the target is skewed.

    Quantiles commute with a monotone map, so nothing needs correcting on the way back.
    Rare segments that lie far out are compressed, so that a net can reach them.
    """

    segments: SegmentCompression | None

    def fit_transform(
        self, data: Data, unskew: bool, rng: np.random.Generator
    ) -> Targets:
        """Learn the transform from encoded features and the target."""
        self.units = RobustScale(data.y)
        scaled = drop_rounding_noise(self.units.apply(data.y))
        self.log = None
        if unskew and is_skewed(scaled, _MIN_SKEW):
            self.log = ShiftedLog(scaled, _LOG_MARGIN)
            scaled = self.log.apply(scaled)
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

    def apply(self, y: FloatArray) -> FloatArray:
        """Transform more values of the target."""
        scaled = drop_rounding_noise(self.units.apply(y))
        scaled = self.scale.apply(
            scaled if self.log is None else self.log.apply(scaled)
        )
        return scaled if self.segments is None else self.segments.apply(scaled)

    def interpolate(
        self, q: FloatArray, anchors: FloatArray, levels: FloatArray
    ) -> FloatArray:
        """Fill in transformed quantiles between a few evenly spaced anchors.

        A step that is longer than the row's usual one is a gap, as between routine
        costs and large claims. Logarithms would put most of it near its lower end, and
        lose much of the mean. So a step bends only as much as a usual one would.
        """
        result = interpolate(q, anchors, levels)
        inside = (anchors[0] < levels) & (levels < anchors[-1])
        if self.log is None or len(anchors) < 3 or not inside.any():
            return result
        places = interpolate(
            np.arange(len(anchors), dtype=float)[None], anchors, levels
        )[0]
        left = places[inside].astype(np.intp).clip(0, len(anchors) - 2)
        ends, steps = self.invert(q), np.diff(q)
        usual = np.minimum(steps, np.median(steps, axis=1, keepdims=True))
        bent = self.invert(q[:, left] + (places[inside] - left) * usual[:, left])
        rises = self.invert(q[:, :-1] + usual) - ends[:, :-1]
        stretch = np.diff(ends) / np.where(rises > 0, rises, np.inf)
        filled = ends[:, left] + (bent - ends[:, left]) * stretch[:, left]
        result[:, inside] = self.apply(filled).clip(q[:, left], q[:, left + 1])
        return result

    def invert(self, q: FloatArray) -> FloatArray:
        """Bring predictions back to the user's units."""
        q = self.scale.invert(q if self.segments is None else self.segments.invert(q))
        return self.units.invert(q if self.log is None else self.log.invert(q))
