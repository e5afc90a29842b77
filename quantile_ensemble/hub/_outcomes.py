"""Read a table of outcomes, and tell each task's outcome as it stood on any date."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import (
    END_NAMES,
    LongTable,
    as_times,
    combine,
    count_distinct,
    some,
)
from quantile_ensemble.hub._forecasts import HubForecasts

VALUE_NAMES = ("observation", "oracle_value", "value")
# Outcomes belong to a target whose forecasts are within the first factor of their
# size, if no other target's are within the second.
_SIMILAR, _DISTINCT = 3, 30


def date_names(hub: HubForecasts) -> list[str]:
    """List the names that the outcomes' dates may have, the best first."""
    names = hub.end_column, hub.roles.outcome_date, *END_NAMES, "truth_date", "date"
    return list(dict.fromkeys(filter(None, names)))


def find_columns(hub: HubForecasts, header: Iterable[Any]) -> dict[str, Any]:
    """Return what a header calls the end date, "observation", and other known columns.

    Capitals, and spaces in the place of underscores, make no difference.
    """
    given: dict[str, list[Any]] = {}
    for cell in header:
        given.setdefault(plain_name(cell), []).append(cell)
    others = [*hub.keys, "as_of", "output_type"]
    wanted = {name: [name] for name in others}
    wanted |= {hub.end_column: date_names(hub), "observation": [*VALUE_NAMES]}
    if plain_name(hub.roles.horizon) in given:
        wanted[hub.end_column].append(hub.date_column)
    found = {}
    for role, names in wanted.items():
        if name := next((n for n in names if plain_name(n) in given), None):
            cells = given[plain_name(name)]
            if len(cells) > 1 and cells.count(name) != 1:
                raise ValueError(f"Several columns are named {name!r}. Keep one.")
            found[role] = name if name in cells else cells[0]
    return found


def plain_name(name: Any) -> str:
    """Return what the spellings of a column's or a file's name have in common."""
    return "_".join(re.findall(r"[^\W_]+", str(name).casefold()))


