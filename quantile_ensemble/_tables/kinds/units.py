"""The currencies and units that people write beside numbers."""

import re
from collections.abc import Collection, Iterable

_SIGNS = "$€£¥₹₩₽₺₪₫฿₴₦₱¢"
_CODES = (
    "usd|eur|gbp|jpy|chf|cad|aud|nzd|cny|rmb|inr|brl|mxn|sek|nok|dkk|pln|czk|huf|zar"
    "|sgd|hkd|krw|rub|kr|zł|kč|rs|fr"
)
CURRENCY = rf"(?:[a-z]{{0,2}}[{_SIGNS}]|(?:{_CODES})(?![a-z])\.?)"
_SAME_CURRENCY = {"usd": "$", "us$": "$", "eur": "€", "gbp": "£", "inr": "₹"}
_LAST_WORD = re.compile("[A-Za-z]+$")

# Units that can stand in one column, each with its size.
_FAMILIES: list[dict[str, float]] = [
    {"mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb": 453.59237},
    {"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3, "ft": 0.3048, "mi": 1609.344},
    {"ml": 1e-3, "cl": 1e-2, "dl": 1e-1, "l": 1},
    {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
    | {"h": 3600, "hr": 3600, "hour": 3600, "day": 86_400, "week": 604_800},
    {"month": 1, "yr": 12, "year": 12},
    {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12},
    {"wh": 1, "kwh": 1e3, "mwh": 1e6, "gwh": 1e9},
    {"": 1, "k": 1e3, "m": 1e6, "mn": 1e6, "million": 1e6, "b": 1e9, "bn": 1e9},
]


def plain_currency(text: str) -> str:
    """Give one name to the spellings of a currency."""
    return _SAME_CURRENCY.get(text.rstrip("."), text.rstrip("."))


def plain_unit(text: str) -> str:
    """Give one name to a unit's singular, plural and abbreviation with a point."""
    text = text.rstrip(". ")
    return text.removesuffix("s") if len(text) > 2 and text.isalpha() else text


def is_listed(unit: str) -> bool:
    """Tell whether a suffix is among the units that can be converted."""
    return any(unit in family for family in _FAMILIES)


def is_known(unit: str) -> bool:
    """Tell whether a suffix is surely a unit, and not the letter of a code."""
    return bool(set(unit) & set("%‰°/\"'")) or (len(unit) > 1 and is_listed(unit))


def differ_by_case(cells: Iterable[str]) -> bool:
    """Tell whether only case parts two units, as in mW and MW, or Mb and MB."""
    written = {m[0] for cell in set(cells) if (m := _LAST_WORD.search(cell.strip()))}
    return any(
        (re.fullmatch("m[A-Z].*", unit) and "M" + unit[1:] in written)
        or (re.fullmatch("[kKMGT]b", unit) and unit[0] + "B" in written)
        or (unit == "mWh" and len(written) > 1)  # It would be converted as MWh.
        for unit in written
    )


def conversions(units: Collection[str], to: str) -> dict[str, float] | None:
    """Return the factor from each unit to another, or None if some have none.

    A bare number is in the column's unit.
    """
    others = set(units) - {"", to}
    if not others:
        return dict.fromkeys(units, 1.0)
    for family in _FAMILIES:
        if others | {to} <= family.keys():
            return {unit: family[unit or to] / family[to] for unit in units}
    return None


def common_unit(units: list[str]) -> str:
    """Choose a column's unit from those of its cells, the most frequent first."""
    written = [unit for unit in units if unit]
    if not written or (len(units) > 1 and set(units) <= _FAMILIES[-1].keys()):
        return ""  # 950, 1.2k and 3M.
    return written[0]
