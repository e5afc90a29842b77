import numpy as np
import pandas as pd
import pytest
import scoringrules
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss, r2_score

from quantile_ensemble import metrics
from tests.helpers import DECILES

rng = np.random.default_rng(0)
y, q = rng.normal(size=50), np.sort(rng.normal(size=(50, 9)))
ALPHAS, LOWER, UPPER = 2 * DECILES[:4], q[:, :4], q[:, :4:-1]
SCORES = [getattr(metrics, name) for name in metrics.__all__ if "scorer" not in name]


def test_pinball_agrees_with_scikit_learn_and_scoringrules():
    loss = metrics.pinball_loss(y, q, DECILES)
    assert_allclose(
        loss,
        np.mean(
            [mean_pinball_loss(y, q[:, i], alpha=t) for i, t in enumerate(DECILES)]
        ),
    )
    assert_allclose(loss, scoringrules.quantile_score(y[:, None], q, DECILES).mean())


def test_interval_score_agrees_with_scoringrules():
    expected = scoringrules.interval_score(y, q[:, 0], q[:, -1], 0.2).mean()
    assert_allclose(metrics.interval_score(y, q, DECILES), expected)
    assert_allclose(metrics.interval_score(y, q[:, [0, -1]]), expected)


def test_wis_is_the_weighted_sum_of_interval_scores():
    scores = [
        scoringrules.interval_score(y, LOWER[:, k], UPPER[:, k], a).mean()
        for k, a in enumerate(ALPHAS)
    ]
    assert_allclose(metrics.weighted_interval_score(y, q, DECILES), ALPHAS @ scores)
    hub = (np.abs(y - q[:, 4]).mean() / 2 + ALPHAS @ scores / 2) / 4.5
    assert_allclose(metrics.weighted_interval_score(y, q, DECILES, scaling="hub"), hub)


def test_crps_approaches_the_closed_form_on_an_uneven_grid():
    levels = norm.cdf(np.linspace(-4, 4, 400))
    normal = np.tile(norm.ppf(levels, 1, 2), (len(y), 1))
    assert_allclose(
        metrics.crps(y, normal, levels),
        scoringrules.crps_normal(y, 1, 2).mean(),
        rtol=1e-3,
    )


def test_counts_and_shares():
    assert metrics.coverage(y, q, DECILES, coverage=0.6) == np.mean(
        (q[:, 1] <= y) & (y <= q[:, 7])
    )
    assert_allclose(metrics.interval_length(y, q, DECILES), np.ptp(q, axis=1).mean())
    assert metrics.crossing_rate(None, np.vstack([q, q[:, ::-1]]), DECILES) == 0.5
    assert_allclose(
        metrics.proportion_of_variance_explained(y, q, DECILES), r2_score(y, q[:, 4])
    )
    below = (y[:, None] <= q).mean(axis=0)
    assert_allclose(
        metrics.calibration_error(y, q, DECILES), np.abs(below - DECILES).mean()
    )


def test_exact_quantiles_of_a_discrete_target_are_calibrated():
    coin = np.arange(10) % 2
    assert metrics.calibration_error(coin, np.tile([0, 1], (10, 1)), [0.2, 0.9]) == 0


@pytest.mark.parametrize("score", SCORES)
def test_weights_repeat_rows_and_column_order_is_free(score):
    weight = np.arange(50) % 4
    expected = score(y.repeat(weight), q.repeat(weight, axis=0), DECILES)
    assert_allclose(score(y, q[:, ::-1], DECILES[::-1], sample_weight=weight), expected)


@pytest.mark.parametrize("score", SCORES)
def test_bad_input(score):
    for arguments, cause in [
        ((y, q), "column for each"),
        ((y[1:], q, DECILES), "each of the 50"),
        ((y, q * np.nan, DECILES), "NaN"),
    ]:
        with pytest.raises(ValueError, match=cause):
            score(*arguments)


@pytest.mark.parametrize("score", SCORES)
def test_indices_that_disagree_are_warned_of(score):
    truth, table, weight = pd.Series(y), pd.DataFrame(q), pd.Series(np.arange(50))
    with pytest.warns(UserWarning, match=r"Pass q\.loc\[y\.index\]"):
        assert score(truth, table[::-1], DECILES) == score(y, q[::-1], DECILES)
    with pytest.warns(UserWarning, match="sample_weight has the labels of y's"):
        score(truth, q, DECILES, sample_weight=weight[::-1])
    with pytest.warns(UserWarning, match="sample_weight has the labels of q's"):
        score(y, table, DECILES, sample_weight=weight[::-1])
    score(truth[::-1], table[::-1], DECILES, sample_weight=weight[::-1])
    score(truth.set_axis(range(50, 100)), table, DECILES)  # As after a split.


def test_infinite_bounds_cover_and_cost_infinitely():
    everything = np.tile([-np.inf, np.inf], (len(y), 1))
    assert metrics.coverage(y, everything) == 1
    assert metrics.interval_score(y, everything) == np.inf


def test_wis_needs_pairs_and_a_scorer_checks_its_keywords():
    with pytest.raises(ValueError, match="1 - τ"):
        metrics.weighted_interval_score(y, q[:, :2], DECILES[:2])
    with pytest.raises(TypeError, match="covrage"):
        metrics.make_quantile_scorer(metrics.coverage, covrage=0.9)
