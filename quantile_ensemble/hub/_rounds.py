"""A target's forecasts round by round, each round at its own quantile levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from quantile_ensemble._maths.levels import fill_levels, interpolate
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._clipping import tidy
from quantile_ensemble.hub._columns import combine, split_by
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
    """Return the rounds of each target, in order of time.

    A date has several if its tasks differ in their levels.
    """
    targets, result = hub.targets[hub.tasks], []
    dropped: list[tuple[int, float]] = []
    parts = combine([hub.keys[hub.date_column].codes, hub.level_sets])[0]
    for target in np.unique(hub.targets):
        rows = np.flatnonzero(targets == target)
        _check_size(hub, rows)
        rounds = [
            each
            for part in split_by(rows, parts[hub.tasks[rows]])
            for each in _lay_out(hub, part, dropped)
        ]
        result.append([each for each in rounds if len(each.tasks)])
    if dropped:
        models, dates = map(np.array, zip(*dropped, strict=True))
        warn_user(
            f"{len(dropped)} forecasts by {hub.model_names(models)} have a single "
            "level, and are left out. Give at least two to those of "
            f"{hub.submissions(models, dates)}."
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


def _lay_out(
    hub: HubForecasts, rows: Rows, dropped: list[tuple[int, float]]
) -> Iterator[Round]:
    """Lay out one date. The forecasts left out go to ``dropped``."""
    (tasks, i), (models, j), (codes, k) = (
        np.unique(column[rows], return_inverse=True)
        for column in (hub.tasks, hub.models.codes, hub.levels.codes)
    )
    given = np.full((len(tasks), len(models), len(codes)), np.nan)
    given[i, j, k] = tidy(hub.values[rows, None])[:, 0]
    date, levels = hub.dates[tasks[0]], hub.levels.values[codes]
    is_made, counts = ~np.isnan(given).all(axis=2), (~np.isnan(given)).sum(axis=1)
    is_usual = 2 * counts.sum(axis=0) >= counts.sum(axis=0).max()
    # A task also keeps the levels that all of its several members gave.
    is_kept = is_usual | (counts >= np.maximum(is_made.sum(axis=1), 2)[:, None])
    filled = fill_levels(given.reshape(-1, len(codes)), levels).reshape(given.shape)
    for own in split_by(np.arange(len(tasks)), combine(list(is_kept.T))[0]):
        is_own = is_kept[own[0]]
        q = filled[own][:, :, is_own]
        is_whole = np.isnan(q).sum(axis=2) == 0
        lost = models[np.nonzero(is_made[own] & ~is_whole)[1]]
        dropped += [(model, date) for model in lost]
        q[~is_whole] = np.nan
        has_task, has_model = is_whole.any(axis=1), is_whole.any(axis=0)
        yield Round(
            date,
            tasks[own][has_task],
            models[has_model],
            codes[is_own],
            levels[is_own],
            np.sort(q[has_task][:, has_model]),
        )
