"""A small simulated hub, in the forms that real ones are published in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scoringrules
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import gmean, norm

import quantile_ensemble as qe
from quantile_ensemble import hub
from quantile_ensemble.inspection import WeightHistoryDisplay
from tests.helpers import AGGREGATORS

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
WEEKS = pd.date_range("2024-01-06", periods=12, freq="7D")
TASK = ["reference_date", "location", "horizon", "target_end_date"]
ERRORS = {"good": 1, "fair": 4, "poor": 12, "late": 2}


def simulate():
    rng, rows = np.random.default_rng(0), []
    places = ["06", "13", "48", "US"]
    truth = {
        (w, p): rng.poisson(3 + 20 * i) for w in WEEKS for i, p in enumerate(places)
    }
    for (end, place), outcome in truth.items():
        for horizon in (-1, 0, 1):
            for model, error in ERRORS.items():
                date = end - pd.Timedelta(weeks=horizon)
                if model == "fair" or (
                    rng.random() < 0.8 and (model != "late" or date > WEEKS[5])
                ):
                    centre = abs(outcome + error * rng.normal())
                    task = model, date, place, horizon, end, "quantile"
                    rows += [
                        (*task, t, max(norm.ppf(t) * 3 + centre, 0)) for t in LEVELS
                    ]
    columns = ["model_id", *TASK, "output_type", "output_type_id", "value"]
    observed = [(*key, value) for key, value in truth.items()]
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(
        observed, columns=["target_end_date", "location", "observation"]
    )


FORECASTS, OBSERVED = simulate()


@pytest.fixture(scope="module")
def expected():
    return hub.ensemble(FORECASTS, OBSERVED)


def test_the_result_is_valid_and_beats_the_median(expected):
    assert expected.dtypes.equals(FORECASTS.dtypes)
    assert len(expected) == len(FORECASTS.drop_duplicates([*TASK, "output_type_id"]))
    q = expected["value"].to_numpy().reshape(-1, 5)
    assert q.min() >= 0
    assert np.diff(q).min() >= 0
    median = hub.ensemble(FORECASTS, OBSERVED, qe.MedianAggregator(), model_id="median")
    by_pandas = FORECASTS.groupby([*TASK, "output_type_id"])["value"].median()
    assert_allclose(
        median.set_index([*TASK, "output_type_id"])["value"][by_pandas.index], by_pandas
    )
    # With three or four members, the default's clipping leaves little but the median.
    loose = hub.ensemble(FORECASTS, OBSERVED, qe.OnlineAggregator(), model_id="loose")
    # Before then the evidence is thin, and the weights nearly equal.
    both = pd.concat([expected, loose, median]).query("reference_date > '2024-02-17'")
    scores = hub.score(both, OBSERVED, baseline="median").set_index("model_id")
    assert scores["relative_wis"]["qe-ensemble"] < 1
    assert scores["relative_wis"]["loose"] < 0.85


@pytest.mark.parametrize("aggregator", AGGREGATORS)
def test_every_aggregator_makes_a_round(aggregator, expected):
    table = hub.ensemble(FORECASTS, OBSERVED, aggregator, round=WEEKS[3])
    default = expected["value"][expected["reference_date"] == WEEKS[3]]
    assert table["value"].min() >= 0
    assert np.corrcoef(table["value"], default)[0, 1] > 0.9


@pytest.mark.parametrize("aggregator", [None, qe.QRAAggregator()])
def test_spoiling_the_future_changes_nothing_before_it(aggregator):
    now, few = WEEKS[3], FORECASTS[FORECASTS["reference_date"] <= WEEKS[4]]
    spoiled = (
        few.assign(value=few["value"].where(few["reference_date"] <= now, 99)),
        OBSERVED.assign(
            observation=OBSERVED["observation"].where(
                OBSERVED["target_end_date"] < now, -0.5
            )
        ),
    )
    clean, dirty = (
        hub.ensemble(*t, aggregator, progress=False) for t in [(few, OBSERVED), spoiled]
    )
    is_past = clean["reference_date"] <= now
    assert_frame_equal(clean[is_past], dirty[is_past], check_exact=True)
    assert clean["value"].min() >= 0


def test_the_latest_known_outcome_is_used(expected):
    changed = OBSERVED.assign(
        observation=OBSERVED["observation"]
        + 9 * (OBSERVED["target_end_date"] == WEEKS[3])
    )
    differs = hub.ensemble(FORECASTS, changed)["value"] != expected["value"]
    # The round of WEEKS[4] still forecasts WEEKS[3], at the horizon -1.
    assert expected["reference_date"][differs].min() == WEEKS[5]


def test_the_usual_forms_give_the_same_result(expected):
    others = FORECASTS[:9].assign(
        output_type="pmf", output_type_id="increase", horizon=None
    )
    is_poor = FORECASTS["model_id"] == "poor"
    messy = FORECASTS.assign(
        reference_date=FORECASTS["reference_date"].dt.strftime("%Y-%m-%d"),
        location=FORECASTS["location"].where(
            ~is_poor, FORECASTS["location"].str.lstrip("0")
        ),
        output_type_id=FORECASTS["output_type_id"]
        .where(~is_poor, 1 - FORECASTS["output_type_id"])
        .astype(str),
    )
    others = others.assign(reference_date="2024-01-06", horizon=0)
    messy = pd.concat([messy, others, messy[:20]]).sample(frac=1, random_state=0)
    observed = OBSERVED.rename(
        columns={"target_end_date": "date", "observation": "value"}
    )
    observed = observed.assign(location=observed["location"].str.lstrip("0"), note="x")[
        ::-1
    ]
    for library in (pd.DataFrame, pl.from_pandas):
        result = hub.ensemble(library(messy), library(observed))
        assert type(result) is type(library(messy))
        assert_allclose(result["value"], expected["value"])
        assert list(result["location"]) == list(expected["location"])


def test_targets_are_replayed_apart(expected):
    forecasts = pd.concat(
        [FORECASTS.assign(target="a"), FORECASTS.assign(target="b", value=7)]
    )
    observed = pd.concat([OBSERVED.assign(target="a"), OBSERVED[:9].assign(target="b")])
    result = hub.ensemble(forecasts, observed)
    assert_allclose(result["value"], np.r_[expected["value"], [7] * len(expected)])
    assert len(hub.score(forecasts, observed)) == 8
    with pytest.raises(ValueError, match="'target'"):
        hub.ensemble(forecasts, OBSERVED)


def test_members_that_lack_levels_are_completed_or_named():
    is_good, level = FORECASTS["model_id"] == "good", FORECASTS["output_type_id"]
    _, weights = hub.ensemble(
        FORECASTS[~is_good | (level > 0.1)], OBSERVED, return_weights=True
    )
    assert weights.groupby("model_id")["weight"].mean().idxmax() == "good"
    with pytest.warns(UserWarning, match=r"\['good'\] have a single level"):
        hub.ensemble(FORECASTS[~is_good | (level == 0.5)], OBSERVED)


def test_a_late_revision_counts_in_the_scores_alone(expected):
    first = OBSERVED.assign(as_of=OBSERVED["target_end_date"] + pd.Timedelta(days=4))
    revised = OBSERVED.assign(as_of=pd.Timestamp("2025"), observation=0)
    assert_frame_equal(hub.ensemble(FORECASTS, pd.concat([revised, first])), expected)
    assert_frame_equal(
        hub.score(FORECASTS, pd.concat([revised, first])), hub.score(FORECASTS, revised)
    )


@pytest.mark.parametrize(
    ("forecasts", "observed", "cause"),
    [
        (
            pd.concat([FORECASTS, FORECASTS[:1].assign(value=99)]),
            OBSERVED,
            "forecasts has conflicting.*location=06",
        ),
        (
            FORECASTS,
            pd.concat([OBSERVED, OBSERVED[:1].assign(observation=99)]),
            "observed has conflicting",
        ),
        (FORECASTS, OBSERVED.assign(location="Utah"), "matches no forecast"),
        (
            FORECASTS.drop(columns="target_end_date"),
            OBSERVED,
            "needs a column 'target_end_date'",
        ),
        (FORECASTS.assign(output_type="mean"), OBSERVED, "no values"),
        (FORECASTS.assign(output_type_id=95), OBSERVED, "between 0 and 1"),
        (FORECASTS.assign(reference_date="soon"), OBSERVED, "must hold dates"),
        (
            FORECASTS.assign(
                model_id=FORECASTS.index,
                output_type_id=np.linspace(0.1, 0.9, len(FORECASTS)),
            ),
            OBSERVED,
            "past the limit",
        ),
    ],
)
def test_bad_tables_name_their_cause(forecasts, observed, cause):
    with pytest.raises(ValueError, match=cause):
        hub.ensemble(forecasts, observed)


def test_scores_agree_with_scoringrules():
    observed = OBSERVED.assign(
        observation=OBSERVED["observation"].mask(OBSERVED.index % 7 == 0)
    )
    wide = FORECASTS.merge(observed.dropna()).pivot(
        index=["model_id", *TASK, "observation"],
        columns="output_type_id",
        values="value",
    )
    y, q = wide.index.get_level_values("observation").to_numpy(), wide.to_numpy()
    # The WIS is this approximation of the CRPS (Bracher et al., 2021).
    wis = pd.Series(scoringrules.crps_quantile(y, q, LEVELS), wide.index).unstack(
        "model_id"
    )
    covered = (
        pd.Series((q[:, 0] <= y) & (y <= q[:, -1]), wide.index)
        .groupby("model_id")
        .mean()
    )
    relative = pd.Series(
        {
            a: gmean(
                [
                    wis[a][wis[b].notna()].sum() / wis[b][wis[a].notna()].sum()
                    for b in wis
                ]
            )
            for a in wis
        }
    )
    scores = (
        hub.score(FORECASTS, observed, baseline="fair")
        .set_index("model_id")
        .sort_index()
    )
    assert_allclose(scores["wis"], wis.mean())
    assert_allclose(scores["relative_wis"], relative / relative["fair"])
    assert_allclose(scores["coverage_95"], covered)
    assert_allclose(scores["n_tasks"], wis.count())


def test_weights_over_time():
    _, weights = hub.ensemble(FORECASTS, OBSERVED, return_weights=True)
    assert_allclose(weights.groupby("reference_date")["weight"].sum(), 1)
    display = WeightHistoryDisplay.from_table(weights, ax=Figure().subplots())
    table = weights.pivot(index="model_id", columns="reference_date", values="weight")
    assert display.names[0] == "good"
    assert_allclose(display.matrix, table.loc[display.names])
