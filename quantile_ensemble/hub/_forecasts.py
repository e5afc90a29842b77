"""A hub's forecasts: checked, sorted, and one row of quantiles for each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._maths.levels import fill_levels
from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import (
    DATE_NAMES,
    MODEL_NAMES,
    Key,
    LongTable,
    combine,
)

# Tasks times models times levels. All of FluSight has some 50 million.
MAX_CELLS = 2**29
_OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")


@dataclass(eq=False)
class Target:
    """The forecasts of one target, in order of task and then of model."""

    code: int
    level_codes: Rows
    levels: FloatArray
    tasks: Rows
    models: Rows
    q: FloatArray

    def dense(self, tasks: Rows, models: Rows) -> FloatArray:
        """Return the (tasks, models, levels) forecasts, with NaN for the absent."""
        starts, stops = (
            self.tasks.searchsorted(tasks, side) for side in ("left", "right")
        )
        places = np.repeat(np.arange(len(tasks)), stops - starts)
        rows = np.arange(len(places)) + (stops - np.cumsum(stops - starts))[places]
        is_wanted = np.isin(self.models[rows], models)
        result = np.full((len(tasks), len(models), len(self.levels)), np.nan)
        rows, places = rows[is_wanted], places[is_wanted]
        result[places, models.searchsorted(self.models[rows])] = self.q[rows]
        return result


class HubForecasts:
    """A *task* is one combination of all the columns that say what is forecast."""

    def __init__(self, forecasts: Table) -> None:
        table = self.table = LongTable(forecasts, "forecasts")
        for name in _OUTPUT_COLUMNS:
            table.find(name)
        self.values = table.numbers("value")
        if np.isnan(self.values).all():
            raise ValueError("forecasts has no values whose output_type is 'quantile'.")
        self.model_column = table.find(*MODEL_NAMES)
        self.date_column = table.find(*DATE_NAMES)
        self.end_column = table.find("target_end_date", "target_date")
        dates = self.date_column, self.end_column
        others = set(table.frame.columns) - {
            self.model_column,
            *_OUTPUT_COLUMNS,
            *dates,
        }
        keys = {name: table.days(name) for name in dates}
        keys |= {name: table.labels(name) for name in sorted(others)}
        self.row_tasks, rows = combine([key.codes for key in keys.values()])
        # From here on, a key has a code for each task.
        self.keys = {
            name: key._replace(codes=key.codes[rows]) for name, key in keys.items()
        }
        self.dates, self.ends = (self.column(name) for name in dates)
        if np.isnan(self.dates).any():
            raise ValueError(
                f"{self.date_column!r} of forecasts has missing values. Fill them in."
            )
        self.models = table.labels(self.model_column, exact=True)
        self.levels = table.levels("output_type_id")
        if not ((self.levels.values > 0) & (self.levels.values < 1)).all():
            raise ValueError(
                "The output_type_id of a quantile must be strictly between 0 and 1; "
                f"got levels from {self.levels.values[0]} to {self.levels.values[-1]}."
            )
        one = Key(np.array([""]), np.zeros(len(rows), dtype=int), rows[:1])
        self.target_key = self.keys.get("target", one)

    def column(self, name: str) -> np.ndarray:
        """Return a column's value for each task."""
        return self.keys[name].values[self.keys[name].codes]

    def targets(self) -> Iterator[Target]:
        """Yield the forecasts of each target, which has its rows levels and weights."""
        has_value, codes = ~np.isnan(self.values), self.target_key.codes[self.row_tasks]
        if len(
            silent := np.setdiff1d(
                self.models.codes[~has_value], self.models.codes[has_value]
            )
        ):
            warn_user(
                f"The models {self.models.values[silent].tolist()} have no values."
            )
        for code in np.unique(codes[has_value]):
            yield self._target(int(code), np.flatnonzero(has_value & (codes == code)))

    def to_table(self, columns: dict[str, Any]) -> Table:
        """Make a table of the forecasts' own library."""
        return nw.from_dict(
            columns, backend=self.table.frame.implementation
        ).to_native()

    def cells(self, name: str, key: Key, codes: np.ndarray) -> Any:
        """Return a column's values as they were written, by their codes."""
        return self.table.gather(name, key.rows[codes])

    def _target(self, code: int, rows: Rows) -> Target:
        tasks, models = self.row_tasks[rows], self.models.codes[rows]
        level_codes, columns = np.unique(self.levels.codes[rows], return_inverse=True)
        sizes = [
            np.count_nonzero(np.bincount(codes)) for codes in (tasks, models, columns)
        ]
        if np.prod(sizes, dtype=float) > MAX_CELLS:
            raise ValueError(
                "{:,} tasks by {:,} models by {:,} levels are past the limit of {:,} "
                "cells. Look for a column that differs between models, or for stray "
                "levels, or split the table by location.".format(*sizes, MAX_CELLS)
            )
        forecasts, first = combine([tasks, models])
        q = np.full((len(first), len(level_codes)), np.nan)
        q[forecasts, columns] = self.values[rows]
        if len(clash := np.flatnonzero(q[forecasts, columns] != self.values[rows])):
            names = [self.model_column, *self.keys, "output_type_id"]
            raise ValueError(
                f"forecasts has conflicting duplicates, such as "
                f"{self.table.describe(names, rows[clash[0]])}. Keep one value of each."
            )
        counts = (~np.isnan(q)).sum(axis=0)
        is_usual = 2 * counts >= counts.max()
        q = fill_levels(q, self.levels.values[level_codes])[:, is_usual]
        is_whole = ~np.isnan(q).any(axis=1)
        if not is_whole.all():
            names = self.models.values[np.unique(models[first][~is_whole])].tolist()
            warn_user(
                f"{np.sum(~is_whole)} forecasts by {names} have a single level, and "
                "are left out. Give them at least two."
            )
        level_codes, first = level_codes[is_usual], first[is_whole]
        levels = self.levels.values[level_codes]
        return Target(
            code, level_codes, levels, tasks[first], models[first], np.sort(q[is_whole])
        )
