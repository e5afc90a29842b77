"""A diagonal of the simulation grid: each kind of target, and each kind of table."""

import pandas as pd
import pytest

import quantile_ensemble as qe
from benchmarks.calibration import failures
from benchmarks.simulation import run_cell

pytestmark = pytest.mark.slow

CELLS = [
    ("continuous", "30 rows"),
    ("counts", "many categories"),
    ("zero-inflated", "weights"),
    ("rare", "1,000 rows"),
    ("bounded", "duplicates"),
    ("heavy-tailed", "new groups"),
    ("two modes", "panel"),
    ("almost noiseless", "200 rows"),
]


@pytest.mark.parametrize(("target", "table"), CELLS)
def test_the_default_stack_is_calibrated_and_accurate(target, table):
    stack = qe.StackingQuantileRegressor(random_state=0)
    stack.set_params(sqr__max_steps=300, dqr__max_steps=300)
    assert failures(pd.DataFrame([run_cell(stack, target, table)])).empty


def test_the_checks_see_a_wrong_model():
    narrow = qe.ExtraTreesQuantileRegressor(n_estimators=2, min_samples_leaf=1)
    found = failures(pd.DataFrame([run_cell(narrow, "continuous", "1,000 rows")]))
    assert {"too narrow", "inaccurate"} <= set(found["fault"].item().split(", "))
