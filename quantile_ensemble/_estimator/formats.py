"""The version that a saved estimator carries, and the way up from an older one."""

from collections.abc import Callable
from typing import Any

# Raise this, and add an upgrade, whenever released fitted state changes its form.
FORMAT_VERSION = 4
# By the version that it starts from: a change, in place, of an estimator just loaded.
UPGRADES: dict[int, Callable[[Any], None]] = {}


def check_version(version: int) -> None:
    """Refuse a format from the future."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this quantile-ensemble "
            f"reads formats up to {FORMAT_VERSION}. Upgrade the package."
        )


def upgrade(estimator: Any, version: int) -> None:
    """Bring an estimator that was saved in some format up to date."""
    for step in range(version, FORMAT_VERSION):
        UPGRADES[step](estimator)
