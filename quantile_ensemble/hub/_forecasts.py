"""A hub's quantile forecasts, sorted into tasks and rounds, and without repeats."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import (
    DATE_NAMES,
    END_NAMES,
    MODEL_NAMES,
    OUTPUT_NAMES,
    WEEK,
    Key,
    LongTable,
    Roles,
    as_times,
    combine,
    count_distinct,
    name_submissions,
    some,
    split_by,
)

# The hubverse's names for a target that is split over two columns.
_TARGET_PARTS = ("target_variable", "target_outcome")
_UNSTATED = Roles()


class HubForecasts:
    """A *task* is one combination of all the columns that say what is forecast.

    ``tasks``, ``values``, and the codes of ``models`` and ``levels`` have an entry for
    each quantile, in order of task, model and level. ``keys``, ``targets``, ``dates``
    and ``ends`` have one for each task, in order of date. Rounds after that of
    ``last_date`` are left out. So are, with a warning, the model ``without`` and,
    unless ``strict``, a forecast that contradicts itself.
    """

    def __init__(
        self,
        forecasts: Table,
        last_date: float | None = None,
        *,
        roles: Roles = _UNSTATED,
        without: str | None = None,
        strict: bool = True,
    ) -> None:
        table = self.table = LongTable(forecasts, "forecasts")
        self.roles, self.last_date = roles, last_date
        self._find_columns()
        table.keep(table.has_label("output_type", "quantile"))
        if without is not None:
            self._drop_model(without)
        if last_date is not None:
            self._stop_after_week_of(last_date)
        self._drop_empty_rows()
        keys = self._read_keys()
        if (np.diff(keys[self.date_column].values) < WEEK).any():
            keys = self._join_filing_days(keys)

        self._find_tasks(keys)
        self.dates = self.keys[self.date_column].by_row()
        self.ends = self.keys[self.end_column].by_row()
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
        # Tasks of different codes never share their levels.
        self.level_sets = np.zeros(len(self.dates), dtype=int)
        parts = (self.keys[name].codes for name in self.target_columns)
        self.targets, self.target_tasks = combine([self.level_sets, *parts])
        self._sort(strict)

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

    def target_cells(self, target: int) -> dict[str, Any]:
        """Return the value that a target has in each of its columns."""
        columns = self.task_columns(self.target_columns, self.target_tasks[[target]])
        return {name: column.item() for name, column in columns.items()}

    def target_name(self, target: int) -> str:
        """Name a target, for a message."""
        return " ".join(map(str, self.target_cells(target).values()))

    def undated_targets(self) -> Rows:
        """List the targets that have no end dates, such as a season's peak."""
        return np.setdiff1d(self.targets, self.targets[~np.isnan(self.ends)])

    def model_names(self, codes: Rows) -> str:
        """List some models, for a message."""
        return str(self.models.values[np.unique(codes)].tolist())

    def submissions(self, models: Rows, dates: FloatArray) -> str:
        """List some models with their rounds, for a message."""
        rows = combine([models, np.unique(dates, return_inverse=True)[1]])[1]
        return name_submissions(self.models.values[models[rows]], as_times(dates[rows]))

    def _find_columns(self) -> None:
        table, roles = self.table, self.roles
        for name in OUTPUT_NAMES:
            table.find(name)
        self.model_column = table.find(*MODEL_NAMES)
        self.date_column = roles.date or table.find(*DATE_NAMES)
        self.end_column = roles.end or table.find(*END_NAMES)
        self.timing = {self.date_column, self.end_column, roles.horizon, *DATE_NAMES}
        columns = table.frame.columns
        usual = ("target",) if "target" in columns else _TARGET_PARTS
        self.target_columns = [n for n in roles.targets or usual if n in columns]

    def _read_keys(self) -> dict[str, Key]:
        """Read the models, and return the task columns, with a code for each row."""
        table, dates = self.table, (self.date_column, self.end_column)
        self.models = table.labels(self.model_column, exact=True)
        others = set(table.frame.columns) - {self.model_column, *OUTPUT_NAMES, *dates}
        keys = {name: table.days(name) for name in dates}
        if np.isnan(keys[self.date_column].values).any():
            raise ValueError(
                f"{self.date_column!r} of forecasts has missing values. Fill them in."
            )
        return keys | {name: table.labels(name) for name in sorted(others)}

    def _drop_model(self, model_id: str) -> None:
        models = self.table.labels(self.model_column, exact=True)
        is_own = models.values == model_id
        if is_own.any():
            warn_user(
                f"The forecasts of {model_id!r} are left out, as that is the "
                "ensemble's model_id. If it is a member, choose another model_id."
            )
            self.table.keep(~is_own[models.codes])

    def _stop_after_week_of(self, last_date: float) -> None:
        dates = self.table.days(self.date_column)
        if last_date not in dates.values:
            latest = as_times(dates.values[~np.isnan(dates.values)][::-1])
            raise ValueError(
                f"No model has quantiles for the round {as_times(last_date)}. The "
                f"rounds are {some(latest, 3) or 'none'}."
            )
        self.table.keep(~(dates.values >= last_date + WEEK)[dates.codes])

    def _drop_empty_rows(self) -> None:
        values = self.table.numbers("value")
        is_finite = np.isfinite(values)
        if not is_finite.any():
            raise ValueError("forecasts has no values whose output_type is 'quantile'.")
        if not is_finite.all():
            dates = self._read_keys()[self.date_column].by_row()
            codes = self.models.codes
            if (rows := np.isinf(values)).any():
                warn_user(
                    f"{rows.sum()} values by {self.model_names(codes[rows])} are "
                    "infinite, and are left out. Correct "
                    f"{self.submissions(codes[rows], dates[rows])}."
                )
            if (rows := ~np.isin(codes, codes[is_finite])).any():
                warn_user(
                    f"The models {self.model_names(codes[rows])} have no values. "
                    f"Correct {self.submissions(codes[rows], dates[rows])}."
                )
        self.table.keep(is_finite)
        self.values = values[is_finite]

    def _join_filing_days(self, keys: dict[str, Key]) -> dict[str, Key]:
        """Date each round by the last day on which one of its teams filed."""
        dates, models = keys[self.date_column], self.models.codes
        last_days = self._last_filing_days(keys)
        rounds, is_kept = last_days[dates.codes], np.ones(len(models), dtype=bool)
        if self.last_date is not None:
            own = last_days[dates.values == self.last_date]
            self.last_date = own.max(initial=self.last_date)
            is_kept = rounds <= self.last_date
        others = (key.codes for name, key in keys.items() if name != self.date_column)
        joint = np.unique(last_days, return_inverse=True)[1][dates.codes]
        forecasts = combine([joint, models, *others])[0]
        latest = _largest(dates.codes, forecasts)
        if (rows := is_kept & (dates.codes < latest)).any():
            warn_user(
                "Some forecasts were filed again later in their week, and the earlier "
                "ones are left out: "
                f"{self.submissions(models[rows], dates.by_row()[rows])}."
            )
        if not (is_kept := is_kept & ~rows).all():
            self.table.keep(is_kept)
            self.values, keys = self.values[is_kept], self._read_keys()
            dates, rounds = keys[self.date_column], rounds[is_kept]
        codes = dates.values.searchsorted(rounds)
        return keys | {self.date_column: Key(dates.values, codes, dates.rows)}

    def _last_filing_days(self, keys: dict[str, Key]) -> FloatArray:
        """Return for each date the last of its round. Name teams that stay apart."""
        rows = combine([*(key.codes for key in keys.values()), self.models.codes])[1]
        codes = {name: key.codes[rows] for name, key in keys.items()}
        dates, days = keys[self.date_column].values, codes.pop(self.date_column)
        ends = keys[self.end_column].values[codes[self.end_column]]
        if (timing := codes.pop(self.roles.horizon, None)) is None:
            # A day's next end date tells which week its forecasts were made in.
            groups, first = combine([days, *(codes[n] for n in self.target_columns)])
            next_ends, is_ahead = np.full(len(first), np.inf), ends >= dates[days]
            np.minimum.at(next_ends, groups[is_ahead], ends[is_ahead])
            timing = np.unique(next_ends, return_inverse=True)[1][groups]
        models, tasks = self.models.codes[rows], combine([*codes.values()])[0]
        timed = combine([tasks, timing])[0]
        tasks[np.isnan(ends)] = timed[np.isnan(ends)] = -1
        last_days = last_filing_days(dates, days, models, timed)
        # In a daily hub, teams that take turns also forecast the same end dates.
        filings = combine([models, days])[1]
        gaps = np.diff(dates[days[filings]])[np.diff(models[filings]) == 0]
        if 2 * np.count_nonzero(gaps < WEEK - 1) > len(gaps):
            return last_days
        rounds, codes_of_days = np.unique(last_days, return_inverse=True)
        near = last_filing_days(rounds, codes_of_days[days], models, tasks, WEEK / 2)
        if (is_apart := np.isin(near, near[near > rounds])[codes_of_days[days]]).any():
            warn_user(
                f"Some teams differ in {self.date_column!r} and {self.roles.horizon!r} "
                "for the same end dates, so they are not combined or compared: "
                f"{self.submissions(models[is_apart], dates[days[is_apart]])}. If they "
                "are of one round, make those columns agree."
            )
        return last_days

    def _find_tasks(self, keys: dict[str, Key]) -> None:
        """Give each row its task, and the keys a code for each task.

        A *note* is a column such as ``location_name``, which only some models fill, and
        which follows from the other columns. It does not tell tasks apart.
        """
        forecasts, rows = combine(
            [*(k.codes for k in keys.values()), self.models.codes]
        )
        codes = {name: key.codes[rows] for name, key in keys.items()}
        models = self.models.codes[rows]
        dates = keys[self.date_column].values[codes[self.date_column]]
        fixed = {self.date_column, self.end_column, *self.target_columns, "location"}
        optional = [name for name in keys if name not in {*fixed, *END_NAMES}]
        gappy = {name for name in optional if keys[name].values[0] == ""}
        self.notes: list[str] = []
        for name in optional:
            rest = combine([codes[n] for n in keys if n != name and n not in gappy])[0]
            own = codes[name]
            if count_distinct(rest, own) == count_distinct(rest) or (
                count_distinct(rest, models, own) > count_distinct(rest, models)
            ):
                continue  # The models agree, or one of them forecasts several values.
            is_given = own > 0  # The blank is the first label.
            if name in DATE_NAMES:  # Beside the round, it is the day of filing.
                codes[name] = _largest(own, codes[self.date_column])
            elif (
                name in gappy
                and len(keys[name].values) > 2
                and count_distinct(rest[is_given], own[is_given])
                == count_distinct(rest[is_given])
            ):
                codes[name] = _largest(own, rest)
                self.notes.append(name)
                warn_user(
                    f"Only some models fill the column {name!r}: "
                    f"{self.submissions(models[is_given], dates[is_given])}. It "
                    "follows from the other columns, so it does not tell tasks apart. "
                    "Fill it in, or drop it."
                )
            else:
                pairs = combine([rest, own])[0]
                is_odd = 2 * np.bincount(pairs)[pairs] <= np.bincount(rest)[rest]
                warn_user(
                    f"The models differ in the column {name!r} where all else is "
                    f"equal: {self.submissions(models[is_odd], dates[is_odd])}. So "
                    "their forecasts count as different tasks. If they are not, make "
                    "the column agree, or drop it."
                )
        tasks, first = combine(list(codes.values()))
        self.tasks = tasks[forecasts]
        self.keys = {n: key._replace(codes=codes[n][first]) for n, key in keys.items()}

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
            culprits = self.submissions(models[clash], self.dates[tasks[clash]])
            warn_user(f"{problem} Those forecasts are left out: {culprits}.")
            forecasts = combine([tasks, models])[0]
            rows = rows[~np.isin(forecasts[rows], forecasts[clash])]
        self.tasks, self.values = tasks[rows], self.values[rows]
        self.models = self.models._replace(codes=models[rows])
        self.levels = self.levels._replace(codes=self.levels.codes[rows])


