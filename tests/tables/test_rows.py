"""Rows that are empty or totals, and rows that only look so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from quantile_ensemble._tables.reading import read_data
from tests.helpers import linear_data

X, y = linear_data()


def read(X, y, weight=None):
    return read_data(X, y, weight, None)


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


@pytest.mark.parametrize("name", ["Total Recall", "Total", "The Sum of All Fears"])
def test_a_large_row_is_no_total_if_the_others_add_up_to_more(name):
    table = shops().assign(shop=[f"film {i}" for i in range(60)])
    table.loc[30, ["shop", "sales"]] = name, 1500
    assert len(read(table[["shop", "area"]], table["sales"])) == 60


def test_empty_rows_are_left_out_but_a_missing_target_is_an_error():
    sheet = shops().reindex(np.arange(-2, 63))
    weight = sheet["area"]
    assert len(read(sheet[["shop", "area"]], sheet["sales"], weight)) == 60
    with pytest.raises(ValueError, match="y contains NaN"):
        read(sheet[["shop", "area"]].fillna(1), sheet["sales"])
