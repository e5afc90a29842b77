"""Means and probabilities of rare claims, counts, mixtures and transformed targets."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from quantile_ensemble._maths.pareto import fit_peaks
from quantile_ensemble._maths.point_masses import find_point_masses
from tests.helpers import fresh

pytestmark = pytest.mark.slow

BOOSTER = qe.LGBMQuantileRegressor(random_state=0)
MODELS = {
    "booster": BOOSTER,
    "trees": qe.ExtraTreesQuantileRegressor(
        n_estimators=30, min_samples_leaf=20, random_state=0
    ),
    "process": qe.GaussianProcessQuantileRegressor(max_kernel_rows=100, random_state=0),
    "three levels": fresh(BOOSTER, quantiles=[0.1, 0.5, 0.9]),
}
X, NEW = np.split(np.random.default_rng(0).normal(size=(3500, 2)), [3000])


def claims(rate, kind, seed=1):
    rng = np.random.default_rng(seed)
    if kind == "light":
        return rng.uniform(500, 1500, len(X)) * (rng.random(len(X)) < rate)
    is_claim = rng.random(len(X)) < rate * np.exp(X[:, 0] - 0.5)
    return rng.lognormal(6, 1, len(X)) * is_claim


def assert_prices(distribution, y, factor=1.5):
    """Check the mean, the probability of a claim and the spread against the sample."""
    nothing = distribution.cdf(0) - distribution.cdf(-1e-9)
    ratios = (
        distribution.mean().mean() / y.mean(),
        (1 - nothing).mean() / np.mean(y != 0),
    )
    assert all(1 / factor < ratio < factor for ratio in ratios), ratios
    assert np.median(distribution.std()) < 4 * y.std()


@pytest.mark.parametrize(
    ("rate", "kind", "sign"),
    [(0.002, "light", 1), (0.02, "light", -1), (0.01, "heavy", 1), (0.1, "heavy", 1)],
)
@pytest.mark.parametrize("name", ["booster", "trees", "three levels"])
def test_rare_claims_have_their_mean_and_probability(name, rate, kind, sign):
    y = sign * claims(rate, kind)
    distribution = fresh(MODELS[name]).fit(X, y).predict_distribution(NEW)
    assert_prices(distribution, y)
    assert (distribution.ppf((1 - sign) / 2) == 0).all()


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (MODELS["process"], 0.002),
        (qe.SimultaneousQuantileRegressor(random_state=0), 0.05),
        (fresh(BOOSTER, strategy="per_level", quantiles=[0.1, 0.5, 0.9]), 0.02),
        (
            qe.StackingQuantileRegressor(
                list(MODELS.items())[:2], cv=2, random_state=0
            ),
            0.005,
        ),
    ],
)
def test_other_models_price_rare_claims(model, rate):
    y = claims(rate, "light")
    assert_prices(fresh(model).fit(X, y).predict_distribution(NEW), y)


def test_rows_that_never_claim_do_not_pay_for_the_others():
    y = claims(0.3, "light") * (X[:, 1] > 0)
    mean = fresh(BOOSTER).fit(X, y).predict_distribution(NEW).mean()
    assert mean[NEW[:, 1] < -0.2].mean() < 10
    assert mean[NEW[:, 1] > 0.2].mean() == pytest.approx(300, rel=0.15)


@pytest.mark.parametrize("name", MODELS)
def test_low_counts_have_their_mean(name):
    y = np.random.default_rng(2).poisson(0.3 * np.exp(0.5 * X[:, 0]))
    mean = fresh(MODELS[name]).fit(X, y).predict_distribution(X).mean()
    assert mean.mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize(("share", "distance"), [(0.05, 8), (0.01, 20)])
@pytest.mark.parametrize("name", ["booster", "three levels"])
def test_a_second_mode_is_no_heavy_tail(name, share, distance):
    rng = np.random.default_rng(3)
    y = rng.normal(size=len(X)) + distance * (rng.random(len(X)) < share)
    # The mode lies on the edge of the last level, so one fit may go either way.
    fits = [fresh(MODELS[name], random_state=seed).fit(X, y) for seed in range(5)]
    each = [fit.predict_distribution(NEW[:100]) for fit in fits]
    assert np.median([d.std() for d in each]) == pytest.approx(y.std(), rel=0.2)
    far = distance + stats.norm.isf(0.001 / share)
    assert np.median([d.ppf(0.999) for d in each]) == pytest.approx(far, rel=0.25)


@pytest.mark.parametrize(
    ("noise", "n_rows", "low", "high"),
    [
        (stats.expon(), 5000, -0.5, 0.5),
        (stats.lognorm(2), 1000, 0, 0.5),
        (stats.pareto(1.3), 20_000, 0.5, 1),
        (stats.pareto(0.7), 20_000, 1, 1.5),
    ],
)
def test_a_moment_is_infinite_on_strong_evidence_only(noise, n_rows, low, high):
    values = noise.rvs(n_rows, random_state=0)
    assert low < fit_peaks(values, np.ones(n_rows), 0.05).shape < high


def test_a_record_is_no_ceiling_and_a_cap_nearly_is():
    rng = np.random.default_rng(4)
    counts = rng.poisson(1.5, 300)
    counts[np.argsort(counts)[-4:]] = record = np.sort(counts)[-5] + 1
    passing = 1 - fresh(BOOSTER).fit(X[:300], counts).predict_cdf(NEW, record).mean()
    # One new row in n breaks the record of n.
    assert 0.3 < passing * len(counts) < 2
    ratings = np.round(3.5 + X[:1000, 0] + rng.normal(size=1000)).clip(1, 5)
    distribution = fresh(BOOSTER).fit(X[:1000], ratings).predict_distribution(NEW)
    assert (distribution.cdf(5) - distribution.cdf(1 - 1e-9)).min() > 0.999


@pytest.mark.parametrize("n_zeros", [5, 50])
def test_a_few_heavy_rows_make_a_point_mass(n_zeros):
    y = np.random.default_rng(5).gamma(3, size=len(X))
    y[:n_zeros] = 0
    weight = np.where(y == 0, (len(y) - n_zeros) / n_zeros / 2, 1)
    zero = fresh(BOOSTER).fit(X, y, weight).predict_distribution(NEW)
    chance = np.average(zero.cdf(0) - zero.cdf(-1e-9))
    assert chance == pytest.approx(1 / 3, abs=0.1)


def test_one_heavy_row_is_no_point_mass():
    y, weight = np.arange(100.0), np.r_[1000, np.ones(99)]
    assert not len(find_point_masses(y, weight, weight))


def transformed(model, func, inverse_func):
    return TransformedTargetRegressor(
        model, func=func, inverse_func=inverse_func, check_inverse=False
    )


@pytest.mark.parametrize(("rate", "kind"), [(0.03, "light"), (0.3, "heavy")])
@pytest.mark.parametrize("name", ["booster", "trees"])
def test_claims_keep_their_mean_through_log1p(name, rate, kind):
    y = claims(rate, kind)
    model = transformed(MODELS[name], np.log1p, np.expm1).fit(X, y)
    assert_prices(qe.predict_distribution(model, NEW), y)


@pytest.mark.parametrize(
    ("model", "rate", "is_logged"),
    [
        (qe.SplitCQR(MODELS["trees"], random_state=0), 0.02, False),
        (qe.SplitCQR(MODELS["trees"], random_state=0), 0.02, True),
        (qe.SplitCQR(BOOSTER, random_state=0), 0.25, True),
        (qe.CQRCVPlus(BOOSTER, cv=2, random_state=0), 0.005, False),
        (qe.CQRCVPlus(BOOSTER, cv=2, random_state=0), 0.005, True),
    ],
)
def test_conformal_wrappers_price_rare_claims(model, rate, is_logged):
    y = claims(rate, "heavy")
    model = fresh(transformed(model, np.log1p, np.expm1) if is_logged else model)
    # Through log1p, a tail learned from a few dozen claims inflates any model's mean.
    # Of fifteen claims, a fold's model may miss four.
    factor = 1.7 if is_logged else 1.3 if rate > 0.01 else 1.5
    assert_prices(qe.predict_distribution(model.fit(X, y), NEW), y, factor)


def test_a_correction_that_pays_stays_in_the_distribution_of_claims():
    exact, noise = X[:, 0] - 0.3, np.random.default_rng(7).normal(size=len(X))
    too_sure = fresh(BOOSTER).fit(X[:500], exact[:500].clip(0))
    y = (exact + noise).clip(0)
    model = qe.SplitCQR(FrozenEstimator(too_sure), conformity="additive")
    model.fit(X[500:], y[500:])
    high = model.predict_distribution(NEW).ppf(0.9)
    assert_array_equal(high, model.predict_quantiles(NEW, [0.9])[:, 0])


def test_rare_claims_in_strata_warn_of_their_mean():
    model = qe.SplitCQR(MODELS["trees"], strata=lambda X: X[:, 1] > 0, random_state=0)
    model.fit(X, claims(0.02, "heavy")).predict_interval(NEW)
    with pytest.warns(UserWarning, match="rare event"):
        model.predict_distribution(NEW)


@pytest.mark.parametrize(
    "model",
    [
        transformed(BOOSTER, np.sqrt, np.square),
        transformed(BOOSTER, lambda y: -np.log1p(y), lambda z: np.expm1(-z)),
        TransformedTargetRegressor(BOOSTER, transformer=StandardScaler()),
    ],
)
def test_counts_keep_their_point_masses_through_a_transform(model):
    rate = np.exp(0.8 + 0.4 * X[:, 0])
    model = fresh(model).fit(X, np.random.default_rng(6).poisson(rate).astype(float))
    distribution, k = qe.predict_distribution(model, X[:500]), np.arange(6)[:, None]
    truth = stats.poisson(rate[:500]).cdf(k)
    assert np.abs((distribution.cdf(k) - truth).mean(axis=1)).max() < 0.03
    median = qe.predict_quantiles(model, X[:500], [0.5])[:, 0]
    assert_array_equal(median, distribution.ppf(0.5))
    assert np.mean(median == median.round()) > 0.98


def test_a_bound_survives_a_transform():
    y = np.exp(np.abs(X[:500, 0] + X[500:1000, 0]))
    model = transformed(fresh(BOOSTER, bounds=(0, None)), np.log, np.exp)
    assert qe.predict_distribution(model.fit(X[:500], y), NEW).ppf(0).min() == 1
