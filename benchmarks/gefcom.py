"""The wind track of GEFCom2014, against the scores that its best entries published."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import quantile_ensemble as qe
from benchmarks.measure import timed
from benchmarks.store import ResultStore, print_table


def make_features(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the weather forecasts, which are known in advance, into plain features."""
    u, v, u10, v10 = (table[name] for name in ("U100", "V100", "U10", "V10"))
    X = table[["TIMESTAMP", "U100", "V100"]].assign(speed=np.hypot(u, v))
    X["farm"], X["direction"] = table["ZONEID"].astype("category"), np.arctan2(u, v)
    X["speed10"] = np.hypot(u10, v10)
    X["shear"] = X["speed"] / (X["speed10"] + 0.1)
    X["veer"] = (u * v10 - v * u10) / (X["speed"] * X["speed10"] + 0.1)
    by_farm, by_hour = X.groupby("farm", observed=True), X.groupby("TIMESTAMP")
    for hours in (-3, -2, -1, 1, 2, 3):
        X[f"speed{hours:+}"] = by_farm["speed"].shift(-hours).fillna(X["speed"])
    for hours in (7, 25):
        window = by_farm["speed"].rolling(hours, 1, center=True)
        X[f"mean{hours}"] = window.mean().droplevel(0)
    for name in ("U100", "V100"):
        X[f"{name}_turn"] = (by_farm[name].shift(-3) - by_farm[name].shift(3)).fillna(0)
        X[f"{name}_all_farms"] = by_hour[name].transform("mean")
    farms = X.pivot(index="TIMESTAMP", columns="farm", values="speed")
    return X.join(farms.add_prefix("speed_at_"), on="TIMESTAMP")


def run_task(X: pd.DataFrame, y: pd.Series, task: int, n_jobs: int) -> dict[str, float]:
    """Fit one model of all farms on the earlier hours, and score the task's month."""
    start, end = (
        pd.Timestamp("2012-09-01") + pd.DateOffset(months=task + k) for k in (0, 1)
    )
    past = y.notna() & (X["TIMESTAMP"] <= start)
    month = y.notna() & X["TIMESTAMP"].between(start, end, "right")
    stack = qe.StackingQuantileRegressor(
        time="TIMESTAMP", bounds=(0, 1), n_jobs=n_jobs, random_state=0
    )
    seconds = timed(stack.fit, X[past], y[past])[1]
    q = stack.predict_quantiles(X[month])
    return {
        "pinball": qe.metrics.pinball_loss(y[month], q),
        "coverage": qe.metrics.coverage(y[month], q),
        "seconds": seconds,
    }


def main() -> None:
    """Run the tasks that the store lacks, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="wind.csv.gz and published.csv")
    parser.add_argument("--tasks", nargs="+", type=int, default=range(4, 15))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    table = pd.read_csv(args.data_dir / "wind.csv.gz")
    table["TIMESTAMP"] = pd.to_datetime(table["TIMESTAMP"], format="%Y%m%d %H:%M")
    X, store = make_features(table), ResultStore(args.output / "gefcom.jsonl")
    for task in args.tasks:
        if not store.has(task=task):
            store.add(task=task, **run_task(X, table["TARGETVAR"], task, args.n_jobs))

    ours = store.frame().set_index("task").loc[list(args.tasks)]
    published = pd.read_csv(args.data_dir / "published.csv", index_col="entry").T
    scores = ours[["pinball", "coverage"]].set_axis(
        ["our stack", "80% coverage"], axis=1
    )
    scores = scores.join(published.rename(index=int).iloc[:, [0, 1, -1]])
    scores.loc["mean"] = scores.mean()
    print_table("Pinball loss by task", scores, ".5f", args.output / "gefcom.csv")


if __name__ == "__main__":
    main()
