"""Columns of numbers, typed or written out in any of the usual ways."""

from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._tables.containers import EXACT_INTEGERS
from quantile_ensemble._tables.kinds import units
from quantile_ensemble._tables.kinds.base import (
    ColumnKind,
    mostly_parsed,
    quote,
    report_unparsed,
)
from quantile_ensemble._tables.kinds.codes import look_like_codes
from quantile_ensemble._tables.kinds.spellings import (
    Spelling,
    count_cells,
    find_spellings,
)
from quantile_ensemble._typing import FloatArray

_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(f"{sign}inf")
    for sign in ("", "+", "-")
    for word in ("inf", "infinity")
}


@dataclass(frozen=True)
class Numbers(ColumnKind):
    """Numbers, booleans or durations. No ``decimal`` means that fit saw no text."""

    decimal: str = ""
    currency: str = ""
    unit: str = ""
    # Taken off integers that a float could not tell apart.
    origin: int = 0

    kind: ClassVar[str] = "number"

    @classmethod
    def guess(
        cls, cells: Cells, warnings: list[str]
    ) -> "tuple[Numbers, FloatArray] | None":
        """Recognize numbers, unless they are codes that would change as numbers."""
        n_earlier = len(warnings)
        guess = guess_numbers(cells, warnings)
        if guess is not None and _are_codes(cells, *guess):
            del warnings[n_earlier:]  # They speak of a reading that is not used.
            return None
        return guess

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return the numbers, in the column's unit."""
        values = cells.values
        if values.dtype.kind == "M":
            raise ValueError(
                f"{cells.title} must hold numbers, but holds dates. Check that the "
                "columns are in the order used in fit."
            )
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "s")
        if self.unit == "%" and cells.is_typed and not np.isnan(values).all():
            warnings.append(
                f"{cells.title} held percents such as '12%' in fit, and now holds bare "
                "numbers, so 12 is read as 12%. Write them with the sign again."
            )
        if cells.is_typed and not self.origin:
            return values.astype(np.float64)
        spellings = find_spellings(cells)
        numbers = self.parse(cells, spellings, self._decimal_for(cells, spellings))
        report_unparsed(cells, numbers, "numbers", warnings, allowed=bool(self.decimal))
        if self.origin:
            numbers -= self.origin
            for i, text in enumerate(cells.texts):
                if text.lstrip("-").isdecimal():
                    numbers[i] = int(text) - self.origin
        return numbers[cells.distinct.codes]

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit that ``schema_`` prints."""
        written = {".": "1,234.5", ",": "1.234,5"}.get(self.decimal, "")
        return written, f"{self.currency} {self.unit}".strip()

    def _decimal_for(self, cells: Cells, spellings: list[Spelling]) -> str:
        """Keep the mark of the fit, and refuse cells that it may misread."""
        decimal, is_sure = _decimal_mark(spellings, self.decimal)
        if not is_sure or decimal != (self.decimal or decimal):
            for spelling in filter(lambda s: s.is_ambiguous, spellings):
                raise ValueError(
                    f"{cells.title} is not written as it was in fit, which leaves "
                    f"{quote(cells, spelling.pattern.positions)} ambiguous. Use one "
                    "decimal mark, or convert the column to numbers."
                )
        return decimal

    def parse(
        self, cells: Cells, spellings: list[Spelling], decimal: str
    ) -> FloatArray:
        """Return the number of each distinct cell, or NaN."""
        numbers = cells.distinct.numbers.copy()
        for pattern in cells.patterns:
            if pattern.texts[0] in _WORDS:
                numbers[pattern.positions] = _WORDS[pattern.texts[0]]
        for spelling in spellings:
            factor = units.conversions([spelling.unit], self.unit)
            currencies = {spelling.currency, self.currency} - {""}
            if factor is not None and len(currencies) < 2:
                values = spelling.parse(decimal) * factor[spelling.unit]
                numbers[spelling.pattern.positions] = values
        return numbers


@dataclass(frozen=True)
class Encoded(Numbers):
    """Numbers that this package made for a model, and that need no more encoding."""


def guess_numbers(
    cells: Cells, warnings: list[str]
) -> tuple[Numbers, FloatArray] | None:
    """Decide the format of a column of numbers and read it, or return None."""
    if cells.is_typed:
        reader = Numbers(origin=_origin(cells, cells.values))
        return reader, reader.read(cells, warnings)
    preview = cells.preview()
    # A quick way out for text: far more of a sample fails than could be parsed.
    n_matches = count_cells(find_spellings(preview))
    if sum(pattern.n_rows for pattern in preview.patterns) > 20 + 2 * n_matches:
        return None
    spellings = find_spellings(cells)
    if (unit := _unit(cells, spellings, warnings)) is None:
        return None
    if len(unit[1]) > 1 and units.differ_by_case(cells.distinct.spellings):
        warnings.append(
            f"{cells.title} mixes units that differ in case, as mW and MW do, so it is "
            "read as categories. Convert it to numbers in one unit."
        )
        return None
    decimal, is_sure = _decimal_mark(spellings)
    # Cells that are numbers already, or booleans, tell nothing of a written format.
    is_written = any(pattern.texts[0] not in _WORDS for pattern in cells.patterns)
    reader = Numbers(decimal if is_written else "", *unit)
    numbers = reader.parse(cells, spellings, decimal)
    if not mostly_parsed(cells, numbers):
        return None
    if origin := _origin(cells, numbers):
        reader = Numbers(reader.decimal, *unit, origin)
        return reader, reader.read(cells, warnings)
    report_unparsed(cells, numbers, "numbers", warnings, allowed=True)
    if not is_sure:
        first = next(s for s in spellings if s.is_ambiguous).pattern.positions[:1]
        warnings.append(
            f"{cells.title} is ambiguous: in {quote(cells, first)} the mark may be a "
            f"decimal or a thousands separator. It is read as {numbers[first[0]]:g}. "
            "Convert the column to numbers, for example by read_csv's `thousands` or "
            "`decimal`."
        )
    return reader, numbers[cells.distinct.codes]


def may_be_codes(cells: Cells, values: FloatArray) -> bool:
    """Tell whether whole numbers repeat, and are text for no reason such as a "?"."""
    if cells.is_typed or not np.isnan(cells.distinct.numbers).all():
        return False
    n_present = int(np.count_nonzero(~np.isnan(values)))
    return 2 * len(cells.texts) <= n_present and all(
        text.isdigit() or text in ("", "nan", "None", "<NA>")
        for text in cells.distinct.spellings
    )


def _are_codes(cells: Cells, reader: Numbers, values: FloatArray) -> bool:
    """Tell whether cells that can be parsed would lose or gain meaning as numbers."""
    if cells.values.dtype.kind in "bfm":
        return False
    if reader.origin or np.nanmax(np.abs(values), initial=0) > 1e15:
        n_codes = sum(text.lstrip("-").isdigit() for text in cells.texts)
        if len(np.unique(values)) < 0.99 * n_codes:
            return True
    if cells.is_typed or reader.currency:
        return False
    return look_like_codes(find_spellings(cells), reader.unit, values)


def _decimal_mark(spellings: list[Spelling], known: str = "") -> tuple[str, bool]:
    """Return the decimal mark that the whole column points to, and if it is sure."""
    votes: Counter[str] = Counter()
    ambiguous = [s for s in spellings if s.is_ambiguous]
    for spelling in spellings:
        if len(spelling.marks) == 1:
            votes[spelling.marks] += spelling.pattern.n_rows
    separators = ["," if "," in s.digits else "." for s in ambiguous]
    for spelling, separator in zip(ambiguous, separators, strict=True):
        if any(text[spelling.span[0]] == "0" for text in spelling.pattern.texts):
            votes[separator] += 1  # Nobody writes 0,123 for 123.
    if votes:
        return votes.most_common(1)[0][0], len(votes) == 1 or not ambiguous
    if known or not ambiguous:
        return known or ".", True
    # Beside 987, many cells like 1,234 and none like 1,23 show a thousands separator.
    is_grouped = len(ambiguous) < len(spellings) and count_cells(ambiguous) >= 20
    if set(separators) == {"."}:
        return ("," if is_grouped else "."), True
    return ".", is_grouped and set(separators) == {","}


def _unit(
    cells: Cells, spellings: list[Spelling], warnings: list[str]
) -> tuple[str, str] | None:
    """Return the column's currency and unit, or None if its cells share none."""
    by_unit: Counter[str] = Counter()
    by_currency: Counter[str] = Counter()
    for spelling in spellings:
        by_unit[spelling.unit] += spelling.pattern.n_rows
        by_currency[spelling.currency] += spelling.pattern.n_rows
        # A pattern ignores digits, which tell 1/2 from 1/4, and m2 from m3.
        if spelling.unit[-1:].isdigit() and (
            not spelling.unit[-2].isalpha()
            or len({text[spelling.span[1] :] for text in spelling.pattern.texts}) > 1
        ):
            return None
    del by_currency[""]
    unit = units.common_unit([name for name, _ in by_unit.most_common()])
    currency = max(by_currency, key=by_currency.__getitem__, default="")
    if by_unit[""] > 4 * by_unit[unit] and not units.is_known(unit):
        unit = ""  # As in 1, 2, 3 and 3a.
    fitting = sum(
        s.pattern.n_rows
        for s in spellings
        if units.conversions([s.unit], unit) and s.currency in ("", currency)
    )
    if fitting >= 0.95 * by_unit.total():
        return currency, unit
    written = [*by_currency, *(name for name in by_unit if name)]
    if (
        len(cells.texts) > 20
        and len(written) < 10
        and (by_currency or any(map(units.is_known, written)))
    ):
        warnings.append(
            f"{cells.title} mixes the units {written}, so it is read as categories. "
            "Convert it to numbers in one unit, or give it a categorical dtype."
        )
    return None


def _origin(cells: Cells, numbers: np.ndarray) -> int:
    """Return the minimum of a column of huge integers, and zero for any other."""
    if cells.values.dtype.kind in "bfmM":
        return 0
    present = numbers[np.isfinite(numbers)].astype(np.float64)
    if not len(present) or np.abs(present).min() < EXACT_INTEGERS:
        return 0
    return min((int(text) for text in cells.texts if text.isdecimal()), default=0)
