"""Scaled scores, strata and density ratios, against brute force and in use."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import quantile_ensemble as qe
from quantile_ensemble.inspection import CoverageDisplay
from tests.helpers import LEVELS, NormalModel, Spy, linear_data

X, y = linear_data(240)
NEW, _ = linear_data(12, seed=1)
FRAME = pd.DataFrame(
    {
        "x": X[:, 0],
        "region": np.where(X[:, 1] > 0, "north", "south"),
        "big": X[:, 2] > 0,
    }
)
FROZEN = FrozenEstimator(NormalModel().fit(*linear_data(seed=2)))


@pytest.mark.parametrize("conformity", ["scaled", "additive"])
def test_cv_plus_equals_brute_force_with_ties_and_zero_widths(conformity):
    counts = np.maximum(y, 0).round()
    trees = qe.ExtraTreesQuantileRegressor(
        n_estimators=3, min_samples_leaf=3, quantiles=LEVELS
    )
    model = qe.CQRCVPlus(trees, cv=KFold(4), conformity=conformity, random_state=0)
    model.fit(X, counts)
    candidates = []
    for fit, (train, test) in zip(model.estimators_, KFold(4).split(X), strict=True):
        seen, held_out, new = map(fit.predict_quantiles, (X[train], X[test], NEW))
        widths = [q[:, 2:] - q[:, :1] for q in (seen, held_out, new)]
        assert (widths[1] == 0).any()
        scales = [
            w + widths[0].mean() / 10 if conformity == "scaled" else 1 + 0 * w
            for w in widths
        ]
        scores = (counts[test, None] - held_out) / scales[1]
        candidates.append(new[:, None] + scales[2][:, None] * scores)
    ordered = np.sort(np.hstack(candidates), axis=1)
    expected = np.c_[
        ordered[:, 23, 0], ordered[:, 216, 2]
    ]  # ⌊0.1 · 241⌋ and ⌈0.9 · 241⌉
    assert_allclose(model.predict_interval(NEW), expected, atol=1e-9)


def test_weighted_bounds_equal_brute_force():
    def ratio(rows):
        return np.floor(np.exp(rows[:, 1]) * 3)

    def upper(scores, own):
        weights = ratio(X)
        needed = Fraction(9, 10) * int(weights.sum() + own)
        return min(
            (s for s in scores if weights[scores <= s].sum() >= needed), default=np.inf
        )

    rows = np.r_[NEW, [[0, 9, 0]]]
    q, seen = (FROZEN.predict_quantiles(table) for table in (rows, X))
    expected = [
        [low - upper(seen[:, 0] - y, own), high + upper(y - seen[:, 2], own)]
        for (low, _, high), own in zip(q, ratio(rows), strict=True)
    ]
    model = qe.SplitCQR(FROZEN, density_ratio=ratio).fit(X, y)
    with pytest.warns(UserWarning, match="density_ratio"):
        assert_allclose(model.predict_interval(rows), expected)
    assert np.isinf(expected[-1]).all()


def test_a_constant_ratio_changes_nothing():
    models = (
        qe.SplitCQR(FROZEN, density_ratio=f)
        for f in (None, lambda rows: [7] * len(rows))
    )
    assert_allclose(*(m.fit(X[:239], y[:239]).predict_quantiles(NEW) for m in models))


def test_a_stratum_is_calibrated_as_if_it_were_alone():
    model = qe.SplitCQR(FROZEN, strata=lambda rows: rows[:, 1] > 0).fit(X, y)
    for sign in (1, -1):
        own, new = sign * X[:, 1] > 0, NEW[sign * NEW[:, 1] > 0]
        alone = qe.SplitCQR(FROZEN).fit(X[own], y[own])
        assert_allclose(model.predict_quantiles(new), alone.predict_quantiles(new))


@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.CQRCVPlus])
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_small_unseen_and_missing_strata_are_infinite_and_named_once(wrapper):
    frame = FRAME.assign(region=["isle"] * 4 + list(FRAME["region"][4:]))
    model = wrapper(Ridge(), quantiles=LEVELS, strata="region", random_state=0).fit(
        frame, y
    )
    new = FRAME[:4].assign(region=[" NORTH", "isle", "moon", None])
    with pytest.warns(UserWarning, match="'isle'.*'moon'.*'<missing>'") as caught:
        interval = model.predict_interval(pd.concat([new] * 3000))
    assert [w.category for w in caught] == [UserWarning, qe.ShiftWarning]
    assert np.isfinite(interval[0]).all()
    assert_array_equal(interval[1:4], [[-np.inf, np.inf]] * 3)
    with pytest.warns(UserWarning, match="'moon'"):
        assert model.predict_distribution(new).std()[2] == np.inf


@pytest.mark.parametrize(
    ("params", "arguments", "cause"),
    [
        ({"strata": 0}, {}, "continuous"),
        ({"strata": "town"}, {}, "must name columns"),
        ({"strata": lambda rows: [1, 2]}, {}, "one name for each"),
        ({"density_ratio": lambda rows: rows[:, 0]}, {}, "negative"),
        ({"density_ratio": lambda rows: np.inf + rows[:, 0]}, {}, "NaN or infinity"),
        ({"density_ratio": lambda rows: 0 * rows[:, 0]}, {}, "zero on all"),
        (
            {"density_ratio": lambda rows: rows[:, 0] ** 2},
            {"sample_weight": y**2},
            "no guarantee",
        ),
    ],
)
def test_mistakes_are_refused_before_any_fit(params, arguments, cause, spied):
    with pytest.raises(ValueError, match=cause):
        qe.SplitCQR(Spy(), quantiles=LEVELS, **params).fit(X, y, **arguments)
    assert not spied


def test_a_tiny_effective_sample_is_reported():
    with pytest.warns(UserWarning, match="effective sample of [1-9] "):
        qe.SplitCQR(FROZEN, density_ratio=lambda rows: np.exp(5 * rows[:, 0])).fit(X, y)


def ratio_of_frame(rows):
    return 1 + np.asarray(rows["big"])


@pytest.mark.parametrize("ratio", [None, ratio_of_frame])
def test_with_groups_pipelines_searches_pickles_and_polars(ratio):
    wrapper = qe.SplitCQR(
        Ridge(),
        quantiles=[0.25, 0.75],
        strata=["region", "big"],
        density_ratio=ratio,
        random_state=0,
    )
    pipeline = make_pipeline(FunctionTransformer(), wrapper)
    search = GridSearchCV(
        pipeline, {"splitcqr__conformity": ["scaled", "additive"]}, cv=5
    )
    answers = []
    for table in (FRAME, pl.from_pandas(FRAME)):
        search.fit(table, y, splitcqr__groups=np.arange(240) // 2)
        answers.append(qe.predict_quantiles(pickle.loads(pickle.dumps(search)), table))
    assert np.isfinite(answers).all()
    assert_allclose(*answers)


def test_coverage_by_stratum():
    model = qe.CQRCVPlus(Ridge(), strata="region", quantiles=LEVELS).fit(FRAME, y)
    display = CoverageDisplay.from_estimator(model, FRAME, y, ax=Figure().subplots())
    by_region = (
        pd.Series(y).between(*model.predict_interval(FRAME).T).groupby(FRAME["region"])
    )
    assert_allclose(display.observed, by_region.mean()[display.bins])
    assert_allclose(display.standard_errors, by_region.sem(ddof=0)[display.bins])


DAYS = pd.Series(pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"]))
SPELLINGS = {
    "dates": [
        DAYS.astype("M8[ns]"),
        DAYS.astype("M8[s]"),
        DAYS.astype("category"),
        DAYS.dt.date,
        DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DAYS.astype(str),
    ],
    "durations": [(DAYS - DAYS[0]).astype(unit) for unit in ("m8[ns]", "m8[s]")],
    "fractions": [pd.Series([0.1, 0.2, 0.3], dtype=kind) for kind in ("f4", "f8")],
    "flags": [pd.Series([0, 1, 1]).astype(kind) for kind in (bool, int, float)],
}


@pytest.mark.parametrize("strata", ["cohort", lambda rows: rows["cohort"]])
@pytest.mark.parametrize("kind", SPELLINGS)
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_strata_are_found_again_in_any_dtype(kind, strata):
    which = np.arange(240) % 3
    tables = [FRAME[["x"]].assign(cohort=s.array[which]) for s in SPELLINGS[kind]]
    ridge = make_pipeline(FunctionTransformer(lambda rows: rows[["x"]]), Ridge())
    model = qe.SplitCQR(FrozenEstimator(ridge.fit(FRAME, y)), strata=strata)
    expected = model.fit(tables[0], y + 9 * which).predict_interval(tables[0][:3])
    assert expected[1, 0] > expected[0, 0] + 4
    for fitted in tables:
        model.fit(fitted, y + 9 * which)
        for new in tables:
            assert_allclose(model.predict_interval(new[:3]), expected)


def test_another_date_is_another_stratum():
    table = FRAME[["x"]].assign(cohort=DAYS.array[np.arange(240) % 3])
    model = qe.CQRCVPlus(Ridge(), strata="cohort", quantiles=LEVELS).fit(table, y)
    later = table[:1].assign(cohort=DAYS[0] + pd.Timedelta(seconds=1))
    with pytest.warns(UserWarning, match="00:00:01"):
        assert np.isinf(model.predict_interval(later)).all()


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("strata", lambda rows: pd.cut(rows["x"], 3, labels=False)),
        ("strata", lambda rows: pd.qcut(rows["big"] + rows["x"].round(), 2)),
        ("strata", lambda rows: rows["x"] > rows["x"].median()),
        ("strata", lambda rows: pd.factorize(rows["region"])[0]),
        ("strata", lambda rows: rows.groupby("region")["x"].transform("size") > 50),
        ("density_ratio", lambda rows: np.exp(rows["x"]) / np.exp(rows["x"]).mean()),
        ("density_ratio", lambda rows: rows["x"].rank()),
    ],
)
def test_a_function_of_the_whole_batch_is_refused(name, function):
    with pytest.raises(ValueError, match=f"{name} .* other rows of its batch"):
        qe.SplitCQR(Ridge(), **{name: function}).fit(FRAME, y)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("strata", lambda rows: pd.cut(rows["x"], [-9, 0, 9])),
        ("strata", lambda rows: rows["region"].where(rows["big"])),
        ("strata", lambda rows: rows[["region", "big"]]),
        ("density_ratio", lambda rows: np.exp(rows["x"].astype("f4") / 9)),
    ],
)
def test_a_function_of_each_row_is_accepted(name, function):
    assert qe.SplitCQR(Ridge(), **{name: function}).fit(FRAME, y).n_calibration_
