"""Replay forecast hubs, and compare with the official ensemble and the plain median."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.store import print_table
from quantile_ensemble import hub

OFFICIAL = {
    "flusight": "FluSight-ensemble",
    "covid": "CovidHub-ensemble",
    "rsv": "RSVHub-ensemble",
    "flusight_ed": "FluSight-ensemble",
    "metrocast": "epiENGAGE-ensemble_mean",
}
BLOCK_WEEKS = 6


def read(stem: Path) -> pd.DataFrame:
    """Read a parquet or CSV file, with its dates parsed."""
    if (path := stem.with_suffix(".parquet")).exists():
        table = pd.read_parquet(path)
    else:
        table = pd.read_csv(stem.with_suffix(".csv"), dtype={"location": str})
    dates = table.columns.intersection(["reference_date", "target_end_date"])
    return table.assign(**{name: pd.to_datetime(table[name]) for name in dates})


def load(directory: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the members' forecasts, the official ensemble's, and the outcomes."""
    forecasts = read(directory / f"{name}_forecasts").astype({"value": float})
    members = read(directory / f"{name}_models").query("role == 'member'")["model_id"]
    return (
        forecasts[forecasts["model_id"].isin(members)],
        forecasts[forecasts["model_id"] == OFFICIAL[name]],
        read(directory / f"{name}_observed"),
    )


def with_absurd_member(members: pd.DataFrame) -> pd.DataFrame:
    """Multiply the busiest member's values by a million in every fourth round."""
    name = members["model_id"].value_counts().sort_index().idxmax()
    rounds = np.unique(members["reference_date"])[3::4]
    is_absurd = (members["model_id"] == name) & members["reference_date"].isin(rounds)
    return members.assign(value=members["value"] * np.where(is_absurd, 1e6, 1))


def side_by_side(
    members: pd.DataFrame,
    official: pd.DataFrame,
    observed: pd.DataFrame,
    learned_from: pd.DataFrame,
) -> pd.DataFrame:
    """Put the three ensembles beside the outcomes, on the official ensemble's tasks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*were clipped")
        ours = hub.ensemble(members, learned_from, progress=False)
    keys = members.columns.drop(["model_id", "output_type", "value"]).tolist()
    table = official.set_index(keys)["value"].to_frame("official")
    table["ours"] = ours.set_index(keys)["value"]
    table["median"] = members.groupby(keys)["value"].median()
    if table.isna().any(axis=None):
        raise ValueError("Some of the official ensemble's tasks were not forecast.")
    return table.reset_index().merge(observed.dropna())


def wis_ratio(table: pd.DataFrame, rival: str, *, interval: bool = False) -> str:
    """Divide our WIS by a rival's, without the package's own scores."""
    level = table[["output_type_id"]].to_numpy()
    error = table[["observation"]].to_numpy() - table[["ours", rival]].to_numpy()
    losses = pd.DataFrame(np.maximum(level * error, (level - 1) * error))
    ratio = f"{losses[0].sum() / losses[1].sum():.3f}"
    if not interval:
        return ratio
    weekly = losses.groupby(table["reference_date"]).sum().to_numpy()
    n_blocks = -(-len(weekly) // BLOCK_WEEKS)
    starts = np.random.default_rng(0).integers(len(weekly), size=(2000, n_blocks, 1))
    sums = weekly[(starts + np.arange(BLOCK_WEEKS)) % len(weekly)].sum(axis=(1, 2))
    low, high = np.quantile(sums[:, 0] / sums[:, 1], [0.025, 0.975])
    return f"{ratio} ({low:.2f} to {high:.2f})"


def coverage(table: pd.DataFrame, name: str) -> str:
    """Return the share of outcomes inside an ensemble's central 95% interval."""
    low, high = (table[table["output_type_id"] == level] for level in (0.025, 0.975))
    below, above = low["observation"] < low[name], high["observation"] > high[name]
    return f"{1 - below.mean() - above.mean():.3f}"


def compare(directory: Path, name: str) -> dict[str, str]:
    """Return one hub's figures."""
    members, official, observed = load(directory, name)
    clean = side_by_side(members, official, observed, observed)
    absurd = side_by_side(with_absurd_member(members), official, observed, observed)
    figures = {
        "over the official ensemble": wis_ratio(clean, "official", interval=True),
        "over the median": wis_ratio(clean, "median", interval=True),
        "absurd member: over the official ensemble": wis_ratio(absurd, "official"),
        "absurd member: over the median": wis_ratio(absurd, "median"),
        "as published: over the median": "",
        "95% coverage": coverage(clean, "ours"),
        "official 95% coverage": coverage(clean, "official"),
    }
    if (directory / f"{name}_versions.parquet").exists():
        versions = read(directory / f"{name}_versions")
        published = side_by_side(members, official, observed, versions)
        figures["as published: over the median"] = wis_ratio(published, "median")
    return figures


def main() -> None:
    """Replay each hub that the directories hold."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dirs", nargs="+", type=Path)
    parser.add_argument("--output", type=Path, default=Path("results"))
    args = parser.parse_args()
    table = {
        name: compare(directory, name)
        for name in OFFICIAL
        for directory in args.data_dirs
        if (directory / f"{name}_models.csv").exists()
    }
    print_table("Our WIS", pd.DataFrame(table), save_as=args.output / "hubs.csv")


if __name__ == "__main__":
    main()
