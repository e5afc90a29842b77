"""How often the 80% interval of a total covers, beside sums of independent draws."""

import argparse
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gamma, norm

import quantile_ensemble as qe
from benchmarks.many_series import TUNED_ON, UNSEEN
from benchmarks.measure import in_a_fresh_process, profiled
from benchmarks.panels import Panel, load, load_juice
from benchmarks.store import ResultStore, print_table

N_ORIGINS, N_SEEDS = 5, 2
JUICE_TOTALS = {
    "juice": ["store", "brand"],
    "juice, a store's week": ["store", "ds"],
    "juice, a store's 8 weeks": ["store"],
}
TARGETS = ["normal", "skewed", "claims"]
SHARING = ["independent", "new groups", "known groups"]
Scores = Iterator[tuple[str, dict[str, float]]]


def coverages(model: Any, X: pd.DataFrame, y: Any, codes: Any) -> dict[str, float]:
    """Score the totals of the rows with each code, and the single rows."""

    def covered(low: Any, high: Any, truth: Any) -> float:
        return float(np.mean((low <= truth) & (truth <= high)))

    totals, rows = np.bincount(codes, y), model.predict_distribution(X)
    sums = pd.DataFrame(rows.rvs(500, random_state=0)).groupby(np.asarray(codes)).sum()
    return {
        "predict_total": covered(*model.predict_total(X, codes).interval(), totals),
        "independent draws": covered(*np.quantile(sums, [0.1, 0.9], axis=1), totals),
        "single rows": covered(*rows.interval(), np.asarray(y)),
    }


def forecaster(panel: Panel, past: pd.DataFrame) -> Any:
    """Fit the default stack."""
    model = qe.StackingQuantileRegressor(
        time="ds", horizon=panel.horizon, random_state=0
    )
    return model.fit(past.drop(columns="y"), past["y"])


def competition(name: str) -> Scores:
    """Score each series' total over the competition's test period."""
    past, later = (panel := load(name)).split()
    codes = later.groupby("unique_id").ngroup()
    model = forecaster(panel, past)
    yield name, coverages(model, later.drop(columns="y"), later["y"], codes)


def juice(path: Path) -> Scores:
    """Fit once, and move on through the last windows by ``update``."""
    panel = load_juice(path)
    table = panel.table.drop(columns="unique_id")
    windows = (table["ds"].max() - table["ds"]) // panel.horizon
    model = forecaster(panel, table[windows >= N_ORIGINS])
    for window in reversed(range(N_ORIGINS)):
        X, y = table[windows == window].drop(columns="y"), table["y"][windows == window]
        for name, by in JUICE_TOTALS.items():
            yield name, coverages(model, X, y, X.groupby(by).ngroup())
        model.update(X, y)


def policies(
    ids: np.ndarray, target: str, shared: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Simulate rows whose latent errors are correlated within a portfolio."""
    X = pd.DataFrame(rng.normal(size=(len(ids), 3)), columns=["a", "b", "c"])
    effects, own = rng.normal(size=ids.max() + 1)[ids], rng.normal(size=len(ids))
    error = np.sqrt(shared) * effects + np.sqrt(1 - shared) * own
    signal = (X["a"] + np.abs(X["b"]) - 0.8).to_numpy()
    if target == "normal":
        return X, signal + error
    if target == "skewed":
        return X, np.exp(0.4 * signal + 0.8 * error)
    chance = norm.cdf(0.3 * signal - 1)
    return X, gamma.ppf((1 - norm.sf(error) / chance).clip(0), 2)


def portfolios(target: str, sharing: str) -> Scores:
    """Fit on 500 portfolios of 10 rows, and add up 25 new rows for each of 500."""
    old, new = (np.arange(500).repeat(size) for size in (10, 25))
    ids = np.r_[old, new + 500 * (sharing != "known groups")]
    for seed in range(N_SEEDS):
        rng = np.random.default_rng(seed)
        X, y = policies(ids, target, 0.2 * (sharing != "independent"), rng)
        if sharing == "known groups":
            X["portfolio"] = pd.Categorical(ids)
        model = qe.StackingQuantileRegressor(preset="fast", random_state=seed)
        groups = None if sharing == "known groups" else old
        model.fit(X[: len(old)], y[: len(old)], groups=groups)
        yield (
            f"{target}, {sharing}",
            coverages(model, X[len(old) :], y[len(old) :], new),
        )


def cost(target: str) -> tuple[float, float]:
    """Return the CPU seconds and the peak GiB of a million rows in 10,000 totals."""
    rng = np.random.default_rng(0)
    old, new = np.arange(200).repeat(20), rng.permutation(10**6) % 10_000
    model = qe.LassoQuantileRegressor(random_state=0)
    model.fit(*policies(old, target, 0.2, rng), groups=old)
    X, start = policies(new, target, 0.2, rng)[0], time.process_time()
    peak = profiled(model.predict_total, X, new)[2]
    return time.process_time() - start, peak


def main() -> None:
    """Run what the store lacks, and print the tables."""
    simulated = {", ".join(each): each for each in product(TARGETS, SHARING)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="holds juice.csv.gz")
    parser.add_argument(
        "--sets", nargs="+", default=[*TUNED_ON, *UNSEEN, *simulated, "million"]
    )
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    store = ResultStore(args.output / "totals.jsonl")
    for name in args.sets:
        if name == "million":
            costs = {t: in_a_fresh_process(cost, t) for t in ("normal", "claims")}
            table = pd.DataFrame(costs, ["CPU seconds", "peak GiB"]).T.rename_axis(
                "target"
            )
            print_table("A million rows", table, ".1f", args.output / "totals_cost.csv")
        elif not store.has(set=name):
            if name in simulated:
                scores = portfolios(*simulated[name])
            elif name == "juice":
                scores = juice(args.data_dir / "juice.csv.gz")
            else:
                scores = competition(name)
            for label, found in list(scores):
                store.add(set=name, table=label, **found)
    if store.records:
        table = store.frame().drop(columns="set").groupby("table", sort=False).mean()
        panels = table.index.isin(TUNED_ON + UNSEEN)
        mean = table[panels].mean().to_frame("mean of these panels").T
        table = pd.concat([table[panels], mean, table[~panels]]).rename_axis("table")
        print_table("80% coverage", table, ".2f", args.output / "totals.csv")


if __name__ == "__main__":
    main()
