"""Distil the default stack, and time the net against 99 LightGBM models."""

import argparse
import pickle
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

import quantile_ensemble as qe
from benchmarks import datasets
from benchmarks.calibration import check_distribution
from benchmarks.measure import LEVELS, make_parser, timed
from benchmarks.peers import PEERS
from benchmarks.store import ResultStore, print_table

FAR_SHORT = 1.1
SHOWN = {
    "loss": "pinball / the stack's",
    "reported": "1 + the reported excess",
    "coverage": "80% coverage",
    "teacher's coverage": "the stack's 80% coverage",
    "MB": "pickle in MB",
    "teacher's MB": "the stack's pickle in MB",
    "fit seconds": "seconds to distil",
    "20,000 rows": "predict 20,000 rows / 99 LightGBM's",
    "one row": "predict one row / 99 LightGBM's",
}


def distil(
    stack: qe.StackingQuantileRegressor, data: datasets.Split
) -> tuple[qe.DistilledQuantileRegressor, dict[str, Any]]:
    """Distil a fitted stack, and compare the two on the test rows."""
    X, y, new, truth = data
    net = qe.DistilledQuantileRegressor(FrozenEstimator(stack), random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds = timed(net.fit, X, y)[1]
        (loss, checks), (best, teachers) = (
            (
                qe.metrics.pinball_loss(truth, model.predict_quantiles(new)),
                check_distribution(model.predict_distribution(new), truth, y),
            )
            for model in (net, stack)
        )
    return net, checks | {
        "loss": loss / best,
        "reported": 1 + net.excess_loss_,
        "warned": any("falls short" in str(each.message) for each in caught),
        "teacher's coverage": teachers["coverage"],
        "MB": len(pickle.dumps(net)) / 1e6,
        "teacher's MB": len(pickle.dumps(stack)) / 1e6,
        "fit seconds": seconds,
    }


def time_predictions(
    net: qe.DistilledQuantileRegressor, data: datasets.Split, n_jobs: int
) -> dict[str, float]:
    """Return the net's times over those of 99 LightGBM models at their fastest."""
    peer = PEERS["99 LightGBM"](data.X_train, data.y_train, LEVELS, 0, n_jobs)
    many = data.X_test.sample(20_000, replace=True, random_state=0)
    ratios = {}
    for task, tables in [("20,000 rows", [many]), ("one row", [data.X_test[:1]] * 50)]:
        ours, theirs = (
            np.median([timed(predict, rows)[1] for rows in tables])
            for predict in (net.predict_quantiles, peer)
        )
        ratios[task] = ours / theirs
    return ratios


def open_store(output: Path) -> ResultStore:
    """Return the store that this command shares with the survey."""
    return ResultStore(output / "distillation.jsonl")


def report(store: ResultStore, output: Path) -> None:
    """Print the tables on which the net falls far short, and a summary."""
    results = store.frame()
    shown = results.reindex(columns=[*SHOWN, "warned"]).astype(float)
    tables = shown.groupby([results["suite"], results["table"]]).mean()
    is_short = tables["loss"] > FAR_SHORT
    short = tables.loc[is_short, list(SHOWN)[:4]].droplevel("suite")
    short = short.sort_values("loss", ascending=False).rename(columns=SHOWN)
    print_table("Far short", short, ".2f", output / "distillation_short.csv")

    def summarize(rows: pd.DataFrame) -> pd.Series:
        is_short = rows["loss"] > FAR_SHORT
        counts = {
            "tables": len(rows),
            "within 3% of the stack": (rows["loss"] <= 1.03).sum(),
            "over 10% behind it": is_short.sum(),
            "of those, with a warning": (is_short & (rows["warned"] >= 0.5)).sum(),
            "others with a warning": (~is_short & (rows["warned"] >= 0.5)).sum(),
            "largest pickle in MB": rows["MB"].max(),
        }
        medians = rows[list(SHOWN)].median().rename(SHOWN).add_prefix("median ")
        return pd.concat([pd.Series(counts), medians])

    suites = {**dict(iter(tables.groupby("suite"))), "all": tables}
    summary = pd.DataFrame({name: summarize(rows) for name, rows in suites.items()})
    print_table("Summary", summary, ".3g", output / "distillation.csv")


def run_sets(args: argparse.Namespace, store: ResultStore) -> None:
    """Run the splits that the store lacks, and time the first of each set."""
    for name, seed, data in datasets.each_split(args):
        if store.has(table=name, seed=seed):
            continue
        stack = qe.StackingQuantileRegressor(n_jobs=args.n_jobs, random_state=0)
        net, result = distil(stack.fit(data.X_train, data.y_train), data)
        if seed == 0:
            result |= time_predictions(net, data, args.n_jobs)
        store.add(suite="UCI", table=name, seed=seed, **result)


def main() -> None:
    """Run the sets, and report them with any tables of ``survey --distil``."""
    args = make_parser(__doc__, ["uci"]).parse_args()
    store = open_store(args.output)
    run_sets(args, store)
    report(store, args.output)


if __name__ == "__main__":
    main()
