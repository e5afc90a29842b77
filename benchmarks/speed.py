"""Time the stack, the booster and the forests against their peers, in one run."""

import numpy as np
import pandas as pd
import quantile_forest
from scipy.stats import gmean

import quantile_ensemble as qe
from benchmarks import datasets
from benchmarks.measure import LEVELS, make_parser, profiled, timed
from benchmarks.peers import PEERS, Predictor
from benchmarks.store import print_table

FOREST_SETTINGS = {"n_estimators": 50, "min_samples_leaf": 5, "max_features": 0.5}


def _forest_ratio(name: str, data: datasets.Split, n_jobs: int) -> float:
    """Compare at the settings under which both give Meinshausen's estimate."""
    ours = getattr(qe, name)(n_jobs=n_jobs, **FOREST_SETTINGS)
    theirs = getattr(quantile_forest, name)(
        n_jobs=n_jobs, max_samples_leaf=None, **FOREST_SETTINGS
    )
    X, y, X_test, _ = data
    options = {"quantiles": list(LEVELS), "weighted_leaves": True}
    return (
        timed(lambda: ours.fit(X, y).predict_quantiles(X_test))[1]
        / timed(lambda: theirs.fit(X, y).predict(X_test, **options))[1]
    )


def _prediction_costs(predict: Predictor, X: pd.DataFrame) -> dict[str, float]:
    latency = np.median([timed(predict, X.iloc[[row]])[1] for row in range(20)])
    many = X.sample(100_000, replace=True, random_state=0)
    return {"one row (ms)": 1000 * latency, "100,000 rows (s)": timed(predict, many)[1]}


def _measure(
    data: datasets.Split, n_jobs: int, with_prediction: bool
) -> dict[str, float]:
    X, y, X_test, _ = data
    peer, fit_seconds = timed(PEERS["99 LightGBM"], X, y, LEVELS, 0, n_jobs)
    unit = fit_seconds + timed(peer, X_test)[1]
    stack = qe.StackingQuantileRegressor(n_jobs=n_jobs, random_state=0)
    _, seconds, peak = profiled(lambda: stack.fit(X, y).predict_quantiles(X_test))
    booster = qe.LGBMQuantileRegressor(n_jobs=n_jobs, random_state=0)
    if with_prediction:
        predictors = {"stack": stack.predict_quantiles, "99 LightGBM": peer}
        costs = {
            name: _prediction_costs(predict, X_test)
            for name, predict in predictors.items()
        }
        print_table("Prediction", pd.DataFrame(costs), ".1f")
    return {
        "99 LightGBM (s)": unit,
        "stack (s)": seconds,
        "stack, peak GiB": peak,
        "stack / 99 LightGBM": seconds / unit,
        "our booster / 99 LightGBM": timed(
            lambda: booster.fit(X, y).predict_quantiles(X_test)
        )[1]
        / unit,
        "random forest / quantile-forest": _forest_ratio(
            "RandomForestQuantileRegressor", data, n_jobs
        ),
        "extra trees / quantile-forest": _forest_ratio(
            "ExtraTreesQuantileRegressor", data, n_jobs
        ),
    }


def main() -> None:
    """Print seconds for fit plus predict, and their ratios."""
    parser = make_parser(__doc__, ["concrete", "kin8nm", "power", "naval", "protein"])
    parser.add_argument(
        "--predict-on", default="power", help="the set to time prediction on"
    )
    parser.set_defaults(splits=1)
    args = parser.parse_args()
    warm_up = qe.StackingQuantileRegressor(n_jobs=args.n_jobs, cv=2)
    seconds = timed(warm_up.fit, np.eye(20), np.arange(20))[1]
    print(f"A first fit of 20 rows, with imports and workers' start: {seconds:.1f} s")
    table = pd.DataFrame(
        {
            name: _measure(data, args.n_jobs, name == args.predict_on)
            for name, _, data in datasets.each_split(args)
        }
    )
    print_table(
        "Fit plus predict",
        table.assign(**{"geometric mean": gmean(table, axis=1)}),
        ".2f",
    )


if __name__ == "__main__":
    main()
