"""The parts of a year, written as in "Jan", "Q1" or "W05"."""

import re
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._tables.kinds.base import (
    ColumnKind,
    report_unparsed,
    unparsed_cells,
)
from quantile_ensemble._tables.kinds.date_fields import month_named
from quantile_ensemble._typing import FloatArray


@dataclass(frozen=True)
class Periods(ColumnKind):
    """Their numbers. Unless ``time=`` names such a column, it holds categories."""

    kind: ClassVar[str] = "period"

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Self, FloatArray] | None:
        """Recognize a column of nothing else."""
        if unparsed_cells(cells, _parse(cells)):
            return None
        return cls(), cls().read(cells, warnings)

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the numbers."""
        numbers = _parse(cells)
        report_unparsed(cells, numbers, "parts of a year", warnings, allowed=False)
        return numbers[cells.distinct.codes]


def _parse(cells: Cells) -> FloatArray:
    def number(text: str) -> float:
        if match := re.fullmatch(r"(?:[qmwh]|quarter|month|week)? ?(\d{1,3})", text):
            return float(match[1])
        return month_named(text.rstrip(".")) or np.nan

    return np.array([number(text) for text in cells.texts])
