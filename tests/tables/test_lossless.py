"""A reading keeps distinct cells apart, invents no unit, and says what goes unused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from quantile_ensemble._tables.reading import read_data

N = 60
rng = np.random.default_rng(0)
VECTORS = rng.normal(size=(N, 3))


def read(table, **options):
    y = np.random.default_rng(0).normal(size=table.shape[0])
    return read_data(table, y, None, None, **options).X


def read_cells(cells):
    """Read a column that holds the cells ten times over."""
    return read(pd.DataFrame({"c": pd.Series(cells * 10, dtype=object)}))


def read_new(table, cells):
    return table.schema.read(pd.DataFrame({"c": cells}), [])[:, 0]


@pytest.mark.parametrize(
    "cells",
    [
        ["BB", "Bb", "bb"],
        ["AABB", "AaBb", "aabb", "AAbb"],
        ["A", "a", "B", "b"],
        ["7", "7X", "9", "9X"],
        [f"{i}{letter}" for i in range(1, 30) for letter in ("", "A")],
        ["3", "3bis", "4"],
        ["1/3", "2/3"],
        ["1/2", "1/8", "3/8"],
        ["5 m2", "5 m3", "6 m2"],
        ["1.1", "1.2", "1.9", "1.10"],
        [*map(str, range(1, 40)), "7B", "21B"],
        ["200m", "1500m", "10k"],
        ["0", "1-", "5-", "15-"],
        ["(1)", "(2)", "(3)"],
        ["12.-", "15.-", "20.50"],
        [f"{i:03}" for i in range(40)] + ["017A"],
        ["4. South West"],
        ["Nat", "Null", "Kim", None],
    ],
    ids=lambda cells: " ".join(cells[:3]),
)
def test_codes_stay_apart(cells):
    table = read_cells(cells)
    assert table.schema.kinds["c"] == "label"
    assert len(np.unique(table.values)) == len(cells)
    alone = [read_new(table, [cell])[0] for cell in cells]
    assert_array_equal(alone, table.values[: len(cells), 0])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "2 kg"], [1, 2]),
        (["1A", "2A"], [1, 2]),
        (["1.5A", "2", "3A"], [1.5, 2, 3]),
        (["90 hp", "90", "120 hp"], [90, 90, 120]),
        ([f"{i}g" for i in range(12)] + ["5"], [*range(12), 5]),
        (["5 m2", "6 m2"], [5, 6]),
        (["950", "12k", "3M"], [950, 12e3, 3e6]),
        (["$12", "$3B"], [12, 3e9]),
        (["12", "1.5B"], [12, 1.5e9]),
        (["50-", "12", "7"], [-50, 12, 7]),
        (["(1.50)", "(2.25)"], [-1.5, -2.25]),
        (["1.1", "1.10", "1.75"], [1.1, 1.1, 1.75]),
    ],
)
def test_evident_numbers_are_numbers(cells, expected):
    assert_allclose(read_cells(cells).values[: len(cells), 0], expected)


@pytest.mark.parametrize(
    ("cells", "n_categories"),
    [
        (["yes", "YES", "no", "NO"], 2),
        (["M"] * 9 + ["F"] * 9 + ["m", "f"], 2),
        (["AA"] * 19 + ["Aa"], 2),
        (["AA", "AA ", "Aa", " aa", "NaN", "nan"], 3),
    ],
)
def test_case_is_ignored_where_it_is_a_slip(cells, n_categories):
    assert len(read_cells(cells).schema.readers[0].categories) == n_categories


def test_a_code_that_lost_its_zeros_is_matched_if_only_one_fits():
    table = read_cells(["00501", "007", "0007", "N1"])
    unknown = len(table.schema.readers[0].categories)
    for numbers in ([501, 7], [501.0, 7.0]):
        assert_array_equal(read_new(table, numbers), [table.values[0, 0], unknown])


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"c": [f"arrived late, box {i}" for i in range(N)]}),
        pd.DataFrame({"c": ["Ok"] * 20 + [f"{i} x {i} x 2" for i in range(40)]}),
        pd.DataFrame({"c": [rng.bytes(16).hex(" ") for _ in range(N)]}),
        pd.DataFrame({"c": [f"配送がとても遅かったです{i}" for i in range(N)]}),
        pd.DataFrame({"c": [f"{i // 12}ft {i % 12}in" for i in range(N)]}),
        pd.DataFrame({"c": [f"{a:.3f},{b:.3f}" for a, b, _ in VECTORS]}),
        pd.DataFrame({"c": [{"size": i} for i in range(N)]}),
        pl.DataFrame({"c": [{"a": i, "b": 0.5} for i in range(N)]}),
    ],
)
def test_an_unused_column_is_named_unless_another_library_reads_it(table):
    with pytest.warns(UserWarning, match="'c' of X goes unused") as caught:
        read(table)
    assert len(caught) == 1
    read(table, reads_columns=False)


@pytest.mark.parametrize(
    "form",
    [
        "order-{}",
        "{}-55-0199",
        "{:08x}-9c1d-4e5f-8a7b-0123456789ab",
        "user{}@example.org",
        "Smith, Mrs Anna {}",
        "#{}a",
    ],
)
def test_a_plain_identifier_needs_no_warning(form):
    table = read(pd.DataFrame({"c": [form.format(100 + i) for i in range(N)]}))
    assert table.schema.kinds["c"] == "identifier"


@pytest.mark.parametrize(
    "convert",
    [
        lambda cells: pa.table({"c": pa.array(cells).dictionary_encode()}),
        lambda cells: pa.table(pl.DataFrame({"c": cells})),
        lambda cells: pa.table(pl.DataFrame({"c": cells}, {"c": pl.Categorical})),
    ],
)
def test_arrow_columns_keep_their_nulls_and_give_their_rows(convert):
    cells = ["east", None, "west"] * 20
    table = read(convert(cells))
    assert_array_equal(table.values[:, 0], [0, np.nan, 1] * 20)
    assert table.take(np.array([5, 1])).raw["c"].to_pylist() == ["west", None]
