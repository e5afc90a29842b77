"""Each default member's share of the time, and what the stack loses without it."""

import argparse
import tempfile
import time
from pathlib import Path

from scipy.stats import gmean
from sklearn.base import clone

import quantile_ensemble as qe
from benchmarks.datasets import Split
from benchmarks.scoringbench import crps, load_fold
from benchmarks.store import ResultStore, print_table

NAMES = ["cgn", "sqr", "dqr", "random_forest", "extra_trees", "lightgbm", "gp", "lasso"]


def ablate(data: Split, cache: str) -> list[dict[str, str | float]]:
    """Fit each member once, into a cache that the stacks without one of them share."""
    whole = qe.StackingQuantileRegressor(memory=cache, random_state=0)

    def score(dropped: list[str], **settings: object) -> tuple[float, float]:
        stack = clone(whole).set_params(**dict.fromkeys(dropped, "drop"), **settings)
        started = time.process_time()
        stack.fit(data.X_train, data.y_train)
        seconds = time.process_time() - started
        return crps(data.y_test, stack.predict_quantiles(data.X_test)), seconds

    alone = {
        name: score([n for n in NAMES if n != name], aggregator=qe.AverageAggregator())
        for name in NAMES
    }
    best, total = score([])[0], sum(seconds for _, seconds in alone.values())
    return [
        {
            "member": name,
            "share of the time": seconds / total,
            "CRPS alone": loss / best,
            "CRPS without it": score([name])[0] / best,
        }
        for name, (loss, seconds) in alone.items()
    ]


def main() -> None:
    """Run the tables that the store lacks, and print the geometric means."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="holds ScoringBench's NAME.csv.gz")
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    store = ResultStore(args.output / "members.jsonl")
    qe.StackingQuantileRegressor().fit([[i] for i in range(20)], range(20))  # Imports.
    for path in sorted(args.data_dir.glob("*.csv.gz")):
        if not store.has(set=path.name):
            with tempfile.TemporaryDirectory() as cache:
                for record in ablate(load_fold(path, 0), cache):
                    store.add(set=path.name, **record)
    table = (
        store.frame()
        .groupby("member", sort=False)
        .agg(
            {"share of the time": "mean", "CRPS alone": gmean, "CRPS without it": gmean}
        )
    )
    print_table("Members", table, ".3f", args.output / "members.csv")


if __name__ == "__main__":
    main()
