"""The base models against known truth."""

import numpy as np
import pytest
import quantile_forest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gamma, norm

import quantile_ensemble as qe
from quantile_ensemble._estimator.rows import check_rows
from tests.helpers import DECILES, LEVELS, TABLE_MODELS, fresh, linear_data

GRID = np.linspace(-9, 9, 4001)
BIMODAL_CDF = (norm.cdf(GRID, -1.5, 0.4) + norm.cdf(GRID, 1.5, 0.4)) / 2
SHAPES = {
    "heteroscedastic": lambda x, u: 2 * x + (1.1 + x) * norm.ppf(u),
    "skewed": lambda x, u: 2 * x + gamma.ppf(u, 1),
    "bimodal": lambda x, u: 2 * x + np.interp(u, BIMODAL_CDF, GRID),
}
TRUTH_LEVELS = np.array([0.05, 0.15, 0.3, 0.7, 0.85, 0.95])
FLEXIBLE = [
    qe.SimultaneousQuantileRegressor(),
    qe.DeepQuantileRegressor(),
    qe.RandomForestQuantileRegressor(min_samples_leaf=100),
    qe.ExtraTreesQuantileRegressor(min_samples_leaf=100),
    qe.LGBMQuantileRegressor(),
    qe.LGBMQuantileRegressor(strategy="per_level", min_child_samples=200),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape"),
    [(qe.ConditionalGaussianRegressor(), "heteroscedastic")]
    + [(model, shape) for model in FLEXIBLE for shape in SHAPES],
)
def test_distance_from_the_true_quantiles(model, shape):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 1))
    y = SHAPES[shape](x[:, 0], rng.random(len(x)))
    model = fresh(model, quantiles=TRUTH_LEVELS, random_state=0).fit(x, y)
    assert (
        np.abs(model.predict_quantiles(x) - SHAPES[shape](x, TRUTH_LEVELS)).mean()
        < 0.16
    )


