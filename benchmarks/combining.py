"""ForecastCombiner on backtests of competition series, beside the usual combinations.

Five forecasters are backtested on four windows. Each method learns from the first
three, and is scored on the last, which is the competition's own test period.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.backtests import MODELS, SUFFIXES, cached_backtests
from benchmarks.panels import DECILES, load, row_losses
from quantile_ensemble import ForecastCombiner

TUNED_ON = ["m3_quarterly", "m3_yearly", "tourism_quarterly", "tourism_monthly"]
SETS = [*TUNED_ON, "m1_yearly", "m1_quarterly", "m1_monthly"]


def members_of(rows: pd.DataFrame) -> np.ndarray:
    """Return the deciles, of shape (models, rows, levels)."""
    return np.sort([rows[[name + end for end in SUFFIXES]] for name in MODELS])


def greedy_weights(
    loss: Callable, members: np.ndarray, n_steps: int = 100
) -> np.ndarray:
    """Add the member that helps the mean most, many times (Caruana et al., 2004)."""
    chosen, total = [], 0.0
    for size in range(1, n_steps + 1):
        losses = [loss((total + q) / size) for q in members]
        chosen.append((min(losses), int(np.argmin(losses))))
        total = total + members[chosen[-1][1]]
    best = [member for _, member in chosen[: chosen.index(min(chosen)) + 1]]
    return np.bincount(best, minlength=len(members)) / len(best)


def run(name: str, directory: Path) -> list[dict]:
    """Score each method on one set."""
    panel, backtests = load(name), cached_backtests(name, directory)
    is_last = backtests["cutoff"] == backtests["cutoff"].max()
    past, test = backtests[~is_last], backtests[is_last]

    start = time.perf_counter()
    combiner = ForecastCombiner(
        time="ds", series="unique_id", origin="cutoff", random_state=0
    ).fit(past.drop(columns="y"), past["y"])
    seconds = time.perf_counter() - start

    scales = panel.scales(past)

    def loss(q: np.ndarray) -> float:
        return np.nanmean(row_losses(past, q) / scales)

    seen, members = members_of(past), members_of(test)
    forecasts = {
        "median": np.median(members, axis=0),
        "best member": members[np.argmin([loss(q) for q in seen])],
        "greedy selection": np.tensordot(greedy_weights(loss, seen), members, 1),
        "ForecastCombiner": combiner.predict_quantiles(
            test.drop(columns=["y", "cutoff"]), DECILES
        ),
    }
    rows = [
        {"set": name, "method": method, **panel.scores(test, q)}
        for method, q in forecasts.items()
    ]
    return [*rows[:-1], rows[-1] | {"seconds": seconds}]


def main() -> None:
    """Print the scores, and their ratios to the median's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="where the backtests are cached")
    parser.add_argument("--sets", nargs="+", default=SETS, choices=SETS)
    parser.add_argument("--output", type=Path, help="a CSV file for the scores")
    args = parser.parse_args()

    table = pd.DataFrame(row for n in args.sets for row in run(n, args.directory))
    sql, coverage = (
        table.pivot_table(score, "set", "method", sort=False)
        for score in ("SQL", "coverage")
    )
    summary = sql.drop(columns="median").div(sql["median"], axis=0)
    summary.loc["all (geometric mean of SQL)"] = np.exp(np.log(summary).mean())
    coverage.loc[summary.index[-1]] = coverage.mean()
    summary = summary.add_prefix("SQL: ").join(
        coverage[["median", "ForecastCombiner"]].add_prefix("coverage: ")
    )
    print(
        table.round(3).to_string(index=False), summary.round(3).to_string(), sep="\n\n"
    )
    if args.output:
        summary.to_csv(args.output, float_format="%.3f")


if __name__ == "__main__":
    main()
