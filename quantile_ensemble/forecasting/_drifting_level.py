"""A linear model whose intercept, the level, drifts through time."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.forecasting._calendar import history

# How far back the level remembers, in units of the history. The last never moves.
_MEMORIES = np.array([0.001, 0.01, 0.03, 0.1, 0.3, 100])
STEADY = len(_MEMORIES) - 1
_RECENT = 0.25
_MAX_KNOTS = 60
_RIDGE = 3.0


class Levels(NamedTuple):
    """A fit for each memory with no slope, its whole slope, and its recent slope.

    The arrays have the fits on their first axis and the targets on their last.
    """

    knots: FloatArray
    levels: FloatArray  # At the knots, less that at the last.
    slopes: FloatArray
    coefficients: FloatArray  # The intercept comes first.

    def forecast(self, features: FloatArray, times: FloatArray) -> FloatArray:
        """Return the (fits, rows, targets) forecasts of later rows."""
        rise = (times - self.knots[-1])[:, None] * self.slopes[:, None]
        return self.coefficients[:, :1] + features @ self.coefficients[:, 1:] + rise


def fit_levels(
    features: FloatArray, times: FloatArray, targets: FloatArray, weight: FloatArray
) -> Levels:
    """Fit by least squares, with the penalty under which a level is a random walk."""
    distinct = np.unique(times)
    n_knots = min(len(distinct), _MAX_KNOTS)
    knots = distinct[np.linspace(0, len(distinct) - 1, n_knots).round().astype(int)]
    span, root = np.ptp(knots), np.sqrt(weight / weight.mean())[:, None]
    hats = csr_array(_interpolation(times, knots) * root)
    design, targets = np.c_[root, root * features], root * targets

    # The features are eliminated first, which leaves a small system for each fit.
    ridge = np.diag(np.r_[0, np.full(features.shape[1], _RIDGE)])
    moments = np.c_[(hats.T @ design).T, design.T @ targets]
    explained = np.linalg.solve(design.T @ design + ridge, moments)
    left = np.c_[(hats.T @ hats).toarray(), hats.T @ targets]
    left -= moments[:, :n_knots].T @ explained
    steps = np.diff(np.eye(n_knots), axis=0)
    roughness, rise = steps.T @ (steps * span / np.diff(knots)[:, None]), steps.sum(0)
    observed = history(distinct)
    penalties = [
        len(times) * memory**2 * penalty * (observed / span)
        for penalty in (roughness, roughness - np.outer(rise, rise))
        for memory in _MEMORIES
    ]
    systems = left[:, :n_knots] + np.array(penalties)
    # The last level is zero. The small ridge is for features that repeat the time.
    systems = systems[:, :-1, :-1] + 1e-6 * len(times) * np.eye(n_knots - 1) / n_knots
    levels = np.linalg.solve(systems, left[None, :-1, n_knots:])
    levels = np.pad(levels, [(0, 0), (0, 1), (0, 0)])
    levels[STEADY] = 0
    flat, sloped = np.split(levels, 2)
    recent = np.searchsorted(knots, knots[-1] - _RECENT * observed, "right") - 1
    slopes = np.concatenate(
        [0 * flat[:, 0], *(sloped[:, i] / (knots[i] - knots[-1]) for i in (0, recent))]
    )
    levels = np.concatenate([flat, sloped, sloped])
    coefficients = explained[:, n_knots:] - explained[:, :n_knots] @ levels
    return Levels(knots, levels, slopes, coefficients)


def _interpolation(times: FloatArray, knots: FloatArray) -> csr_array:
    """Return the matrix that carries values at the knots to the times."""
    place = np.interp(times, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    shares = np.c_[left + 1 - place, place - left].ravel()
    starts = np.arange(0, len(shares) + 1, 2)
    columns = np.c_[left, left + 1].ravel()
    return csr_array((shares, columns, starts), shape=(len(times), len(knots)))
