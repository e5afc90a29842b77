"""Measure the default stack's loss, time and memory under several time limits."""

import argparse
from pathlib import Path
from typing import Any

from sklearn.datasets import make_friedman1

import quantile_ensemble as qe
from benchmarks import datasets
from benchmarks.measure import in_a_fresh_process, profiled
from benchmarks.store import ResultStore, print_table

# By table: the training rows and the limits.
CASES = {
    "protein": (20_000, [5, 10, 20, 40]),
    "simulated": (1_000_000, [20, 60, 600]),
}


def load(name: str, data_dir: Path) -> datasets.Split:
    """Return a table's training and test rows."""
    n = CASES[name][0]
    if name == "simulated":
        X, y = make_friedman1(n + 50_000, noise=0.1, random_state=0)
        return datasets.Split(X[:n], y[:n], X[n:], y[n:])
    X, y, *test = datasets.split(*datasets.load(name, data_dir), seed=0)
    return datasets.Split(X[:n], y[:n], *test)


def run(name: str, limit: float, data_dir: Path, n_jobs: int) -> dict[str, Any]:
    """Fit once, with the time to import torch included."""
    X, y, X_test, y_test = load(name, data_dir)
    stack = qe.StackingQuantileRegressor(
        time_limit=limit, n_jobs=n_jobs, random_state=0
    )
    _, seconds, peak = profiled(stack.fit, X, y)
    q = stack.predict_quantiles(X_test)
    return {
        "seconds / limit": seconds / limit,
        "pinball": qe.metrics.pinball_loss(y_test, q),
        "80% coverage": qe.metrics.coverage(y_test, q),
        "members": len(stack.estimators_),
        "peak GiB": peak,
        "shortened": stack.shortened_,
    }


def main() -> None:
    """Run what the store lacks, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="holds protein.csv.gz")
    parser.add_argument("--sets", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    store = ResultStore(args.output / "time_limit.jsonl")
    for name in args.sets:
        for limit in CASES[name][1]:
            if not store.has(table=name, limit=limit):
                result = in_a_fresh_process(
                    run, name, limit, args.data_dir, args.n_jobs
                )
                store.add(table=name, limit=limit, **result)
    table = store.frame().drop(columns="shortened").set_index("table")
    print_table("Time limits", table, ".3g", args.output / "time_limit.csv")


if __name__ == "__main__":
    main()
