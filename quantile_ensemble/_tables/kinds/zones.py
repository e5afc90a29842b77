"""Dates with a time zone, as the local clock shows them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._tables.kinds.date_fields import without_zone
from quantile_ensemble._tables.kinds.dates import Dates
from quantile_ensemble._typing import FloatArray

_DAYLIGHT_SAVING = 3600
_QUARTER_HOUR = 900  # No clock is changed in between.


@dataclass(frozen=True)
class LocalDates(Dates):
    """Weekdays and hours follow the local clock, which daylight saving moves."""

    zone: str | None = None
    # The least, the usual and the greatest offset from UTC, if no zone is named.
    offsets: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Any, FloatArray] | None:
        """Recognize dates or times. Those with no zone but UTC get the plain reader."""
        found = Dates.guess(cells, warnings)
        if found and found[0].has_date and (self := cls._around(found[0], cells)):
            return self, self.read(cells, [])
        return found

    @classmethod
    def _around(cls, dates: Dates, cells: Cells) -> Self | None:
        """Return a column's local reader, if its cells are not in UTC."""
        self = cls(**vars(dates))
        if cells.zone not in (None, "UTC"):
            with suppress(ZoneInfoNotFoundError, ValueError):
                return replace(self, zone=ZoneInfo(str(cells.zone)).key)
        offsets = self._offsets(cells, dates.read(cells, []))
        if not np.nan_to_num(offsets).any():
            return None
        usual = np.nanquantile(offsets, [0, 0.5, 1], method="lower")
        return replace(self, offsets=tuple(usual.tolist()))

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the local seconds. A cell with no zone is local already."""
        utc = super().read(cells, warnings)
        own = self._offsets(cells, utc)
        if self.zone:
            offsets = _offsets_in(self.zone, utc)
        else:
            low, usual, high = self.offsets
            is_near = np.abs(own - own.clip(low, high)) <= _DAYLIGHT_SAVING
            # A whole column in UTC was converted, unless that is a local time too.
            is_near &= low <= 0 <= high or np.nan_to_num(own).any()
            offsets = np.where(is_near, own, usual)
        return np.where(np.isnan(own), utc, utc + offsets)

    def _offsets(self, cells: Cells, utc: FloatArray) -> FloatArray:
        """Return how far each cell's clock is ahead of UTC, or NaN with no zone."""
        if cells.is_typed:
            if cells.local is None:
                return np.full(len(utc), np.nan)
            return super().read(Cells(cells.name, cells.local), []) - utc
        texts = np.array([without_zone(text) for text in cells.texts], dtype=object)
        has_zone, codes = texts != cells.texts, cells.distinct.codes
        if not has_zone.any():
            return np.full(len(utc), np.nan)
        local = super().read(Cells(cells.name, texts[codes]), [])
        return np.where(has_zone[codes], local - utc, np.nan)


def _offsets_in(name: str, utc: FloatArray) -> FloatArray:
    steps, codes = np.unique(np.nan_to_num(utc) // _QUARTER_HOUR, return_inverse=True)
    zone = ZoneInfo(name)
    offsets = [
        datetime.fromtimestamp(step * _QUARTER_HOUR, zone).utcoffset() for step in steps
    ]
    return (np.array(offsets, "m8[s]") / np.timedelta64(1, "s"))[codes]
