"""The mechanics of the conformal wrappers. Their validity is tested apart."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    LeaveOneOut,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import quantile_ensemble as qe
from quantile_ensemble._maths.order_statistics import shifted_order_statistic
from quantile_ensemble.metrics import make_quantile_scorer
from tests.helpers import (
    DECILES,
    LEVELS,
    NormalModel,
    Spy,
    SpyAggregator,
    data_with_ids,
    is_finite_and_ordered,
    linear_data,
)

X, y = linear_data(79)
NEW, _ = linear_data(15, seed=1)


def upper_order_statistic(values, level):
    return np.sort(values)[math.ceil(Fraction(str(level)) * (len(values) + 1)) - 1]


def brute_force(models_and_rows, low, high):
    """Return the interval by the textbook formula, with the full matrix."""
    intervals = []
    for x in NEW:
        lower, upper = [], []
        for model, rows in models_and_rows:
            at_x, held_out = (
                model.predict_quantiles([x], [low, high])[0],
                model.predict_quantiles(X[rows], [low, high]),
            )
            lower += list(at_x[0] - (held_out[:, 0] - y[rows]))
            upper += list(at_x[1] + (y[rows] - held_out[:, 1]))
        intervals.append(
            [
                -upper_order_statistic(-np.array(lower), high),
                upper_order_statistic(upper, high),
            ]
        )
    return intervals


@pytest.mark.parametrize(
    "cv", [KFold(2), KFold(5, shuffle=True, random_state=0), LeaveOneOut()]
)
def test_cv_plus_equals_brute_force(cv):
    fits = [
        (NormalModel(3).fit(X[train], y[train]), test) for train, test in cv.split(X)
    ]
    model = qe.CQRCVPlus(NormalModel(3), cv=cv).fit(X, y)
    for low, high in [(0.1, 0.9), (0.025, 0.975), (0.33, 0.67)]:
        assert_allclose(
            model.predict_interval(NEW, high - low), brute_force(fits, low, high)
        )


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.9), (0.025, 0.975)])
def test_split_equals_brute_force(low, high):
    fitted = NormalModel(3).fit(*linear_data(seed=2))
    model = qe.SplitCQR(FrozenEstimator(fitted)).fit(X, y)
    assert_allclose(
        model.predict_interval(NEW, high - low),
        brute_force([(fitted, np.arange(79))], low, high),
    )


def test_selection_from_sorted_lists_at_every_rank():
    rng = np.random.default_rng(0)
    for n_lists in (1, 2, 5, 9):
        lists = [
            np.sort(rng.integers(9, size=rng.integers(30))) for _ in range(n_lists)
        ]
        shifts = rng.integers(-12, 12, size=(20, n_lists))
        merged = np.sort(
            np.hstack([shifts[:, [k]] + own for k, own in enumerate(lists)])
        )
        for rank in range(1, merged.shape[1] + 1):
            assert_array_equal(
                shifted_order_statistic(lists, shifts, rank), merged[:, rank - 1]
            )


def spy_stack():
    return qe.StackingQuantileRegressor(
        [("spy", Spy())], SpyAggregator(), quantiles=LEVELS
    )


def test_the_nested_scheme_shares_fits_and_does_not_leak(spied):
    X, y = data_with_ids()
    # A scaled score would also ask for the widths of the training rows.
    model = qe.CQRCVPlus(
        spy_stack(), cv=KFold(5, shuffle=True), conformity="additive"
    ).fit(X, y)
    assert sorted(len(fit.seen_) for fit in spied) == [36] * 10 + [48] * 5
    assert all(not fit.seen_ & fit.predicted_ for fit in spied)
    for stack in model.estimators_:
        assert set(stack.aggregator_.y_) == set(y[list(stack.estimators_[0].seen_)])


def test_a_fold_has_no_effect_on_the_stack_that_it_calibrates():
    members = [
        ("trees", qe.ExtraTreesQuantileRegressor(n_estimators=5, min_samples_leaf=2)),
        ("line", NormalModel()),
        ("net", qe.DeepQuantileRegressor(max_steps=10)),
        ("boost", qe.LGBMQuantileRegressor(n_estimators=5)),
        ("gp", qe.GaussianProcessQuantileRegressor(max_steps=3)),
    ]
    stack = qe.StackingQuantileRegressor(
        members, qe.DeepQuantileAggregator(max_steps=10), quantiles=LEVELS
    )
    in_first_fold = np.arange(79) < 20
    tables = [(X, y), (X + 9 * in_first_fold[:, None], y + 99 * in_first_fold)]
    before, after = (
        qe.CQRCVPlus(stack, cv=KFold(4), random_state=0).fit(*t).estimators_
        for t in tables
    )
    assert_array_equal(
        before[0].predict_quantiles(NEW), after[0].predict_quantiles(NEW)
    )
    assert not np.allclose(
        before[1].predict_quantiles(NEW), after[1].predict_quantiles(NEW)
    )


def test_a_stack_behind_a_transformer_is_cloned_whole(spied):
    qe.CQRCVPlus(make_pipeline(FunctionTransformer(), spy_stack())).fit(
        *data_with_ids()
    )
    assert len(spied) == 5 * (5 + 1)


@pytest.mark.parametrize(("size", "expected"), [(None, 15), (0.5, 30), (20, 20)])
def test_split_keeps_its_calibration_rows_from_the_model(size, expected, spied):
    search = GridSearchCV(spy_stack(), {"spy__spread": [1, 2]}, cv=2)
    model = qe.SplitCQR(search, calibration_size=size, conformity="additive").fit(
        *data_with_ids()
    )
    calibration = model.estimator_.best_estimator_.estimators_[0].predicted_
    assert len(calibration) == model.n_calibration_ == expected
    assert all(not fit.seen_ & calibration for fit in spied)


@pytest.mark.parametrize("cv", [ShuffleSplit(), TimeSeriesSplit(), RepeatedKFold()])
def test_cv_plus_needs_a_partition(cv):
    with pytest.raises(ValueError, match="partition"):
        qe.CQRCVPlus(NormalModel(), cv=cv).fit(X, y)


def test_frozen_models_where_they_make_no_sense():
    frozen = FrozenEstimator(NormalModel().fit(X, y))
    with pytest.raises(ValueError, match="use SplitCQR"):
        qe.CQRCVPlus(frozen).fit(X, y)
    with pytest.raises(ValueError, match="all the rows"):
        qe.SplitCQR(frozen, calibration_size=0.5).fit(X, y)


@pytest.mark.parametrize("steps", [[], [StandardScaler()]])
def test_calibrating_a_frozen_model_on_its_own_rows_is_warned_of(steps):
    model = make_pipeline(*steps, qe.LassoQuantileRegressor(quantiles=LEVELS))
    wrapper = qe.SplitCQR(FrozenEstimator(model.fit(X, y)))
    with pytest.warns(UserWarning, match="fitted on these very rows"):
        wrapper.fit(X[::-1], y[::-1])
    wrapper.fit(X, y + np.random.default_rng(0).normal(size=len(y)))  # Replicates.


def test_targets_that_could_be_equal_by_chance_are_not_taken_for_the_same_rows():
    counts = np.arange(len(y)) % 3
    model = qe.LassoQuantileRegressor(quantiles=LEVELS).fit(X, counts)
    wrapper = qe.SplitCQR(FrozenEstimator(model)).fit(
        linear_data(79, seed=2)[0], counts
    )
    assert wrapper.n_calibration_ == len(y)


def test_too_few_rows_give_infinite_bounds_and_one_warning():
    model = qe.CQRCVPlus(NormalModel(), quantiles=np.arange(1, 100) / 100).fit(X, y)
    with pytest.warns(UserWarning, match="79; 99 needed") as warnings:
        q = model.predict_quantiles(np.tile(NEW, (500, 1)))
    assert len(warnings) == 1
    assert (q[:, 0] == -np.inf).all()
    assert (q[:, -1] == np.inf).all()
    assert is_finite_and_ordered(q[:, 1:-1])
    assert np.isfinite(model.predict_interval(NEW, 0.975)).all()
    assert np.isfinite(model.sample(NEW, 500)).all()
    assert_allclose(model.predict_cdf(NEW, q[:15, 89]), 0.9, atol=0.015)


def test_crossings_are_repaired_the_same_way_in_every_call():
    trees = qe.ExtraTreesQuantileRegressor(
        n_estimators=3, min_samples_leaf=2, quantiles=DECILES
    )
    model = qe.SplitCQR(trees, random_state=0).fit(X, y)
    q = model.predict_quantiles(X)
    assert is_finite_and_ordered(q)
    assert_array_equal(model.predict_interval(X), q[:, [0, -1]])
    assert_array_equal(model.predict_quantiles(X, [0.8]), q[:, [7]])


def test_a_seeded_model_makes_its_wrapper_repeatable():
    first, second = (
        qe.CQRCVPlus(
            qe.ExtraTreesQuantileRegressor(quantiles=LEVELS, random_state=0)
        ).fit(X, y)
        for _ in range(2)
    )
    assert_array_equal(first.predict_quantiles(NEW), second.predict_quantiles(NEW))


@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.CQRCVPlus])
@pytest.mark.parametrize("fitted", [DECILES, [0.2, 0.95]])
def test_each_level_has_one_value_whatever_else_is_asked(wrapper, fitted):
    trees = qe.ExtraTreesQuantileRegressor(n_estimators=3, quantiles=fitted)
    model = wrapper(trees, random_state=0).fit(*linear_data(200))
    levels = np.arange(3, 98, 2) / 100
    alone = [model.predict_quantiles(NEW, [level])[:, 0] for level in levels]
    assert_array_equal(model.predict_quantiles(NEW, levels), np.transpose(alone))


@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.CQRCVPlus])
def test_bounds_land_on_tied_targets(wrapper):
    prices = np.random.default_rng(0).choice([0.1, 0.7, 1e6 / 3], 300)
    model = wrapper(NormalModel(spread=np.pi), random_state=0).fit(
        np.ones((300, 1)), prices
    )
    assert_array_equal(model.predict_quantiles([[1]], LEVELS), [[0.1, 0.7, 1e6 / 3]])


@pytest.mark.parametrize("scoring", [None, make_quantile_scorer()])
@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.CQRCVPlus])
def test_a_search_on_a_small_table_finds_the_best(wrapper, scoring):
    grid = {"estimator__alpha": [1e6, 1e-3]}
    search = GridSearchCV(wrapper(Ridge(), random_state=0), grid, cv=2, scoring=scoring)
    assert search.fit(X, y).best_params_ == {"estimator__alpha": 1e-3}
    assert np.isfinite(search.best_score_)


@pytest.mark.parametrize(
    ("n_rows", "extras", "needed"),
    [
        (100, {}, 39),
        (300, {"sample_weight": np.linspace(1, 4, 300)}, 99),
        (300, {"groups": np.arange(300) // 7}, 99),
    ],
)
def test_split_holds_out_the_rows_that_its_levels_need(n_rows, extras, needed):
    model = qe.SplitCQR(BayesianRidge(), random_state=0)
    model.fit(*linear_data(n_rows), **extras)
    assert needed <= model.n_calibration_ < needed + 10


def test_a_frozen_point_model_is_calibrated_on_all_rows():
    scaler = StandardScaler().fit(NEW)
    ridge = Ridge().fit(scaler.transform(X[:20]), y[:20])
    pipeline = make_pipeline(scaler, FrozenEstimator(ridge))
    model = qe.SplitCQR(pipeline).fit(X, y)
    residuals = np.sort(y - pipeline.predict(X))
    expected = pipeline.predict(NEW)[:, None] + residuals[[7, 71]]
    assert_allclose(model.predict_interval(NEW), expected)
    with pytest.raises(ValueError, match="freeze the whole"):
        qe.SplitCQR(make_pipeline(StandardScaler(), FrozenEstimator(ridge))).fit(X, y)


@pytest.mark.parametrize("n_groups", [2, 3, 5])
def test_few_groups_are_left_out_one_by_one(n_groups):
    model = qe.CQRCVPlus(Ridge(), quantiles=LEVELS, random_state=0)
    assert len(model.fit(X, y, groups=np.arange(79) % n_groups).estimators_) == n_groups


def test_a_wrapper_keeps_its_models_bounds():
    model = qe.CQRCVPlus(
        qe.QuantileAdapter(Ridge(), bounds=(0, None), quantiles=LEVELS)
    )
    assert model.fit(X, np.exp(y)).predict_quantiles(X).min() == 0


def test_a_frozen_models_bounds_hold_after_calibration():
    X, y = linear_data(400)
    y = np.exp(y / 2)
    model = qe.LassoQuantileRegressor(bounds=(0, None), unskew=False)
    model.fit(X[:200], y[:200])
    calibrated = qe.SplitCQR(FrozenEstimator(model)).fit(X[200:], y[200:] ** 2)
    assert calibrated.predict_interval(X, 0.9).min() == 0
