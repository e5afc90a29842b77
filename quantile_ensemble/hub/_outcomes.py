"""Each task's outcome, as it stood on any date."""

from typing import NamedTuple

import numpy as np

from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import combine, count_distinct, some
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._observed import Observed, evident_target


class Known(NamedTuple):
    """What was known in one round of a target."""

    y: FloatArray  # The outcome of each task of the hub, or NaN.
    history: FloatArray  # All the target's outcomes, in order of series and date.
    history_series: Rows  # The series, such as a location, of each of those.
    task_series: Rows  # The series of each task of the round.


class Outcomes:
    """Joins on the end date, and on every other task column that both tables have."""

    def __init__(self, hub: HubForecasts, observed: Table) -> None:
        self.hub, self.observed = hub, Observed(hub, observed)
        self._settle_target()
        table, names = self.observed, list(self.observed.codes)
        self.series_names = [name for name in names if name != "horizon"]
        self.wanted, given = table.join(names, on_date=True)
        self.task_series, series = table.join(self.series_names, on_date=False)
        self.task_targets, targets = table.join(
            [name for name in names if name == "target"], on_date=False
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
        return Known(y, self.values[once], self.series[once], self.task_series[tasks])

    def due(self, date: float, tasks: Rows) -> np.ndarray:
        """Mark the earlier tasks of a round's target that it could learn from."""
        hub = self.hub
        return (
            (hub.targets.codes == hub.targets.codes[tasks[0]])
            & (hub.dates < date)
            & self._has_ended(self.observed.task_ends, date, tasks)
        )

    def refuse_no_match(self) -> None:
        """Raise the error for outcomes that match nothing."""
        table = self.observed
        if not len(rows := np.flatnonzero(~np.isnan(table.values))):
            raise ValueError("observed has no values, so it matches no forecast.")
        names = self._join_columns()
        raise ValueError(
            f"observed matches no forecast at all on {names}. It has, for example, "
            f"{table.table.describe(names, rows[0])}. Check its dates and its labels."
        )

    def _has_ended(self, ends: FloatArray, date: float, tasks: Rows) -> np.ndarray:
        is_over = ends + 1 <= date if self.observed.is_daily else ends < date
        return is_over & ~np.isin(ends, np.unique(self.observed.task_ends[tasks]))

    def _by_task(self, rows: Rows) -> FloatArray:
        by_key = np.full(max(self.wanted.max(), self.given.max(initial=0)) + 1, np.nan)
        by_key[self.given[rows]] = self.values[rows]
        return by_key[self.wanted]

    def _join_columns(self) -> list[str]:
        table = self.observed
        shared = filter(table.table.frame.columns.__contains__, table.codes)
        return [table.date_column, *shared]

    def _settle_target(self) -> None:
        if "target" in self.observed.codes or len(self.hub.targets.values) == 1:
            return
        ratios = self.observed.size_ratios()
        code = evident_target(ratios)
        if code is None and ratios:
            raise ValueError(
                "forecasts has several values of 'target', but observed lacks that "
                "column, so it cannot tell which one was observed. Add it."
            )
        self.observed.assign_target(-1 if code is None else code)
        if code is not None:
            warn_user(
                "observed has no column 'target'. It is taken to be of "
                f"{self.hub.labels('target', [code])[0]}, the only target of its size."
            )

    def _versions(self) -> FloatArray:
        """Return when each row was published. A missing date means last of all."""
        table, self.snapshot = self.observed, -np.inf
        always = np.full(len(table.values), -np.inf)
        if "as_of" not in table.table.frame.columns:
            return always
        versions = table.days("as_of")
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
            raise ValueError(
                f"observed has conflicting duplicates, such as {example}. Keep one "
                "value of each, or give forecasts the column that tells them apart."
            )
        rows = rows[~is_twin]
        # A missing value counts only if it takes an earlier one back.
        return rows[np.where(repeats(given), ~repeats(values), ~np.isnan(values[rows]))]

    def _check_matches(self) -> None:
        hub, table = self.hub, self.observed
        is_matched = ~np.isnan(self.final)
        latest = self.ends.max(initial=-np.inf)
        if not is_matched.any() and (table.task_ends <= latest).any():
            self.refuse_no_match()
        ignored = {*table.codes, *hub.notes, hub.date_column, hub.end_column, "horizon"}
        for name in sorted(hub.keys.keys() - ignored):
            own = hub.keys[name].codes
            if count_distinct(self.wanted, own) > count_distinct(self.wanted):
                warn_user(
                    f"forecasts has several values of {name!r}, but observed lacks "
                    "that column, so it cannot tell which one was observed. Add it."
                )
        if not len(self.values):
            return  # The replay tells of this, unless it is the first round.
        # A series whose outcomes are only still to come is not at fault.
        is_lost = ~(table.task_ends > latest) | ~np.isin(self.task_series, self.series)
        targets = hub.targets.codes
        lost = np.setdiff1d(targets[is_lost], targets[is_matched])
        advice = "Check the spelling and the dates in observed."
        if len(lost) and "target" in hub.keys:
            for code in lost:
                is_dated = not np.isnan(hub.ends[targets == code]).all()
                why = advice if is_dated else f"It has no {hub.end_column} to join on."
                name = hub.labels("target", [code])[0]
                warn_user(f"No outcome matches the target {name}. {why}")
            is_lost &= ~np.isin(targets, lost)
        for name in sorted(table.codes.keys() - {"target", "horizon"}):
            key = hub.keys[name]
            pairs = targets.astype(np.int64) * len(key.values) + key.codes
            lost = np.setdiff1d(pairs[is_lost], pairs[is_matched]) % len(key.values)
            if len(lost):
                names = some(hub.labels(name, np.unique(lost)), limit=60)
                warn_user(f"No outcome matches the {name} {names}. {advice}")
