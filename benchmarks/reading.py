"""Time the reading of a large table of mixed types, against one booster's fit on it."""

import numpy as np
import pandas as pd

import quantile_ensemble as qe
from benchmarks.measure import timed
from benchmarks.store import print_table
from quantile_ensemble._tables.reading import read_data


def saved_table(n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw 30 columns, 16 of them text, as they would come from a CSV file."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(n_rows, 16))).add_prefix("x")
    times = pd.Timestamp("2015") + pd.to_timedelta(rng.integers(3e8, size=n_rows), "s")
    amounts = 1e5 * numbers[["x12", "x13", "x14", "x15"]].abs()
    frame = numbers.assign(
        x12=amounts["x12"].map("${:,.2f}".format),
        x13=amounts["x13"].map("{:.1f} kg".format),
        x14=(amounts["x14"] / 1e4).map("{:.1f}%".format),
        x15=amounts["x15"].map("{:.2f}".format).str.replace(".", ","),
        day=times.strftime("%d/%m/%Y"),
        time=times.strftime("%Y-%m-%d %H:%M:%S"),
        parsed=times,
        count=rng.poisson(3, n_rows),
        id=[f"order-{i}" for i in range(n_rows)],
    )
    for n_labels in (2, 3, 5, 8, 12, 30, 100, 1000, 10_000):
        frame[f"one of {n_labels}"] = [
            f"label {code}" for code in rng.integers(n_labels, size=n_rows)
        ]
    return frame, (numbers.sum(axis=1) + rng.normal(size=n_rows)).round(2).to_numpy()


if __name__ == "__main__":
    X, y = saved_table(200_000)
    reading = timed(read_data, X, y, None, None)[1]
    fit = timed(qe.LGBMQuantileRegressor(n_jobs=-1, random_state=0).fit, X, y)[1]
    figures = {"reading (s)": reading, "booster's fit (s)": fit, "ratio": reading / fit}
    print_table(f"{X.shape} cells", pd.Series(figures).to_frame("value"), ".2f")
