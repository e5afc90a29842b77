"""What a fan chart draws, against closed forms and counts of the outcomes."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import quantile_ensemble as qe
from quantile_ensemble.inspection import FanChartDisplay

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
Z = norm.ppf(LEVELS)
N = 20_000
rng = np.random.default_rng(0)
UNIFORM, (HIDDEN, NOISE) = rng.uniform(0, 10, N), rng.normal(size=(2, N))
HOURS = rng.integers(24, size=N)
STAMPS = pd.Timestamp("2024") + pd.to_timedelta(1e6 * UNIFORM, "s")


def chart(feature, centres, transform=np.positive, noise=NOISE, **options):
    """Draw the true quantiles of a transformed normal target."""
    y, q = transform(centres + noise[: len(centres)]), transform(centres[:, None] + Z)
    ax = Figure().subplots()
    display = FanChartDisplay.from_predictions(
        y, q, LEVELS, feature=feature, ax=ax, **options
    )
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return display


def share_of_height(ax, low, high):
    heights = ax.transData.transform([[0, low], [0, high]])[:, 1]
    return (heights[1] - heights[0]) / ax.bbox.height


def test_a_bin_shows_the_mixture_of_its_rows():
    display = chart(HOURS, HOURS + 2 * HIDDEN)
    truth = np.arange(24)[:, None] + 5**0.5 * Z
    assert np.abs(display.pools.q - truth).mean() < 0.1
    x, median = display.ax_.lines[0].get_data()
    assert_allclose(x, np.arange(24).repeat(2) + np.tile([-0.5, 0.5], 24))
    assert_array_equal(median[::2], display.pools.q[:, 3])
    [outline] = display.ax_.collections[1].get_paths()
    assert set(outline.vertices[:, 1]) == set(display.pools.q[:, [1, 5]].flat)


@pytest.mark.parametrize(
    "feature",
    [
        None,
        UNIFORM,
        np.exp(UNIFORM),
        HOURS,
        HOURS > 20,
        np.ones(N),
        np.char.add("shop ", HOURS.astype(str)),
        pd.Categorical(rng.zipf(1.5, N) % 500),
        STAMPS,
        STAMPS.tz_localize("Asia/Tokyo").floor("D"),
        np.where(HOURS > 20, np.nan, UNIFORM),
        STAMPS.where(HOURS > 2),
    ],
)
@pytest.mark.parametrize("n_rows", [50, N])
def test_any_feature_gives_few_bins_that_hold_every_row(feature, n_rows):
    feature = None if feature is None else feature[:n_rows]
    display = chart(feature, (UNIFORM + 2 * HIDDEN)[:n_rows])
    pools = display.pools
    assert len(pools.counts) <= (500 if feature is None else 60)
    assert pools.counts.sum() == len(display.x) == len(display.y) == n_rows
    below = (display.y[:, None] <= pools.q.repeat(pools.counts, axis=0)).mean(axis=0)
    assert_allclose(below, LEVELS, atol=0.005 + 1.2 / n_rows**0.5)
    assert np.ptp(display.ax_.lines[0].get_xydata()[:2, 0]) > 0
    points = display.ax_.collections[-1]
    assert len(points.get_offsets()) == min(n_rows, 1500)
    assert ("of 20,000" in points.get_label()) == (n_rows == N)


def test_categories_go_by_their_medians_and_the_rare_ones_share_a_bin():
    names = np.array(["large", "small", None, *"abcdefgh"])
    codes = np.r_[np.arange(300) % 3, 3:11]
    centres = np.r_[9, 1, 5, np.full(8, 3)][codes]
    display = chart(names[codes], centres, n_bins=4)
    labels = [label.get_text() for label in display.ax_.get_xticklabels()]
    assert labels == ["small", "8 others", "<missing>", "large"]
    assert_allclose(display.pools.q, np.c_[[1, 3, 5, 9]] + Z)
    assert_array_equal(display.pools.counts, [100, 8, 100, 100])
    places = display.ax_.collections[-1].get_offsets()[:, 0].round().astype(int)
    assert_allclose(display.median, np.r_[1, 3, 5, 9][places])


@pytest.mark.parametrize(
    ("feature", "centres"),
    [
        (pd.date_range("2020", periods=60, freq="MS"), 5 * HIDDEN[:60]),
        (np.sort(UNIFORM[:20]), 5 * HIDDEN[:20]),
        (pd.bdate_range("2020", periods=200), 5 * HIDDEN[:200]),
        (np.sort(UNIFORM[:400]), np.sin(np.sort(UNIFORM[:400]))),
    ],
)
def test_a_series_or_a_smooth_curve_is_drawn_row_by_row(feature, centres):
    display = chart(feature, centres)
    assert_allclose(display.ax_.lines[0].get_ydata(), centres)
    assert display.ax_.get_yscale() == "linear"
    assert len(chart(feature, centres, n_bins=7).pools.counts) == 7


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_skewed_costs_do_not_collapse_onto_the_axis(threshold):
    def costs(score):
        return np.where(score > threshold - 1, 100 * np.exp(1.5 * score), 0)

    display = chart(HOURS, HIDDEN, costs)
    ax, typical = display.ax_, np.median(display.pools.q, axis=0)
    assert share_of_height(ax, typical[3], typical[5]) > 0.15
    assert share_of_height(ax, 0, typical[6]) < 1


def test_strays_are_marked_on_the_frame_and_leave_the_bands_their_room():
    noise = np.r_[1e6, -1e4, 1e5, NOISE[3:]]
    ax = chart(HOURS[:1000], 1000 + HIDDEN[:1000], noise=noise).ax_
    assert share_of_height(ax, 998, 1002) > 0.3
    marks = {each.get_label(): each.get_offsets()[:, 1] for each in ax.collections}
    assert_allclose(marks["1 off the chart"], ax.get_ylim()[0])
    assert_allclose(marks["2 off the chart"], ax.get_ylim()[1])


@pytest.mark.parametrize("n_bins", ["auto", None])
def test_an_unbounded_interval_fills_the_axes(n_bins):
    q = HIDDEN[:100, None] + np.r_[-np.inf, Z[1:-1], np.inf]
    ax = Figure().subplots()
    FanChartDisplay.from_predictions(None, q, LEVELS, n_bins=n_bins, ax=ax)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(ax.get_ylim())


def test_medians_alone_can_be_pooled():
    ax = Figure().subplots()
    FanChartDisplay.from_predictions(
        None, [1, 2, 9, 4], [0.5], feature=list("aaab"), coverages=[], ax=ax
    )
    assert_array_equal(ax.lines[0].get_ydata()[::3], [2, 4])


def test_tied_points_are_spread_across_their_bin():
    places = chart(HOURS, HIDDEN).ax_.collections[-1].get_offsets().data[:, 0]
    assert_allclose(
        np.quantile(places - places.round(), [0, 1]), [-0.4, 0.4], atol=0.01
    )


def test_axes_in_use_keep_their_scale_and_limits():
    drawn, limited, logged = axes = Figure().subplots(3)
    drawn.plot([0, 1], [0, 1e9])
    limited.set_ylim(0, 5)
    logged.set_yscale("log")
    display = chart(HOURS, HIDDEN, lambda score: np.exp(2 * score))
    assert display.ax_.get_yscale() == "symlog"
    scales = [display.plot(ax).ax_.get_yscale() for ax in axes]
    assert scales == ["linear", "linear", "log"]
    assert (drawn.get_ylim()[1] > 1e9, limited.get_ylim()) == (True, (0, 5))


def test_a_models_pooled_bands_are_those_of_its_draws():
    X = np.c_[HOURS % 3, HIDDEN][:1500]
    y = pd.Series(
        np.exp(X.sum(axis=1) + NOISE[:1500]) * (UNIFORM[:1500] > 2), name="cost"
    )
    model = qe.LGBMQuantileRegressor(n_estimators=30, random_state=0).fit(X, y)
    ax = Figure().subplots()
    display = FanChartDisplay.from_estimator(model, X, y, feature=0, ax=ax)
    draws = model.sample(X, 200, random_state=0)
    for value, q in enumerate(display.pools.q):
        shares = (draws[X[:, 0] == value].reshape(-1, 1) <= q).mean(axis=0)
        assert_allclose(shares[3:], LEVELS[3:], atol=0.01)
    assert ax.get_ylabel() == "cost"
