"""Bins of a feature's values, and their labels."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from quantile_ensemble._estimator.parameters import Auto
from quantile_ensemble._tables.kinds.categories import MISSING_CATEGORY
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.inspection._support import as_text

MAX_LABELS = 30  # As many as fit along an axis,
_MAX_RANGES = 10  # or these, if each names two ends.
_CHARACTERS_ACROSS = 70
_LONGEST_LABEL = 50


def cut(values: np.ndarray, n_bins: int) -> Rows:
    """Cut numbers or dates into bins of like size, with missing ones in one more."""
    is_missing = np.isnan(values)
    ordered = np.sort(values[~is_missing])
    edges = distinct = np.unique(ordered)
    if len(distinct) > n_bins:
        edges = ordered[np.arange(n_bins) * len(ordered) // n_bins]
        # A value that fills a bin, as zero may, is not mixed with those above it.
        after = np.searchsorted(distinct, edges[1:][edges[1:] == edges[:-1]], "right")
        edges = np.union1d(edges, distinct[after[after < len(distinct)]])
    places = np.where(
        is_missing, n_bins + 1, np.searchsorted(edges, values, side="right")
    )
    return np.unique(places, return_inverse=True)[1]


def labelled_bins(
    values: np.ndarray, n_bins: int, declared: Sequence[str] = ()
) -> tuple[Rows, list[str]]:
    """Give each category a bin, and cut numbers or dates into bins of like size."""
    if values.dtype == object:
        labels, codes = np.unique(values, return_inverse=True)
        ranks = {label: rank for rank, label in enumerate(declared)}
        keys = [(ranks.get(label, len(ranks)), _natural_key(label)) for label in labels]
        order = sorted(range(len(labels)), key=keys.__getitem__)
        return np.argsort(order)[codes], list(labels[order])
    codes = cut(values, n_bins)
    return codes, [_describe(values[codes == code]) for code in range(codes.max() + 1)]


def few_bins(
    values: np.ndarray,
    n_bins: int | Auto,
    weight: FloatArray | None = None,
    declared: Sequence[str] = (),
) -> tuple[Rows, list[str]]:
    """Bin a feature so that the labels fit. The lightest categories share a bin."""
    most = MAX_LABELS if n_bins == "auto" else n_bins
    if values.dtype != object:
        has_many = n_bins == "auto" and len(np.unique(values)) > most
        return labelled_bins(values, _MAX_RANGES if has_many else most)
    codes, labels = labelled_bins(values, most, declared)
    heaviest = np.argsort(-np.bincount(codes, weight), kind="stable")
    kept = np.sort(heaviest if len(labels) <= most else heaviest[: most - 1])
    renumbered = np.full(len(labels), len(kept))
    renumbered[kept] = np.arange(len(kept))
    others = [f"{n:,} others"] if (n := len(labels) - len(kept)) else []
    return renumbered[codes], [labels[code] for code in kept] + others


def label_bins(ax: Any, labels: list[str]) -> None:
    """Write the labels at 0, 1, 2 and so on, aslant if they would touch."""
    widest = max(len(line) for label in labels for line in label.split("\n"))
    style: dict[str, Any] = {"fontsize": "small"}
    if widest * len(labels) > _CHARACTERS_ACROSS:
        labels = [_shorten(label.replace("\n", " ")) for label in labels]
        style |= {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(labels)), list(map(as_text, labels)), **style)


def _natural_key(label: str) -> list[Any]:
    """Sort the numbers in labels by value, so that (5, 10] comes before (10, 20]."""
    parts = re.split(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)", label)
    return [float(part) if i % 2 else part for i, part in enumerate(parts)]


def _shorten(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"


def _describe(values: np.ndarray) -> str:
    if np.isnan(values[0]):
        return MISSING_CATEGORY
    ends = np.unique([values.min(), values.max()])
    if values.dtype.kind == "M":
        unit: Any = "D" if np.ptp(ends) > np.timedelta64(2, "D") else "auto"
        return "\nto ".join(np.datetime_as_string(end, unit) for end in ends)
    return "\nto ".join(
        f"{end:.0f}" if 1e3 <= abs(end) < 1e9 else f"{end:.4g}" for end in ends
    )
