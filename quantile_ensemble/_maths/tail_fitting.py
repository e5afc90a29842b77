"""Learn the upper tail from held-out forecasts. The lower one is its mirror image."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import empirical_quantiles, median_index
from quantile_ensemble._maths.pareto import PRIOR_SHAPE, Peaks, fit_peaks
from quantile_ensemble._maths.tails import (
    EmpiricalTail,
    NormalTail,
    ParetoTail,
    PointMassTails,
    SimpleTail,
    Tail,
    half_width,
    pareto_excess,
)
from quantile_ensemble._typing import FloatArray

# The default counts as much as this many rows beyond the outermost level.
_PRIOR_ROWS = 2.0
# The rows whose outermost quantile is a point mass get a tail of their own, if so many
# have no width to scale the usual one by, or if so many of them should pass it.
_MIN_FLAT_ROWS, _MIN_PASSING_ROWS = 10, 5
_MAX_KNOTS = 64


def fit_tail(
    seen: Forecasts,
    y: FloatArray,
    weight: FloatArray,
    point_masses: FloatArray,
    is_held_out: bool,
) -> Tail:
    """Learn the upper tail from forecasts, and from all the training targets.

    Forecasts that were not held out understate the errors, and leave a normal tail.
    """
    edge = seen.q[:, -1]
    mass, is_flat = 1 - seen.levels[-1], half_width(seen.q, seen.levels) == 0
    is_tied = np.isin(edge, point_masses)
    values, codes = np.unique(edge[is_tied], return_inverse=True)
    n_flat, n_passing = np.bincount(codes, is_flat[is_tied]), mass * np.bincount(codes)
    values = values[(n_flat >= _MIN_FLAT_ROWS) | (n_passing >= _MIN_PASSING_ROWS)]
    is_usual = ~np.isin(edge, values)
    usual: SimpleTail = NormalTail(mass)
    if is_held_out:
        usual = _scaled_tail(seen, is_usual if is_usual.any() else ~is_usual, y, weight)
    if not len(point_masses) or not np.ptp(y):
        return usual
    tails = tuple(_tail_from_point_mass(value, seen, y, weight) for value in values)
    shares, is_over = weight / weight.sum(), y > y.min()
    rate = min(shares[is_over].sum(), 1)
    targets = _amounts_tail(y[is_over] - y.min(), shares[is_over] / rate, rate, 1.0)
    return PointMassTails(usual, values, tails, y.min(), y.max(), targets)


def _scaled_tail(
    seen: Forecasts, rows: np.ndarray, y: FloatArray, y_weight: FloatArray
) -> ParetoTail | EmpiricalTail:
    """Learn a tail whose scale grows with each row's half-width.

    The shape comes from more rows than pass the outermost quantile, which are few. The
    scale is then set so that the quantile ten times as far out in probability is right.
    """
    levels, mass, weight = seen.levels, 1 - seen.levels[-1], seen.weights[rows]
    widths, errors = half_width(seen.q, levels)[rows], (seen.y - seen.q[:, -1])[rows]
    typical = np.median(widths) or widths.mean() or np.abs(errors).mean()
    if not (min_floor := 0.05 * float(typical)):
        return ParetoTail(mass, PRIOR_SHAPE, 0.0, 0.0)
    floor = _floor(widths, errors, weight, min_floor)
    scores, n_rows = errors / (widths + floor), len(errors)
    share = min(max(mass, np.clip(300 / n_rows, 0.02, 0.15)), 0.9)
    peaks = fit_peaks(scores, weight, share)
    if peaks.shape > 0.5:  # No row has an infinite moment unless the targets have.
        heaviest = fit_peaks(y, y_weight, share).shape
        peaks = fit_peaks(scores, weight, share, heaviest)
    if 0 < peaks.share < min(mass, share / 2):
        return replace(_spliced(scores, weight, peaks, mass), floor=floor)
    learned = peaks.threshold
    if peaks.share:
        passing = min(mass / 10 / peaks.share, 1)
        learned += peaks.scale * float(pareto_excess(passing, peaks.shape))
    # The default is a normal tail, and a third longer.
    span = ndtri(levels[-1]) - ndtri(levels[min(median_index(levels), len(levels) - 2)])
    default = 1.3 * NormalTail(mass).excess(mass / 10) / span
    default *= (widths.mean() + min_floor) / (widths.mean() + floor)
    trust = n_rows * mass / (n_rows * mass + _PRIOR_ROWS)
    far = trust * max(learned, 0) + (1 - trust) * default
    factor = float(far / pareto_excess(0.1, peaks.shape))
    return ParetoTail(mass, peaks.shape, factor, floor)


def _floor(
    widths: FloatArray, errors: FloatArray, weight: FloatArray, min_floor: float
) -> float:
    """Return what to add to each half-width, so that the tails have the right mean.

    If narrow rows miss by as much as wide ones, their scores are huge, and would give
    the wide rows tails that add up to far more than the excess that was seen.
    """
    excess, typical = weight * np.maximum(errors, 0), np.average(widths, weights=weight)
    for floor in min_floor * 2.0 ** np.arange(40):
        if (typical + floor) * (excess / (widths + floor)).sum() <= 1.25 * excess.sum():
            break
    return float(floor)


def _spliced(
    scores: FloatArray, weight: FloatArray, peaks: Peaks, mass: float
) -> EmpiricalTail:
    """Follow the scores' own quantiles up to the peaks."""
    threshold, share, shape, scale = peaks
    if threshold < 0:  # Only some of the peaks pass the outermost quantile.
        passing = ParetoTail(share, shape, 1, 0).probability(np.r_[-threshold / scale])
        share = max(passing[0], min(share, 0.5 / len(scores)))
    probabilities = np.geomspace(mass, share, int(3 * np.log2(mass / share)) + 2)
    inner = empirical_quantiles(scores, 1 - probabilities[1:-1], weight)
    excesses = np.r_[0, np.minimum(inner, threshold), threshold].clip(0)
    return EmpiricalTail(probabilities, excesses, shape, scale)


