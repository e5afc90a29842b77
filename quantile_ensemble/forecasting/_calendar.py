"""The features of the time, for a model that will be asked about later times."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import f_oneway

from quantile_ensemble._maths.shrinkage import counts_and_means
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import ColumnEncoder, EncodingOptions
from quantile_ensemble._tables.kinds.dates import DAY
from quantile_ensemble._typing import FloatArray, Rows

WEEK, YEAR = 7 * DAY, 365.2425 * DAY
_MAX_LONG_GAPS = 5
_MAX_INDICATORS = 24
_N_HARMONICS = 3
_N_ERAS = 30
# In fewer years, the day of the year would only point to a row's neighbours in time.
_YEARS_FOR_DAYS = 3
_MONTHS_FOR_DAYS = 6
_DAYS_P_VALUE = 0.001
_DAYS = 12 * 31
_MONDAY = 4 * DAY


class Cycle(NamedTuple):
    """A period of the calendar, cut into slots."""

    name: str
    period: float
    n_slots: int

    @property
    def has_few_slots(self) -> bool:
        """Whether each slot can have an indicator."""
        return self.n_slots <= _MAX_INDICATORS

    def slots(self, times: FloatArray) -> Rows:
        """Return the slot that each time is in."""
        if self.period not in (YEAR, YEAR / 12):
            share = (times - _MONDAY) % self.period / self.period
            return (share * self.n_slots + 1e-6).astype(np.intp) % self.n_slots
        days = (times // DAY).astype("M8[D]")
        months = days.astype("M8[M]")
        if self.period != YEAR:  # The last day has the last slot, in any month.
            is_last = (days + 1).astype("M8[M]") > months
            return np.where(is_last, 30, (days - months).astype(np.intp))
        # By month and day, so that a date keeps its slot in a leap year.
        day = 31 * (months.astype(np.intp) % 12) + (days - months).astype(np.intp)
        return day * self.n_slots // _DAYS

    def waves(self, times: FloatArray, n_harmonics: int) -> list[FloatArray]:
        """Return the sine and the cosine of each harmonic."""
        angle = 2 * np.pi * self.slots(times) / self.n_slots
        harmonics = range(1, n_harmonics + 1)
        return [f(k * angle).round(9) for k in harmonics for f in (np.sin, np.cos)]

    def indicators(self, times: FloatArray) -> np.ndarray:
        """Mark each time's slot."""
        return self.slots(times)[:, None] == np.arange(self.n_slots)


_WEEKDAY, _DAY_OF_MONTH = Cycle("weekday", WEEK, 7), Cycle("day", YEAR / 12, 31)


