"""The cache serves a fit only to the code that made it."""

import importlib
import sys

import numpy as np
import pytest
import sklearn

import quantile_ensemble as qe
from tests.helpers import LEVELS, Spy, data_with_ids, fresh, linear_data, small_stack

X, y = linear_data()
SOURCE = """
from sklearn.linear_model import BayesianRidge

SETTINGS = {"factor": 1}
FITS = []

def prepare(y, shift=0):
    return +y * SETTINGS["factor"] + shift

class Parent(BayesianRidge):
    offset = 0

    def fit(self, X, y):
        FITS.append(len(y))
        return super().fit(X, prepare(y) + self.offset)

class Member(Parent):
    pass
"""


@pytest.fixture
def count_fits(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def count(source):
        (tmp_path / "own_member.py").write_text(source)
        importlib.invalidate_caches()
        sys.modules.pop("own_member", None)
        module = importlib.import_module("own_member")
        qe.StackingQuantileRegressor(
            [("own", module.Member())],
            qe.AverageAggregator(),
            quantiles=LEVELS,
            cv=2,
            memory=tmp_path / "cache",
        ).fit(X, y)
        return len(module.FITS)

    assert (count(SOURCE), count(SOURCE + "# A comment.")) == (3, 0)
    return count


@pytest.mark.parametrize(
    "edit",
    [
        ("+y", "-y"),
        ("shift=0", "shift=1"),
        ('": 1', '": 2'),
        ("offset = 0", "offset = 1"),
    ],
)
def test_an_edit_anywhere_behind_a_member_is_noticed(count_fits, edit):
    assert count_fits(SOURCE.replace(*edit)) == 3


def test_an_upgraded_library_is_noticed(count_fits, monkeypatch):
    monkeypatch.setattr(sklearn, "__version__", "99.0")
    assert count_fits(SOURCE) == 3


def fitted_members(tmp_path, spreads, **params):
    """Fit a cached stack of spies, and return the spreads of those that were fitted."""
    Spy.fits.clear()
    members = [(name, SeededSpy(spread)) for name, spread in spreads.items()]
    stack = qe.StackingQuantileRegressor(
        members, qe.AverageAggregator(), quantiles=LEVELS, cv=2, memory=tmp_path
    )
    stack.set_params(**params).fit(*data_with_ids())
    return {spy.spread for spy in Spy.fits}


class SeededSpy(Spy):
    def __init__(self, spread=1.0, quantiles=None, random_state=None):
        super().__init__(spread, quantiles)
        self.random_state = random_state


@pytest.mark.parametrize(
    "params", [{}, {"random_state": 0, "max_oof_rows": 30}, {"time": 3}]
)
def test_only_a_new_or_tuned_member_is_fitted(tmp_path, params):
    assert fitted_members(tmp_path, {"a": 1, "b": 2}, **params) == {1, 2}
    assert fitted_members(tmp_path, {"new": 3, "a": 1, "b": 2}, **params) == {3}
    assert fitted_members(tmp_path, {"a": 4, "b": 2}, **params) == {4}
    assert not fitted_members(tmp_path, {"b": 2}, **params)


def test_cached_fits_forecast_as_new_ones_do(tmp_path):
    cached = small_stack(quantiles=LEVELS, random_state=0, memory=tmp_path)
    fresh(cached, line="drop").fit(X, y)
    np.testing.assert_array_equal(
        cached.fit(X, y).predict_quantiles(X),
        fresh(cached, memory=None).fit(X, y).predict_quantiles(X),
    )
