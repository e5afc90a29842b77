"""Match each task with its observed value."""

from typing import NamedTuple

import numpy as np

from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import LongTable, combine
from quantile_ensemble.hub._forecasts import HubForecasts


class Outcomes(NamedTuple):
    """For each task: its first and its last published value, or NaN, and when."""

    first: FloatArray
    last: FloatArray
    known_from: FloatArray  # The first reference date that may learn from it.


def match_outcomes(hub: HubForecasts, observed: Table) -> Outcomes:
    """Join on the end date, and on every other task column that both tables have."""
    table = LongTable(observed, "observed")
    values = table.numbers(table.find("observation", "oracle_value", "value"))
    date_column = table.find(hub.end_column, "target_end_date", "date")
    dates = hub.date_column, hub.end_column
    shared = [
        name for name in hub.keys if name in table.frame.columns and name not in dates
    ]
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise ValueError("observed has no values, so it matches no forecast.")
    keys = {hub.end_column: table.days(date_column)} | {
        n: table.labels(n) for n in shared
    }
    joint = [
        np.unique(
            np.r_[hub.column(name), key.values[key.codes[rows]]], return_inverse=True
        )[1]
        for name, key in keys.items()
    ]
    wanted, given = np.split(combine(joint)[0], [len(hub.ends)])
    if not np.isin(given, wanted).any():
        names = [date_column, *shared]
        raise ValueError(
            f"observed matches no forecast at all on {names}. It has, for example, "
            f"{table.describe(names, rows[0])}. Check its dates and its labels."
        )
    _check_unshared(hub, wanted, [*shared, *dates, "horizon"])

    versions = np.zeros(len(rows))
    if "as_of" in table.frame.columns:
        as_of = table.days("as_of")
        # One snapshot of revised values tells nothing of when each was first known.
        versions = as_of.values[as_of.codes[rows]] * (len(as_of.values) > 1)
    order = np.lexsort([versions, given])
    given, versions, rows = given[order], versions[order], rows[order]
    is_repeat = (np.diff(given) == 0) & (np.diff(versions) == 0)
    if len(clash := np.flatnonzero(is_repeat & (np.diff(values[rows]) != 0))):
        raise ValueError(
            "observed has conflicting duplicates, such as "
            f"{table.describe([date_column, *shared], rows[clash[0]])}. Keep one value "
            "of each, or give forecasts the column that tells them apart."
        )
    first = np.minimum(given.searchsorted(wanted), len(given) - 1)
    last, is_found = given.searchsorted(wanted, "right") - 1, given[first] == wanted
    is_found &= ~np.isnan(hub.ends)
    return Outcomes(
        np.where(is_found, values[rows[first]], np.nan),
        np.where(is_found, values[rows[last]], np.nan),
        np.maximum(np.maximum(hub.ends, hub.dates) + 1, versions[first]),
    )


def _check_unshared(hub: HubForecasts, wanted: np.ndarray, harmless: list[str]) -> None:
    """Tell of a column whose values would all be matched with the same observation."""
    for name in sorted(hub.keys.keys() - set(harmless)):
        if len(combine([wanted, hub.keys[name].codes])[1]) > len(np.unique(wanted)):
            message = (
                f"forecasts has several values of {name!r}, but observed lacks that "
                "column, so it cannot tell which one was observed. Add it."
            )
            if name == "target":
                raise ValueError(message)
            warn_user(message)
