"""A hub's quantile forecasts: checked, without repeats, and sorted."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._typing import Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import (
    DATE_NAMES,
    END_NAMES,
    MODEL_NAMES,
    OUTPUT_NAMES,
    Key,
    LongTable,
    as_times,
    combine,
    some,
)
from quantile_ensemble.hub._tasks import find_tasks


class HubForecasts:
    """A *task* is one combination of all the columns that say what is forecast.

    ``tasks``, ``values``, and the codes of ``models`` and ``levels`` have an entry for
    each quantile, in order of task, model and level. ``keys``, ``dates`` and ``ends``
    have one for each task, in order of date. Rounds after ``last_date`` are left out.
    So are, with a warning, the model ``without`` and, unless ``strict``, a forecast
    that contradicts itself.
    """

    def __init__(
        self,
        forecasts: Table,
        last_date: float | None = None,
        *,
        without: str | None = None,
        strict: bool = True,
    ) -> None:
        table = self.table = LongTable(forecasts, "forecasts")
        for name in OUTPUT_NAMES:
            table.find(name)
        self.model_column = table.find(*MODEL_NAMES)
        self.date_column = table.find(*DATE_NAMES)
        self.end_column = table.find(*END_NAMES)
        table.keep(table.has_output_type("quantile"))
        if without is not None:
            self._drop_model(without)
        if last_date is not None:
            self._stop_at(last_date)
        self._drop_empty_rows()

        dates = self.date_column, self.end_column
        others = set(table.frame.columns) - {self.model_column, *OUTPUT_NAMES, *dates}
        keys = {name: table.days(name) for name in dates}
        keys |= {name: table.labels(name) for name in sorted(others)}
        self.models = table.labels(self.model_column, exact=True)
        self.tasks, self.keys, self.notes = find_tasks(keys, self.models.codes)
        self.dates, self.ends = (self.column(name) for name in dates)
        if np.isnan(self.dates).any():
            raise ValueError(
                f"{self.date_column!r} of forecasts has missing values. Fill them in."
            )
        self.levels = table.levels("output_type_id")
        if not ((self.levels.values > 0) & (self.levels.values < 1)).all():
            raise ValueError(
                "The output_type_id of a quantile must be strictly between 0 and 1; "
                f"got levels from {self.levels.values[0]} to {self.levels.values[-1]}."
            )
        # Each round keeps its own spelling, so that a later one cannot change it.
        self._rows_by_round = {
            name: _rows_by_round(key, key.spellings, keys[self.date_column])
            for name, key in (keys | {"output_type_id": self.levels}).items()
            if key.spellings is not None
        }
        one = Key(np.array([""]), np.zeros(len(self.dates), int), np.zeros(1, int))
        self.targets = self.keys.get("target", one)
        self._sort(strict)

    def column(self, name: str) -> np.ndarray:
        """Return a column's value for each task."""
        return self.keys[name].values[self.keys[name].codes]

    def to_table(self, columns: dict[str, Any]) -> Table:
        """Make a table of the forecasts' own library."""
        frame = nw.from_dict(columns, backend=self.table.frame.implementation)
        # from_dict turns integers with missing values into floats.
        series = (c for c in columns.values() if isinstance(c, nw.Series))
        return frame.with_columns(c for c in series if c.dtype.is_integer()).to_native()

    def cells(self, name: str, key: Key, codes: Any, tasks: Rows | None = None) -> Any:
        """Return a column's values by their codes, as written in some tasks' rounds."""
        if tasks is None or name not in self._rows_by_round:
            return self.table.gather(name, key.rows[codes])
        rounds = self.keys[self.date_column].codes[tasks]
        return self.table.gather(name, self._rows_by_round[name][rounds, codes])

    def task_columns(self, names: Any, tasks: Rows) -> dict[str, Any]:
        """Return those of the named task columns that the hub has, for some tasks."""
        keys = {name: self.keys[name] for name in names if name in self.keys}
        return {n: self.cells(n, k, k.codes[tasks], tasks) for n, k in keys.items()}

    def labels(self, name: str, codes: Any) -> list[str]:
        """Return some of a task column's values as they were written, for a message."""
        return [repr(c) for c in self.cells(name, self.keys[name], codes).to_list()]

    def model_names(self, codes: Rows) -> str:
        """List some models, for a message."""
        return str(self.models.values[np.unique(codes)].tolist())

    def _drop_model(self, model_id: str) -> None:
        models = self.table.labels(self.model_column, exact=True)
        is_own = models.values == model_id
        if is_own.any():
            warn_user(
                f"The forecasts of {model_id!r} are left out, as that is the "
                "ensemble's model_id. If it is a member, choose another model_id."
            )
            self.table.keep(~is_own[models.codes])

    def _stop_at(self, last_date: float) -> None:
        dates = self.table.days(self.date_column)
        if last_date not in dates.values:
            latest = as_times(dates.values[~np.isnan(dates.values)][::-1])
            raise ValueError(
                f"No model has quantiles for the round {as_times(last_date)}. The "
                f"rounds are {some(latest, 3) or 'none'}."
            )
        self.table.keep(~(dates.values > last_date)[dates.codes])

    def _drop_empty_rows(self) -> None:
        values = self.table.numbers("value")
        is_finite = np.isfinite(values)
        if not is_finite.any():
            raise ValueError("forecasts has no values whose output_type is 'quantile'.")
        if not is_finite.all():
            self.models = self.table.labels(self.model_column, exact=True)
            codes = self.models.codes
            if len(infinite := codes[np.isinf(values)]):
                warn_user(
                    f"{len(infinite)} values by {self.model_names(infinite)} are "
                    "infinite, and are left out. Correct those rows."
                )
            if len(silent := np.setdiff1d(codes[~is_finite], codes[is_finite])):
                warn_user(f"The models {self.model_names(silent)} have no values.")
        self.table.keep(is_finite)
        self.values = values[is_finite]

    def _sort(self, strict: bool) -> None:
        tasks, models = self.tasks, self.models.codes
        cells, rows = combine([tasks, models, self.levels.codes])
        if len(clash := np.flatnonzero(self.values[rows][cells] != self.values)):
            names = [self.model_column, *self.keys, "output_type_id"]
            problem = (
                "forecasts has conflicting duplicates, such as "
                f"{self.table.describe(names, clash[0])}. Keep one value of each."
            )
            if strict:
                raise ValueError(problem)
            culprits = self.model_names(models[clash])
            warn_user(f"{problem} Those forecasts by {culprits} are left out.")
            forecasts = combine([tasks, models])[0]
            rows = rows[~np.isin(forecasts[rows], forecasts[clash])]
        self.tasks, self.values = tasks[rows], self.values[rows]
        self.models = self.models._replace(codes=models[rows])
        self.levels = self.levels._replace(codes=self.levels.codes[rows])


def _rows_by_round(key: Key, spellings: np.ndarray, dates: Key) -> Rows:
    """Return, for each date and each value, a row with its longest spelling."""
    rows = np.tile(key.rows, (len(dates.values), 1))
    order = np.argsort(spellings)
    best = order[combine([dates.codes[order], key.codes[order]])[1]]
    rows[dates.codes[best], key.codes[best]] = best
    return rows
