"""Targets with rare segments, outliers and point masses."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import quantile_ensemble as qe
from quantile_ensemble.metrics import coverage, pinball_loss
from tests.helpers import fresh

pytestmark = pytest.mark.slow

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
MEMBERS = [
    qe.ConditionalGaussianRegressor(),
    qe.SimultaneousQuantileRegressor(),
    qe.DeepQuantileRegressor(),
    qe.RandomForestQuantileRegressor(n_estimators=30),
    qe.LGBMQuantileRegressor(),
    qe.GaussianProcessQuantileRegressor(max_kernel_rows=300),
]
STACK = qe.StackingQuantileRegressor(
    [("trees", MEMBERS[3]), ("boost", MEMBERS[4]), ("line", Ridge())], cv=3
)


def with_segment(n_rows, seed, centre):
    rng = np.random.default_rng(seed)
    X, flag = rng.uniform(size=(n_rows, 3)), rng.uniform(size=n_rows) < 0.03
    far = rng.normal(centre, abs(centre) / 20, n_rows)
    return np.c_[X, flag], np.where(flag, far, rng.normal(X[:, 0]))


@pytest.mark.parametrize("centre", [80, -1e5])
@pytest.mark.parametrize("model", [*MEMBERS, STACK])
def test_a_rare_segment_is_learned_and_the_rest_is_unharmed(model, centre):
    model = fresh(model, quantiles=LEVELS, random_state=0)
    X, y = with_segment(5000, 1, centre)
    q, flag = (
        model.fit(*with_segment(1500, 0, centre)).predict_quantiles(X),
        X[:, 3] == 1,
    )
    assert np.median(q[flag, 2]) == pytest.approx(centre, rel=0.05)
    # Some 45 training rows set this coverage, so its standard error is 0.045.
    assert coverage(y[flag], q[flag], LEVELS, coverage=0.9) > 0.77
    # The true quantiles of unit normal noise lose 0.248.
    assert pinball_loss(y[~flag], q[~flag], LEVELS) < 0.27


@pytest.mark.parametrize("model", MEMBERS)
def test_scattered_sentinels_are_no_segment(model):
    (X, y), (new, truth) = with_segment(1500, 0, 1), with_segment(3000, 1, 1)
    y[::250] = 999_999
    q = fresh(model, quantiles=LEVELS, random_state=0).fit(X, y).predict_quantiles(new)
    assert pinball_loss(truth, q, LEVELS) < 0.27


def with_zeros(kind, n_rows, seed):
    """Return features, a target, and each row's true chance of a zero."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n_rows, 2))
    if kind == "counts":
        rate = 0.2 + 2 * X[:, 0]
        return X, rng.poisson(rate), np.exp(-rate)
    chance = 0.3 + 0.6 * X[:, 0]
    return X, rng.gamma(2, 50, n_rows) * (rng.uniform(size=n_rows) > chance), chance


@pytest.mark.parametrize("kind", ["counts", "amounts"])
@pytest.mark.parametrize(
    "model", [*MEMBERS, STACK, qe.QuantileAdapter(Ridge()), qe.CQRCVPlus(MEMBERS[4])]
)
def test_the_cdf_sees_the_mass_at_zero(model, kind):
    model = fresh(model, random_state=0).fit(*with_zeros(kind, 1500, 0)[:2])
    X, _, chance = with_zeros(kind, 1000, 1)
    at_zero = model.predict_cdf(X, 0)
    assert at_zero.mean() == pytest.approx(chance.mean(), abs=0.05)
    assert np.abs(at_zero - chance).mean() < 0.14
    assert model.predict_cdf(X, -1e-9).mean() < 0.02
    draws = model.sample(X, 20, random_state=0)
    assert np.mean(draws == 0) == pytest.approx(at_zero.mean(), abs=0.03)


def test_a_few_levels_still_see_the_mass():
    model = qe.LGBMQuantileRegressor(quantiles=LEVELS, random_state=0)
    X, y, chance = with_zeros("amounts", 1500, 0)
    assert model.fit(X, y).predict_cdf(X, 0).mean() == pytest.approx(
        chance.mean(), abs=0.05
    )


def test_point_masses_do_not_hold_back_a_model_that_is_sure():
    x = np.arange(200.0)[:, None] % 4
    model = qe.QuantileAdapter(Ridge(1e-9)).fit(x, 10 * x[:, 0])
    assert model.predict([[1.5], [9]]) == pytest.approx([15, 90])
