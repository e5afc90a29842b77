"""Check a user's skorch callbacks, and give each fit copies and files of its own."""

import copy
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any

from skorch.callbacks import Callback, Checkpoint, LoadInitState, TrainEndCheckpoint

_SAVERS = Checkpoint, TrainEndCheckpoint


def instances(callbacks: Any) -> Iterator[Any]:
    """Yield the callbacks of a list in which some may be (name, callback) pairs."""
    for item in callbacks or []:
        yield item[1] if isinstance(item, tuple | list) and len(item) == 2 else item


def has_callback(callbacks: Any, kind: type) -> bool:
    """Tell whether a list holds a callback of some class."""
    return any(isinstance(callback, kind) for callback in instances(callbacks))


def check_callbacks(callbacks: Any, *, is_validated: bool) -> None:
    """Refuse callbacks that could not work, or that would mix up two fits."""
    for callback in instances(callbacks):
        name = type(callback).__name__
        if not isinstance(callback, Callback):
            raise ValueError(
                "callbacks must hold instances of skorch callbacks, or (name, "
                f"callback) pairs, such as [EarlyStopping()]; got {callback!r}."
            )
        if isinstance(callback, LoadInitState):
            raise ValueError(
                "LoadInitState is not supported: each fit encodes its own rows and "
                "holds out its own, so another fit's weights do not suit it. To keep "
                "a fitted model, pickle it."
            )
        if not is_validated and (
            str(getattr(callback, "monitor", "")).startswith("valid_")
            or not getattr(callback, "on_train", True)
        ):
            raise ValueError(
                f"{name} watches the validation rows, but validation_fraction=None "
                "leaves none. Hold some out, or have it watch the training rows."
            )
        loads_best = isinstance(callback, Checkpoint) and callback.load_best
        if loads_best and not (callback.monitor and callback.f_params):
            raise ValueError(
                "Checkpoint(load_best=True) needs monitor and f_params, or it has no "
                "best weights to load. Set both, or leave load_best off."
            )
        if isinstance(callback, _SAVERS):
            _check_file_names(callback)


def copy_for_fit(callbacks: Any, owner: str) -> list[Any]:
    """Copy callbacks, and send their checkpoints to a new folder with this name."""
    copies = [_copy(item) for item in callbacks or []]
    folders: dict[str, str] = {}
    for callback in instances(copies):
        if isinstance(callback, _SAVERS):
            parent = os.path.abspath(callback.dirname or ".")
            folders[parent] = folders.get(parent) or _new_folder(parent, owner)
            callback.dirname = folders[parent]
    return copies


def checkpoint_folder(copies: list[Any]) -> str | None:
    """Return where the first checkpoint among a fit's callbacks saves."""
    return next((c.dirname for c in instances(copies) if isinstance(c, _SAVERS)), None)


def _copy(item: Any) -> Any:
    if isinstance(item, tuple | list):
        return item[0], _copy(item[1])
    twin = copy.copy(item)
    memo = {id(item): twin}
    for name, value in list(vars(twin).items()):
        # A lock or an open file cannot be copied, and is meant to be shared.
        with suppress(TypeError, RuntimeError):
            vars(twin)[name] = copy.deepcopy(value, memo)
    return twin


def _check_file_names(saver: Any) -> None:
    for parameter, name in vars(saver).items():
        is_file = parameter.startswith(("f_", "fn_")) and name
        if is_file and not (isinstance(name, str) and not os.path.dirname(name)):
            raise ValueError(
                f"{parameter} of {type(saver).__name__} must be a plain file name; got "
                f"{name!r}. Give the folder as dirname: each fit saves to a new folder "
                "in it, so that none overwrites another's files."
            )


def _new_folder(parent: str, owner: str) -> str:
    """Take the first free number. Making a folder is atomic, also between processes."""
    os.makedirs(parent, exist_ok=True)
    numbers = count(1)
    while True:
        path = os.path.join(parent, f"{owner}-{next(numbers)}")
        with suppress(FileExistsError):
            os.mkdir(path)
            return path
