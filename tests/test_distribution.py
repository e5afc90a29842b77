"""The distribution against SciPy's closed forms, quadrature and its own inverses."""

import tracemalloc
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from quantile_ensemble import QuantileDistribution
from quantile_ensemble._maths.shape import DistributionShape
from quantile_ensemble._maths.tails import EmpiricalTail, ParetoTail, PointMassTails
from tests.helpers import ALL_MODELS, DECILES, LEVELS, fresh, linear_data

MEANS, STDS = np.array([-3.0, 0, 1e6]), np.array([2.0, 1, 0.5])
NORMAL = stats.norm(MEANS, STDS)
COLUMN = np.array([1e-6, 0.03, 0.1, 0.37, 0.5, 0.93, 0.9999])[:, None]
X, y = linear_data(250)


def test_a_normal_is_exact():
    ours = QuantileDistribution(NORMAL.ppf(DECILES[:, None]).T, DECILES)
    assert_allclose([ours.mean(), ours.std()], [MEANS, STDS], atol=1e-8)
    assert_allclose(ours.ppf(COLUMN), NORMAL.ppf(COLUMN), atol=1e-8)
    assert_allclose(ours.cdf(NORMAL.ppf(COLUMN)), COLUMN * np.ones(3), rtol=1e-6)
    assert_allclose(ours.interval(0.95), NORMAL.interval(0.95))
    density = STDS * stats.norm.pdf(stats.norm.ppf(COLUMN))
    assert_allclose(ours.expected_shortfall(COLUMN), MEANS + density / (1 - COLUMN))
    assert_allclose(
        ours.expected_shortfall(COLUMN, tail="lower"), MEANS - density / COLUMN
    )
    assert (
        stats.kstest(ours.rvs(5000, random_state=0)[0], stats.norm(-3, 2).cdf).pvalue
        > 0.01
    )


def test_a_normal_has_scipys_survival_function_density_variance_and_median():
    ours = QuantileDistribution(NORMAL.ppf(DECILES[:, None]).T, DECILES)
    values = np.vstack([NORMAL.ppf(COLUMN), MEANS + 20 * STDS, MEANS - 20 * STDS])
    assert_allclose(ours.sf(values), NORMAL.sf(values), rtol=1e-6)
    assert_allclose(ours.pdf(values), NORMAL.pdf(values), rtol=1e-6)
    assert_allclose([ours.var(), ours.median()], [STDS**2, MEANS], atol=1e-8)
    assert_array_equal(ours.pdf([[-np.inf], [np.inf]]), 0)


def test_a_bound_makes_a_censored_normal():
    half = QuantileDistribution([stats.norm.ppf(DECILES)], DECILES, bounds=(0, None))
    assert_allclose(half.cdf([[-1e-9], [0]])[:, 0], [0, 0.5])
    assert_allclose(half.pdf([-1, 0, 1]), [0, np.inf, stats.norm.pdf(1)])
    assert_allclose(half.mean(), stats.halfnorm.mean() / 2)
    assert_allclose(half.std() ** 2, 0.5 - half.mean() ** 2)
    assert_array_equal(half.ppf([[0], [1]])[:, 0], [0, np.inf])


def with_tails(q, shapes, masses=(), limits=(-np.inf, np.inf), ends=(-np.inf, np.inf)):
    tails = tuple(ParetoTail(0.1, shape, 0.5, 0.0) for shape in shapes)
    shape = DistributionShape(DECILES, tails, np.array(masses, dtype=float), ends)
    return QuantileDistribution._from_shape(np.array(q, dtype=float), shape, limits)


@pytest.mark.parametrize("shape", [-0.1, 0.001, 0.3, 0.5, 0.8, 1.0, 1.3])
def test_a_tail_is_scipys_generalized_pareto(shape):
    ours = with_tails([np.arange(9)], (0.1, shape))
    tail = stats.genpareto(shape, loc=8, scale=2)
    assert_allclose(ours.ppf(0.999), tail.ppf(0.99))
    assert_allclose(1 - ours.cdf(12), tail.sf(12) / 10)
    values = np.array([8, 12, 100, 1e9])
    assert_allclose(ours.sf(values), tail.sf(values) / 10)
    assert_allclose(ours.pdf(values), tail.pdf(values) / 10)
    assert_allclose(ours.expected_shortfall(0.9), tail.mean())
    assert np.isinf(ours.mean()[0]) == (shape >= 1)
    assert np.isinf(ours.std()[0]) == (shape >= 0.5)


