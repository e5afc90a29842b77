"""Time the stack against 99 LightGBM models at their fastest, in one run."""

import argparse
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import quantile_forest
from matplotlib.figure import Figure
from scipy.stats import gmean
from sklearn.linear_model import LassoCV

import quantile_ensemble as qe
from benchmarks import datasets
from benchmarks.measure import LEVELS, make_parser, timed
from benchmarks.noisy_tables import many_labels, sparse_signal
from benchmarks.peers import PEERS
from benchmarks.store import print_table

UNIT = "99 LightGBM"
FOREST_SETTINGS = {"n_estimators": 50, "min_samples_leaf": 5, "max_features": 0.5}
# quantile-forest pads every leaf to the largest, which asks 26 GiB for all of protein.
FOREST_ROWS = 10_000
FIRST_FIT = """if True:
    import time
    start = time.perf_counter()
    import numpy as np, quantile_ensemble as qe
    X, marks = np.random.default_rng(0).normal(size=(100, 3)), [start]
    for _ in range(2):
        qe.StackingQuantileRegressor(n_jobs=-1, random_state=0).fit(X[:, 1:], X[:, 0])
        marks.append(time.perf_counter())
    print(-np.diff(marks, 2)[0])
"""
DEPENDENCIES = """if True:
    import time
    start = time.perf_counter()
    import lightgbm, sklearn.ensemble, torch
    print(time.perf_counter() - start)
"""


def _stack(
    args: argparse.Namespace, preset: str = "default"
) -> qe.StackingQuantileRegressor:
    return qe.StackingQuantileRegressor(
        preset=preset, n_jobs=args.n_jobs, random_state=0
    )


def _pinball(data: datasets.Split, q: np.ndarray) -> float:
    return qe.metrics.pinball_loss(data.y_test, np.sort(q))


def _printed(script: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", script]))


def costs(data: datasets.Split, args: argparse.Namespace) -> dict[str, float]:
    """Time each preset and peer, and the default stack's predictions."""
    X, y, X_test, _ = data
    predictors, seconds = {}, {}
    for name in dict.fromkeys([UNIT, *args.peers]):
        predictors[name], seconds[name] = timed(
            PEERS[name], X, y, LEVELS, 0, args.n_jobs
        )
    figures = {f"{UNIT}, seconds": seconds[UNIT]}
    models = {preset: _stack(args, preset) for preset in args.presets}
    models["our booster"] = qe.LGBMQuantileRegressor(n_jobs=args.n_jobs, random_state=0)
    for name, model in models.items():
        seconds[name], predictors[name] = (
            timed(model.fit, X, y)[1],
            model.predict_quantiles,
        )
    for name, predict in predictors.items():
        figures[f"{name}, fit"] = seconds[name] / seconds[UNIT]
        figures[f"{name}, pinball"] = _pinball(data, predict(X_test))
        figures[f"{name}, pinball"] /= _pinball(data, predictors[UNIT](X_test))
    many = X_test.sample(20_000, replace=True, random_state=0)
    for task, tables in [("20,000 rows", [many]), ("one row", [X_test[:1]] * 15)]:
        ours, theirs = (
            np.median([timed(predictors[name], rows)[1] for rows in tables])
            for name in ("default", UNIT)
        )
        figures[f"default, predict {task}"] = ours / theirs
    return figures | {
        "default, pickle in MB": len(pickle.dumps(models["default"])) / 1e6
    }


def forests(data: datasets.Split, args: argparse.Namespace) -> dict[str, float]:
    """Compare at the settings under which both give Meinshausen's estimate."""
    X, y, X_test = data.X_train[:FOREST_ROWS], data.y_train[:FOREST_ROWS], data.X_test
    options = {"quantiles": list(LEVELS), "weighted_leaves": True}

    def ratio(name: str) -> float:
        ours = getattr(qe, name)(n_jobs=args.n_jobs, **FOREST_SETTINGS)
        theirs = getattr(quantile_forest, name)(
            n_jobs=args.n_jobs, max_samples_leaf=None, **FOREST_SETTINGS
        )
        return (
            timed(lambda: ours.fit(X, y).predict_quantiles(X_test))[1]
            / timed(lambda: theirs.fit(X, y).predict(X_test, **options))[1]
        )

    return {
        kind: ratio(f"{kind}QuantileRegressor")
        for kind in ("RandomForest", "ExtraTrees")
    }


def shapes(args: argparse.Namespace) -> pd.DataFrame:
    """Time a table of many labels and two wide ones, and score them beside a lasso."""
    tables = {
        "20,000 rows, 8 categorical columns": (many_labels(22_000), 20_000),
        "500 rows, 500 columns": (sparse_signal(2500, 500), 500),
        "1,000 rows, 1,000 columns": (sparse_signal(3000, 1000), 1000),
    }
    figures = {}
    for name, ((X, y), n) in tables.items():
        unit = timed(PEERS[UNIT], X[:n], y[:n], LEVELS, 0, args.n_jobs)[1]
        stack, seconds = timed(_stack(args).fit, X[:n], y[:n])
        lasso = qe.QuantileAdapter(LassoCV(n_jobs=args.n_jobs), random_state=0).fit(
            X[:n], y[:n]
        )
        figures[name] = {
            f"{UNIT}, seconds": unit,
            "default, fit": seconds / unit,
            "default, D²": stack.score(X[n:], y[n:]),
            "LassoCV, D²": lasso.score(X[n:], y[n:]),
        }
    return pd.DataFrame(figures)


def draw(means: pd.Series, path: Path) -> None:
    """Draw each model's pinball loss against its fit time."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for name in [
        key.removesuffix(", fit") for key in means.index if key.endswith(", fit")
    ]:
        point = means[f"{name}, fit"], means[f"{name}, pinball"]
        ax.plot(*point, "o", color="0.5" if name in PEERS else "C0")
        ax.annotate(name, point, xytext=(5, 4), textcoords="offset points")
    ax.set(xscale="log", xlabel=f"fit time over {UNIT}'s", ylabel="pinball over theirs")
    ticks = [0.1, 0.2, 0.5, 1, 2, 5]
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.margins(0.2, 0.1)
    figure.savefig(path, dpi=90)


def main() -> None:
    """Print each part's figures."""
    parts = ["costs", "shapes", "forests", "start-up"]
    parser = make_parser(__doc__, ["concrete", "kin8nm", "power", "protein"])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--presets", nargs="+", default=["fast", "default", "thorough"])
    parser.add_argument("--peers", nargs="*", default=["quantile-forest ET", "XGBoost"])
    parser.set_defaults(splits=1)
    args = parser.parse_args()
    _stack(args).fit(np.eye(20), np.arange(20))  # Imports are timed apart.
    for part, measure in [("costs", costs), ("forests", forests)]:
        if part in args.parts:
            splits = datasets.each_split(args)
            table = pd.DataFrame({name: measure(d, args) for name, _, d in splits})
            table["geometric mean"] = gmean(table, axis=1)
            print_table(part, table, ".3g", args.output / f"speed_{part}.csv")
            if part == "costs":
                draw(table["geometric mean"], args.output / "accuracy_against_time.png")
    if "shapes" in args.parts:
        print_table("shapes", shapes(args), ".3g", args.output / "speed_shapes.csv")
    if "start-up" in args.parts:
        extra, imports = np.median(
            [[_printed(FIRST_FIT), _printed(DEPENDENCIES)] for _ in range(5)], axis=0
        )
        print(f"A script's first fit takes {extra:.1f} s more than its second.")
        print(f"Importing scikit-learn, LightGBM and torch takes {imports:.1f} s.")


if __name__ == "__main__":
    main()
