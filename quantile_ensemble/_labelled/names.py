"""The ways in which libraries write a model and a level into a column's name."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

from quantile_ensemble.aggregators._forecasts import column_name

Spelling: TypeAlias = Literal[
    "name_q0.1",
    "name-lo-80",
    "name_ql0.1",
    "name-ql0.1",
    "name-q-10",
    "(name, 0.1)",
    "(0.1, name)",
]
# In the tables of statsforecast and its relatives, a bare name is a point forecast.
WITH_BARE_POINTS: tuple[Spelling, ...] = (
    "name-lo-80",
    "name_ql0.1",
    "name-ql0.1",
    "name-q-10",
)
# What a table of one model calls its point forecast, the nearest to a median first.
POINT_NAMES = "median", "predictions", "prediction", "mean"

_NUMBER = r"(\d*\.?\d+(?:e-\d+)?)"
# For each pattern, its spelling and the level as a + b * number.
_PATTERNS: dict[str, tuple[Spelling, float, float]] = {
    "_q": ("name_q0.1", 0, 1),
    "-lo-": ("name-lo-80", 0.5, -0.005),
    "-hi-": ("name-lo-80", 0.5, 0.005),
    "_ql": ("name_ql0.1", 0, 1),
    "-ql": ("name-ql0.1", 0, 1),
    "-q-": ("name-q-10", 0, 0.01),
}
_LABEL = re.compile(rf"(.+)({'|'.join(_PATTERNS)}){_NUMBER}")
# "sales_q1" is a quarter, but "sales_q10" is none.
_SURELY_A_FORECAST = re.compile(
    r"(^|[\W_])(ql?|quantile)[_-]?(\d*\.\d+|\d{2,3})$|[_-](lo|hi)[_-]\d", re.IGNORECASE
)
_MAYBE_A_FORECAST = re.compile(
    r"(^|[\W_])((p|pct)\d{1,2}|q\d|(tau)?0\.\d+|\d+(%|th)"
    r"|lo|hi|lower|upper|lwr|upr|median)($|[\W_])",
    re.IGNORECASE,
)


class Label(NamedTuple):
    """What a column's name says. A point forecast has no level."""

    model: str
    level: float | None
    spelling: Spelling


def read_label(name: Any) -> Label | None:
    """Return a column's model and level, if its name has both."""
    if isinstance(name, tuple):
        return _read_pair(*name) if len(name) == 2 else None
    if not isinstance(name, str):
        return None
    if name.endswith("-median"):
        return Label(name.removesuffix("-median"), 0.5, "name-lo-80")
    if match := _LABEL.fullmatch(name):
        spelling, start, slope = _PATTERNS[match[2]]
        level = as_level(start + slope * float(match[3]))
        # A coverage below 1 is a share, and not the percentage that it should be.
        if level and (not start or float(match[3]) >= 1):
            return Label(match[1], level, spelling)
    return None


def write_label(model: str, level: float, spelling: Spelling) -> Any:
    """Name the column of a model's quantiles at a level."""
    side = "lo" if level < 0.5 else "hi"
    return {
        "name_q0.1": column_name(model, level),
        "name-lo-80": f"{model}-{side}-{abs(200 * level - 100):.10g}",
        "name_ql0.1": f"{model}_ql{level:.12g}",
        "name-ql0.1": f"{model}-ql{level:.12g}",
        "name-q-10": f"{model}-q-{100 * level:.10g}",
        "(name, 0.1)": (model, level),
        "(0.1, name)": (level, model),
    }[spelling]


def as_level(name: Any) -> float | None:
    """Return the level that a number or a text stands for, if any."""
    if isinstance(name, str) and re.fullmatch(_NUMBER, name):
        name = float(name)
    if isinstance(name, Real) and 0 < (level := round(float(name), 12)) < 1:
        return level
    return None


def plain_name(name: Any) -> Any:
    """Drop the empty second level that pandas gives a plain column beside pairs."""
    return name[0] if isinstance(name, tuple) and name[1:] == ("",) else name


def has_nixtla_keys(names: Iterable[Any]) -> bool:
    """Tell whether a table has the keys of statsforecast and its relatives."""
    return {"unique_id", "ds"} <= set(names)


def is_surely_a_forecast(name: Any) -> bool:
    """Tell whether a name that could not be read is nonetheless a forecast's."""
    parts = name if isinstance(name, tuple) else [name]
    return any(as_level(p) or _SURELY_A_FORECAST.search(str(p)) for p in parts)


def may_be_a_forecast(name: Any) -> bool:
    """Tell whether a name is one that forecasts have, but features too."""
    name = plain_name(name)
    return isinstance(name, tuple) or bool(_MAYBE_A_FORECAST.search(str(name)))


def _read_pair(first: Any, second: Any) -> Label | None:
    orders: list[tuple[Any, Any, Spelling]] = [
        (first, second, "(name, 0.1)"),
        (second, first, "(0.1, name)"),
    ]
    for model, level, spelling in orders:
        if as_level(level) or (level in POINT_NAMES and model != ""):
            return Label(str(model), as_level(level), spelling)
    return None
