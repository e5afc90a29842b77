"""Rows that are copies, and rows that are equal by chance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, PredefinedSplit, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor

import quantile_ensemble as qe
from quantile_ensemble._splits import draw_folds, holdouts, inner_folds
from quantile_ensemble._tables.reading import read_data
from tests.helpers import ALL_MODELS, LEVELS, TABLE_MODELS, fresh, linear_data

X, y = linear_data()
WARNING = "look like copies.*merge_duplicates=False"
TREES = qe.ExtraTreesQuantileRegressor(
    n_estimators=5, min_samples_leaf=2, quantiles=LEVELS, random_state=0
)
expects_copies = pytest.mark.filterwarnings(f"ignore:.*{WARNING}")


def read(X, y, groups=None, **options):
    return read_data(X, y, None, groups, **options)


def n_units(data):
    return len(np.unique(data.originals))


@pytest.mark.parametrize(
    "model", [m for m in ALL_MODELS if m._traits().merges_duplicates]
)
def test_a_tripled_table_gives_the_same_model_and_one_warning(model):
    with pytest.warns(UserWarning, match=WARNING) as caught:
        tripled = fresh(model).fit(np.tile(X, (3, 1)), np.tile(y, 3))
    assert len(caught) == 1
    assert_array_equal(
        tripled.predict_quantiles(X), fresh(model).fit(X, y).predict_quantiles(X)
    )
    assert "240 repeated rows" in repr(tripled.schema_)


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_uneven_duplicates_count_as_weights(model):
    copies = np.arange(len(y)) % 4 + 1
    merging = fresh(model, merge_duplicates=True)
    merging.fit(X.repeat(copies, axis=0), y.repeat(copies))
    if isinstance(model, qe.GaussianProcessQuantileRegressor):
        # It also notes that 270 of the 300 rows were repeats, which weights cannot say.
        assert vars(merging._posterior_).pop("repeated") == pytest.approx(0.9)
    assert_allclose(merging.predict(X), fresh(model).fit(X, y, copies).predict(X))


@expects_copies
def test_a_model_without_weights_gets_the_duplicates_of_its_own_rows():
    copies = np.arange(len(y)) % 4 + 1
    model = qe.CQRCVPlus(KNeighborsRegressor(1), quantiles=LEVELS, random_state=0)
    model.fit(X.repeat(copies, axis=0), y.repeat(copies))
    assert sum(m.estimators_[0].n_samples_fit_ for m in model.estimators_) == 4 * 300
    assert np.diff(model.predict_interval(X)).mean() > 1.5


def test_a_few_copies_are_merged_without_a_warning():
    rows = np.r_[: len(y), 3, 50]
    assert read(X[rows], y[rows]).counts[[3, 4, 50]].tolist() == [2, 1, 2]


@pytest.mark.parametrize(
    "make",
    [
        lambda **setting: fresh(TREES, **setting),
        lambda **setting: qe.SplitCQR(TREES, **setting),
        lambda **setting: qe.CQRCVPlus(fresh(TREES, **setting), cv=2),
        lambda **setting: qe.StackingQuantileRegressor(
            [("t", TREES)], qe.AverageAggregator(), quantiles=LEVELS, **setting
        ),
    ],
)
def test_the_setting_overrules_the_guess(make):
    rng = np.random.default_rng(0)
    shop, sales = rng.integers(8, size=(400, 1)), rng.poisson(20, 400)
    n_repeats = 400 - len(np.unique(np.c_[shop, sales], axis=0))
    assert not make().fit(shop, sales).schema_.notes
    merged = make(merge_duplicates=True).fit(shop, sales)
    assert f"{n_repeats} repeated rows" in repr(merged.schema_)
    doubled = make(merge_duplicates=False).fit(np.r_[X, X], np.r_[y, y])
    assert not doubled.schema_.notes


def fine_tables(rng, n_rows):
    """Yield tables in which hardly any rows are equal."""
    smooth, coarse = rng.normal(size=(n_rows, 2)), rng.integers(4, size=(n_rows, 3))
    noise = rng.normal(size=n_rows)
    yield smooth, rng.poisson(np.exp(smooth[:, 0]))
    yield smooth, np.where(noise > 0.5, np.exp(noise), 0)
    yield coarse, coarse.sum(axis=1) + noise
    yield rng.integers(12, size=(n_rows, 5)), rng.poisson(3, n_rows)
    yield np.c_[np.divmod(np.arange(n_rows), 20)], noise  # A complete panel.


def coarse_tables(rng, n_rows):
    """Yield tables of independent rows, many of which are equal."""
    coarse, shop = rng.integers(4, size=(n_rows, 3)), rng.integers(30, size=(n_rows, 1))
    signal, noise, k = coarse.sum(axis=1), rng.normal(size=n_rows), shop[:, 0]
    related = np.rint(noise[:, None] + 0.7 * rng.normal(size=(n_rows, 4)))
    mileage, price = rng.integers(200_000, size=n_rows), rng.uniform(1, 50, 30)
    item = rng.integers(n_rows // 4, size=n_rows)
    yield coarse, rng.poisson(1 + signal)
    yield shop % 6, rng.poisson(3 ** (k % 6))
    yield shop % 6, np.log1p(rng.poisson(5 + 9 * (k % 6)))
    yield shop, price[k] * rng.geometric(0.6, n_rows)
    yield shop, (price[k] * rng.choice([1, 0.85, 0.6], n_rows)).round(2)
    yield item[:, None], ((item + 5.37) * rng.choice([1, 0.85, 0.6], n_rows)).round(2)
    yield shop % 10, rng.uniform(1, 50, (10, 3))[k % 10, rng.integers(3, size=n_rows)]
    yield np.c_[item, item % 7], np.rint(3 * item + 0.4 * noise)
    yield np.c_[coarse, np.arange(n_rows)], np.rint(signal + 0.3 * noise)
    yield np.c_[shop, mileage], np.rint(2 * k - mileage / 40_000 + 0.5 * noise)
    yield coarse, np.where(noise > 1, np.exp(noise), 0)
    yield related, np.rint(related.mean(axis=1) + 0.4 * rng.normal(size=n_rows))
    yield rng.normal(size=(30, 3))[k], rng.poisson(0.5 + k / 10)


def lookup_tables(rng, n_rows):
    """Yield tables whose features settle the target."""
    coarse, shop = rng.integers(4, size=(n_rows, 3)), rng.integers(30, size=n_rows)
    yield coarse, coarse @ [1.0, 4.1, 17.3]
    yield np.c_[shop, shop // 5], np.sqrt(shop)
    yield np.c_[shop, np.arange(n_rows)], np.sqrt(shop)
    yield np.arange(n_rows)[:, None] % 20, np.sqrt(np.arange(n_rows) % 20)
    yield np.ones((n_rows, 1)), rng.poisson(9, n_rows)


@pytest.mark.parametrize("tables", [fine_tables, coarse_tables, lookup_tables])
@pytest.mark.parametrize("n_rows", [300, 3000])
def test_rows_that_are_equal_by_chance_are_left_alone(tables, n_rows):
    for features, target in tables(np.random.default_rng(n_rows), n_rows):
        assert n_units(read(features, target)) == n_rows


@expects_copies
def test_a_doubled_table_is_halved_and_keeps_its_chance_ties():
    for features, target in coarse_tables(np.random.default_rng(0), 300):
        data = read(np.r_[features, features], np.r_[target, target])
        assert_array_equal(np.c_[data.X.values, data.y], np.c_[features, target])


def test_sales_that_cannot_be_told_from_copies_are_kept():
    rng = np.random.default_rng(0)
    item, prices = rng.integers(100, size=(800, 1)), rng.uniform(1, 50, (100, 3))
    paid = prices[item[:, 0], rng.integers(3, size=800)]
    with pytest.warns(UserWarning, match=WARNING):
        data = read(item, paid)
    assert_array_equal(data.y, paid)
    assert n_units(data) == len(set(paid))


@pytest.mark.parametrize("how", ["resampled", "sixfold and one", "uneven"])
def test_an_oversampled_table_of_coarse_features_is_no_price_list(how):
    rng = np.random.default_rng(0)
    features, target = rng.integers(5, size=(400, 3)), rng.normal(size=400)
    rows = {
        "resampled": rng.integers(400, size=2800),
        "sixfold and one": np.arange(2401) % 400,
        "uneven": np.arange(400).repeat(rng.integers(1, 16, 400)),
    }[how]
    with pytest.warns(UserWarning, match=WARNING):
        assert n_units(read(features[rows], target[rows])) == len(set(rows))


def test_a_forest_covers_when_copies_are_kept():
    rng = np.random.default_rng(0)
    features, target = rng.integers(5, size=(2400, 3)), rng.normal(size=2400)
    rows = rng.integers(400, size=2800)
    forest = qe.RandomForestQuantileRegressor(n_estimators=20, random_state=0)
    with pytest.warns(UserWarning, match="stay with those"):
        forest.fit(features[rows], target[rows])
    interval = forest.predict_interval(features[400:])
    assert 0.72 < qe.metrics.coverage(target[400:], interval) < 0.85


def test_copies_that_hide_among_chance_ties_cost_little_coverage():
    rng = np.random.default_rng(0)
    features, rows = rng.integers(4, size=(5000, 5)), np.r_[:2000, :200]
    target = rng.poisson(1 + features.sum(axis=1) / 5)
    model = qe.SplitCQR(fresh(TREES, min_samples_leaf=1), random_state=0)
    model.fit(features[rows], target[rows])
    low, high = model.predict_interval(features[2000:], coverage=0.8).T
    assert np.mean((low <= target[2000:]) & (target[2000:] <= high)) > 0.76


@expects_copies
def test_equal_zeros_are_not_taken_for_copies_along_with_copied_amounts():
    rng = np.random.default_rng(0)
    coarse, amounts = rng.integers(4, size=(1000, 3)), rng.lognormal(size=1000)
    amounts[200:] = 0
    rows = np.r_[:1000, :90]
    assert_array_equal(read(coarse[rows], amounts[rows]).originals, rows)


@expects_copies
@pytest.mark.parametrize("fresh_column", [None, "integer", "text", "time", "load"])
@pytest.mark.parametrize("how", ["doubled", "resampled", "a tenth"])
def test_copies_are_found_and_only_exact_ones_are_merged(how, fresh_column):
    rng = np.random.default_rng(0)
    for features, target in fine_tables(rng, 400):
        rows = {
            "doubled": np.r_[:400, :400],
            "resampled": rng.integers(400, size=400),
            "a tenth": np.r_[:400, :40],
        }[how]
        frame = pd.DataFrame(features[rows]).add_prefix("x")
        ids, load = rng.permutation(len(rows)), pd.Series(rows).duplicated()
        frame["id"] = {
            "integer": ids,
            "text": [f"order-{i}" for i in ids],
            "time": pd.Timestamp("2024") + pd.to_timedelta(ids * 1.5, "s"),
            "load": pd.Timestamp("2024") + pd.to_timedelta(load.astype(int), "D"),
        }.get(fresh_column)
        data = read(frame, target[rows])
        assert n_units(data) == len(set(rows))
        assert len(data) >= len(frame.assign(y=target[rows]).drop_duplicates())
        # Where features recur with other targets, only a doubling proves a copy.
        recurs = len(np.unique(features, axis=0)) < 200 and how != "doubled"
        assert (data.copy_labels is None) == (fresh_column is None and not recurs)


@expects_copies
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize("groups", [None, np.arange(240) // 7])
def test_no_split_parts_copies(groups):
    data = read(np.c_[np.r_[X, X], np.arange(240)], np.r_[y, y], groups)
    rng = np.random.default_rng(0)
    explicit = (
        KFold(4),
        PredefinedSplit(np.arange(240) % 7),
        list(KFold(4).split(data.y)),
    )
    partitions = [draw_folds(cv, data, rng) for cv in (5, *explicit)]
    partitions.append(inner_folds(3, data, rng))
    for folds in partitions:
        assert sorted(np.concatenate([test for _, test in folds])) == list(range(240))
    others = holdouts(0.2, 2, data, rng) + draw_folds(TimeSeriesSplit(5), data, rng)
    for train, test in [*others, *(fold for folds in partitions for fold in folds)]:
        assert not np.isin(data.y[test], data.y[train]).any()
    if groups is not None:
        for train, test in partitions[0]:
            assert not np.isin(
                groups[test[test < 120]], groups[train[train < 120]]
            ).any()


def test_equal_rows_of_different_groups_are_not_merged():
    groups = np.arange(240) // 10
    data = read(np.r_[X, X], np.r_[y, y], groups, merge_duplicates=True)
    assert_array_equal(data.groups, groups)
    assert n_units(data) == 120


def test_copies_with_fresh_identifiers_are_covered_and_leave_no_name_in_a_pickle():
    features, target = linear_data(1400)
    frame = pd.DataFrame(features).add_prefix("x")
    frame["name"] = [f"person-{i}" for i in range(1400)]
    doubled = pd.concat([frame[:400]] * 2).assign(id=[f"r{i}" for i in range(800)])
    model = qe.SplitCQR(fresh(TREES, min_samples_leaf=1), random_state=0)
    with pytest.warns(UserWarning, match=WARNING):
        model.fit(doubled, np.tile(target[:400], 2))
    low, high = model.predict_interval(frame[400:].assign(id="new"), coverage=0.8).T
    assert np.mean((low <= target[400:]) & (target[400:] <= high)) > 0.7
    assert b"person-" not in pickle.dumps(model)
