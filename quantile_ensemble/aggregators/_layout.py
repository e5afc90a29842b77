"""Which columns of an aggregator's matrix belong to which model and level."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._maths.levels import fill_levels
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble._warnings import warn_user

# Columns are a model's quantiles if they correlate this well with the levels.
_RISING = 0.85
# Columns are grouped by level if that leaves under a third of the unexplained order
# that grouping by model does, and the difference is more than rounding.
_BETTER_FACTOR, _NEGLIGIBLE = 3, 0.005
_MIN_ROWS = 5
_MAX_ROWS = 200


@dataclass(frozen=True)
class Layout:
    """The forecasts come first. Without ``n_models``, each column is a point."""

    n_models: int | None
    by_level: bool = False

    def width(self, n_columns: int, n_levels: int) -> int:
        """Count the columns of forecasts."""
        width = n_columns if self.n_models is None else self.n_models * n_levels
        if n_columns < width:
            raise ValueError(
                f"X has {n_columns} columns, but {self.n_models} models at {n_levels} "
                f"levels need {width}. Set n_models and quantiles to those of the "
                "forecasts."
            )
        return width

    def positions(self, n_levels: int) -> np.ndarray:
        """Return the (p, m) positions of the forecasts, given ``n_models``."""
        n_models = self.n_models or 0
        return _blocks(np.arange(n_models * n_levels)[None], n_models, self.by_level)[0]

    def unstack(
        self, X: TypedTable, levels: FloatArray
    ) -> tuple[FloatArray, TypedTable | None]:
        """Return the (n, p, m) forecasts, NaN where absent, and any features."""
        width = self.width(X.shape[1], len(levels))
        for name, reader in zip(
            X.schema.columns[:width], X.schema.readers, strict=False
        ):
            if reader.kind != "number":
                raise ValueError(
                    f"The first {width} columns of X must be forecasts, but {name!r} "
                    f"holds {reader.kind}s. If some columns are features, set n_models."
                )
        forecasts = _blocks(X.values[:, :width], self.n_models or width, self.by_level)
        if np.isnan(forecasts).any():
            forecasts = _with_missing_levels_filled(forecasts, levels)
        features = X.take_columns(slice(width, None)) if X.shape[1] > width else None
        return np.broadcast_to(forecasts, (*forecasts.shape[:2], len(levels))), features


def find_layout(values: FloatArray, n_models: int | None, levels: FloatArray) -> Layout:
    """Infer what the numbers make certain, and warn of what else looks wrong."""
    n_columns, n_levels = values.shape[1], len(levels)
    width = Layout(n_models).width(n_columns, n_levels)
    if len(values) < _MIN_ROWS or n_levels == 1:
        return Layout(n_models)
    values, max_models = some_of(values, _MAX_ROWS), n_columns // n_levels

    def rises(count: int, by_level: bool) -> FloatArray:
        blocks = _blocks(values[:, : count * n_levels], count, by_level)
        whole = fill_levels(blocks.reshape(-1, n_levels), levels, sort=False)
        return _rises(whole.reshape(blocks.shape), ndtri(levels))

    count = n_models or max_models
    # Skewed or tied quantiles correlate poorly with the levels, but never fall.
    if count > 1 and n_levels > 2 and _falls(values[:, : count * n_levels], count):
        by_model, by_level = (
            1 - np.nanmean(np.r_[rises(count, b), 1]) for b in (False, True)
        )
        if by_level < min(by_model / _BETTER_FACTOR - _NEGLIGIBLE, 1 - _RISING):
            return Layout(count, by_level=True)
    # The leading models that rise, with any among them that are absent or flat.
    correlations = rises(max_models, False) if max_models else np.empty(0)
    is_leading = np.cumprod(~(correlations < _RISING)) & (correlations >= _RISING)
    n_rising = int(np.flatnonzero(is_leading).max(initial=-1)) + 1
    if (
        n_models is None
        and n_levels > 2
        and n_rising * n_levels >= max(5, n_columns / 2)
    ):
        return Layout(n_rising)
    if n_rising > (n_models or 0) and n_rising * n_levels > 2:
        warn_user(
            f"The first {n_rising * n_levels} columns of X rise like the quantiles of "
            f"{n_rising} models, but n_models={n_models}. If they are, set it so."
        )
    elif n_models is None or (
        n_rising < n_models / 2 and _falls(values[:, :width], n_models)
    ):
        _warn_of_other_levels(values[:, :width], n_levels)
    return Layout(n_models)


def _warn_of_other_levels(values: FloatArray, n_levels: int) -> None:
    width = values.shape[1]
    for size in (
        size for size in range(width, 2, -1) if width % size == 0 and width > 4
    ):
        blocks = _blocks(values, width // size, by_level=False)
        rises = _rises(blocks, ndtri((np.arange(size) + 0.5) / size))
        if (rises < -_RISING).all() or (size != n_levels and (rises > _RISING).all()):
            warn_user(
                f"X looks like {width // size} models at {size} "
                f"{'in' if rises[0] > 0 else 'de'}creasing levels. If so, give them in "
                "increasing order, and set n_models and quantiles to match."
            )
            return


def _blocks(matrix: np.ndarray, n_models: int, by_level: bool) -> FloatArray:
    if by_level:
        return matrix.reshape(len(matrix), -1, n_models).swapaxes(1, 2)
    return matrix.reshape(len(matrix), n_models, -1)


def _falls(values: FloatArray, n_models: int) -> bool:
    """Tell whether any model's quantiles cross, if the columns are grouped by model."""
    blocks = _blocks(values, n_models, by_level=False)
    return bool((blocks < np.fmax.accumulate(blocks, axis=2)).any())


def _rises(blocks: FloatArray, scores: FloatArray) -> FloatArray:
    """Return each model's mean correlation with the levels, or NaN if it has none."""
    centred, scores = (
        blocks - blocks.mean(axis=2, keepdims=True),
        scores - scores.mean(),
    )
    with np.errstate(all="ignore"):
        each = (
            centred @ scores / np.linalg.norm(centred, axis=2) / np.linalg.norm(scores)
        )
        each[np.ptp(blocks, axis=2) == 0] = np.nan
        return np.nansum(each, axis=0) / (~np.isnan(each)).sum(axis=0)


def _with_missing_levels_filled(
    forecasts: FloatArray, levels: FloatArray
) -> FloatArray:
    """Complete the forecasts that lack some levels, and refuse rows that have none."""
    filled = fill_levels(forecasts.reshape(-1, forecasts.shape[2]), levels)
    is_missing = np.isnan(filled := filled.reshape(forecasts.shape))
    if len(lone := np.argwhere(is_missing.any(axis=2) & ~is_missing.all(axis=2))):
        raise ValueError(
            f"The model at position {lone[0, 1]} has a forecast of a single level, "
            "which cannot be completed. Give it more levels, or make them all NaN."
        )
    if is_missing.all(axis=(1, 2)).any():
        raise ValueError(
            "Some rows of X have no forecast at all: every model is NaN. Drop them."
        )
    return filled
