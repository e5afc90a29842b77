"""A digest of the code behind some objects, which a cache's key would leave out.

A pickle names classes and functions, and so stays the same when they are edited.
"""

import dis
import hashlib
import inspect
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import joblib

_PACKAGE = __name__.partition(".")[0]
_CODE = (type, FunctionType, ModuleType)


def code_fingerprint(objects: Any) -> str:
    """Digest the libraries' versions, and the user's code with all that it names."""
    seen: dict[int, Any] = {}
    facts, written = set(), set()
    code = _code_inside(objects)
    data: list[tuple[str, str, Any]] = []
    while code or data:
        if not code:
            owner, key, value = data.pop()
            # What the code writes to, such as a log or a counter, is no setting.
            if key not in written:
                facts.add(f"{owner} {key} {_digest(value)}")
                code += _code_inside(value)
        elif id(item := code.pop()) not in seen:
            seen[id(item)] = item
            name = item.__name__ if inspect.ismodule(item) else item.__module__
            if (version := _library_version(str(name).partition(".")[0])) is not None:
                facts.add(version)
                continue
            if isinstance(item, FunctionType):
                written |= set(_written_names(item.__code__))
            for key, part in _parts(item):
                data.append((f"{name} {item.__name__}", key, part))
                code += [part] * isinstance(part, _CODE)
    return hashlib.sha256(repr(sorted(facts)).encode()).hexdigest()


def _code_inside(value: Any) -> list[Any]:
    """List the classes, functions and modules that a value is made of."""
    found: list[Any] = []

    class Finder(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, _CODE):
                return None
            found.append(item)
            return 0

    with suppress(Exception):  # Such as an open file, which holds no code.
        Finder(io.BytesIO()).dump(value)
    return found


def _parts(item: Any) -> Iterator[tuple[str, Any]]:
    """Yield what decides the behaviour of a class, a function or a module."""
    if isinstance(item, FunctionType):
        names = set(_names(item.__code__))
        yield "<code>", _instructions(item.__code__)
        yield "<defaults>", (item.__defaults__, item.__kwdefaults__)
        yield from ((n, item.__globals__[n]) for n in names & item.__globals__.keys())
        cells = zip(item.__code__.co_freevars, item.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):
                yield name, cell.cell_contents
        return
    yield "<bases>", getattr(item, "__bases__", ())
    for name, value in list(vars(item).items()):
        value = value.fget if isinstance(value, property) else value
        value = getattr(value, "__func__", value)
        if isinstance(value, _CODE) or not name.startswith(("__", "_abc")):
            yield name, value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _written_names(code: CodeType) -> Iterator[str]:
    for before, step in pairwise(dis.get_instructions(code)):
        if step.opname in ("STORE_ATTR", "STORE_GLOBAL"):
            yield step.argval
        elif step.argval in ("append", "add", "extend"):
            yield str(before.argval)


def _instructions(code: CodeType) -> tuple[Any, ...]:
    constants = [_instructions(c) if inspect.iscode(c) else c for c in code.co_consts]
    return code.co_code, code.co_names, constants


def _digest(value: Any) -> str:
    if isinstance(value, _CODE):
        return value.__name__
    try:
        return str(joblib.hash(value))
    except Exception:
        return type(value).__name__


def _library_version(name: str) -> str | None:
    """Return an installed library's version, and None for the user's own module."""
    module = sys.modules.get(name)
    if name == _PACKAGE:
        return _own_source()
    if name in sys.stdlib_module_names:
        return sys.version
    path = Path(getattr(module, "__file__", None) or "")
    if {"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(
        sysconfig.get_path("purelib")
    ):
        version = getattr(module, "__version__", None) or path.stat().st_mtime
        return f"{name} {version}"
    return None


@cache
def _own_source() -> str:
    """Digest this package, and the versions of what its models are built on."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    libraries = ("lightgbm", "numpy", "scikit-learn", "scipy", "skorch", "torch")
    return " ".join([digest.hexdigest(), *map(metadata.version, libraries)])
