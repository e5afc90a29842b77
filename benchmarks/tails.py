"""How often the default stack's far quantiles are passed, under known noise."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import quantile_ensemble as qe
from benchmarks.store import print_table

NOISES = {"normal": stats.norm(), "lognormal": stats.lognorm(1), "t(2.5)": stats.t(2.5)}
N_TRAIN, N_TEST = 15_000, 10_000


def passing_rates(noise: stats.rv_continuous, seed: int = 0) -> dict[str, float]:
    """Return the true chances, in percent, of passing the outer and the far levels."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(N_TRAIN + N_TEST, 5))
    centre, scale = 3 * X[:, :1] + np.sin(6 * X[:, 2:3]), 0.5 + 2 * X[:, 1:2]
    y = (centre + scale * noise.rvs((len(X), 1), random_state=rng))[:, 0]
    stack = qe.StackingQuantileRegressor(n_jobs=-1, random_state=seed)
    stack.fit(X[:N_TRAIN], y[:N_TRAIN])
    levels = np.array([0.001, 0.01, 0.99, 0.999])
    q = stack.predict_quantiles(X[N_TRAIN:], levels)
    below = noise.cdf((q - centre[N_TRAIN:]) / scale[N_TRAIN:]).mean(axis=0)
    rates = 100 * np.where(levels < 0.5, below, 1 - below)
    return {f"level {level}": rate for level, rate in zip(levels, rates, strict=True)}


if __name__ == "__main__":
    table = pd.DataFrame(
        {
            f"{name}, seed {seed}": passing_rates(noise, seed)
            for name, noise in NOISES.items()
            for seed in range(3)
        }
    ).T
    print_table("Exceedance rate in percent", table, ".3f", Path("results/tails.csv"))
