"""Tell wild targets from rare segments: only the wild are far from what X predicts."""

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.scaling import WILD_REACHES, reach
from quantile_ensemble._tables.splits import inner_folds
from quantile_ensemble._typing import FloatArray

# Fewer far targets than this cannot vouch for each other.
_LEAST_SEGMENT = 3
_MAX_ROWS = 20_000


def local_limits(data: Data, limit: float, rng: np.random.Generator) -> FloatArray:
    """Return how far from zero each row's target can be, and not be wild.

    A small tree looks for the places where targets pass the global ``limit``. A row's
    own limit is that of its leaf, in a tree that has not seen the row.
    """
    distance, limits = np.abs(data.y), np.full(len(data), limit)
    is_far = distance > limit
    if is_far.sum() < _LEAST_SEGMENT:
        return limits
    how_far = is_far + np.log10(np.clip(distance / limit, 1, 1e6)) / 3
    tree = DecisionTreeRegressor(
        min_samples_leaf=2, max_leaf_nodes=16, max_depth=6, random_state=draw_seed(rng)
    )
    for train, test in inner_folds(3, data, rng):
        train = rng.permutation(train)[:_MAX_ROWS]
        leaves = tree.fit(data.X[train], how_far[train]).apply(data.X)
        for leaf in np.unique(leaves[train]):
            local = reach(distance[train[leaves[train] == leaf]])
            if local > limit / 2:
                limits[test[leaves[test] == leaf]] = WILD_REACHES * local
    return limits


class FarScale:
    """A monotone map that draws in the targets past a limit, and leaves the rest.

    It is logarithmic in the distance from the limit and from wherever far targets
    gather, so a segment ends up near, yet about as wide as the other rows are.
    """

    def __init__(self, y: FloatArray, limit: float) -> None:
        self.limit = limit
        self.tables = [
            _far_table(side * y[side * y > limit] - limit) for side in (-1, 1)
        ]

    def apply(self, y: FloatArray) -> FloatArray:
        """Draw values in."""
        return self._look_up(y, self.tables)

    def invert(self, drawn: FloatArray) -> FloatArray:
        """Let values out again."""
        return self._look_up(drawn, [table[::-1] for table in self.tables])

    def _look_up(self, values: FloatArray, tables: list[FloatArray]) -> FloatArray:
        result = values.copy()
        for side, (given, wanted) in zip((-1, 1), tables, strict=True):
            is_far = side * values > self.limit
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
    gathered = np.arcsinh((grid[:, None] - centres) / widths).mean(axis=1)
    rises = np.minimum(np.diff(np.log1p(grid) + gathered), np.diff(grid))
    return np.array([grid, np.r_[0, rises.cumsum()]])
