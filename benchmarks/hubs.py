"""Replay forecast hubs, and compare the result with each one's official ensemble."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import profiled
from benchmarks.store import print_table
from quantile_ensemble import hub

OFFICIAL = {
    "flusight": "FluSight-ensemble",
    "covid": "CovidHub-ensemble",
    "rsv": "RSVHub-ensemble",
}
TASK = ["reference_date", "location", "horizon", "target_end_date"]
BLOCK_WEEKS = 6


def load(directory: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the members' forecasts, the official ensemble's, and the outcomes."""
    path, roles = (
        directory / f"{name}_forecasts.parquet",
        directory / f"{name}_models.csv",
    )
    names = pd.read_csv(roles).query("role == 'member'")["model_id"].tolist()
    members, official = (
        pd.read_parquet(path, filters=[("model_id", "in", own)])
        for own in (names, [OFFICIAL[name]])
    )
    observed = pd.read_csv(directory / f"{name}_observed.csv", dtype={"location": str})
    return members, official, observed


def compare(
    ours: pd.DataFrame, official: pd.DataFrame, observed: pd.DataFrame
) -> dict[str, str]:
    """Score both on the official ensemble's tasks, without the package's own scores."""
    both = official.merge(
        ours, "left", [*TASK, "output_type_id"], suffixes=("_0", "_1")
    )
    both = both.astype({"target_end_date": str}).merge(observed.dropna())
    if both["value_1"].isna().any():
        raise ValueError("Some of the official ensemble's tasks were not forecast.")
    level, figures = both[["output_type_id"]].to_numpy(), {}
    for scale, f in [("WIS ratio", np.asarray), ("WIS ratio on log(1 + x)", np.log1p)]:
        error = f(both[["observation"]].to_numpy()) - f(
            both[["value_0", "value_1"]].to_numpy()
        )
        losses = pd.DataFrame(np.maximum(level * error, (level - 1) * error))
        weekly = losses.groupby(both["reference_date"]).sum().to_numpy()
        n_blocks = -(-len(weekly) // BLOCK_WEEKS)
        starts = np.random.default_rng(0).integers(
            len(weekly), size=(2000, n_blocks, 1)
        )
        sums = weekly[(starts + np.arange(BLOCK_WEEKS)) % len(weekly)].sum(axis=(1, 2))
        low, high = np.quantile(sums[:, 1] / sums[:, 0], [0.025, 0.975])
        figures[scale] = (
            f"{losses[1].sum() / losses[0].sum():.3f} ({low:.2f} to {high:.2f})"
        )
    for name, column in [
        ("95% coverage", "value_1"),
        ("official 95% coverage", "value_0"),
    ]:
        ends = both.pivot(
            index=[*TASK, "observation"], columns="output_type_id", values=column
        )
        y = ends.index.get_level_values("observation")
        figures[name] = f"{np.mean((ends[0.025] <= y) & (y <= ends[0.975])):.3f}"
    return figures


def main() -> None:
    """Replay each hub that the directories hold."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dirs", nargs="+", type=Path)
    parser.add_argument("--output", type=Path, default=Path("results"))
    args, table = parser.parse_args(), {}
    for name in OFFICIAL:
        for directory in (
            d for d in args.data_dirs if (d / f"{name}_models.csv").exists()
        ):
            members, official, observed = load(directory, name)
            ours, seconds, peak = profiled(hub.ensemble, members, observed)
            table[name] = compare(ours, official, observed) | {
                "input rows": f"{len(members):,}",
                "seconds": f"{seconds:.0f}",
                "peak GiB, input included": f"{peak:.1f}",
            }
    print_table(
        "Compared with the official ensemble",
        pd.DataFrame(table),
        save_as=args.output / "hubs.csv",
    )


if __name__ == "__main__":
    main()