def last_filing_days(
    dates: FloatArray, days: Rows, models: Rows, tasks: Rows, span: float = WEEK
) -> FloatArray:
    """Return for each of some sorted dates the last one of its round.

    Days less than ``span`` apart are one round if mostly different teams forecast the
    same tasks on them. In a daily hub, each day has the same teams. ``days``,
    ``models`` and ``tasks`` have a code for each forecast. The task -1 matches none.
    """
    last_days, start = dates.copy(), 0
    teams: set[int] = set()
    shared: set[int] = set()
    for day, rows in enumerate(split_by(np.arange(len(days)), days)):
        own_teams, own = set(models[rows].tolist()), set(tasks[rows].tolist()) - {-1}
        is_alike = 2 * len(teams & own_teams) < len(teams | own_teams)
        if is_alike and dates[day] - dates[start] < span and own & shared:
            last_days[start:day] = dates[day]
            teams, shared = teams | own_teams, shared | own
        else:
            start, teams, shared = day, own_teams, own
    return last_days


def _largest(codes: Rows, groups: Rows) -> Rows:
    """Return for each row the largest code in its group."""
    largest = np.zeros(groups.max() + 1, dtype=codes.dtype)
    np.maximum.at(largest, groups, codes)
    return largest[groups]


def _rows_by_round(key: Key, spellings: np.ndarray, dates: Key) -> Rows:
    """Return, for each date and each value, a row with its longest spelling."""
    rows = np.tile(key.rows, (len(dates.values), 1))
    order = np.argsort(spellings)
    best = order[combine([dates.codes[order], key.codes[order]])[1]]
    rows[dates.codes[best], key.codes[best]] = best
    return rows
