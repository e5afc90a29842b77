"""Limits for each row, against closed forms and sums over a fine grid of levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from quantile_ensemble import QuantileDistribution
from tests.helpers import ALL_MODELS, DECILES, fresh, linear_data
from tests.test_distribution import LAWS, with_tails

STANDARD = QuantileDistribution([stats.norm.ppf(DECILES)], DECILES)
GRID = (np.arange(50_000)[:, None] + 0.5) / 50_000
# Inside the quantiles, on point masses, within each tail, and past the bounds.
LIMITS = [
    ([-0.3, -1, 0.5, 0], [0.4, 0.9, 2.2, 0.5]),
    ([-5, -3, 0, 1], [-2, 0, 2, 7]),
    ([2, 3, 4, 2], [6, 3, 5, 3]),
    ([-20, 35, 4.5, -20], [40, 40, 8, -15]),
]


def test_a_clipped_normal_has_the_moments_of_scipys_truncated_one():
    low, high = np.array([-3, -0.4, 1.5, -np.inf]), np.array([-2, 0.7, np.inf, 0.1])
    below, above = stats.norm.cdf(low), stats.norm.sf(high)
    inside, ends = stats.truncnorm(low, high), np.clip([low, high], -9, 9)
    first, second = (
        (1 - below - above) * inside.moment(k)
        + below * ends[0] ** k
        + above * ends[1] ** k
        for k in (1, 2)
    )
    ours = STANDARD.clip(low, high)
    assert_allclose([ours.mean(), ours.var()], [first, second - first**2])
    assert_allclose([ours.cdf(low), ours.sf(high - 1e-12)], [below, above])
    assert_array_equal([ours.sf(high), ours.cdf(low - 1e-12)], 0)
    assert_array_equal([ours.ppf(0), ours.ppf(1)], [low, high])
    assert_allclose(ours.pdf(0.1), [0, stats.norm.pdf(0.1), 0, np.inf])
    assert_allclose(ours.median(), [-2, 0, 1.5, 0], atol=1e-12)


@pytest.mark.parametrize("limit", [50, 1e6, 1e30])
def test_a_policy_limit_gives_a_mean_to_a_tail_that_has_none(limit):
    claims, shape = with_tails([np.arange(9)], (0.1, 1.3)), 1.3
    # The integral of the generalized Pareto's sf, which starts at 8 with the scale 2.
    ends = (1 + shape * (np.array([10, limit]) - 8) / 2) ** (1 - 1 / shape)
    layer = 0.1 * 2 * np.diff(ends) / (shape - 1)
    assert_allclose(claims.clip(10, limit).mean() - 10, layer)
    assert np.isfinite(claims.clip(upper=limit).var()).all()
    assert claims.clip(lower=limit / 1e20).mean() == np.inf


@pytest.mark.parametrize("distribution", LAWS)
def test_every_method_agrees_with_clipped_outcomes(distribution):
    whole = distribution.ppf(GRID)
    for low, high in LIMITS:
        ours, outcomes = distribution.clip(low, high), whole.clip(low, high)
        assert_allclose(ours.mean(), outcomes.mean(axis=0), atol=2e-4)
        assert_allclose(ours.var(), outcomes.var(axis=0), rtol=5e-3, atol=2e-4)
        for level in (0.04, 0.62, 0.97):
            lower, upper = np.split(outcomes, [round(level * len(GRID))])
            assert_allclose(ours.expected_shortfall(level), upper.mean(0), atol=5e-3)
            assert_allclose(
                ours.expected_shortfall(level, tail="lower"), lower.mean(0), atol=5e-3
            )
        for y in (low, high, np.add(low, high) / 2, np.subtract(low, 0.01)):
            assert_allclose(ours.cdf(y), (outcomes <= y).mean(axis=0), atol=2e-5)
            assert_allclose(ours.sf(y), (outcomes > y).mean(axis=0), atol=2e-5)
        assert_array_equal(
            ours.rvs(50, random_state=0).T,
            distribution.rvs(50, random_state=0).T.clip(low, high),
        )


def test_limits_give_moments_to_unbounded_conformal_levels():
    inf = np.inf
    q = [[-inf, 0, 1, inf], [-inf, -inf, inf, inf], [0, 1, 2, inf], [-inf, 0, 1, 2]]
    whole = QuantileDistribution(q, [0.1, 0.4, 0.7, 0.9])
    outcomes, ours = whole.ppf(GRID).clip(-2, 5), whole.clip(-2, 5)
    assert_allclose(ours.mean(), outcomes.mean(axis=0), atol=1e-4)
    assert_allclose(ours.var(), outcomes.var(axis=0), atol=1e-3)
    assert_array_equal(whole.mean(), [np.nan, np.nan, inf, -inf])
    assert_array_equal(whole.clip(upper=5).mean()[[0, 1, 3]], -inf)
    assert_array_equal(whole.expected_shortfall(0.95)[:3], inf)


def test_limits_follow_their_rows_and_can_be_applied_again():
    (low, high), whole = LIMITS[0], LAWS[3]
    limits = pd.Series(high, index=[3, 2, 1, 0])
    ours = pickle.loads(pickle.dumps(whole.clip(low, limits)))
    limits[:] = 0
    assert_allclose([row.mean()[0] for row in ours], ours.mean())
    assert_allclose(ours[[2, 0]].ppf(1), [2.2, 0.4])
    assert_allclose(whole.clip(low).clip(upper=high).var(), ours.var(), atol=1e-12)
    assert_allclose(ours.clip(3).mean(), 3)
    assert_array_equal(whole.clip().mean(), whole.mean())
    stock = np.linspace(-4, 4, 70_000)  # More than one chunk.
    unsold = stock * stats.norm.cdf(stock) + stats.norm.pdf(stock)
    assert_allclose(STANDARD.clip(upper=stock).mean(), stock - unsold, atol=1e-12)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ((2, 1), "lower=2 to upper=1"),
        ((0, [1, 1, np.nan, 1]), "upper=nan, at position 2"),
        ((np.inf, None), "lower=inf"),
        ((0, [1, 2]), "each of the 4 rows"),
        ((0, np.ones((4, 1))), "each of the 4 rows"),
    ],
)
def test_bad_limits(limits, cause):
    with pytest.raises(ValueError, match=cause):
        LAWS[0].clip(*limits)


@pytest.mark.parametrize("model", ALL_MODELS)
def test_bounds_for_each_row_point_to_clip(model):
    X, y = linear_data()
    for bounds in [(None, y + 1), (y - 1, pd.Series(y + 1)), np.c_[y - 1, y + 1], y]:
        with pytest.raises(ValueError, match=r"differs by row.*\.clip\(lower, upper"):
            fresh(model, bounds=bounds).fit(X, y)
