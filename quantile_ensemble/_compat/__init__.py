"""Pickles of earlier formats, which must load and predict as they did."""

from quantile_ensemble._compat import format_1, format_2, format_3


def install() -> None:
    """Make the old names importable, and register the upgrades."""
    format_1.install()
    format_2.install()
    format_3.install()
