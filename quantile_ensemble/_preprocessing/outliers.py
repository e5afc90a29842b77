"""Outliers: one definition, and what each kind of model does about them.

A value is an *outlier* if it is more than five times as far from the median as 90% of
the values are. For normal data, that is eight standard deviations. It is *extreme* if
it is four times farther still.

- Features: outliers are compressed, and keep their order (`RobustScale.compress`).
  Their rows count less in a linear model (`leverage_weights`).
- Targets: far values that the features predict are a rare segment, and no outliers
  (`local_limits`). Segments are compressed (`SegmentCompression`). Outliers are
  clipped for squared losses.
- A forest's leaves: extreme targets are clipped (`clip_extreme_targets`).
- An aggregator's inputs: extreme forecasts are clipped (`clip_extreme_forecasts`).
"""

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._random import draw_seed
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray

_OUTLIER_FACTOR = 5
_EXTREME_FACTOR = 4
# Fewer far targets than this are no evidence of a segment.
_MIN_SEGMENT_ROWS = 3
_MAX_TREE_ROWS = 20_000
# No net gets this far, and one farther target would swamp a loss in float32.
_MAX_COMPRESSED = 1e4
# The usual levels, 0.01 to 0.99, never need the targets beyond this share.
_UNNEEDED_SHARE = 0.005
_MAX_STANDARD_UNITS = 1e12


class RobustScale:
    """Centre each column on its median, and divide by a winsorized spread.

    ``limit`` is where the outliers begin, in those standard units.
    """

    def __init__(self, values: FloatArray) -> None:
        self.center = np.median(values, axis=0)
        distance = np.abs(values - self.center)
        usual = np.apply_along_axis(_usual_distance, 0, distance)
        unit = np.where(usual > 0, usual, 1.0)
        spread = np.sqrt(
            np.mean(np.minimum(distance / unit, _OUTLIER_FACTOR) ** 2, axis=0)
        )
        # Zero for a constant column, which `invert` then restores exactly.
        self.spread = spread * unit
        self.limit = _OUTLIER_FACTOR / np.where(spread > 0, spread, 1.0)

    def apply(self, values: FloatArray) -> FloatArray:
        """Convert to standard units."""
        return (values - self.center) / np.where(self.spread > 0, self.spread, 1.0)

    def invert(self, scaled: FloatArray) -> FloatArray:
        """Convert back to the original units."""
        return self.center + self.spread * scaled

    def compress(self, scaled: FloatArray) -> FloatArray:
        """Compress the outliers logarithmically, which keeps their order."""
        clipped = np.clip(scaled, -self.limit, self.limit)
        return clipped + np.arcsinh(scaled - clipped)


def drop_rounding_noise(scaled: FloatArray) -> FloatArray:
    """Round standard units, so that a model does not see which units they came from."""
    finite = np.clip(scaled, -_MAX_STANDARD_UNITS, _MAX_STANDARD_UNITS)
    return np.round(finite * 2**26) / 2**26


def outlier_limit(distances: FloatArray) -> float:
    """Return the size beyond which some signed distances are outliers."""
    return _OUTLIER_FACTOR * _usual_distance(np.abs(distances))


def _usual_distance(distance: FloatArray) -> float:
    """Return the distance within which 90% of some distances lie."""
    # Zeros are left out, so that a mostly constant column keeps its scale.
    positive = distance[distance > 0]
    return float(np.quantile(positive, 0.9, method="lower")) if len(positive) else 0.0


def leverage_weights(features: FloatArray) -> FloatArray:
    """Return weights under which no row with an outlier can tilt a linear fit."""
    scale = RobustScale(features)
    farthest = (np.abs(scale.apply(features)) / scale.limit).max(axis=1)
    return np.maximum(farthest, 1) ** -4


