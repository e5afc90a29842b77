"""Widen quantiles by what the level may do between the last time and a row's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar, nnls
from scipy.special import ndtri, stdtrit

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import empirical_quantiles, interpolate, nearest
from quantile_ensemble._typing import FloatArray

_N_BINS = 10
# A history holds few independent drifts, so their size is known only roughly.
_DEGREES_OF_FREEDOM = 4
_MAX_SCALE = 10.0
_MAX_ROWS = 2000
_INTERVAL, _MAX_SHORTFALL = np.array([0.1, 0.9]), 0.05


@dataclass(frozen=True)
class Widening:
    """Adds the variance of the drift to a forecast's own, and scales the sum.

    At a distance h, a backtest's squared error is about noise + linear h + square h².
    The linear part is that of a random walk, and the square that of a wrong slope.
    """

    noise: float = 0.0
    linear: float = 0.0
    square: float = 0.0
    is_relative: bool = False  # Whether those errors are shares of an amount.
    scale: float = 1.0

    @classmethod
    def of_backtests(
        cls, backtests: list[tuple[FloatArray, FloatArray]], is_relative: bool
    ) -> Self:
        """Fit the three parts to each origin's distances and errors."""
        farthest, points = max(distances[-1] for distances, _ in backtests), []
        for distances, errors in backtests:
            bins = np.ceil(distances / farthest * _N_BINS)
            points += [
                (
                    distances[bins == k].mean() / farthest,
                    np.mean(errors[bins == k] ** 2),
                )
                for k in np.unique(bins)
            ]
        distance, variance = np.array(points).T
        # Far errors vary more, and so count less.
        weight, unit = 1 / (distance + 0.2), variance.mean() or 1.0
        powers = weight[:, None] * np.vander(distance, 3, increasing=True)
        parts = unit * nnls(powers, weight * variance / unit)[0]
        noise, linear, square = parts / farthest ** np.arange(3)
        return cls(noise, linear, square, is_relative)

    def calibrated(self, seen: Forecasts, least: float) -> Self:
        """Return a copy with the scale that suits some forward forecasts best."""
        few = seen.thinned(_MAX_ROWS)
        centre, spread = self._parts(few.q, few.levels, 0 * few.y, ndtri)

        def loss(scale: float) -> float:
            return few._replace(q=centre + scale * spread).loss()

        best = minimize_scalar(
            loss, bounds=(least, _MAX_SCALE), options={"xatol": 0.005}
        ).x
        # A few very wide rows can decide the loss, and leave the others too narrow.
        covering = _scale_to_cover(few._replace(y=few.y - centre[:, 0], q=spread))
        return replace(self, scale=max(min(1.0, float(best), key=loss), covering))

    def apply(
        self, q: FloatArray, levels: FloatArray, distances: FloatArray
    ) -> FloatArray:
        """Widen each row's quantiles about its median."""
        student = partial(stdtrit, _DEGREES_OF_FREEDOM)
        centre, spread = self._parts(q, levels, distances, student)
        widened = np.sort(centre + self.scale * spread)
        return np.maximum(widened, 0) if self.is_relative else widened

    def variance(self, distances: FloatArray) -> FloatArray:
        """Return that of the drift."""
        return distances * (self.linear + self.square * distances)

    def _parts(
        self,
        q: FloatArray,
        levels: FloatArray,
        distances: FloatArray,
        drift_quantiles: Callable[[FloatArray], FloatArray],
    ) -> tuple[FloatArray, FloatArray]:
        """Return the medians, and the widened quantiles' departures from them."""
        size = np.abs(q) if self.is_relative else 1.0
        if len(levels) == 1:
            centre = q - size * np.sqrt(self.noise) * ndtri(levels)
        else:
            centre = interpolate(q, levels, np.array([0.5]))
        drift = size * np.outer(
            np.sqrt(self.variance(distances)), drift_quantiles(levels)
        )
        return centre, np.sign(levels - 0.5) * np.hypot(q - centre, drift)


def _scale_to_cover(centred: Forecasts) -> float:
    """Return the least scale at which the usual interval nearly covers, if any."""
    ends = nearest(centred.levels, _INTERVAL)
    (low, high), (below, above) = centred.levels[ends], centred.q[:, ends].T
    if not low < 0.5 < high:
        return 0.0
    reach = np.where(centred.y > 0, above, below)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.where(centred.y == 0, 0, np.abs(centred.y / reach))
    share = np.array([(high - low) * (1 - _MAX_SHORTFALL)])
    scale = float(empirical_quantiles(needed, share, centred.weight)[0])
    return min(scale, _MAX_SCALE) if np.isfinite(scale) else 0.0
