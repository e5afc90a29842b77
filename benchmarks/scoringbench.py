"""ScoringBench's protocol, against the scores that it has published."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.model_selection import KFold

import quantile_ensemble as qe
from benchmarks.datasets import Split
from benchmarks.measure import timed
from benchmarks.store import ResultStore, print_table

RIVALS = {
    "tabpfn_realv2_5": "TabPFN 2.5",
    "tabpfn_v2_6": "TabPFN 2.6",
    "pytabkit_realmlp_hpo_cv_8_new": "RealMLP, tuned",
    "tabm_hpo_cv_8_tabarena": "TabM, tuned",
    "catboost_quantile": "CatBoost",
}


def load_fold(path: Path, fold: int) -> Split:
    """Return one of five folds, cut to 2,400 training rows and 600 test rows."""
    # Only an empty cell is missing: one table has a category "None".
    X = pd.read_csv(path, keep_default_na=False, na_values=[""])
    y = X.pop("y").to_numpy(float)
    train, test = list(KFold(5, shuffle=True, random_state=42).split(y))[fold]
    seed = 42 * 10007 + fold
    if len(train) > 2400:
        train = np.random.default_rng(seed).choice(train, 2400, replace=False)
    if len(test) > 600:
        test = np.random.default_rng(seed + 1).choice(test, 600, replace=False)
    return Split(X.iloc[train], y[train], X.iloc[test], y[test])


def crps(y: np.ndarray, q: np.ndarray) -> float:
    """Score 99 quantiles as the edges of 100 uniform bins of equal mass."""
    edges = np.c_[2 * q[:, 0] - q[:, 1], q, 2 * q[:, -1] - q[:, -2]]
    levels = (np.arange(1000) + 0.5) / 1000
    left, share = np.divmod(100 * levels, 1)
    low, high = edges[:, left.astype(int)], edges[:, left.astype(int) + 1]
    error = y[:, None] - (low + share * (high - low))
    return float(2 * np.maximum(levels * error, (levels - 1) * error).mean())


def report(results: pd.DataFrame, published: pd.DataFrame, output: Path) -> None:
    """Print CRPS over TabICLv2's for each table, on the folds that were run."""
    published = published[published["metric"] == "crps"]
    scores = published.pivot(index=["dataset", "fold"], columns="model", values="value")
    results = results.assign(fold=results["fold"].astype(str))
    results = results.join(scores["tabiclv2"], on=["set", "fold"])

    def over_tabicl(rows: pd.DataFrame) -> pd.DataFrame:
        sums = rows.groupby(["set", "preset"])[["crps", "tabiclv2"]].sum()
        return (sums["crps"] / sums["tabiclv2"]).unstack()

    means = scores.xs("mean", level="fold")
    rivals = means[list(RIVALS)].div(means["tabiclv2"], axis=0).rename(columns=RIVALS)
    table = over_tabicl(results).join(rivals)
    table.loc["geometric mean"] = gmean(table)
    if len(untouched := results[results["fold"] != "0"]):
        table.loc["geometric mean, folds 1 to 4"] = over_tabicl(untouched).apply(gmean)
    table.loc["80% coverage"] = results.groupby("preset")["coverage"].mean()
    print_table("CRPS / TabICLv2's", table, ".3f", output / "scoringbench.csv")


def main() -> None:
    """Run what the store lacks, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="NAME.csv.gz and published.csv")
    parser.add_argument("--presets", nargs="+", default=["default"])
    parser.add_argument("--folds", nargs="+", type=int, default=range(5))
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    store = ResultStore(args.output / "scoringbench.jsonl")
    for preset, fold in product(args.presets, args.folds):
        for path in sorted(args.data_dir.glob("*.csv.gz")):
            key = {"set": path.name.split(".")[0], "fold": fold, "preset": preset}
            if not store.has(**key):
                X, y, X_test, y_test = load_fold(path, fold)
                stack = qe.StackingQuantileRegressor(
                    preset=preset, n_jobs=-1, random_state=fold
                )
                seconds = timed(stack.fit, X, y)[1]
                q = stack.predict_quantiles(X_test)
                coverage = qe.metrics.coverage(y_test, q)
                store.add(
                    **key, crps=crps(y_test, q), coverage=coverage, seconds=seconds
                )
    published = pd.read_csv(args.data_dir / "published.csv", dtype={"fold": str})
    report(store.frame(), published, args.output)


if __name__ == "__main__":
    main()