class CalendarEncoder(ColumnEncoder):
    """Gives the season, the weekday and the hour, where the history covers them.

    The time itself is given only as one of a few eras, and all the future is in the
    last. So a model can follow slow changes, but can neither memorize a row's
    neighbours nor continue a trend on its own.
    """

    def __init__(
        self, data: Data, options: EncodingOptions, *, is_dated: bool, is_steady: bool
    ) -> None:
        distinct, for_trees = np.unique(data.X.times), options.for_trees
        # Trees would split on the eras even where those hold nothing but noise.
        n_eras = 1 if is_steady and for_trees else _N_ERAS
        self.era_starts = distinct[np.arange(1, n_eras) * len(distinct) // n_eras]
        self.cycles = learnable_cycles(distinct, for_trees) if is_dated else []
        if options.use_target and _DAY_OF_MONTH in self.cycles and _days_mislead(data):
            self.cycles.remove(_DAY_OF_MONTH)
        self.marked = [c for c in self.cycles if c.has_few_slots and not for_trees]
        self.n_harmonics = [
            1 if for_trees or c.has_few_slots else _N_HARMONICS for c in self.cycles
        ]
        self.number_names = ["_era"]
        for cycle, n_harmonics in zip(self.cycles, self.n_harmonics, strict=True):
            self.number_names.append(name := f"_{cycle.name}")
            for k in range(1, n_harmonics + 1):
                self.number_names += [f"{name}_sin{k}", f"{name}_cos{k}"]
        self.indicator_names = [
            f"_{c.name}_{slot}" for c in self.marked for slot in range(c.n_slots)
        ]

    def numbers(self, values: FloatArray) -> FloatArray:
        """Return the era, and each cycle's slot and waves."""
        features: list[np.ndarray] = [
            1.0 * np.searchsorted(self.era_starts, values, "right")
        ]
        for cycle, n_harmonics in zip(self.cycles, self.n_harmonics, strict=True):
            features += [cycle.slots(values), *cycle.waves(values, n_harmonics)]
        return np.column_stack(features)

    def indicators(self, values: FloatArray) -> np.ndarray:
        """Mark the slot of each cycle that has few."""
        return np.hstack([cycle.indicators(values) for cycle in self.marked])


def linear_features(times: FloatArray, cycles: list[Cycle]) -> FloatArray:
    """Return the few features by which a linear model follows some cycles."""
    features = [np.empty((len(times), 0))]
    for cycle in cycles:
        if cycle.has_few_slots:
            features.append(cycle.indicators(times))
        else:
            features += cycle.waves(times, _N_HARMONICS)
    return np.column_stack(features)


def learnable_cycles(times: FloatArray, for_trees: bool = False) -> list[Cycle]:
    """List the cycles that some times resolve, and have been through at least once."""
    distinct = np.unique(times)
    if len(distinct) < 2:
        return []
    step, span = float(np.median(np.diff(distinct))), history(distinct)
    n_seasons = 12
    if step < 3 * WEEK and span >= _YEARS_FOR_DAYS * YEAR:
        n_seasons = _DAYS
    elif step < 3 * WEEK and not for_trees:
        n_seasons = 36
    cycles = [
        Cycle("season", YEAR, n_seasons),
        _WEEKDAY,
        Cycle("hour", DAY, int(np.clip(round(DAY / step), 24, 96))),
    ]
    if step <= DAY and span >= _MONTHS_FOR_DAYS * YEAR / 12:
        cycles.append(_DAY_OF_MONTH)
    margin = 1.5 * step
    return [c for c in cycles if margin < c.period <= span + margin]


def _days_mislead(data: Data) -> bool:
    """Tell whether a day has many rows, and its place in the month no effect on them.

    With the season, that place names the date. A model would learn each date's luck.
    """
    days, codes = np.unique(data.X.times // DAY * DAY, return_inverse=True)
    if len(data) < 2 * len(days):
        return False
    means = counts_and_means(codes, data.y, data.weight)[1]
    means -= uniform_filter1d(means, _DAY_OF_MONTH.n_slots)
    weekdays, slots = _WEEKDAY.slots(days), _DAY_OF_MONTH.slots(days)
    means -= counts_and_means(weekdays, means, np.ones(len(days)))[1][weekdays]
    groups = [means[slots == slot] for slot in np.unique(slots)]
    if not 1 < len(groups) < len(days) or not np.ptp(means):
        return True
    return bool(f_oneway(*groups).pvalue > _DAYS_P_VALUE)


def history(times: FloatArray) -> float:
    """Return the span of some times, less any gap that is longer than all the rest."""
    distinct = np.unique(times)
    return float(np.ptp(distinct) - np.diff(distinct)[long_gaps(distinct)].sum())


def long_gaps(distinct: FloatArray) -> np.ndarray:
    """Mark the few gaps between increasing times that outlast all the shorter ones."""
    gaps = np.diff(distinct)
    ordered = np.sort(gaps)
    is_long = 2 * ordered > np.cumsum(ordered)
    is_long[: max(len(gaps) - _MAX_LONG_GAPS, len(gaps) // 2 + 1)] = False
    return gaps >= ordered[is_long].min(initial=np.inf)
