"""A table of outcomes, in the time-series, the oracle or the plain form."""

import numpy as np

from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble.hub._columns import END_NAMES, LongTable, combine
from quantile_ensemble.hub._forecasts import HubForecasts

VALUE_NAMES = ("observation", "oracle_value", "value")
OBSERVED_DATE_NAMES = (*END_NAMES, "date")
# Outcomes belong to a target whose forecasts are within the first factor of their
# size, if no other target's are within the second.
_SIMILAR, _DISTINCT = 3, 30


class Observed:
    """The outcomes' rows, beside the tasks that they may match."""

    def __init__(self, hub: HubForecasts, observed: Table) -> None:
        table = self.table = LongTable(observed, "observed")
        self.hub, columns = hub, table.frame.columns
        value_column = table.find(*VALUE_NAMES)
        self.date_column = table.find(hub.end_column, *OBSERVED_DATE_NAMES)
        if "output_type" in columns:  # These two hold probabilities, not outcomes.
            table.keep(~table.has_output_type("pmf", "cdf"))
        self.values = table.numbers(value_column)
        if np.isinf(self.values).any():
            raise ValueError(
                f"Column {value_column!r} of observed contains infinity. Correct those "
                "rows."
            )
        self.ends, self.task_ends = self.days(self.date_column), hub.ends
        self.is_daily = _is_daily(self.ends) and _is_daily(hub.ends)
        if self.is_daily:
            self.ends, self.task_ends = np.floor(self.ends), np.floor(hub.ends)
        ignored = {hub.date_column, hub.end_column}
        ignored |= {name for name in hub.notes if not hub.keys[name].codes.all()}
        # For each shared column: a code for each task, and then for each row.
        self.codes = {
            name: self._codes(name)
            for name in hub.keys
            if name in columns and name not in ignored
        }

    def days(self, name: str) -> FloatArray:
        """Return a column of dates."""
        key = self.table.days(name)
        return key.values[key.codes]

    def assign_target(self, code: int) -> None:
        """Say which target the rows are of. A negative code means none."""
        self.codes["target"] = np.r_[self.hub.targets.codes, [code] * len(self.ends)]
        self.codes["target"] = self.codes["target"].astype(int) + 1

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
        outcomes, targets = sizes[wanted][hub.tasks], hub.targets.codes[hub.tasks]
        is_telling = (outcomes > 0) & (hub.values != 0)
        logs = np.log(np.abs(hub.values[is_telling])) - np.log(outcomes[is_telling])
        targets = targets[is_telling]
        return {
            int(code): float(np.exp(abs(np.median(logs[targets == code]))))
            for code in np.unique(targets)
        }

    def _codes(self, name: str) -> Rows:
        ours, theirs = self.hub.keys[name], self.table.labels(name)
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
