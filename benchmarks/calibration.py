"""The checks of a predicted distribution that the survey and the simulation share."""

import numpy as np
import pandas as pd

import quantile_ensemble as qe

MAX_STANDARD_ERRORS = 3
MIN_SEGMENT_ROWS = 50


def check_distribution(
    distribution: qe.QuantileDistribution,
    y: np.ndarray,
    seen: np.ndarray,
    segments: pd.DataFrame | None = None,
) -> dict[str, float]:
    """Compare the coverage and the mean with test targets, given the training ones.

    The standard errors count the sampling noise of both sets of rows.
    """
    # A random place within an outcome's own probability makes ties no excuse.
    below = distribution.cdf(y - 1e-9 * (seen.std() or 1))
    place = np.random.default_rng(0).uniform(size=len(y))
    ranks = below + place * (distribution.cdf(y) - below)
    coverage = np.mean((ranks >= 0.1) & (ranks <= 0.9))
    noise, means = np.sqrt(1 / len(seen) + 1 / len(y)), distribution.mean()
    return {
        "coverage": float(coverage),
        "98% coverage": float(np.mean(np.abs(ranks - 0.5) <= 0.49)),
        **(
            {}
            if segments is None
            else _worst_segment(np.abs(ranks - 0.5) <= 0.4, segments)
        ),
        "coverage z": (coverage - 0.8) / (np.sqrt(0.8 * 0.2) * noise),
        "mean z": (means.mean() - y.mean()) / (np.r_[seen, y].std() * noise),
        "infinite": not np.isfinite([means, distribution.std()]).all(),
    }


def _worst_segment(is_covered: np.ndarray, segments: pd.DataFrame) -> dict[str, float]:
    """Return the lowest coverage in any category with enough rows, and chance's."""
    covered = pd.Series(is_covered, segments.index)
    by_column = [
        covered.groupby(segments[c], observed=True).agg(["mean", "size"])
        for c in segments
    ]
    if (
        not by_column
        or (found := pd.concat(by_column).query(f"size >= {MIN_SEGMENT_ROWS}")).empty
    ):
        return {}
    sizes = found["size"].to_numpy()
    by_chance = np.random.default_rng(0).binomial(sizes, 0.8, (200, len(sizes))) / sizes
    return {
        "worst category": found["mean"].min(),
        "worst by chance": by_chance.min(axis=1).mean(),
    }


def find_faults(results: pd.DataFrame) -> pd.DataFrame:
    """Mark each kind of fault in each row of results."""
    return pd.DataFrame(
        {
            "too narrow": results["coverage z"] < -MAX_STANDARD_ERRORS,
            "too wide": results["coverage z"] > MAX_STANDARD_ERRORS,
            "wrong mean": ~(results["mean z"].abs() <= MAX_STANDARD_ERRORS),
            "infinite moment": results["infinite"].astype(bool),
            "inaccurate": results["inaccurate"].astype(bool),
        }
    )


def failures(results: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of results that have a fault, with its name."""
    faults = find_faults(results)
    names = [", ".join(faults.columns[row]) for row in faults.to_numpy()]
    table = results.assign(fault=names)[["fault", "loss", "coverage"]]
    return table[faults.any(axis=1)]