def local_limits(data: Data, limit: float, rng: np.random.Generator) -> FloatArray:
    """Return how far from zero each row's target can be, and not be an outlier.

    A small tree looks for the places where targets pass the global ``limit``. A row's
    limit is that of its leaf, in a tree that has not seen the row.
    """
    distance, limits = np.abs(data.y), np.full(len(data), limit)
    is_far = distance > limit
    if is_far.sum() < _MIN_SEGMENT_ROWS:
        return limits
    how_far = is_far + np.log10(np.clip(distance / limit, 1, 1e6)) / 3
    tree = DecisionTreeRegressor(
        min_samples_leaf=2, max_leaf_nodes=16, max_depth=6, random_state=draw_seed(rng)
    )
    for train, test in inner_folds(3, data, rng):
        train = some_of(train, _MAX_TREE_ROWS)
        leaves = tree.fit(data.X[train], how_far[train]).apply(data.X)
        for leaf in np.unique(leaves[train]):
            local = _usual_distance(distance[train[leaves[train] == leaf]])
            if local > limit / 2:
                limits[test[leaves[test] == leaf]] = _OUTLIER_FACTOR * local
    return limits


def clip_extreme_targets(
    y: FloatArray, scaled: FloatArray, clipped: FloatArray
) -> FloatArray:
    """Clip the very few targets that are too extreme to predict for similar rows."""
    is_extreme = np.abs(scaled) > _EXTREME_FACTOR * np.abs(clipped)
    low = np.quantile(y, _UNNEEDED_SHARE, method="higher")
    high = -np.quantile(-y, _UNNEEDED_SHARE, method="higher")
    kept = y[~is_extreme | ((low <= y) & (y <= high))]
    return np.clip(y, kept.min(), kept.max())


def clip_extreme_forecasts(scaled: FloatArray, limit: FloatArray) -> FloatArray:
    """Clip, in place, (n, p, m) forecasts that no softmax weight could cancel."""
    farthest = np.maximum(scaled.max(axis=(1, 2)), -scaled.min(axis=(1, 2)))
    rows = np.flatnonzero(farthest > _EXTREME_FACTOR * limit)
    usual = np.quantile(
        np.abs(scaled[rows]), 0.5, axis=1, keepdims=True, method="lower"
    )
    cap = np.minimum(_EXTREME_FACTOR * (limit + usual), _MAX_STANDARD_UNITS)
    scaled[rows] = np.clip(scaled[rows], -cap, cap)
    return scaled


class SegmentCompression:
    """A monotone map that compresses the targets past a limit, and leaves the rest.

    It is logarithmic in the distance from the limit and from wherever far targets
    cluster, so a segment ends up close, yet about as wide as the other rows are.
    """

    def __init__(self, y: FloatArray, limit: float) -> None:
        self.limit = limit
        self.tables = [
            _far_table(side * y[side * y > limit] - limit) for side in (-1, 1)
        ]

    def apply(self, y: FloatArray) -> FloatArray:
        """Compress values."""
        return self._look_up(y, self.tables).clip(-_MAX_COMPRESSED, _MAX_COMPRESSED)

    def invert(self, compressed: FloatArray) -> FloatArray:
        """Undo the compression."""
        return self._look_up(compressed, [table[::-1] for table in self.tables])

    def _look_up(self, values: FloatArray, tables: list[FloatArray]) -> FloatArray:
        result = values.copy()
        for side, (given, wanted) in zip((-1, 1), tables, strict=True):
            if not (is_far := side * values > self.limit).any():
                continue
            beyond = side * values[is_far] - self.limit
            slope = (wanted[-1] - wanted[-2]) / (given[-1] - given[-2])
            past_end = slope * np.maximum(beyond - given[-1], 0)
            mapped = np.interp(beyond, given, wanted) + past_end
            result[is_far] = side * (self.limit + mapped)
        return result


def _far_table(excesses: FloatArray) -> FloatArray:
    """Return a row of distances past the limit, and a row of what they become."""
    if not len(excesses):
        return np.array([[0.0, 1.0], [0.0, 1.0]])
    centres = np.quantile(excesses, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest")
    gaps = np.diff(centres, prepend=-np.inf, append=np.inf)
    widths = np.maximum(2 * np.minimum(gaps[:-1], gaps[1:]), 1)
    steps = np.sinh(np.linspace(-25, 25, 201))
    grid = np.r_[steps, (centres + np.outer(steps, widths)).ravel()]
    grid = np.unique(grid.clip(0, excesses.max() + 1).round(2))
    clustered = np.arcsinh((grid[:, None] - centres) / widths).mean(axis=1)
    rises = np.minimum(np.diff(np.log1p(grid) + clustered), np.diff(grid))
    return np.array([grid, np.r_[0, rises.cumsum()]])
