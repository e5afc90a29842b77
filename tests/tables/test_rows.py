"""Rows that are copies or totals, and rows that only look so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import KNeighborsRegressor

import quantile_ensemble as qe
from quantile_ensemble._tables.reading import read_data
from tests.helpers import ALL_MODELS, LEVELS, TABLE_MODELS, fresh, linear_data

X, y = linear_data()


def read(X, y, weight=None):
    return read_data(X, y, weight, None)


@pytest.mark.parametrize(
    "model", [m for m in ALL_MODELS if m._traits().merges_duplicates]
)
def test_a_tripled_table_gives_the_same_model(model):
    tripled = fresh(model).fit(np.tile(X, (3, 1)), np.tile(y, 3))
    assert_array_equal(
        tripled.predict_quantiles(X), fresh(model).fit(X, y).predict_quantiles(X)
    )
    assert "240 repeated rows" in repr(tripled.schema_)


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_uneven_duplicates_count_as_weights(model):
    copies = np.arange(len(y)) % 4 + 1
    assert_allclose(
        fresh(model).fit(X.repeat(copies, axis=0), y.repeat(copies)).predict(X),
        fresh(model).fit(X, y, copies).predict(X),
    )


def test_a_model_without_weights_gets_the_duplicates_of_its_own_rows():
    copies = np.arange(len(y)) % 4 + 1
    model = qe.CQRCVPlus(KNeighborsRegressor(1), quantiles=LEVELS, random_state=0)
    model.fit(X.repeat(copies, axis=0), y.repeat(copies))
    assert sum(m.estimators_[0].n_samples_fit_ for m in model.estimators_) == 4 * 300
    assert np.diff(model.predict_interval(X)).mean() > 1.5


def tables(rng, n_rows):
    """Yield tables of many kinds, in which no row was copied."""
    smooth, coarse = rng.normal(size=(n_rows, 2)), rng.integers(4, size=(n_rows, 3))
    signal, noise = coarse.sum(axis=1), rng.normal(size=n_rows)
    yield smooth, rng.poisson(np.exp(smooth[:, 0]))
    yield smooth, np.where(noise > 0.5, np.exp(noise), 0)
    yield coarse, signal + noise
    yield rng.integers(9, size=(n_rows, 5)), rng.poisson(3, n_rows)


@pytest.mark.parametrize("identifier", [None, "integer", "text", "time"])
def test_duplicates_are_found_whatever_the_table_and_its_identifier(identifier):
    rng = np.random.default_rng(0)
    for features, target in tables(rng, 300):
        rows = rng.permutation(np.arange(300).repeat(rng.integers(1, 5, 300)))
        frame, ids = (
            pd.DataFrame(features[rows]).add_prefix("x"),
            rng.permutation(len(rows)),
        )
        frame["id"] = {
            "integer": ids,
            "text": [f"order-{i}" for i in ids],
            "time": pd.Timestamp("2024") + pd.to_timedelta(ids * 1.5, "s"),
        }.get(identifier)
        data = read(frame, target[rows])
        assert 295 <= len(data) <= 300
        assert data.sample_weight.sum() == len(rows)


@pytest.mark.parametrize("n_rows", [300, 3000])
def test_rows_that_coincide_by_chance_are_left_alone(n_rows):
    rng = np.random.default_rng(n_rows)
    coarse, shop = rng.integers(4, size=(n_rows, 3)), rng.integers(30, size=n_rows)
    signal, noise = coarse.sum(axis=1), rng.normal(size=n_rows)
    related = np.rint(noise[:, None] + 0.7 * rng.normal(size=(n_rows, 4)))
    for features, target in [
        (coarse, rng.poisson(1 + signal)),
        (np.c_[coarse, np.arange(n_rows)], np.rint(signal + 0.3 * noise)),
        (coarse, np.where(noise > 1, np.exp(noise), 0)),
        (coarse, coarse @ [1.0, 4.1, 17.3]),
        (related, np.rint(related.mean(axis=1) + 0.4 * rng.normal(size=n_rows))),
        (shop[:, None], np.sqrt(shop)),
        (rng.normal(size=(30, 3))[shop], rng.poisson(0.5 + shop / 10)),
        (np.ones((n_rows, 1)), rng.poisson(9, n_rows)),
    ]:
        assert len(read(features, target)) == n_rows


def shops():
    area = np.linspace(10, 99, 60)
    sales = 50 + area + np.random.default_rng(0).normal(size=60)
    return pd.DataFrame({"shop": np.arange(60), "area": area, "sales": sales})


@pytest.mark.parametrize("label", ["Total", "Summe:", None, "All shops"])
@pytest.mark.parametrize("place", [0, 60])
def test_a_row_of_totals_is_left_out(label, place):
    clean = shops()
    total = pd.DataFrame([[label, *clean.sum()[1:].round()]], columns=clean.columns)
    sheet = pd.concat(
        [clean[:place], total.astype(object), clean[place:]], ignore_index=True
    )
    with pytest.warns(UserWarning, match=f"position {place} holds totals"):
        data = read(sheet[["shop", "area"]], sheet["sales"])
    assert_array_equal(np.c_[data.X.values, data.y], clean)


def test_a_named_total_is_found_after_a_shuffled_split():
    clean = shops()
    total = pd.DataFrame([["TOTAL", *clean.sum()[1:]]], columns=clean.columns)
    train = pd.concat([clean[:20], total, clean[20:40]], ignore_index=True)
    with pytest.warns(UserWarning, match="position 20 holds totals"):
        assert len(read(train[["shop", "area"]], train["sales"])) == 40


def test_a_total_loss_is_a_category():
    frame = pd.DataFrame({"kind": ["Total"] * 3 + ["Partial"] * 57, "x": X[:60, 0]})
    assert len(read(frame, np.r_[900, 100, 90, y[:57]])) == 60


def test_empty_rows_are_left_out_but_a_missing_target_is_an_error():
    sheet = shops().reindex(np.arange(-2, 63))
    weight = sheet["area"]
    assert len(read(sheet[["shop", "area"]], sheet["sales"], weight)) == 60
    with pytest.raises(ValueError, match="y contains NaN"):
        read(sheet[["shop", "area"]].fillna(1), sheet["sales"])
