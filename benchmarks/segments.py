"""Coverage in the worst segment of simulated tables, whose truth is known."""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from sklearn.base import clone

import quantile_ensemble as qe
from benchmarks.measure import LEVELS
from benchmarks.store import print_table

N_TEST_ROWS = 4000


class Design(NamedTuple):
    """Shops that differ in their level, or of which every fifth is noisier."""

    n_shops: int
    n_rows: int
    level: float = 0.0
    noisy: float = 1.0
    is_skewed: bool = False  # Whether a few shops have most of the rows.
    is_cyclic: bool = False  # Whether the shops take turns.
    signal: float = 1.0


TABLES = {
    "300 shops of 8 rows": Design(300, 2400, level=10),
    "1,500 shops of 2 rows": Design(1500, 3000, level=3),
    "100 tickers": Design(100, 8000, noisy=3),
    "10 tickers": Design(10, 2000, level=1, noisy=3),
    "day and night in turn": Design(2, 12_000, noisy=3, is_cyclic=True),
    "a long tail of shops": Design(1000, 5000, level=3, is_skewed=True),
    "200 shops, a strong signal": Design(200, 6000, level=2, noisy=3, signal=5),
}


def run_cell(model: Any, design: Design, seed: int = 1) -> dict[str, float]:
    """Return the true coverage of the 80% interval in the worst segment, and the loss.

    The segments are the noisy shops and the others, and thirds by level and by size.
    """
    rng, n_rows = np.random.default_rng(seed), design.n_rows
    shop = np.arange(n_rows + N_TEST_ROWS) % design.n_shops
    if design.is_skewed:
        shares = 1 / np.arange(3, design.n_shops + 3)
        shop = rng.choice(design.n_shops, len(shop), p=shares / shares.sum())
    elif not design.is_cyclic:
        shop[:n_rows] = rng.permutation(shop[:n_rows])
    X = pd.DataFrame(rng.normal(size=(len(shop), 2)), columns=["a", "b"])
    effects = design.level * rng.normal(size=design.n_shops)[shop]
    mean = effects + design.signal * (X["a"] + np.sin(2 * X["b"])).to_numpy()
    spread = np.where(shop % 5 == 1, design.noisy, 1)
    X["shop"], y = [f"shop {i}" for i in shop], rng.normal(mean, spread)
    with warnings.catch_warnings(action="ignore", category=qe.ShiftWarning):
        q = clone(model).fit(X[:n_rows], y[:n_rows]).predict_quantiles(X[n_rows:])

    mean, spread = mean[n_rows:, None], spread[n_rows:, None]
    covered = np.diff(special.ndtr((q[:, [9, 89]] - mean) / spread))[:, 0]
    sizes = np.bincount(shop[:n_rows], minlength=design.n_shops)[shop]
    cuts = [spread[:, 0]] + [
        np.digitize(each[n_rows:], np.quantile(each[n_rows:], [1 / 3, 2 / 3]))
        for each in (effects, sizes)
    ]
    shares = np.concatenate([pd.Series(covered).groupby(cut).mean() for cut in cuts])
    truth = mean + spread * special.ndtri(LEVELS)
    ours, best = (qe.metrics.pinball_loss(y[n_rows:], each) for each in (q, truth))
    return {"lowest": shares.min(), "highest": shares.max(), "loss": ours / best}


def report(models: dict[str, Any], n_jobs: int, path: Path) -> None:
    """Run each model on each table, and print the scores."""
    cells = [(table, name) for table in TABLES for name in models]
    results = Parallel(n_jobs)(
        delayed(run_cell)(models[name], TABLES[table]) for table, name in cells
    )
    table = pd.DataFrame(results, pd.MultiIndex.from_tuples(cells)).unstack(sort=False)
    table.columns = [f"{model}: {score}" for score, model in table.columns]
    print_table("Coverage in the worst segments", table, ".2f", path)


def main() -> None:
    """Run this part of the simulation grid alone, with a lone booster too."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    models = {
        "LightGBM": qe.LGBMQuantileRegressor(random_state=0),
        "stack": qe.StackingQuantileRegressor(random_state=0),
    }
    report(models, args.n_jobs, args.output / "segments.csv")


if __name__ == "__main__":
    main()
