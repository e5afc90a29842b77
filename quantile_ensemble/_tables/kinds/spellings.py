"""Where the digits, the sign, the currency and the unit stand in a written number."""

import re
from typing import NamedTuple

import numpy as np

from quantile_ensemble._tables.cells import Cells, DigitPattern
from quantile_ensemble._tables.kinds import units
from quantile_ensemble._typing import FloatArray

_NUMBER = re.compile(
    rf"""(?P<before>[-+(\ ]*) (?P<currency>{units.CURRENCY})? (?P<between>[-+(\ ]*)
    (?P<number>(?P<digits>[.,]?\d(?:[\d.,'\ ]*\d)?\.?) (?:e[-+]?\d+)?) (?P<close>[-)]?)
    \ ?(?P<unit>(?!{units.CURRENCY})(?:[^\W\d]|[%‰°/"'])[^\d()+<>-]{{0,15}}?[23]?)??
    \ ?(?P<suffix>(?<![a-z]){units.CURRENCY})? (?P<after>[-)]?)""",
    re.VERBOSE,
)
# By decimal mark. Groups of two digits are India's.
_DIGITS = {
    mark: re.compile(rf"(\d*|\d{{1,3}}([{other}' ])(\d{{2,3}}\2)*\d{{3}})(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


class Spelling(NamedTuple):
    """How the cells of one pattern write a number."""

    pattern: DigitPattern
    span: tuple[int, int]
    sign: int
    marks: str  # The decimal marks under which the digits make sense.
    currency: str
    unit: str

    @property
    def digits(self) -> str:
        """The first cell's number, with no sign or unit."""
        return self.pattern.texts[0][slice(*self.span)]

    @property
    def is_ambiguous(self) -> bool:
        """Whether the value depends on the decimal mark."""
        return len(self.marks) == 2 and ("." in self.digits or "," in self.digits)

    def parse(self, decimal: str) -> FloatArray:
        """Return the number of each cell, in its own unit."""
        start, stop = self.span
        text = "\n".join([text[start:stop] for text in self.pattern.texts])
        mark = decimal if decimal in self.marks else self.marks
        for separator in ".,' ".replace(mark, ""):
            text = text.replace(separator, "")
        return self.sign * np.array(text.replace(",", ".").split("\n"), dtype=float)


def find_spellings(cells: Cells) -> list[Spelling]:
    """Return the spelling of each pattern that can be a number."""
    found = []
    for pattern in cells.patterns:
        if not (match := _NUMBER.fullmatch(pattern.texts[0])):
            continue
        marks = "".join(m for m in ".," if _DIGITS[m].fullmatch(match["digits"]))
        signs = "".join(match.group("before", "between", "close", "after"))
        signs = signs.replace(" ", "")
        if marks and signs in ("", "+", "-", "()"):
            spelling = Spelling(
                pattern,
                match.span("number"),
                1 if signs in ("", "+") else -1,
                marks,
                units.plain_currency(match["currency"] or match["suffix"] or ""),
                units.plain_unit(match["unit"] or ""),
            )
            found.append(spelling)
    return found


def count_cells(spellings: list[Spelling]) -> int:
    """Count the distinct cells that are spelt in these ways."""
    return sum(len(s.pattern.texts) for s in spellings)
