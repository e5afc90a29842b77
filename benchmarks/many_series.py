"""The stack on real panels, beside AutoETS, the seasonal naive and Chronos-2."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import quantile_ensemble as qe
from benchmarks.backtests import COVERAGES, SUFFIXES
from benchmarks.measure import timed
from benchmarks.panels import DECILES, Panel, load, load_juice
from benchmarks.store import ResultStore, print_table

TUNED_ON = [
    "m3_quarterly",
    "m3_yearly",
    "tourism_quarterly",
    "tourism_monthly",
    "juice",
]
UNSEEN = ["m1_monthly", "m1_quarterly", "m1_yearly", "m3_monthly"]
KEYS = ["unique_id", "ds"]


def stack(panel: Panel, *, tells_horizon: bool = True) -> np.ndarray:
    """Fit the default stack."""
    past, later = (
        t.drop(columns="unique_id") if "store" in t else t for t in panel.split()
    )
    horizon = panel.horizon if tells_horizon else "auto"
    model = qe.StackingQuantileRegressor(
        time="ds", horizon=horizon, n_jobs=-1, random_state=0
    )
    model.fit(past.drop(columns="y"), past["y"])
    return model.predict_quantiles(later.drop(columns="y"), DECILES)


def _without_gaps(panel: Panel) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the past, the future and the scored rows, on a regular grid of days."""
    steps = panel.table["ds"].rank(method="dense").astype(int)
    table = panel.table.assign(ds=pd.Timestamp("2000") + pd.to_timedelta(steps, "D"))
    _, scored = panel._replace(table=table).split()
    grid = pd.MultiIndex.from_product(
        [np.unique(table[key]) for key in KEYS], names=KEYS
    )
    whole = table.set_index(KEYS).reindex(grid).groupby("unique_id").ffill().dropna()
    return *panel._replace(table=whole.reset_index()).split(), scored


def classical(name: str) -> Callable[[Panel], np.ndarray]:
    """Return the function that runs one of statsforecast's models."""

    def forecast(panel: Panel) -> np.ndarray:
        from statsforecast import StatsForecast, models

        past, _, scored = _without_gaps(panel)
        model = getattr(models, name)(season_length=panel.season)
        fallback = models.Naive(alias=name)
        found = StatsForecast([model], "D", -1, fallback).forecast(
            df=past[[*KEYS, "y"]], h=panel.horizon, level=COVERAGES
        )
        return scored[KEYS].merge(found)[[name + end for end in SUFFIXES]].to_numpy()

    return forecast


def chronos(panel: Panel) -> np.ndarray:
    """Run Chronos-2, which gets any other columns too."""
    from chronos import BaseChronosPipeline

    past, future, scored = (
        t.drop(columns=["store", "brand"], errors="ignore")
        for t in _without_gaps(panel)
    )
    pipeline = BaseChronosPipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    found = pipeline.predict_df(
        past,
        future.drop(columns="y") if future.shape[1] > 3 else None,
        id_column="unique_id",
        timestamp_column="ds",
        target="y",
        prediction_length=panel.horizon,
        quantile_levels=DECILES.tolist(),
    )
    return scored[KEYS].merge(found)[list(map(str, DECILES))].to_numpy()


METHODS = {
    "stack": stack,
    "stack, time= alone": lambda panel: stack(panel, tells_horizon=False),
    "Chronos-2": chronos,
    "AutoETS": classical("AutoETS"),
    "seasonal naive": classical("SeasonalNaive"),
}


def run(panel: Panel, method: str) -> dict[str, float]:
    """Score one method, and its coverage of the smallest and the largest series."""
    q, seconds = timed(METHODS[method], panel)
    past, later = panel.split()
    ranks = later["unique_id"].map(past.groupby("unique_id")["y"].mean().rank(pct=True))
    fifths = {"smallest fifth": ranks <= 0.2, "largest fifth": ranks > 0.8}
    covered = {k: panel.scores(later[r], q[r])["coverage"] for k, r in fifths.items()}
    return panel.scores(later, q) | covered | {"seconds": seconds}


def main() -> None:
    """Run what the store lacks, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data_dir", type=Path, help="juice.csv.gz and published_wql.csv"
    )
    parser.add_argument("--sets", nargs="+", default=TUNED_ON + UNSEEN)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    store = ResultStore(args.output / "many_series.jsonl")
    for name in args.sets:
        panel = (
            load_juice(args.data_dir / "juice.csv.gz")
            if name == "juice"
            else load(name)
        )
        for method in args.methods:
            if not store.has(set=name, method=method):
                store.add(set=name, method=method, **run(panel, method))
    results = store.frame().query("set in @args.sets")
    for score in ("SQL", "WQL", "seconds"):
        table = results.pivot_table(score, "set", "method", sort=False)
        table.loc["geometric mean"] = gmean(table)
        form = ".0f" if score == "seconds" else ".3f"
        print_table(
            score, table, form, args.output / f"many_series_{score.lower()}.csv"
        )
    ours = results[results["method"] == "stack"].set_index("set")
    published = pd.read_csv(args.data_dir / "published_wql.csv", index_col="model").T
    wql = published.assign(stack=ours["WQL"]).dropna(subset="stack")
    ratios = wql.div(wql["seasonal_naive"], axis=0).apply(gmean).sort_values()
    print_table("WQL over the published seasonal naive's", ratios.to_frame("WQL"))
    coverage = ours[["coverage", "smallest fifth", "largest fifth"]].copy()
    coverage.loc["mean"] = coverage.mean()
    print_table(
        "The stack's 80% coverage",
        coverage,
        ".2f",
        args.output / "many_series_coverage.csv",
    )


if __name__ == "__main__":
    main()