class Observed:
    """The rows of outcomes in any form, beside the tasks that they may match."""

    def __init__(self, hub: HubForecasts, observed: Table) -> None:
        table = self.table = LongTable(observed, "observed")
        self.hub, self.names = hub, find_columns(hub, table.frame.columns)
        value_column = self.names.get("observation") or table.find(*VALUE_NAMES)
        date_column = self.names.get(hub.end_column) or table.find(*date_names(hub))
        if "output_type" in self.names:  # These two hold probabilities, not outcomes.
            table.keep(~table.has_label(self.names["output_type"], "pmf", "cdf"))
        self.values = table.numbers(value_column)
        if np.isinf(self.values).any():
            raise ValueError(
                f"Column {value_column!r} of observed contains infinity. Correct those "
                "rows."
            )
        ignored = {hub.date_column, hub.end_column}
        ignored |= {name for name in hub.notes if not hub.keys[name].codes.all()}
        # For each shared column: a code for each task, and then for each row.
        self.codes = {
            name: self._codes(name)
            for name in hub.keys
            if name in self.names and name not in ignored
        }
        self.ends, self.task_ends = table.days(date_column).by_row(), hub.ends
        if date_column == self.names.get(hub.date_column):
            self._add_horizons()
        self.is_daily = _is_daily(self.ends) and _is_daily(hub.ends)
        if self.is_daily:
            self.ends, self.task_ends = np.floor(self.ends), np.floor(hub.ends)
        as_of = self.names.get("as_of")
        self.versions = None if as_of is None else table.days(as_of).by_row()

    @property
    def tells_targets_apart(self) -> bool:
        """Whether the rows say which of the hub's targets they are of."""
        hub = self.hub
        codes = [hub.keys[n].codes for n in hub.target_columns if n in self.codes]
        return count_distinct(0 * hub.targets, *codes) == len(hub.target_tasks)

    def columns(self) -> dict[str, Any]:
        """Return the rows under the hub's names, so that tables may be joined."""
        rows = np.arange(len(self.values))
        columns = {
            name: self.table.gather(self.names[name], rows).to_numpy()
            for name in self.codes
        }
        columns |= {
            self.hub.end_column: as_times(self.ends),
            "observation": self.values,
        }
        if self.versions is not None:
            columns["as_of"] = as_times(self.versions)
        return columns

    def assign_target(self, target: int | None) -> None:
        """Say which target the rows are of, if any."""
        for name in set(self.hub.target_columns) - set(self.codes):
            ours = self.hub.keys[name].codes + 1
            code = 0 if target is None else ours[self.hub.target_tasks[target]]
            self.codes[name] = np.r_[ours, np.full(len(self.ends), code)]

    def join(self, names: list[str], *, on_date: bool) -> tuple[Rows, Rows]:
        """Return codes of tasks and of rows, equal where they agree in some columns."""
        ends = np.r_[self.task_ends, self.ends]
        dates = np.unique(ends, return_inverse=True)[1] * on_date
        joint = combine([dates, *(self.codes[name] for name in names)])[0]
        return joint[: len(self.task_ends)], joint[len(self.task_ends) :]

    def size_ratios(self) -> dict[int, float]:
        """Tell by what factor each target's forecasts differ from the outcomes."""
        hub, (wanted, given) = self.hub, self.join(list(self.codes), on_date=True)
        sizes = np.full(len(wanted) + len(given), np.nan)
        sizes[given] = np.where(np.isnan(self.ends), np.nan, np.abs(self.values))
        outcomes, targets = sizes[wanted][hub.tasks], hub.targets[hub.tasks]
        is_telling = (outcomes > 0) & (hub.values != 0)
        logs = np.log(np.abs(hub.values[is_telling])) - np.log(outcomes[is_telling])
        targets = targets[is_telling]
        return {
            int(code): float(np.exp(abs(np.median(logs[targets == code]))))
            for code in np.unique(targets)
        }

    def _add_horizons(self) -> None:
        """Give rows that are dated by round and horizon their tasks' end dates."""
        hub = self.hub
        if hub.roles.horizon not in self.codes:
            return
        names = {hub.roles.horizon, *hub.target_columns} & set(self.codes)
        self.task_ends = hub.dates
        wanted, given = self.join(sorted(names), on_date=True)
        ends = np.full(len(wanted) + len(given), np.nan)
        ends[wanted] = self.task_ends = hub.ends
        self.ends = ends[given]

    def _codes(self, name: str) -> Rows:
        ours, theirs = self.hub.keys[name], self.table.labels(self.names[name])
        _, codes = np.unique(np.r_[ours.values, theirs.values], return_inverse=True)
        return np.r_[codes[ours.codes], codes[len(ours.values) + theirs.codes]]


def similar_targets(size_ratios: dict[int, float]) -> list[int]:
    """List the targets that outcomes without a target column may be of."""
    return [code for code, ratio in size_ratios.items() if ratio < _DISTINCT]


def evident_target(size_ratios: dict[int, float]) -> int | None:
    """Return the one target that outcomes without a target column must be of."""
    close = similar_targets(size_ratios)
    return close[0] if len(close) == 1 and size_ratios[close[0]] < _SIMILAR else None


def _is_daily(times: FloatArray) -> bool:
    """Tell whether no day has two different times."""
    times = np.unique(times[~np.isnan(times)])
    return len(np.unique(np.floor(times))) == len(times)


class Known(NamedTuple):
    """What was known in one round of a target."""

    y: FloatArray  # The outcome of each task of the hub, or NaN.
    history: FloatArray  # All the target's outcomes, in order of series and date.
    history_series: Rows  # The series, such as a location, of each of those.
    task_series: Rows  # The series of each task of the hub.