def test_two_tails_without_a_mean_leave_it_undefined():
    ours = with_tails([np.arange(9)], (1.1, 1.1))
    assert (np.isnan(ours.mean()[0]), ours.std()[0]) == (True, np.inf)


ROWS = np.vstack(
    [
        np.sort(np.random.default_rng(0).normal(size=(2, 9))),
        [0, 0, 0, 0, 1, 1, 2, 2.5, 4],
        np.ones(9),
    ]
)


def with_learned_tail(**changes):
    """Return rows that use a point mass's own tail, the targets' and the usual one."""
    own = EmpiricalTail(np.r_[0.1, 0.05, 0.05, 0.01], np.r_[0, 0, 1, 3.0], 0.1, 0.5)
    targets = EmpiricalTail(np.r_[1, 0.2, 0.02], np.r_[0, 3, 4.0], 0.05, 0.2)
    usual = EmpiricalTail(np.r_[0.1, 0.04, 0.01], np.r_[0, 1, 5.0], 0.2, 1, 0.5, 0.0)
    upper = PointMassTails(usual, np.array([4.0]), (own,), -2.0, 9.0, targets)
    shape = DistributionShape(DECILES, (ParetoTail(0.1, 0.1, 0.5, 0.0), upper))
    return QuantileDistribution._from_shape(ROWS, replace(shape, **changes), (-9, 30))


LAWS = [
    QuantileDistribution(ROWS, DECILES, bounds=(-1, 4.2)),
    with_tails(ROWS, (-0.1, 0.2), masses=[0, 1, 2], ends=(0, np.inf)),
    with_tails(ROWS, (1.2, 0.6), limits=(-9, 30)),
    with_learned_tail(ends=(-2, 5), leaks=(0.5, 0.2)),
]


@pytest.mark.parametrize("distribution", LAWS)
def test_moments_equal_quadrature(distribution):
    @cache  # The integrals share most of their points.
    def quantiles(level):
        return distribution.ppf(level)

    def integral(row, start, power=1):
        edges = np.unique(
            np.clip(np.r_[np.arange(21) / 20, 1e-3, 0.01, 0.99, 0.999], start, 1)
        )
        return sum(
            quad(lambda t: quantiles(t)[row] ** power, a, b, epsabs=1e-6)[0]
            for a, b in pairwise(edges)
        )

    for row in (0, 2):
        mean = integral(row, 0)
        assert_allclose(distribution.mean()[row], mean, atol=1e-4)
        assert_allclose(
            distribution.std()[row] ** 2, integral(row, 0, 2) - mean**2, atol=1e-3
        )
    for level in (0.04, 0.62, 0.97):
        assert_allclose(
            distribution.expected_shortfall(level)[2],
            integral(2, level) / (1 - level),
            atol=1e-3,
        )
    assert_allclose([distribution.mean()[3], distribution.std()[3]], [1, 0], atol=1e-12)


@pytest.mark.parametrize("distribution", LAWS)
def test_cdf_and_ppf_invert_each_other_and_nothing_decreases(distribution):
    levels, values = (
        np.linspace(1e-4, 1 - 1e-4, 701)[:, None],
        np.linspace(-12, 35, 941)[:, None],
    )
    q, chances = distribution.ppf(levels), distribution.cdf(values)
    for curve in (q, chances, distribution.expected_shortfall(levels[::20])):
        assert np.diff(curve, axis=0).min() >= -1e-12
    assert (distribution.cdf(q) >= levels - 1e-9).all()
    assert (distribution.cdf(q - 1e-9) <= levels + 1e-9).all()


