"""A target's forecasts round by round, each round at its own quantile levels."""

from dataclasses import dataclass

import numpy as np

from quantile_ensemble._maths.levels import fill_levels, interpolate
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._clipping import tidy
from quantile_ensemble.hub._forecasts import HubForecasts

# Tasks times models times levels. All of FluSight has some 50 million.
MAX_CELLS = 2**29


@dataclass(eq=False)
class Round:
    """One target's (tasks, models, levels) forecasts on one date, NaN if absent."""

    date: float
    tasks: Rows
    models: Rows
    level_codes: Rows
    levels: FloatArray
    q: FloatArray

    def like(self, other: "Round", is_wanted: np.ndarray) -> FloatArray:
        """Return some tasks' forecasts by another round's models, at its levels."""
        q = np.full((is_wanted.sum(), *other.q.shape[1:]), np.nan)
        if len(self.levels) > 1 or np.array_equal(self.levels, other.levels):
            _, ours, theirs = np.intersect1d(self.models, other.models, True, True)
            own = self.q[is_wanted][:, ours].reshape(-1, len(self.levels))
            own = interpolate(own, self.levels, other.levels)
            q[:, theirs] = own.reshape(len(q), len(ours), len(other.levels))
        return q


def split_rounds(hub: HubForecasts) -> list[list[Round]]:
    """Return the rounds of each target, in order of time."""
    targets, result, dropped = hub.targets.codes[hub.tasks], [], list[int]()
    for target in np.unique(hub.targets.codes):
        rows = np.flatnonzero(targets == target)
        _check_size(hub, rows)
        starts = np.flatnonzero(np.diff(hub.dates[hub.tasks[rows]])) + 1
        parts = np.split(rows, starts) if len(rows) else []
        rounds = [_round(hub, part, dropped) for part in parts]
        result.append([each for each in rounds if len(each.tasks)])
    if dropped:
        warn_user(
            f"{len(dropped)} forecasts by {hub.model_names(np.array(dropped))} have a "
            "single level, and are left out. Give them at least two."
        )
    return [rounds for rounds in result if rounds]


def _check_size(hub: HubForecasts, rows: Rows) -> None:
    columns = hub.tasks, hub.models.codes, hub.levels.codes
    sizes = [np.count_nonzero(np.bincount(codes[rows])) for codes in columns]
    if np.prod(sizes, dtype=float) > MAX_CELLS:
        raise ValueError(
            "{:,} tasks by {:,} models by {:,} levels are past the limit of {:,} "
            "cells. Look for a column that differs between models, or for stray "
            "levels, or split the table by location.".format(*sizes, MAX_CELLS)
        )


def _round(hub: HubForecasts, rows: Rows, dropped: list[int]) -> Round:
    """Lay out one round. The models of the forecasts left out go to ``dropped``."""
    (tasks, i), (models, j), (codes, k) = (
        np.unique(column[rows], return_inverse=True)
        for column in (hub.tasks, hub.models.codes, hub.levels.codes)
    )
    q = np.full((len(tasks), len(models), len(codes)), np.nan)
    q[i, j, k] = tidy(hub.values[rows, None])[:, 0]
    is_given, levels = ~np.isnan(q), hub.levels.values[codes]
    counts = is_given.sum(axis=(0, 1))
    is_usual = 2 * counts >= counts.max()
    q = fill_levels(q.reshape(-1, len(codes)), levels).reshape(q.shape)[:, :, is_usual]
    is_whole = np.isnan(q).sum(axis=2) == 0
    dropped += models[np.nonzero(is_given.any(axis=2) & ~is_whole)[1]].tolist()
    q[~is_whole] = np.nan
    has_task, has_model = is_whole.any(axis=1), is_whole.any(axis=0)
    return Round(
        hub.dates[tasks[0]],
        tasks[has_task],
        models[has_model],
        codes[is_usual],
        levels[is_usual],
        np.sort(q[has_task][:, has_model]),
    )
