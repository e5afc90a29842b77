"""Score the default stack, its members and the peers on held-out rows."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.metrics import mean_pinball_loss

from benchmarks import datasets
from benchmarks.measure import LEVELS, make_parser
from benchmarks.peers import OPTIONAL_PEERS, PEERS
from benchmarks.store import ResultStore, print_table

ALL_PEERS = PEERS | OPTIONAL_PEERS
SIMPLE_ENSEMBLES = ["global coarse", "average", "median"]
Prediction = tuple[str, np.ndarray, float]


def score(y: np.ndarray, raw: np.ndarray, levels: np.ndarray) -> dict[str, float]:
    """Score sorted rows, without our own metrics, so that all models get one judge."""
    q = np.sort(raw, axis=1)
    lower, upper = (q[:, np.argmin(abs(levels - level))] for level in (0.1, 0.9))
    losses = [mean_pinball_loss(y, q[:, i], alpha=t) for i, t in enumerate(levels)]
    return {
        "pinball": float(np.mean(losses)),
        "coverage": float(np.mean((lower <= y) & (y <= upper))),
        "length": float(np.mean(upper - lower)),
        "crossing": float(np.mean((np.diff(raw) < 0).any(axis=1))),
    }


def _stack_and_its_parts(
    data: datasets.Split, levels: np.ndarray, seed: int, args: argparse.Namespace
) -> Iterator[Prediction]:
    import quantile_ensemble as qe

    with tempfile.TemporaryDirectory() as cache:
        stack = qe.StackingQuantileRegressor(
            quantiles=levels,
            n_jobs=args.n_jobs,
            random_state=seed,
            memory=args.memory or cache,
        )
        start = time.perf_counter()
        q = stack.fit(data.X_train, data.y_train).predict_quantiles(data.X_test)
        seconds = time.perf_counter() - start
        for name, member in stack.named_estimators_.items():
            yield name, member.predict_quantiles(data.X_test), np.nan
        simple = [
            qe.GlobalAggregator(granularity="coarse"),
            qe.AverageAggregator(),
            qe.MedianAggregator(),
        ]
        for name, aggregator in zip(SIMPLE_ENSEMBLES, simple, strict=True):
            stack.set_params(aggregator=aggregator).fit(data.X_train, data.y_train)
            yield name, stack.predict_quantiles(data.X_test), np.nan
    # Last, because a resumed run takes this record to mean that all are there.
    yield "stack", q, seconds


def predictions(
    model: str,
    data: datasets.Split,
    levels: np.ndarray,
    seed: int,
    args: argparse.Namespace,
) -> Iterator[Prediction]:
    """Fit a model, and yield a name, test quantiles and seconds for each part of it."""
    if model == "stack":
        yield from _stack_and_its_parts(data, levels, seed, args)
        return
    start = time.perf_counter()
    q = ALL_PEERS[model](data.X_train, data.y_train, levels, seed, args.n_jobs)(
        data.X_test
    )
    yield model, q, time.perf_counter() - start


def report(results: pd.DataFrame, sets: list[str], summary_path: Path) -> None:
    """Print each score as a table of models by sets, and save the summary."""
    results = results[results["set"].isin(sets)]
    means = results.groupby(["model", "set"], sort=False).mean()
    peers_first = sorted(results["model"].unique(), key=lambda m: m not in ALL_PEERS)
    tables = {name: means[name].unstack().loc[peers_first, sets] for name in means}
    print_table("Pinball", tables["pinball"], ".4f")
    print_table("Coverage of the 80% interval", tables["coverage"], ".2f")
    print_table("Share of rows that cross", tables["crossing"], ".2f")
    print_table("Seconds", tables["seconds"].dropna(how="all"), ".1f")
    if "stack" in peers_first and peers_first[0] in ALL_PEERS:
        summary = _summarize(tables["pinball"], tables["coverage"])
        print_table("Pinball / best competitor's", summary, ".4g", summary_path)


def _summarize(pinball: pd.DataFrame, coverage: pd.DataFrame) -> pd.DataFrame:
    best_peer = pinball[pinball.index.isin(ALL_PEERS)].min()
    ratios = pinball / best_peer
    ratios.loc["stack / best simple ensemble"] = (
        pinball.loc["stack"] / pinball.loc[SIMPLE_ENSEMBLES].min()
    )
    ratios["geometric mean"] = gmean(ratios, axis=1)
    summary = ratios.map("{:.3f}".format)
    summary.loc["best competitor's loss"] = best_peer.map("{:.4f}".format)
    summary.loc["stack's 80% coverage"] = coverage.loc["stack"].map("{:.2f}".format)
    return summary.fillna("")


def main() -> None:
    """Run what the store lacks, and print the tables."""
    models = ["stack", *PEERS]
    parser = make_parser(__doc__, ["uci"])
    parser.add_argument(
        "--models", nargs="+", default=models, choices=[*models, *OPTIONAL_PEERS]
    )
    parser.add_argument("--deciles", action="store_true", help="9 levels, not 99")
    parser.add_argument("--memory", help="keep the members' fits in this directory")
    args = parser.parse_args()
    if "AutoGluon" in args.models and not args.deciles:
        parser.error("AutoGluon does not finish 99 levels: add --deciles.")

    levels = np.arange(1, 10) / 10 if args.deciles else LEVELS
    store = ResultStore(args.output / f"accuracy_{len(levels)}.jsonl")
    for name, seed, data in datasets.each_split(args):
        for model in args.models:
            if store.has(set=name, seed=seed, model=model):
                continue
            for part, q, seconds in predictions(model, data, levels, seed, args):
                scores = score(data.y_test, q, levels)
                store.add(set=name, seed=seed, model=part, seconds=seconds, **scores)
    summary_path = args.output / f"accuracy_{len(levels)}_{'_'.join(args.sets)}.csv"
    report(store.frame(), datasets.expand_suites(args.sets), summary_path)


if __name__ == "__main__":
    main()