@pytest.mark.parametrize("distribution", LAWS)
def test_the_density_is_the_slope_of_the_cdf_and_infinite_where_that_jumps(
    distribution,
):
    values = np.random.default_rng(0).uniform(-10, 12, (500, 1))
    rise = distribution.cdf(values + 1e-6) - distribution.cdf(values - 1e-6)
    assert_allclose(distribution.pdf(values), rise / 2e-6, rtol=1e-4, atol=1e-9)
    values = np.r_[-10:31, 2.5, 4.2][:, None]
    jumps = distribution.cdf(values) - distribution.cdf(values - 1e-9) > 1e-7
    assert jumps[:, 2:].any(axis=0).all()
    assert np.isinf(distribution.pdf(values)[jumps]).all()
    is_flat = distribution.cdf(values) - distribution.cdf(values - 1e-13) < 5e-13
    assert np.isfinite(distribution.pdf(values)[is_flat]).all()
    assert_allclose(distribution.sf(values) + distribution.cdf(values), 1)


def test_rows_and_shapes():
    distribution = LAWS[0]
    assert (
        len(distribution),
        len(distribution[1]),
        len(distribution[1:]),
        len(distribution[[True, False] * 2]),
    ) == (
        4,
        1,
        3,
        2,
    )
    assert [own.mean()[0] for own in distribution] == list(distribution.mean())
    assert_array_equal(
        distribution.ppf([0.1, 0.2, 0.3, 0.4]), ROWS.clip(-1, 4.2)[range(4), range(4)]
    )
    assert (
        distribution.rvs().shape,
        distribution.rvs(7).shape,
        distribution[:0].mean().shape,
    ) == (
        (4,),
        (4, 7),
        (0,),
    )
    for call, cause in [
        (lambda: distribution.ppf([0.1, 0.9]), "pass a column"),
        (lambda: distribution.ppf(95), "from 0 to 1"),
        (lambda: distribution.cdf(np.nan), "NaN"),
        (lambda: QuantileDistribution(ROWS[:, ::-1], DECILES), "decrease"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_many_rows_need_little_more_memory_than_their_quantiles():
    q = np.arange(100_000)[:, None] + stats.norm.ppf(np.arange(1, 100) / 100)
    distribution = QuantileDistribution(q)
    tracemalloc.start()
    (
        distribution.std(),
        distribution.cdf(5),
        distribution.ppf(0.999),
        distribution.expected_shortfall(0.9),
        distribution.rvs(3),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < q.nbytes


@pytest.mark.parametrize(
    "target", [y, np.maximum(y + 1, 0).round()], ids=["smooth", "counts"]
)
@pytest.mark.parametrize("model", ALL_MODELS)
def test_every_method_agrees_with_the_distribution(model, target):
    model = fresh(model, bounds=(target.min(), None)).fit(X, target)
    distribution = model.predict_distribution(X)
    # A conformal level has a bound of its own, which is a knot at each half percent.
    is_conformal = hasattr(model, "conformity")
    levels = np.array([0.025, 0.1, 0.335, 0.95]) if is_conformal else COLUMN[:, 0]
    assert_allclose(
        model.predict_quantiles(X, levels),
        distribution.ppf(levels[:, None]).T,
        atol=1e-9,
    )
    assert_array_equal(model.predict_cdf(X, target), distribution.cdf(target))
    assert_array_equal(
        model.sample(X, 3, random_state=0), distribution.rvs(3, random_state=0)
    )
    assert (distribution.ppf(0) >= target.min()).all()
    assert np.isfinite(distribution.mean()).all()


def test_through_wrappers():
    model = qe.LGBMQuantileRegressor(n_estimators=20, quantiles=LEVELS, random_state=0)
    plain = fresh(model).fit(X, y).predict_distribution(X)
    search = GridSearchCV(make_pipeline(StandardScaler(), model), {}, cv=2).fit(X, y)
    assert_allclose(qe.predict_distribution(search, X).std(), plain.std(), rtol=1e-3)
    logged = TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)
    distribution = qe.predict_distribution(logged.fit(X, np.exp(y)), X)
    levels = np.array([[0.001], [0.25], [0.99]])
    assert_allclose(distribution.ppf(levels), np.exp(plain.ppf(levels)), rtol=1e-3)
