"""The cache serves a fit only to the code that made it."""

import importlib
import sys

import pytest
import sklearn

import quantile_ensemble as qe
from tests.helpers import LEVELS, linear_data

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
