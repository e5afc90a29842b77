"""The paper's four comparisons, as tables and figures."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.paper.spaces import DQA, SCHEMES, STRATEGIES
from benchmarks.store import print_table


def report(results: pd.DataFrame, directory: Path) -> None:
    """Print each comparison, with the sets by PVE, and save it as CSV and PNG."""
    means = results.groupby(["method", "set"], sort=False).mean()
    pve = means.loc[DQA, "pve"].sort_values()
    wis, coverage, length = (
        means[score].unstack().loc[results["method"].unique(), pve.index]
        for score in ("wis", "coverage", "length")
    )
    relative = wis / wis.loc[DQA]
    methods = relative.drop([*SCHEMES, *STRATEGIES, "CV+"], errors="ignore")
    comparisons = {"methods": (methods, "WIS over DQA's")}
    if "CV+" in relative.index:
        conformal = {
            "coverage of DQA": coverage.loc[DQA],
            "coverage of CV+": coverage.loc["CV+"],
            "length of CV+ over DQA's": length.loc["CV+"] / length.loc[DQA],
        }
        comparisons |= {
            "weighting": (relative.loc[SCHEMES], "WIS over DQA's"),
            "non_crossing": (relative.loc[list(STRATEGIES)], "WIS over DQA's"),
            "conformal": (pd.DataFrame(conformal).T, "at nominal 0.8"),
        }
    print_table("PVE of DQA", pve.to_frame().T, ".4f")
    for name, (table, label) in comparisons.items():
        summary = table.assign(**{"geometric mean": gmean(table, axis=1)})
        print_table(f"{name}: {label}", summary, ".2f", directory / f"paper_{name}.csv")
        _draw(table, pve, label).savefig(directory / f"paper_{name}.png", dpi=80)


def _draw(table: pd.DataFrame, pve: pd.Series, label: str) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = figure.subplots()
    # Most sets have a PVE near one, so they are spaced by rank.
    ticks = [f"{name}\n{value:.3f}" for name, value in pve.items()]
    ax.plot(
        ticks, table.T.to_numpy(), marker="o", linewidth=0.8, label=list(table.index)
    )
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(
        xlabel="set, by DQA's PVE",
        ylabel=label,
        yscale="log" if table.max(axis=None) > 4 else "linear",
    )
    figure.legend(loc="outside right upper", fontsize="small")
    return figure
