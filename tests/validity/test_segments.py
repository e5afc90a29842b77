"""Each shop gets its own interval, in whatever order the rows come."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import KFold

import quantile_ensemble as qe
from benchmarks.segments import TABLES, Design, run_cell
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.normal_scores import at_scores, normal_scores
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._maths.shrinkage import Variances
from quantile_ensemble.inspection import CoverageDisplay, leaderboard
from tests.helpers import DECILES, NormalModel

pytestmark = pytest.mark.slow

BOOSTER = qe.LGBMQuantileRegressor(random_state=0)


class FirstColumn(NormalModel):
    """Standard normal around the first column, whatever the segment."""

    def fit(self, X, y, sample_weight=None):
        self.quantiles_ = np.asarray(self.quantiles)
        return self

    def predict_quantiles(self, X, quantiles=None):
        centre = np.asarray(X)[:, :1].astype(float)
        return centre + self.spread * stats.norm.ppf(quantiles)


def checked(member=None, **params):
    members = [("plain", member or FirstColumn())]
    return qe.StackingQuantileRegressor(
        members, qe.AverageAggregator(), self_check=True, random_state=0, **params
    )


def chance_inside(interval, mean, spread):
    return np.diff(stats.norm.cdf(interval.T, mean, spread), axis=0).mean()


@pytest.mark.parametrize("table", TABLES)
def test_a_lone_booster_covers_its_worst_segment(table):
    found = run_cell(BOOSTER, TABLES[table])
    assert 0.72 < found["lowest"] <= found["highest"] < 0.92


def test_fifty_thousand_shops_of_two_rows_are_learned():
    found = run_cell(qe.LassoQuantileRegressor(), Design(50_000, 100_000, level=5))
    assert found["lowest"] > 0.75
    assert found["loss"] < 2  # It is 5 without the shops.


def test_the_variances_are_those_of_the_simulation_and_of_scipy():
    rng = np.random.default_rng(0)
    codes = rng.integers(2000, size=12_000)
    values = 2 * rng.normal(size=2000)[codes] + 3 * rng.normal(size=12_000)
    assert_allclose(Variances.of(codes, values, np.ones(12_000))[:2], [9, 4], rtol=0.1)
    few = rng.normal(size=(4, 10))
    ours = Variances.of(np.arange(4).repeat(10), few.ravel(), np.ones(40))
    assert ours.p_value == pytest.approx(stats.f_oneway(*few).pvalue)


def test_a_sample_is_true_to_the_weights_and_blind_to_the_order():
    weight = np.tile([1.0, 9.0, 0.1, 2.0], 5000)
    for along in (None, np.arange(20_000.0) // 7):
        rows, new = sample_rows(2000, 20_000, weight, along=along)
        assert_allclose(
            np.bincount(rows % 4, new)[[0, 1, 3]], [5e3, 45e3, 1e4], rtol=0.15
        )
        assert set(rows) < set(sample_rows(3000, 20_000, weight, along=along)[0])
    for size in (1000, 2000, 5000):
        rows, _ = sample_rows(size, 20_000)
        for cut in (rows % 4, rows % 10, rows // 2000):
            assert stats.chisquare(np.bincount(cut)).pvalue > 0.001


@pytest.mark.parametrize("model", [BOOSTER, qe.LassoQuantileRegressor(random_state=0)])
def test_the_order_of_the_rows_does_not_matter_beyond_chance(model):
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(24_000) % 6, rng.normal(size=24_000)]
    spread = 1 + 2 * (X[:, 0] > 2) + X[:, 0] / 5
    y, widths = rng.normal(X[:, 1], spread), []
    for order in (np.arange(24_000), np.argsort(X[:, 0]), np.argsort(y)):
        interval = model.fit(X[order], y[order]).predict_interval(X[:600])
        widths.append(np.diff(interval).reshape(-1, 6).mean(axis=0))
    assert_allclose(widths[1:], [widths[0]] * 2, rtol=0.08)


def test_scores_are_normal_under_true_quantiles_even_of_counts():
    rng, levels = np.random.default_rng(0), np.arange(1, 100) / 100
    for truth in (
        stats.poisson(rng.uniform(0.1, 4, (4000, 1))),
        stats.norm(np.zeros((4000, 1)), 3),
    ):
        y, q = truth.rvs(random_state=rng)[:, 0], truth.ppf(levels)
        scores = normal_scores(Forecasts(y, q, levels, None))
        assert stats.kstest(scores, "norm").pvalue > 0.01
    assert_allclose(at_scores(q, levels, scores[:, None])[:, 0], y)


@pytest.mark.parametrize("by", ["category", "flag", "centre", "rare"])
def test_the_self_check_corrects_a_segment(by):
    rng = np.random.default_rng(0)
    shop = rng.choice(40, 6000, p=np.r_[0.01, np.full(39, 0.99 / 39)])
    X = pd.DataFrame({"x": rng.normal(size=6000), "shop": [f"s{i}" for i in shop]})
    X["flag"] = rng.random(6000) < 0.2
    is_odd = {
        "category": shop % 5 == 1,
        "flag": X["flag"],
        "centre": X["x"] > 1.2,
        "rare": shop == 0,
    }[by]
    mean, spread = X["x"] + 3 * (by == "rare") * is_odd, 1 + 2 * is_odd * (by != "rare")
    stack = checked().fit(X, rng.normal(mean, spread))
    for rows in (is_odd, ~is_odd):
        covered = chance_inside(
            stack.predict_interval(X[rows]), mean[rows], spread[rows]
        )
        assert covered == pytest.approx(0.8, abs=0.1)


def test_the_self_check_leaves_true_forecasts_alone():
    n_changed = 0
    for seed in range(20):
        rng = np.random.default_rng(seed + 1)
        X = np.c_[rng.normal(size=1000), rng.integers(12, size=(1000, 10))]
        n_changed += checked().fit(X, rng.normal(X[:, 0])).recalibrated_
    assert n_changed <= 3


def test_the_self_check_sees_tails_that_are_too_light():
    rng, truth = np.random.default_rng(0), stats.t(3)
    X = rng.normal(size=(8000, 2))
    member = FirstColumn(truth.ppf(0.9) / stats.norm.ppf(0.9))
    stack = checked(member).fit(X, X[:, 0] + truth.rvs(8000, random_state=rng))
    q = stack.predict_quantiles(np.zeros((1, 2)), [0.01, 0.99])[0]
    assert_allclose(truth.cdf(q), [0.01, 0.99], atol=0.004)


@pytest.mark.parametrize("time_limit", [None, 3])
def test_a_segment_that_cannot_be_corrected_is_named(time_limit):
    rng = np.random.default_rng(0)
    n_rows = 200_000 if time_limit else 5000
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "plan": "basic"})
    X.loc[:59, "plan"] = "corporate"
    y = rng.normal(X["x"], np.where(X["plan"] == "basic", 1, 1e5))
    with pytest.warns(UserWarning, match="covers only .* where 'plan' is 'corporate'"):
        checked(time_limit=time_limit).fit(X, y)


def counted(seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"region": rng.choice(list("abcd"), 20_000)})
    rates = {"a": 0.1, "b": 0.3, "c": 0.6, "d": 1.5}
    table = rows.assign(y=rng.poisson(rows["region"].map(rates))).value_counts()
    return table.reset_index(), rates


@pytest.mark.parametrize("as_shares", [False, True])
def test_a_table_of_counts_gives_what_its_rows_would(as_shares):
    table, rates = counted()
    weight = table["count"] / (table["count"].sum() if as_shares else 1)
    members = [
        ("trees", qe.ExtraTreesQuantileRegressor(n_estimators=5)),
        ("booster", BOOSTER),
    ]
    stack = qe.StackingQuantileRegressor(members, point="mean", random_state=0)
    stack.fit(table[["region"]], table["y"], sample_weight=weight)
    assert_allclose(
        stack.predict(table[["region"]]), table["region"].map(rates), rtol=0.12
    )


def test_only_weights_that_count_are_taken_for_counts():
    rng = np.random.default_rng(0)
    cells, amounts = rng.integers(4, size=(300, 1)), rng.exponential(size=300)
    cells[:4, 0], amounts[:4] = range(4), 0
    heavy = np.where(amounts, 1, 296)

    def notes(X, y, weight):
        return qe.LassoQuantileRegressor().fit(X, y, weight).schema_.notes

    assert "counts" in notes(cells, amounts, heavy)[0]
    twice = pd.concat([counted(0)[0], counted(1)[0]])
    assert "counts" in notes(twice[["region"]], twice["y"], twice["count"])[0]
    assert not notes(cells, amounts + rng.random(300), rng.integers(1000, 9000, 300))
    assert not notes(rng.normal(size=(300, 1)), amounts, heavy)
    assert not notes(cells, rng.poisson(1, 300), rng.integers(1, 90, 300))


def test_folds_that_list_the_rows_of_a_counted_table_keep_them_whole():
    table, _ = counted()
    folds = list(KFold(2, shuffle=True, random_state=0).split(table))
    model = qe.CQRCVPlus(qe.LassoQuantileRegressor(), cv=folds)
    model.fit(table[["region"]], table["y"], sample_weight=table["count"])
    assert model.n_calibration_ == 20_000


@pytest.mark.parametrize("rate", [0.03, 0.08])
def test_a_cheap_segments_mean_includes_its_large_claims(rate):
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(2, size=5000), rng.uniform(20, 60, 5000)]
    y = rng.gamma(2, np.where(X[:, 0], 150, 15))
    y += (rng.random(5000) < rate) * rng.gamma(4, 400, 5000)
    mean = BOOSTER.fit(X, y).predict_distribution(X[X[:, 0] == 0]).mean().mean()
    assert mean == pytest.approx(y[X[:, 0] == 0].mean(), rel=0.12)


def test_a_feature_with_a_time_zone_keeps_its_local_hour():
    rng = np.random.default_rng(0)
    hours = pd.to_timedelta(rng.integers(365 * 24, size=2000), "h")
    times = pd.Timestamp("2023", tz="Europe/Berlin") + hours
    X, y = pd.DataFrame({"ordered": times}), rng.normal(50 * (times.hour == 8))
    assert_allclose(BOOSTER.fit(X, y).predict(X[times.hour == 8]), 50, atol=3)


def test_a_missing_target_with_no_weight_is_left_out():
    X, y = np.arange(90.0)[:, None], np.random.default_rng(0).normal(size=90)
    y[::10], model = np.nan, qe.LassoQuantileRegressor(random_state=0)
    is_known = ~np.isnan(y)
    expected = model.fit(X[is_known], y[is_known]).score(X[is_known], y[is_known])
    assert model.fit(X, y, is_known).score(X, y, is_known) == pytest.approx(expected)


def test_true_quantiles_of_claims_have_their_coverage_in_every_view():
    rng = np.random.default_rng(0)
    X = rng.integers(4, size=(4000, 1))
    y = (rng.random(4000) < 0.15) * rng.exponential(1000, 4000)
    q = np.tile(-1000 * np.log(np.minimum((1 - DECILES) / 0.15, 1)), (4000, 1))
    display = CoverageDisplay.from_predictions(y, q, DECILES, feature=X[:, 0])
    assert_allclose(display.observed, 0.8, atol=0.03)
    stack = checked(qe.ExtraTreesQuantileRegressor(n_estimators=2)).fit(X, y)
    for board in (leaderboard(stack), leaderboard(stack, X, y)):
        assert_allclose(board["coverage"], 0.8, atol=0.015)
    assert not stack.recalibrated_


def test_the_coverage_display_takes_weights():
    y, q, weight = [1, 3, 1, 9], [[0, 2]] * 4, [3, 1, 2, 0]
    display = CoverageDisplay.from_predictions(
        y, q, feature=list("aabc"), sample_weight=weight
    )
    assert (display.bins, display.observed.tolist()) == (["a", "b"], [0.75, 1])


def test_the_conformal_guarantee_holds_with_rare_categories():
    covered = []
    for seed in range(30):
        rng = np.random.default_rng(seed + 1)
        shop = rng.integers(200, size=700)
        X = pd.DataFrame({"shop": [f"s{i}" for i in shop]})
        y = rng.normal(10 * rng.normal(size=200)[shop])
        model = qe.SplitCQR(
            qe.LassoQuantileRegressor(quantiles=[0.1, 0.9]), random_state=0
        )
        with warnings.catch_warnings(action="ignore", category=qe.ShiftWarning):
            interval = model.fit(X[:400], y[:400]).predict_interval(X[400:])
        covered.append(qe.metrics.coverage(y[400:], interval))
    assert np.mean(covered) > 0.8 - 2 * stats.sem(covered)


def test_a_far_off_shop_of_three_rows_is_named():
    rng = np.random.default_rng(1)
    shop = np.r_[0, 0, 0, rng.integers(1, 100, 2000)]
    X = pd.DataFrame({"x": rng.normal(size=2003), "shop": [f"s{i}" for i in shop]})
    with pytest.warns(UserWarning, match="0% where 'shop' is 's0'"):
        checked().fit(X, rng.normal(X["x"] + 50 * (shop == 0)))


def test_a_new_shop_gets_the_spread_between_shops():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"shop": [f"s{i // 2}" for i in range(1600)]})
    model = BOOSTER.fit(X, rng.normal(5 * rng.normal(size=800).repeat(2)))
    interval = model.predict_interval(pd.DataFrame({"shop": ["new"]}))
    assert chance_inside(interval, 0, np.sqrt(26)) > 0.7


def test_no_segments_claims_are_overstated():
    rng = np.random.default_rng(1)
    kind, rates = rng.integers(4, size=8000), np.array([0.01, 0.03, 0.06, 0.15])
    X = pd.DataFrame({"kind": np.array(list("abcd"))[kind], "x": rng.normal(size=8000)})
    y = rng.gamma(2, 2, 8000)
    y += (rng.random(8000) < rates[kind]) * rng.lognormal(7, 0.7, 8000)
    means = BOOSTER.fit(X, y).predict_distribution(X).mean()
    assert_allclose(np.bincount(kind, means)[1:], np.bincount(kind, y)[1:], rtol=0.25)