def _tail_from_point_mass(
    value: float, seen: Forecasts, y: FloatArray, weight: FloatArray
) -> EmpiricalTail:
    """Learn how often, and by how much, a target passes an outermost quantile there.

    Such a row may have no width at all, as when claims are rarer than the last level.
    """
    mass, edge, shares = 1 - seen.levels[-1], seen.q[:, -1], seen.weights
    shares, is_over = shares / shares.sum(), seen.y > value
    is_on_value = edge == value
    is_hit, one_row = is_on_value & is_over, 1 / len(edge)
    on_value = shares[is_on_value].sum()
    # Half a row more passes the value, so that none seen does not mean never.
    min_rate = 0.5 * one_row / (on_value + 0.5 * one_row / mass)
    rate = min_rate * (1 + shares[is_hit].sum() / (0.5 * one_row))
    amounts, counts = seen.y[is_hit] - value, shares[is_hit]
    if (
        shares[is_hit].sum() + on_value * one_row
        > (shares[is_over].sum() + one_row) / 4
    ):
        # These rows hold much of what passes the value. Give them what the other rows'
        # forecasts leave of it, or the noise in those would count some of it twice.
        midpoints = np.r_[0, (seen.levels[1:] + seen.levels[:-1]) / 2, 1]
        passing = 1 - midpoints[(seen.q <= value).sum(axis=1)]
        others = shares @ np.where(edge < value, is_over, passing)
        left = np.average(y > value, weights=weight) - others
        rate = max(left / on_value, min_rate)
        if len(edge) < len(y):
            amounts, counts = y[y > value] - value, weight[y > value]
    if not len(amounts):
        gaps = y[y > value] - value if value < y.max() else value - y[y < value]
        amounts, counts = gaps.min(keepdims=True), np.ones(1)
    return _amounts_tail(amounts, counts / counts.sum(), min(rate, mass), mass)


def _amounts_tail(
    amounts: FloatArray, shares: FloatArray, rate: float, mass: float
) -> EmpiricalTail:
    """Return the tail that is zero but for a rate of amounts, and keeps their mean."""
    peaks = fit_peaks(amounts, shares, np.clip(100 / len(amounts), 0.02, 0.5))
    if peaks.share:
        scale = float(shares @ np.maximum(amounts - peaks.threshold, 0)) / peaks.share
        scale = scale * (1 - peaks.shape) if peaks.shape < 0.5 else peaks.scale
    else:  # The largest amounts are all alike, and a larger one is merely possible.
        peaks, scale = peaks._replace(share=0.1 / len(amounts)), peaks.threshold / 2
    probabilities = np.geomspace(1, peaks.share, _MAX_KNOTS)
    excesses = empirical_quantiles(amounts, 1 - probabilities, shares)
    return EmpiricalTail(
        np.r_[mass, rate, rate * probabilities],
        np.r_[0, 0, np.minimum(excesses[:-1], peaks.threshold), peaks.threshold],
        peaks.shape,
        scale,
    )