class Outcomes:
    """Joins on the end date, and on every other task column that both tables have."""

    def __init__(self, hub: HubForecasts, observed: Table) -> None:
        self.hub, self.observed = hub, Observed(hub, observed)
        self._settle_target()
        table, names = self.observed, list(self.observed.codes)
        self.series_names = [name for name in names if name != hub.roles.horizon]
        self.wanted, given = table.join(names, on_date=True)
        self.task_series, series = table.join(self.series_names, on_date=False)
        self.task_targets, targets = table.join(
            [name for name in names if name in hub.target_columns], on_date=False
        )
        versions = self._versions()
        rows = self._changes(given, versions)
        self.given, self.series, self.targets = given[rows], series[rows], targets[rows]
        self.values, self.ends = table.values[rows], table.ends[rows]
        self.published = versions[rows]
        is_last = np.diff(self.given, append=-1) != 0
        self.replaced = np.where(is_last, np.inf, np.roll(self.published, -1))
        self.final = self._by_task(np.flatnonzero(is_last))
        self._check_matches()

    def known(self, date: float, tasks: Rows) -> Known:
        """Return the latest versions by a round, except of the dates it forecasts."""
        rows = np.flatnonzero(
            (self.targets == self.task_targets[tasks[0]])
            & (self.published <= date)
            & (date < self.replaced)
            & self._has_ended(self.ends, date, tasks)
            & ~np.isnan(self.values)
        )
        # Oracle output repeats an outcome for each horizon.
        periods = np.unique(self.ends[rows], return_inverse=True)[1]
        once = rows[combine([self.series[rows], periods])[1]]
        y = np.where(self.hub.dates < date, self._by_task(rows), np.nan)
        return Known(y, self.values[once], self.series[once], self.task_series)

    def due(self, date: float, tasks: Rows) -> np.ndarray:
        """Mark the earlier tasks of a round's target that it could learn from."""
        hub = self.hub
        return (
            (hub.targets == hub.targets[tasks[0]])
            & (hub.dates < date)
            & self._has_ended(self.observed.task_ends, date, tasks)
        )

    def refuse_no_match(self) -> None:
        """Raise the error for outcomes that match nothing."""
        table = self.observed
        if not len(rows := np.flatnonzero(~np.isnan(table.values))):
            raise ValueError("observed has no values, so it matches no forecast.")
        hub, names = self.hub, self._join_columns()
        task = np.isnan(hub.ends).argmin()
        labels = hub.task_columns(table.codes, np.array([task]))
        ours = [f"{hub.end_column}={as_times(hub.ends[task])}"]
        ours += [f"{name}={cells.item()}" for name, cells in labels.items()]
        raise ValueError(
            f"observed matches no forecast at all on {names}. It has, for example, "
            f"{table.table.describe(names, rows[0])}, and the forecasts have "
            f"{', '.join(ours)}. Check its dates and its labels."
        )

    def warn_of_undated_targets(self) -> None:
        """Name the targets that no outcome can match."""
        hub = self.hub
        for code in hub.undated_targets() if hub.target_columns else []:
            warn_user(
                f"No outcome matches the target {hub.target_name(code)!r}. It has no "
                f"{hub.end_column} to join on."
            )

    def _has_ended(self, ends: FloatArray, date: float, tasks: Rows) -> np.ndarray:
        hub, table = self.hub, self.observed
        is_over = ends + 1 <= date if table.is_daily else ends < date
        is_own = (hub.dates == date) & (hub.targets == hub.targets[tasks[0]])
        return is_over & ~np.isin(ends, np.unique(table.task_ends[is_own]))

    def _by_task(self, rows: Rows) -> FloatArray:
        by_key = np.full(max(self.wanted.max(), self.given.max(initial=0)) + 1, np.nan)
        by_key[self.given[rows]] = self.values[rows]
        return by_key[self.wanted]

    def _join_columns(self) -> list[str]:
        table = self.observed
        names = [self.hub.end_column, *table.codes]
        return [table.names[name] for name in names if name in table.names]

    def _lacking_columns(self) -> list[str]:
        """List the columns that tell apart some tasks of one outcome."""
        hub, n_outcomes = self.hub, count_distinct(self.wanted)
        needed = hub.keys.keys() & (hub.roles.observable_unit or hub.keys)
        return [
            name
            for name in sorted(needed - {*self.observed.codes, *hub.notes, *hub.timing})
            if count_distinct(self.wanted, hub.keys[name].codes) > n_outcomes
        ]

    def _settle_target(self) -> None:
        hub, table = self.hub, self.observed
        if table.tells_targets_apart:
            return
        ratios = table.size_ratios()
        lacking = some(repr(n) for n in hub.target_columns if n not in table.codes)
        target = evident_target(ratios)
        if target is None and ratios:
            raise ValueError(
                f"forecasts has several values of {lacking}, but observed lacks that "
                "column, so it cannot tell which one was observed. Add it."
            )
        table.assign_target(target)
        if target is not None:
            warn_user(
                f"observed has no column {lacking}. It is taken to be of "
                f"{hub.target_name(target)!r}, the only target of its size."
            )

    def _versions(self) -> FloatArray:
        """Return when each row was published. A missing date means last of all."""
        table, self.snapshot = self.observed, -np.inf
        always = np.full(len(table.values), -np.inf)
        if (versions := table.versions) is None:
            return always
        if len(distinct := np.unique(versions)) > 1:
            return np.nan_to_num(versions, nan=np.inf)
        # One snapshot of revised values tells nothing of when each was first known.
        self.snapshot = np.fmax.reduce(distinct, initial=-np.inf)
        return always

    def _changes(self, given: Rows, versions: FloatArray) -> Rows:
        """Sort the dated rows by outcome and version, and drop those that repeat."""
        values = self.observed.values
        rows = np.flatnonzero(~np.isnan(self.observed.ends))
        rows = rows[np.lexsort([values[rows], versions[rows], given[rows]])]

        def repeats(column: np.ndarray) -> np.ndarray:
            return np.r_[False, column[rows][1:] == column[rows][:-1]][: len(rows)]

        is_twin = repeats(given) & repeats(versions)
        clash = rows[is_twin & ~repeats(values) & ~np.isnan(values[rows])]
        if len(clash := clash[np.isin(given[clash], self.wanted)]):
            example = self.observed.table.describe(self._join_columns(), clash[0])
            cure = "give forecasts the column that tells them apart"
            if lacking := self._lacking_columns():
                cure = f"give it the column {some(map(repr, lacking))} of forecasts"
            raise ValueError(
                f"observed has conflicting duplicates, such as {example}. Keep one "
                f"value of each, or {cure}."
            )
        rows = rows[~is_twin]
        # A missing value counts only if it takes an earlier one back.
        return rows[np.where(repeats(given), ~repeats(values), ~np.isnan(values[rows]))]

    def _check_matches(self) -> None:
        if not len(self.values):
            return  # The replay tells of this, unless it is the first round.
        hub, table = self.hub, self.observed
        is_matched = ~np.isnan(self.final)
        latest = self.ends.max(initial=-np.inf)
        if not is_matched.any() and (table.task_ends <= latest).any():
            self.refuse_no_match()
        for name in self._lacking_columns():
            warn_user(
                f"forecasts has several values of {name!r}, but observed lacks that "
                "column, so it cannot tell which one was observed. Add it."
            )
        # A series whose outcomes are only still to come is not at fault.
        is_lost = ~(table.task_ends > latest) | ~np.isin(self.task_series, self.series)
        targets = hub.targets
        lost = np.setdiff1d(targets[is_lost], targets[is_matched])
        advice = "Check the spelling and the dates in observed."
        if hub.target_columns:
            for code in np.setdiff1d(lost, hub.undated_targets()):
                name = hub.target_name(code)
                warn_user(f"No outcome matches the target {name!r}. {advice}")
            is_lost &= ~np.isin(targets, lost)
        for name in sorted(table.codes.keys() - {*hub.target_columns, *hub.timing}):
            key = hub.keys[name]
            pairs = targets.astype(np.int64) * len(key.values) + key.codes
            lost = np.setdiff1d(pairs[is_lost], pairs[is_matched]) % len(key.values)
            if len(lost):
                names = some(hub.labels(name, np.unique(lost)), limit=60)
                warn_user(f"No outcome matches the {name} {names}. {advice}")
