"""The benchmark tables, and the split that every accuracy figure uses."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.preprocessing import StandardScaler

from benchmarks.noisy_tables import NOISY_TABLES, Dataset
from benchmarks.openml import OPENML_TASKS, fetch_task

SMALL_UCI = ("yacht", "boston", "energy", "concrete")
UCI = (*SMALL_UCI, "kin8nm", "power", "naval", "protein")
SUITES = {
    "uci": UCI,
    "small": SMALL_UCI,
    "noisy": tuple(NOISY_TABLES),
    "paper-openml": (
        "tecator",
        "sensory",
        "socmob",
        "Moneyball",
        "house_prices_nominal",
        "us_crime",
        "space_ga",
        "abalone",
        "wine_quality",
    ),
    "paper": (*UCI, *OPENML_TASKS),
}


class Split(NamedTuple):
    """Training and test rows, standardized by the training rows."""

    X_train: pd.DataFrame
    y_train: np.ndarray
    X_test: pd.DataFrame
    y_test: np.ndarray


def expand_suites(names: list[str]) -> list[str]:
    """Replace the name of a suite by the names of its sets."""
    return [member for name in names for member in SUITES.get(name, (name,))]


def load(name: str, data_dir: Path) -> Dataset:
    """Load a set from ``data_dir/NAME.csv.gz``, else from a package or OpenML."""
    path = data_dir / f"{name}.csv.gz"
    if path.exists():
        frame = pd.read_csv(path, keep_default_na=False, na_values=[""])
        return frame.drop(columns="y"), frame["y"].to_numpy(float)
    if name in NOISY_TABLES:
        return NOISY_TABLES[name]()
    if name in OPENML_TASKS:
        return fetch_task(OPENML_TASKS[name])
    raise FileNotFoundError(f"{path} is missing: give a directory that holds it.")


def default_seeds(n_rows: int) -> range:
    """Five splits for a small set, whose test part is tiny, and one for a large set."""
    return range(5 if n_rows < 5000 else 1)


def split(X: pd.DataFrame, y: np.ndarray, seed: int) -> Split:
    """Hold out a random tenth, and standardize the numbers by the rest."""
    order = np.random.RandomState(seed).permutation(len(y))
    test, train = np.split(order, [round(0.1 * len(y))])
    numbers = X.select_dtypes("number").columns
    X = X.copy()
    X[numbers] = StandardScaler().fit(X.iloc[train][numbers]).transform(X[numbers])
    y = (y - y[train].mean()) / y[train].std()
    return Split(X.iloc[train], y[train], X.iloc[test], y[test])


def each_split(args: argparse.Namespace) -> Iterator[tuple[str, int, Split]]:
    """Yield the name, the seed and the rows of each split that a command asks for."""
    for name in expand_suites(args.sets):
        X, y = load(name, args.data_dir)
        for seed in (
            default_seeds(len(y))[: args.most_splits]
            if args.splits is None
            else range(args.splits)
        ):
            yield name, seed, split(X, y, seed)
