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
# quantile-forest pads every leaf to the largest, which asks 26 GiB for all of protein.
FOREST_ROWS = 10_000


def _forest_ratio(name: str, data: datasets.Split, n_jobs: int) -> float:
    """Compare at the settings under which both give Meinshausen's estimate."""
    ours = getattr(qe, name)(n_jobs=n_jobs, **FOREST_SETTINGS)
    theirs = getattr(quantile_forest, name)(
        n_jobs=n_jobs, max_samples_leaf=None, **FOREST_SETTINGS
    )
    X, y, X_test = data.X_train[:FOREST_ROWS], data.y_train[:FOREST_ROWS], data.X_test
    options = {"quantiles": list(LEVELS), "weighted_leaves": True}
    return (
        timed(lambda: ours.fit(X, y).predict_quantiles(X_test))[1]
        / timed(lambda: theirs.fit(X, y).predict(X_test, **options))[1]
    )


def _time_lightgbm(data: datasets.Split, n_jobs: int) -> tuple[Predictor, float]:
    predict, seconds = timed(PEERS["99 LightGBM"], *data[:2], LEVELS, 0, n_jobs)
    return predict, seconds + timed(predict, data.X_test)[1]


def _prediction_costs(predict: Predictor, X: pd.DataFrame) -> dict[str, float]:
    latency = np.median([timed(predict, X.iloc[[row]])[1] for row in range(20)])
    many = X.sample(100_000, replace=True, random_state=0)
    return {"one row (ms)": 1000 * latency, "100,000 rows (s)": timed(predict, many)[1]}


def _measure(data: datasets.Split, n_jobs: int, parts: list[str]) -> dict[str, float]:
    X, y, X_test, _ = data
    figures = {}
    if "stack" in parts:
        peer, unit = _time_lightgbm(data, n_jobs)
        # On a small table or a virtual machine, threads can slow LightGBM down.
        _, one_thread = _time_lightgbm(data, 1)
        stack = qe.StackingQuantileRegressor(n_jobs=n_jobs, random_state=0)
        _, seconds, peak = profiled(lambda: stack.fit(X, y).predict_quantiles(X_test))
        booster = qe.LGBMQuantileRegressor(n_jobs=n_jobs, random_state=0)
        _, boosting = timed(lambda: booster.fit(X, y).predict_quantiles(X_test))
        figures |= {
            "99 LightGBM (s)": unit,
            "99 LightGBM on one thread (s)": one_thread,
            "stack (s)": seconds,
            "stack, peak GiB": peak,
            "stack / 99 LightGBM": seconds / unit,
            "stack / the faster of the two": seconds / min(unit, one_thread),
            "our booster / the faster of the two": boosting / min(unit, one_thread),
        }
        if "prediction" in parts:
            predictors = {"stack": stack.predict_quantiles, "99 LightGBM": peer}
            costs = {k: _prediction_costs(f, X_test) for k, f in predictors.items()}
            figures |= {
                f"{name}, {cost}": costs[name][cost]
                for cost in costs["stack"]
                for name in costs
            }
    for kind in ("RandomForest", "ExtraTrees") if "forests" in parts else ():
        figures[f"{kind} / quantile-forest"] = _forest_ratio(
            f"{kind}QuantileRegressor", data, n_jobs
        )
    return figures


def main() -> None:
    """Print seconds for fit plus predict, and their ratios."""
    parts = ["stack", "prediction", "forests"]
    parser = make_parser(__doc__, ["concrete", "kin8nm", "power", "naval", "protein"])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.set_defaults(splits=1)
    args = parser.parse_args()
    if "prediction" in args.parts and "stack" not in args.parts:
        parser.error("The part 'prediction' needs the part 'stack'.")
    if "stack" in args.parts:
        warm_up = qe.StackingQuantileRegressor(n_jobs=args.n_jobs, cv=2)
        seconds = timed(warm_up.fit, np.eye(20), np.arange(20))[1]
        print(f"A first fit of 20 rows, with imports and start-up: {seconds:.1f} s")
    table = pd.DataFrame()
    for name, _, data in datasets.each_split(args):
        table[name] = pd.Series(_measure(data, args.n_jobs, args.parts))
        print_table(name, table[[name]], ".3g")
    table["geometric mean"] = gmean(table, axis=1)
    print_table("Fit plus predict", table, ".3g", args.output / "speed.csv")


if __name__ == "__main__":
    main()
