"""Codes that can be parsed as numbers, but would then lose or gain meaning."""

import re

import numpy as np

from quantile_ensemble._tables.kinds import units
from quantile_ensemble._tables.kinds.spellings import Spelling, count_cells
from quantile_ensemble._typing import FloatArray

_VERSION = re.compile(r"\d+(\.[12]?\d)?")
# Bands of five years cover a lifetime with fewer.
_MAX_BANDS = 25
# Amounts that are written with k and M lie within this factor of the next one.
_MAX_GAP = 300


def look_like_codes(spellings: list[Spelling], unit: str, values: FloatArray) -> bool:
    """Tell whether the evidence is too weak to read cells as values in this unit."""
    return bool(spellings) and (
        _are_padded(spellings)
        or _are_versions(spellings)
        or _invents_sign(spellings)
        or (
            _invents_unit(spellings, unit)
            if unit
            else _invents_multiplier(spellings, values)
        )
    )


def _are_padded(spellings: list[Spelling]) -> bool:
    """Recognize codes such as 007. A padded 07 is a month or an hour."""
    return all(s.digits.isdigit() and s.span[0] == 0 for s in spellings) and any(
        text[0] == "0"
        for s in spellings
        if len(s.digits) > 2 and not s.unit
        for text in s.pattern.texts
    )


def _are_versions(spellings: list[Spelling]) -> bool:
    """Recognize 1.1, 1.9 and 1.10, whose second part counts on from nine."""
    texts = [text for s in spellings for text in s.pattern.texts]
    return all(map(_VERSION.fullmatch, texts)) and not set(texts).isdisjoint(
        f"{text}0" for text in texts if text.endswith(".1")
    )


def _invents_sign(spellings: list[Spelling]) -> bool:
    """Recognize the bands 50- and 55-, the items (1) and (2), and the price 50.-."""
    signed = [s for s in spellings if s.pattern.texts[0][-1] in "-)"]
    if any(s.digits.endswith(".") for s in signed):
        return True
    n_signed = count_cells(signed)
    has_others = count_cells(spellings) - n_signed > 1
    is_evident = has_others or n_signed > _MAX_BANDS or _has_fractions(signed)
    return bool(signed) and not is_evident


def _invents_unit(spellings: list[Spelling], unit: str) -> bool:
    """Recognize the routes 1, 1A and 2A, or the region "2. Middle Atlantic"."""
    if any(units.is_known(s.unit) for s in spellings):
        return False
    marked = [s for s in spellings if s.unit]
    if count_cells(marked) == 1 or all(s.digits.endswith(".") for s in marked):
        return True
    # If all the cells carry it, nothing is lost by leaving it off.
    if len(marked) == len(spellings) or _has_fractions(marked):
        return False
    is_apart = all(s.pattern.texts[0][s.span[1]] == " " for s in marked)
    may_be_unit = len(unit) > 1 or units.is_listed(unit)
    return not (may_be_unit and (is_apart or count_cells(marked) >= 10))


def _invents_multiplier(spellings: list[Spelling], values: FloatArray) -> bool:
    """Recognize the flats 12 and 12B, or the races 800m and 5k, by their gap."""
    lettered = [s for s in spellings if s.unit in ("k", "m", "b")]
    if not lettered:
        return False
    largest = max((s.unit for s in lettered), key="kmb".index)
    if _has_fractions([s for s in lettered if s.unit == largest]):
        return False
    sizes = np.unique(np.abs(values[np.isfinite(values) & (values != 0)]))
    return bool((sizes[1:] > _MAX_GAP * sizes[:-1]).any())


def _has_fractions(spellings: list[Spelling]) -> bool:
    """Tell whether some digits hold a separator, as those of a code would not."""
    return not all(s.digits.rstrip(".").isdigit() for s in spellings)