@pytest.mark.parametrize(
    "forest", [qe.RandomForestQuantileRegressor, qe.ExtraTreesQuantileRegressor]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_forests_equal_brute_force_leaf_weights(forest, weighted, monkeypatch):
    monkeypatch.setattr("quantile_ensemble.models._leaves._CHUNK_ENTRIES", 200)
    (X, y), (new, _) = linear_data(), linear_data(20, seed=1)
    y, levels = y.round(1), np.array([0.015, 0.31, 0.775])
    weight = np.linspace(1, 5, len(y)) if weighted else np.ones(len(y))
    model = forest(n_estimators=7, min_samples_leaf=4, random_state=0).fit(X, y, weight)
    train_leaves, new_leaves = (
        model.forest_.apply(model._encoder_.transform(check_rows(model, t)))
        for t in (X, new)
    )
    for leaves, q in zip(new_leaves, model.predict_quantiles(new, levels), strict=True):
        shared = (train_leaves == leaves) * weight[:, None]
        share = (shared / shared.sum(axis=0)).mean(axis=1)
        assert_array_equal(
            q, [min(v for v in y if share[y <= v].sum() >= t - 1e-10) for t in levels]
        )


def test_extra_trees_choose_their_leaves_by_the_noise():
    X, y = linear_data(1000)
    trees = qe.ExtraTreesQuantileRegressor(n_estimators=5, random_state=0)
    assert trees.fit(X[:, :1], y).forest_.min_samples_leaf > 1
    assert trees.fit(X[:, :1], np.sin(5 * X[:, 0])).forest_.min_samples_leaf == 1


def test_forests_are_close_to_quantile_forest():
    (X, y), (new, _) = linear_data(1000), linear_data(100, seed=1)
    settings = {
        "n_estimators": 100,
        "min_samples_leaf": 10,
        "max_features": 1.0,
        "random_state": 0,
    }
    ours = (
        qe.ExtraTreesQuantileRegressor(**settings)
        .fit(X, y)
        .predict_quantiles(new, LEVELS)
    )
    theirs = quantile_forest.ExtraTreesQuantileRegressor(
        max_samples_leaf=None, **settings
    ).fit(X, y)
    assert (
        np.abs(
            ours - theirs.predict(new, quantiles=LEVELS, weighted_leaves=True)
        ).mean()
        < 0.1
    )


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_weights_move_the_distribution(model):
    X, _ = linear_data(600)
    is_high = np.arange(len(X)) % 4 == 0
    y = 10.0 * is_high + np.random.default_rng(0).normal(size=len(X))
    model = fresh(model).fit(np.sign(X), y, sample_weight=np.where(is_high, 30, 1))
    assert np.median(model.predict(np.sign(X))) > 7


def test_early_stopping_restores_the_best_weights():
    X, _ = linear_data(100)
    noise = np.random.default_rng(1).normal(size=100)
    net = qe.ConditionalGaussianRegressor(
        quantiles=DECILES, max_steps=400, learning_rate=0.03, n_copies=1, random_state=0
    )
    patient = fresh(net, patience=400).fit(X, noise)
    assert patient.validation_losses_[-1] > min(patient.validation_losses_) + 0.5
    hasty = fresh(net, patience=100).fit(X, noise)
    assert len(hasty.validation_losses_) < len(patient.validation_losses_)
    assert_allclose(hasty.predict_quantiles(X), patient.predict_quantiles(X))


def test_validation_rows_keep_groups_whole():
    X, _ = linear_data(60)
    noise, groups = np.random.default_rng(1).normal(size=60), np.arange(60).repeat(8)
    net = qe.DeepQuantileRegressor(quantiles=LEVELS, n_copies=1, random_state=0)
    near_copies = X[groups] + 1e-6 * linear_data(480)[0]

    def width(model, seed, kept_whole):
        model.set_params(random_state=seed)
        model.fit(near_copies, noise[groups], groups=kept_whole)
        return np.diff(model.predict_interval(X)).mean()

    for model in (net, qe.LGBMQuantileRegressor(quantiles=LEVELS, random_state=0)):
        # Near copies of a row in both parts would reward memorizing the noise.
        leaky, honest = (
            np.median([width(model, seed, g) for seed in range(3)])
            for g in (None, groups)
        )
        assert leaky < 1 < 1.8 < honest  # The noise's own interval is 2.0 wide.


@pytest.mark.parametrize("fraction", [None, 0.2])
@pytest.mark.parametrize(
    "net",
    [
        qe.ConditionalGaussianRegressor,
        qe.SimultaneousQuantileRegressor,
        qe.DeepQuantileRegressor,
    ],
)
def test_divergence_is_reported(net, fraction):
    model = net(learning_rate=1e3, validation_fraction=fraction, random_state=0)
    with pytest.raises(ValueError, match="diverged"):
        model.fit(*linear_data())


@pytest.mark.parametrize("n_rows", [30, 60])
def test_extra_trees_cover_on_a_tiny_table(n_rows):
    covered = []
    for seed in range(3):
        x, noise = np.random.default_rng(seed).normal(size=(2, 400, 1))
        target = (2 * x + noise)[:, 0]
        model = qe.ExtraTreesQuantileRegressor(n_estimators=30, random_state=0)
        low, high = model.fit(x[:n_rows], target[:n_rows]).predict_interval(x[100:]).T
        covered.append(np.mean((low <= target[100:]) & (target[100:] <= high)))
    assert np.mean(covered) > 0.68


def test_extra_trees_do_not_choose_leaves_that_cover_far_too_little():
    rng = np.random.default_rng(0)
    cluster, x = rng.integers(30, size=1500), rng.normal(size=1500)
    X = np.c_[rng.normal(size=(30, 2))[cluster], x]
    y = 3 * rng.normal(size=30)[cluster] + x + 0.3 * rng.normal(size=1500)
    model = qe.ExtraTreesQuantileRegressor(n_estimators=30, random_state=0)
    intervals = model.fit(X[:500], y[:500]).predict_interval(X[500:])
    assert qe.metrics.coverage(y[500:], intervals) > 0.68


def test_a_booster_screens_a_wide_table_without_flattering_itself():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(1150, 1100))
    target = wide[:, 7] + 2 * np.abs(wide[:, 1090]) + 0.3 * rng.normal(size=1150)
    model = qe.LGBMQuantileRegressor(n_estimators=30, learning_rate=0.3, random_state=0)
    model.fit(wide[:150], target[:150])
    assert model.score(wide[150:], target[150:]) > 0.4
    # Columns that were chosen on all the rows would seem to predict pure noise.
    noise = rng.normal(size=150)
    stack = qe.StackingQuantileRegressor([("trees", model)], qe.AverageAggregator())
    marginal = np.tile(np.quantile(noise, np.arange(1, 100) / 100), (150, 1))
    loss = stack.fit(wide[:150], noise).oof_scores_["trees"]
    assert loss > 0.97 * qe.metrics.pinball_loss(noise, marginal)


@pytest.mark.parametrize("strategy", ["residual", "per_level"])
def test_a_booster_gives_many_rows_the_forecasts_that_it_gives_few(strategy):
    X, y = linear_data(1200)
    model = qe.LGBMQuantileRegressor(
        quantiles=DECILES, strategy=strategy, learning_rate=0.03
    )
    q = model.fit(X, y).predict_quantiles(X)
    assert_allclose(q[:50], model.predict_quantiles(X[:50]), atol=1e-12)
