"""Stand-ins for the modules and classes that old pickles name."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
_PACKAGE = __name__.partition(".")[0]


def add_module(old_name: str, **members: Any) -> None:
    """Make a module that is gone importable again, with the given members."""
    module = ModuleType(name := f"{_PACKAGE}.{old_name}")
    vars(module).update(members, __spec__=ModuleSpec(name, None))
    sys.modules[name] = module


def loads_as(cls: type, convert: Callable[[State], State]) -> type:
    """Return a class whose instances turn into ``cls`` as they are unpickled."""

    def set_state(self: Any, state: State) -> None:
        vars(self).update(convert(dict(state)))
        object.__setattr__(self, "__class__", cls)  # It may be frozen.

    return type(cls.__name__, (cls,), {"__setstate__": set_state})


def renaming(**new_names: str) -> Callable[[State], State]:
    """Return the conversion that only renames attributes."""
    return lambda state: {new_names.get(key, key): v for key, v in state.items()}
