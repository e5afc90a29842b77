"""Cross kinds of target with kinds of table, and compare with the known truth."""

import argparse
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

# As a module: the workers could not unpickle a ufunc that this script had imported.
from scipy import special, stats
from sklearn.base import clone

import quantile_ensemble as qe
from benchmarks import segments
from benchmarks.calibration import check_distribution, failures
from benchmarks.measure import LEVELS
from benchmarks.store import ResultStore, print_table

N_TEST_ROWS = 2000
QuantileFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _amount_or_zero(u: np.ndarray, rate: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return scale * stats.gamma.ppf(np.clip(1 - (1 - u) / rate, 0, 1), 3)


def _two_modes(u: np.ndarray, s: np.ndarray) -> np.ndarray:
    # The modes are so far apart that each can be taken alone.
    share = special.expit(1.5 - s / 2)
    within = np.where(u < share, u / share, (u - share) / (1 - share))
    return s + 12 * (u >= share) + special.ndtri(within.clip(1e-12, 1 - 1e-12))


# Each gives the quantile at the level u, for a row whose signal is s.
TARGETS: dict[str, QuantileFunction] = {
    "continuous": lambda u, s: s + 0.6 * np.exp(s / 4) * special.ndtri(u),
    "counts": lambda u, s: stats.poisson.ppf(u, np.exp(0.2 + 0.6 * s)),
    "zero-inflated": lambda u, s: _amount_or_zero(
        u, special.expit(s - 0.5), np.exp(s / 3)
    ),
    "rare": lambda u, s: _amount_or_zero(
        u, special.expit(s - 4.3), np.full_like(s, 300)
    ),
    "bounded": lambda u, s: np.clip(80 + 15 * s + 12 * special.ndtri(u), 0, 100),
    "heavy-tailed": lambda u, s: np.exp(0.7 * s + 0.9 * special.ndtri(u)),
    "two modes": _two_modes,
    "almost noiseless": lambda u, s: s + 0.01 * special.ndtri(u),
}


class Design(NamedTuple):
    """A kind of table."""

    n_rows: int = 1000
    n_categories: int = 0
    has_attributes: bool = False  # Numbers that tell the category.
    has_new_groups: bool = False
    has_duplicates: bool = False
    has_weights: bool = False


TABLES = {
    "30 rows": Design(30),
    "200 rows": Design(200),
    "1,000 rows": Design(),
    "5,000 rows": Design(5000),
    "many categories": Design(n_categories=400),
    "panel": Design(n_categories=60, has_attributes=True),
    "new groups": Design(n_categories=100, has_attributes=True, has_new_groups=True),
    "duplicates": Design(500, has_duplicates=True),
    "weights": Design(2000, has_weights=True),
}


def draw_table(
    design: Design, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the training rows and then the test rows, and the signal of each."""
    n_rows = design.n_rows + N_TEST_ROWS
    X = pd.DataFrame(rng.uniform(-1, 1, (n_rows, 4)), columns=list("abcd"))
    signal = 1.2 * X["a"] + 0.7 * np.sin(3 * X["b"]) + X["a"] * X["c"]
    if size := design.n_categories:
        frequencies = 1 / (np.arange(size) + (size if design.has_attributes else 5))
        shop = rng.choice(size, n_rows, p=frequencies / frequencies.sum())
        if design.has_new_groups:
            shop[design.n_rows :] = size + np.arange(N_TEST_ROWS)
        effects, area, age = rng.normal(size=(3, shop.max() + 1))
        X["shop"], signal = [f"shop {i}" for i in shop], signal + 0.5 * effects[shop]
        if design.has_attributes:
            X["area"], X["age"] = area[shop], age[shop]
    return X, signal.to_numpy()


def run_cell(model: Any, target: str, table: str, seed: int = 0) -> dict[str, Any]:
    """Fit a copy of a model on one cell of the grid, and check it on new rows."""
    rng, design = np.random.default_rng(seed), TABLES[table]
    X, signal = draw_table(design, rng)
    u = rng.uniform(size=len(X))
    y, rows, options = TARGETS[target](u, signal), np.arange(design.n_rows), {}
    if design.has_weights:  # Low outcomes are sampled down, and weighted up.
        rows = rows[(u[rows] > 0.7) | (rng.uniform(size=len(rows)) < 0.3)]
        options["sample_weight"] = np.where(u[rows] > 0.7, 1, 1 / 0.3)
    if design.has_new_groups:
        options["groups"] = X["shop"].to_numpy()[rows]
    seen = y[rows]
    if design.has_duplicates:
        rows = rng.permutation(rows.repeat(rng.integers(1, 5, len(rows))))
    with warnings.catch_warnings():
        if design.has_duplicates:
            warnings.filterwarnings("ignore", ".* look like copies")
        model = clone(model).fit(X.iloc[rows], y[rows], **options)

    new, truth, signal = X[design.n_rows :], y[design.n_rows :], signal[design.n_rows :]
    ours, best, featureless = (
        qe.metrics.pinball_loss(truth, q)
        for q in (
            model.predict_quantiles(new, LEVELS),
            TARGETS[target](LEVELS, signal[:, None]),
            np.tile(np.quantile(y[: design.n_rows], LEVELS), (len(truth), 1)),
        )
    )
    # With enough rows, a model must make up half of what the features can tell.
    allowed = featureless if design.n_rows < 100 else (featureless + best) / 2
    return {
        "target": target,
        "table": table,
        "loss": ours / best,
        "inaccurate": ours > 1.1 * allowed,
        **check_distribution(model.predict_distribution(new), truth, seen),
    }


def main() -> None:
    """Run the cells that the store lacks, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    store = ResultStore(args.output / f"simulation_{args.preset}_{args.seed}.jsonl")
    stack = qe.StackingQuantileRegressor(preset=args.preset, random_state=args.seed)
    cells = [
        delayed(run_cell)(stack, target, table, 1000 * args.seed + number)
        for number, (target, table) in enumerate(product(TARGETS, TABLES))
        if not store.has(target=target, table=table)
    ]
    for result in Parallel(args.n_jobs, return_as="generator_unordered")(cells):
        store.add(**result)
    results = store.frame().set_index(["table", "target"])
    for name, title in [("coverage", "80% coverage"), ("loss", "Loss / the truth's")]:
        table = results[name].unstack().loc[list(TABLES), list(TARGETS)]
        print_table(title, table, ".2f", args.output / f"simulation_{name}.csv")
    print_table("Cells that fail", failures(results), ".2f")
    segments.report(
        {"stack": stack}, args.n_jobs, args.output / "simulation_segments.csv"
    )


if __name__ == "__main__":
    main()
