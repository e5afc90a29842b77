"""What counts as an identifier, and which spellings of a numeric code are the same."""

# An identifier has more distinct values than this for each row.
_IDENTIFIER_SHARE = 0.9


def hardly_repeats(n_distinct: int, n_rows: int) -> bool:
    """Tell whether a column has nearly as many values as rows, as an identifier has."""
    return n_distinct > _IDENTIFIER_SHARE * n_rows


def normalize_code(text: str, *, keep_zeros: bool = False) -> str:
    """Undo what reading an integer code as a number does: "07" becomes 7, or 7.0."""
    digits = text.removesuffix(".0")
    if not digits.removeprefix("-").isdecimal():
        return text
    return digits if keep_zeros else str(int(digits))
