"""The distribution beyond the outermost level, as an excess over the quantile there.

An excess is in units of each row's scale, and ``p`` is the probability of a larger one.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import empirical_quantiles, median_index
from quantile_ensemble._typing import FloatArray

# The shapes that are weighed, and the belief in them before any data.
_SHAPES = np.linspace(-0.145, 1.455, 33)
_PRIOR_SHAPE, _PRIOR_SPREAD = 0.1, 0.25
# The default counts as much as this many rows beyond the outermost level.
_PRIOR_ROWS = 2.0


@dataclass(frozen=True)
class NormalTail:
    """Goes on as the last two quantiles began, linearly in the normal score."""

    mass: float

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return each row's scale, from quantiles that end in the outermost."""
        return (q[:, -1] - q[:, -2]) / (ndtri(levels[-1]) - ndtri(levels[-2]))

    def excess(self, p: Any) -> FloatArray:
        """Return the excess that is passed with probability p."""
        return ndtri(self.mass) - ndtri(p)

    def probability(self, excess: FloatArray) -> FloatArray:
        """Return the probability of passing an excess."""
        return ndtr(ndtri(self.mass) - excess)

    def moment(self, p: FloatArray, power: int) -> FloatArray:
        """Integrate a power of the excess from p up to the tail's whole mass."""
        start = -ndtri(self.mass)
        return normal_moment(start, start, np.minimum(-ndtri(p), 40), power)


@dataclass(frozen=True)
class ParetoTail:
    """A generalized Pareto shape, scaled by the distance from the median."""

    mass: float
    shape: float
    factor: float
    floor: float

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return each row's scale, from quantiles that end in the outermost."""
        return self.factor * (_half_width(q, levels) + self.floor)

    def excess(self, p: Any) -> FloatArray:
        """Return the excess that is passed with probability p."""
        return _pareto_excess(p / self.mass, self.shape)

    def probability(self, excess: FloatArray) -> FloatArray:
        """Return the probability of passing an excess."""
        return self.mass * np.maximum(1 + self.shape * excess, 0) ** (-1 / self.shape)

    def moment(self, p: FloatArray, power: int) -> FloatArray:
        """Integrate a power of the excess from p up to the tail's whole mass."""

        def of_power(exponent: float) -> FloatArray:
            log = np.log(p / self.mass)
            whole = 1 / (1 - exponent) if exponent < 1 else np.inf
            return np.where(p > 0, -log * exprel((1 - exponent) * log), whole)

        terms = [of_power(k * self.shape) for k in range(power + 1)]
        total = np.diff(terms, power, axis=0)[0] * self.mass / self.shape**power
        return np.where(np.isinf(terms[-1]), np.inf, total)


Tail: TypeAlias = NormalTail | ParetoTail


def normal_moment(origin: Any, start: Any, stop: Any, power: int) -> FloatArray:
    """Integrate (z - origin) to a power of at most two, under the normal density."""
    mass = ndtr(-start) - ndtr(-stop)
    at_start, at_stop = (
        np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) for z in (start, stop)
    )
    first, second = at_start - at_stop, mass + start * at_start - stop * at_stop
    return [
        mass,
        first - origin * mass,
        second - 2 * origin * first + origin**2 * mass,
    ][power]


def fit_tail(seen: Forecasts) -> ParetoTail:
    """Learn the upper tail from held-out rows.

    The shape comes from more rows than pass the outermost quantile, which are few. The
    scale is then set so that the quantile ten times as far out in probability is right.
    """
    levels, mass, half_width = (
        seen.levels,
        1 - seen.levels[-1],
        _half_width(seen.q, seen.levels),
    )
    errors = seen.y - seen.q[:, -1]
    floor = 0.05 * float(
        np.median(half_width) or half_width.mean() or np.abs(errors).mean()
    )
    if not floor:
        return ParetoTail(mass, _PRIOR_SHAPE, 0.0, 0.0)
    scores, weight = errors / (half_width + floor), seen.weights / seen.weights.mean()
    share = min(max(mass, np.clip(300 / len(scores), 0.02, 0.15)), 0.9)
    threshold = empirical_quantiles(scores, np.array([1 - share]), weight)[0]
    is_over = scores > threshold + 1e-9
    shape, learned = _PRIOR_SHAPE, threshold
    if (share := weight[is_over].sum() / len(scores)) > 0:
        shape, scale = _fit_pareto(scores[is_over] - threshold, weight[is_over])
        learned += scale * _pareto_excess(min(mass / 10 / share, 1), shape)
    # The default is a normal tail, and a third longer.
    span = ndtri(levels[-1]) - ndtri(levels[min(median_index(levels), len(levels) - 2)])
    default = 1.3 * NormalTail(mass).excess(mass / 10) / span
    trust = len(scores) * mass / (len(scores) * mass + _PRIOR_ROWS)
    far = trust * max(learned, 0) + (1 - trust) * default
    return ParetoTail(mass, shape, float(far / _pareto_excess(0.1, shape)), floor)


def _half_width(q: FloatArray, levels: FloatArray) -> FloatArray:
    return q[:, -1] - q[:, min(median_index(levels), len(levels) - 2)]


def _pareto_excess(probability: Any, shape: float) -> FloatArray:
    return np.expm1(-shape * np.log(probability)) / shape


def _fit_pareto(excesses: FloatArray, weight: FloatArray) -> tuple[float, float]:
    """Return the posterior means of the shape and, by its log, the scale."""
    typical = np.median(excesses)
    # Even Cauchy's distribution seldom passes this, so a farther value is no evidence.
    units = np.minimum(excesses / typical, 2 * len(excesses))
    shapes, logs = _SHAPES[:, None], np.linspace(-1, 1.2, 23)
    bases = 1 + (shapes / np.exp(logs))[..., None] * units
    surprise = np.log(np.maximum(bases, 1e-300)) @ weight
    log_belief = -weight.sum() * logs - (1 + 1 / shapes) * surprise
    log_belief -= ((shapes - _PRIOR_SHAPE) / _PRIOR_SPREAD) ** 2 / 2
    belief = np.exp(log_belief - log_belief.max())
    shape = float((belief * shapes).sum() / belief.sum())
    scale = typical * np.exp((belief * logs).sum() / belief.sum())
    return shape if abs(shape) > 1e-3 else 1e-3, float(scale)
