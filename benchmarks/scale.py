"""Measure how time and memory grow with the rows, on simulated tables."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1
from sklearn.linear_model import LinearRegression

import quantile_ensemble as qe
from benchmarks.measure import in_a_fresh_process, profiled, resident_gib
from benchmarks.store import print_table


def _table(n_rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    return make_friedman1(n_rows, noise=1, random_state=seed)


def _prediction(model: Any, n_rows: int) -> dict[str, float]:
    X, _ = _table(n_rows, seed=1)
    before = resident_gib()
    q, seconds, peak = profiled(model.predict_quantiles, X)
    return {
        "predict (s)": seconds,
        "predict, extra GiB": peak - before - q.nbytes / 2**30,
    }


def fit_stack(n_rows: int) -> dict[str, float]:
    """Fit the default stack on all cores."""
    stack = qe.StackingQuantileRegressor(n_jobs=-1, random_state=0)
    _, seconds, peak = profiled(stack.fit, *_table(n_rows))
    return {"fit (s)": seconds, "fit, peak GiB": peak}


def fit_panel(n_series: int, n_steps: int = 200) -> dict[str, float]:
    """Fit the default stack on weekly random walks of many sizes, with a season."""
    rng, weeks = np.random.default_rng(0), np.arange(n_steps)
    walks = 0.03 * rng.normal(size=(n_series, n_steps)).cumsum(axis=1)
    logs = (
        rng.normal(3, 1, (n_series, 1)) + walks + 0.2 * np.sin(weeks / 52 * 2 * np.pi)
    )
    dates = pd.date_range("2020", periods=n_steps, freq="W")
    X = pd.DataFrame(
        {"id": np.repeat(range(n_series), n_steps), "week": np.tile(dates, n_series)}
    )
    stack = qe.StackingQuantileRegressor(
        time="week", horizon=8, n_jobs=-1, random_state=0
    )
    _, seconds, peak = profiled(stack.fit, X, rng.gamma(50, np.exp(logs) / 50).ravel())
    return {"fit (s)": seconds, "fit, peak GiB": peak}


def predict_stack(n_predicted: int) -> dict[str, float]:
    """Predict 99 levels with a default stack of 2,000 training rows."""
    return _prediction(
        qe.StackingQuantileRegressor(random_state=0).fit(*_table(2000)), n_predicted
    )


def calibrate(n_rows: int, n_predicted: int) -> dict[str, float]:
    """Run CV+ around a linear model, so that the calibration step is all the cost."""
    return _prediction(
        qe.CQRCVPlus(LinearRegression(), random_state=0).fit(*_table(n_rows)),
        n_predicted,
    )


def against_mapie(n_rows: int, library: str) -> dict[str, float]:
    """Predict the 80% interval of as many rows as were fitted, around LightGBM."""
    from lightgbm import LGBMRegressor
    from mapie.regression import CrossConformalizedQuantileRegressor

    warnings.simplefilter("ignore")  # LightGBM's, about feature names.
    booster = LGBMRegressor(
        objective="quantile", alpha=0.5, n_estimators=30, n_jobs=1, verbose=-1
    )
    (X, y), (X_test, y_test) = _table(n_rows), _table(n_rows, seed=1)
    if library == "MAPIE":
        mapie = CrossConformalizedQuantileRegressor(booster, confidence_level=0.8, cv=5)
        mapie.fit_conformalize(X, y)
        predict = lambda: mapie.predict_interval(X_test)[1][..., 0]  # noqa: E731
    else:
        ours = qe.CQRCVPlus(booster, quantiles=[0.1, 0.5, 0.9], random_state=0).fit(
            X, y
        )
        predict = lambda: ours.predict_interval(X_test)  # noqa: E731
    before = resident_gib()
    interval, seconds, peak = profiled(predict)
    return {
        "predict (s)": seconds,
        "predict, extra GiB": peak - before,
        "coverage": qe.metrics.coverage(y_test, interval),
        "length": qe.metrics.interval_length(y_test, interval),
    }


def main() -> None:
    """Print each measurement beside the one that it is compared with."""
    parts = {
        "fit": (fit_stack, {"20,000 rows": (20_000,), "200,000 rows": (200_000,)}),
        "panel": (fit_panel, {"1,000 series": (1000,), "10,000 series": (10_000,)}),
        "predict": (predict_stack, {"1,000,000 rows": (1_000_000,)}),
        "cv-plus": (
            calibrate,
            {"5,000 rows": (5_000, 50_000), "50,000 rows": (50_000, 50_000)},
        ),
        "mapie": (
            against_mapie,
            {name: (10_000, name) for name in ("CQRCVPlus", "MAPIE")},
        ),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    for name in parser.parse_args().parts:
        function, cases = parts[name]
        table = pd.DataFrame(
            {
                case: in_a_fresh_process(function, *arguments)
                for case, arguments in cases.items()
            }
        )
        if len(cases) == 2:
            table["ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
        print_table(name, table, ".2f")


if __name__ == "__main__":
    main()
