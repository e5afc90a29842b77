"""Hyperparameters are dataclass fields, and their annotations say what is valid."""

import dataclasses
import math
from collections.abc import Callable, Collection
from functools import cache
from numbers import Integral, Real
from types import NoneType, SimpleNamespace, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeAlias,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np


class Rule(NamedTuple):
    """A test of a value, and the words for what passes it."""

    description: str
    accepts: Callable[[Any], bool]


def _number(kind: type, description: str, test: Callable[[Any], bool]) -> Rule:
    return Rule(
        description,
        lambda v: isinstance(v, kind) and not isinstance(v, bool) and bool(test(v)),
    )


_COUNT = _number(Integral, "an integer of at least 1", lambda v: v >= 1)
_TWO_OR_MORE = _number(Integral, "an integer of at least 2", lambda v: v >= 2)
_POSITIVE = _number(Real, "a positive number", lambda v: 0 < v < math.inf)
_NON_NEGATIVE = _number(Real, "a number of at least 0", lambda v: 0 <= v < math.inf)
_OPEN_UNIT = _number(Real, "a number in (0, 1)", lambda v: 0 < v < 1)
_UNIT_BELOW_ONE = _number(Real, "a number in [0, 1)", lambda v: 0 <= v < 1)
_UNIT_ABOVE_ZERO = _number(Real, "a number in (0, 1]", lambda v: 0 < v <= 1)
_CLOSED_UNIT = _number(Real, "a number in [0, 1]", lambda v: 0 <= v <= 1)
_JOBS = _number(Integral, "an integer other than 0", lambda v: v != 0)
_SEED = _number(Integral, "an integer in [0, 2**32)", lambda v: 0 <= v < 2**32)
_VERBOSITY = Rule(
    "an integer of at least 0", lambda v: isinstance(v, Integral) and int(v) >= 0
)
_SPLITTER = Rule(
    "a splitter, or a list of (train, test) indices",
    lambda v: not isinstance(v, str) and (hasattr(v, "split") or np.iterable(v)),
)
_REGRESSOR = Rule(
    "an instance of a regressor",
    lambda v: hasattr(v, "fit") and not isinstance(v, type),
)
_DEVICE = Rule(  # Without importing torch.
    "a str or a torch.device",
    lambda v: isinstance(v, str) or type(v).__module__ == "torch",
)
_FUNCTION = Rule("a function of X", callable)
_COLUMNS = Rule(
    "a column's name or position, or a list of them",
    lambda v: all(
        isinstance(column, str | Integral)
        for column in (v if isinstance(v, list | tuple) and v else [v])
    ),
)

Function: TypeAlias = Annotated[Any, _FUNCTION]
Device: TypeAlias = Annotated[Any, _DEVICE]
Columns: TypeAlias = Annotated[Any, _COLUMNS]
Count: TypeAlias = Annotated[int, _COUNT]
TwoOrMore: TypeAlias = Annotated[int, _TWO_OR_MORE]
Positive: TypeAlias = Annotated[float, _POSITIVE]
NonNegative: TypeAlias = Annotated[float, _NON_NEGATIVE]
OpenUnit: TypeAlias = Annotated[float, _OPEN_UNIT]
UnitBelowOne: TypeAlias = Annotated[float, _UNIT_BELOW_ONE]
UnitAboveZero: TypeAlias = Annotated[float, _UNIT_ABOVE_ZERO]
ClosedUnit: TypeAlias = Annotated[float, _CLOSED_UNIT]
Verbosity: TypeAlias = Annotated[int, _VERBOSITY]
Regressor: TypeAlias = Annotated[Any, _REGRESSOR]
Auto: TypeAlias = Literal["auto"]
Jobs: TypeAlias = Annotated[int, _JOBS] | None
Seed: TypeAlias = Annotated[int, _SEED] | np.random.RandomState | None
Folds: TypeAlias = TwoOrMore | Annotated[Any, _SPLITTER]


def _rule(hint: Any) -> Rule:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return arguments[1]
    if origin is Literal:
        return Rule(
            " or ".join(map(repr, arguments)),
            lambda v: isinstance(v, str) and v in arguments,
        )
    if origin in (Union, UnionType):
        rules = [_rule(argument) for argument in arguments]
        return Rule(
            ", or ".join(rule.description for rule in rules),
            lambda v: any(rule.accepts(v) for rule in rules),
        )
    if hint is bool:
        return Rule("True or False", lambda v: isinstance(v, bool | np.bool_))
    if hint is NoneType:
        return Rule("None", lambda v: v is None)
    if hint is Any:
        return Rule("anything", lambda v: True)
    return Rule(f"a {hint.__name__}", lambda v: isinstance(v, hint))


@cache
def _rules(cls: Any) -> dict[str, Rule]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: _rule(hints[field.name]) for field in dataclasses.fields(cls)}


def resolve_auto(estimator: Any, **automatic: Any) -> SimpleNamespace:
    """Return all the hyperparameters, with each "auto" replaced by what it stands for.

    A function in the place of a value is called only if that value is needed.
    """
    settings = {
        f.name: getattr(estimator, f.name) for f in dataclasses.fields(estimator)
    }
    for name, value in automatic.items():
        if isinstance(settings.get(name), str) and settings[name] == "auto":
            settings[name] = value() if callable(value) else value
    return SimpleNamespace(**settings)


def check_value(name: str, value: Any, hint: Any) -> None:
    """Refuse a value that its annotation does not allow."""
    _enforce(name, value, _rule(hint))


def check_fields(estimator: Any) -> None:
    """Refuse any hyperparameter that its annotation does not allow."""
    cls: Any = type(estimator)
    for name, rule in _rules(cls).items():
        _enforce(f"{name} of {cls.__name__}", getattr(estimator, name), rule)


def _enforce(name: str, value: Any, rule: Rule) -> None:
    if not rule.accepts(value):
        raise ValueError(f"{name} must be {rule.description}; got {value!r}.")


def check_bounds(bounds: Any) -> tuple[float, float]:
    """Return the minimum and the maximum that the target can take."""
    pair: Any = (None, None) if bounds is None else bounds
    if (
        isinstance(pair, Collection)
        and not isinstance(pair, str)
        and (len(pair) > 2 or any(map(np.ndim, pair)))
    ):
        raise ValueError(
            "bounds must be two numbers, (low, high), which hold for all rows. For a "
            "limit that differs by row, such as a stock level or a policy limit, leave "
            "it out of bounds, and call predict_distribution(X).clip(lower, upper)."
        )
    if np.shape(pair) == (2,):
        low = -math.inf if pair[0] is None else pair[0]
        high = math.inf if pair[1] is None else pair[1]
        are_numbers = isinstance(low, Real) and isinstance(high, Real)
        if are_numbers and float(low) < float(high):
            return float(low), float(high)
    raise ValueError(
        "bounds must be (low, high) with low < high, and None for an open side; "
        f"got {bounds!r}."
    )


def check_within_bounds(y: np.ndarray, bounds: Any) -> None:
    """Refuse a target that its bounds rule out."""
    low, high = check_bounds(bounds)
    if y.min() < low or y.max() > high:
        raise ValueError(
            f"y runs from {y.min():g} to {y.max():g}, outside the bounds ({low:g}, "
            f"{high:g}). Widen the bounds, or correct those rows."
        )
