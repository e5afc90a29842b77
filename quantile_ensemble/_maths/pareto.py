"""Peaks over a threshold: a generalized Pareto fit to the largest of some values."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, logsumexp

from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._maths.tails import ParetoTail
from quantile_ensemble._typing import FloatArray

# The shapes that are weighed, and the belief in them before any data.
_SHAPES = np.linspace(-0.145, 1.455, 33)
PRIOR_SHAPE, _PRIOR_SPREAD = 0.1, 0.25
# From these shapes up, the variance and then the mean are infinite.
_INFINITE_FROM = (0.5, 1.0)
# Evidence is strong if chance would give it less often than this.
_SIGNIFICANCE = 1e-3
_MIN_PEAKS = 6


class Peaks(NamedTuple):
    """A threshold, the share of the weight above it, and the fit to the excesses."""

    threshold: float
    share: float
    shape: float = PRIOR_SHAPE
    scale: float = 0.0


def fit_peaks(
    values: FloatArray, weight: FloatArray, share: float, heaviest: float = np.inf
) -> Peaks:
    """Fit the largest values: that share of the weight, or as few as it takes to fit.

    Across a point mass or a second mode, a fit would find a heavy tail that is not
    there, so the threshold rises until the values above it agree with their fit.
    A moment that is finite under the shape ``heaviest`` stays so.
    """
    order = np.argsort(-values)
    values, weight = values[order], weight[order] / weight.sum()
    n_peaks = min(
        int(np.searchsorted(np.cumsum(weight), share + 1e-12)), len(order) - 1
    )
    while True:
        threshold = float(values[n_peaks])
        is_over = values > threshold + 1e-9 * abs(threshold)
        if not is_over.any():
            return Peaks(threshold, 0.0)
        excesses, shares = values[is_over] - threshold, weight[is_over]
        # These add up to the effective number of peaks.
        counts = shares * shares.sum() / (shares @ shares)
        shape, scale = _fit_pareto(excesses, counts, heaviest)
        if n_peaks < 2 * _MIN_PEAKS or _agrees(excesses / scale, counts, shape):
            return Peaks(threshold, float(shares.sum()), shape, scale)
        n_peaks //= 2


def _fit_pareto(
    excesses: FloatArray, counts: FloatArray, heaviest: float
) -> tuple[float, float]:
    """Return the posterior means of the shape and, by its log, the scale.

    A shape that makes a moment infinite needs strong evidence, which the largest third
    of the decreasing excesses must bear out by themselves.
    """
    belief, scales = _posterior(excesses, counts)
    for limit in _INFINITE_FROM:
        is_finite = limit > _SHAPES
        may_be_finite = belief[is_finite].sum() > _SIGNIFICANCE
        if may_be_finite or min(heaviest, _far_shape(excesses, counts)) < limit:
            belief = np.where(is_finite[:, None], belief + 1e-300, 0)
            belief /= belief.sum()
            break
    shape = float(belief.sum(axis=1) @ _SHAPES)
    scale = np.exp(belief.sum(axis=0) @ np.log(scales))
    return shape if abs(shape) > 1e-3 else 1e-3, float(scale)


def _far_shape(excesses: FloatArray, counts: FloatArray) -> float:
    far = excesses - excesses[len(excesses) // 3]
    if far[0] <= 0:
        return PRIOR_SHAPE
    return float(_posterior(far[far > 0], counts[far > 0])[0].sum(axis=1) @ _SHAPES)


def _posterior(
    excesses: FloatArray, counts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the probability of each shape and scale, and the scales."""
    typical = empirical_quantiles(excesses, np.array([0.5]), counts)[0]
    # Even Cauchy's distribution seldom passes this, so a farther value is no evidence.
    units = np.minimum(excesses / typical, 2 * len(excesses))
    shapes, logs = _SHAPES[:, None], np.linspace(-1, 1.2, 23)
    bases = 1 + (shapes / np.exp(logs))[..., None] * units
    surprise = np.log(np.maximum(bases, 1e-300)) @ counts
    log_belief = -counts.sum() * logs - (1 + 1 / shapes) * surprise
    log_belief -= ((shapes - PRIOR_SHAPE) / _PRIOR_SPREAD) ** 2 / 2
    return np.exp(log_belief - logsumexp(log_belief)), typical * np.exp(logs)


def _agrees(excesses: FloatArray, counts: FloatArray, shape: float) -> bool:
    """Tell whether each of the decreasing excesses is plausible at its rank."""
    passing = ParetoTail(1.0, shape, 1.0, 0.0).probability(excesses)
    above = np.cumsum(counts) - counts / 2
    # The probability above the k-th largest of n values is Beta(k, n - k + 1).
    chance = betainc(above + 0.5, counts.sum() - above + 0.5, passing)
    # The smallest excesses say more about rounding than about the tail.
    p_values = np.minimum(chance, 1 - chance)[above <= 0.75 * counts.sum()]
    return bool((p_values > _SIGNIFICANCE / 10).all())
