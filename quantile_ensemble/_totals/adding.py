"""Add up joint draws of the rows, in memory that is bounded for a million of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from quantile_ensemble._maths.levels import add_levels, is_among, nearest
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._tables.arguments import check_groups
from quantile_ensemble._totals.dependence import Dependence
from quantile_ensemble._totals.effects import Places
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.distribution import QuantileDistribution

# Each draw is also used mirrored. There are more of them for fewer rows.
_N_DRAWS, _MAX_CELLS = (250, 10_000), 2**25
_CHUNK_CELLS = 2**21
# Scores are kept as 16-bit integers, in these units.
_UNIT, _MAX_SCORE = 2.0**-12, 7.0
_TAIL = np.geomspace(1e-5, 0.01, 16)[:-1]
_ROW_LEVELS = np.r_[_TAIL, np.arange(1, 100) / 100, 1 - _TAIL[::-1]]
_TOTAL_LEVELS = np.r_[0.001, 0.0025, np.arange(1, 200) / 200, 0.9975, 0.999]


class JointForecast(NamedTuple):
    """The distributions of some rows, and how they go together."""

    distribution_of: Callable[[Rows], QuantileDistribution]
    dependence: Dependence
    places: Places

    def sample(self, n_draws: int, rng: np.random.Generator, groups: Any) -> FloatArray:
        """Return draws of shape (rows, draws)."""
        rows = np.arange(len(self.places))
        distribution, draws = self.distribution_of(rows), np.empty((n_draws, len(rows)))
        places = self._grouped(groups, np.zeros_like(rows))
        for block, scores in self.dependence.scores(places, n_draws, rng):
            levels = ndtr(scores.astype(float).clip(-_MAX_SCORE, _MAX_SCORE))
            draws[block] = distribution.ppf(levels)
        return draws.T

    def totals(self, codes: Rows, groups: Any) -> QuantileDistribution:
        """Return the distribution of the sum of the rows with each code."""
        scores = self._all_scores(self._grouped(groups, codes))
        n_sums, order = 2 * len(scores), np.argsort(codes, kind="stable")
        draws_beyond = np.minimum(_TOTAL_LEVELS, 1 - _TOTAL_LEVELS) * n_sums
        levels, n_totals = _TOTAL_LEVELS[draws_beyond > 2], codes.max() + 1
        ranks = np.round(levels * (n_sums + 1)).astype(np.intp) - 1
        q, limits = np.empty((n_totals, len(levels))), np.empty((2, len(codes)))
        last, so_far, size = 0, np.zeros(n_sums), _CHUNK_CELLS // n_sums
        for start in range(0, len(order), size):
            rows = order[start : start + size]
            distribution, first = self.distribution_of(rows), codes[rows[0]]
            cells = codes[rows] - first, np.arange(len(rows))
            membership = csr_array((np.ones(len(rows)), cells))
            sums = membership @ _values_at(distribution, scores[:, rows].T)
            if first == last:  # That total began in an earlier chunk.
                sums[0] += so_far
            last, so_far = codes[rows[-1]], sums[-1]
            q[first : last + 1] = np.sort(sums)[:, ranks]
            limits[:, rows] = distribution.ppf([[0], [1]])
        low, high = (np.bincount(codes, each) for each in limits)
        return QuantileDistribution(q, levels).clip(low, high)

    def _grouped(self, groups: Any, totals: Rows) -> Places:
        X, timing = self.places.X, self.places.timing
        if groups is not None:
            if not self.dependence.largest_group:
                raise ValueError(
                    "The model was fitted without groups, so it cannot tell how their "
                    "rows go together. Pass groups to fit too, or leave them out here."
                )
            return Places(X, timing, check_groups(groups, np.ones(len(totals), bool)))
        if self.dependence.needs_groups(n_rows := np.bincount(totals).max()):
            warn_user(
                f"The errors within each of fit's groups go together. {n_rows} rows "
                "were taken for one group, though none in fit was nearly as large, so "
                "their total may be too uncertain. Pass groups=, with each row's group."
            )
        return Places(X, timing, totals)

    def _all_scores(self, places: Places) -> np.ndarray:
        n_draws = int(np.clip(_MAX_CELLS // len(places), *_N_DRAWS))
        result = np.empty((n_draws, len(places)), np.int16)
        for block, scores in self.dependence.scores(places, n_draws, fixed_generator()):
            result[block] = np.rint(scores.clip(-_MAX_SCORE, _MAX_SCORE) / _UNIT)
        return result


def _values_at(distribution: QuantileDistribution, scores: np.ndarray) -> FloatArray:
    """Read each row at its scores and their negatives, to the nearest of many levels.

    Unlike interpolation, that keeps point masses, and takes a single look-up.
    """
    knots = distribution._shape.knots  # noqa: SLF001
    levels = add_levels(knots, _ROW_LEVELS)
    q, is_knot = np.empty((len(distribution), len(levels))), is_among(knots, levels)
    q[:, is_knot] = distribution._q  # noqa: SLF001
    q[:, ~is_knot] = distribution.ppf(levels[~is_knot, None]).T
    if not np.isfinite(q).all():
        raise ValueError(
            "Some rows have infinite quantiles, so their total has no distribution. "
            "Calibrate on more rows, or set bounds."
        )
    all_scores = np.arange(2**16).astype(np.int16) * _UNIT
    columns = nearest(levels, ndtr(all_scores)).take(np.hstack([scores, -scores]))
    columns += len(levels) * np.arange(len(q))[:, None]
    return q.take(columns)
