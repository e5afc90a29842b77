"""What counts as an identifier, and which spellings of a numeric code are the same."""

import re
from collections.abc import Sequence

# An identifier has more distinct values than this for each row.
_IDENTIFIER_SHARE = 0.9
# What a key or a name does not look like.
_CONTENT = re.compile(
    r"""(\S+\s+){4}\S | .{65}  # A sentence.
    | \S\s+[a-z]+,?\s+[a-z]  # A short one. Names have capitals.
    | [\u3040-\u9fff\u0e00-\u0e7f]{8}  # One in a script without spaces.
    | ^[\[(<] | [|;] | \S,\S | ^\{.*:  # A vector, a list or an object.
    | ^[^\w#{]*\d+[a-z]{0,3}[^\w@-]+\w  # A measurement or a date in an unknown format.
    """,
    re.VERBOSE,
)


def hardly_repeats(n_distinct: int, n_rows: int) -> bool:
    """Tell whether a column has nearly as many values as rows, as an identifier has."""
    return n_distinct > _IDENTIFIER_SHARE * n_rows


def are_plain_identifiers(cells: Sequence[str]) -> bool:
    """Tell whether cells that hardly repeat only name their rows, and say no more."""
    return 2 * sum(bool(_CONTENT.search(cell[:80])) for cell in cells) <= len(cells)


def normalize_code(text: str, *, keep_zeros: bool = False) -> str:
    """Undo what reading an integer code as a number does: "07" becomes 7, or 7.0."""
    digits = text.removesuffix(".0")
    if not digits.removeprefix("-").isdecimal():
        return text
    return digits if keep_zeros else str(int(digits))
