"""The kinds of column in format 2."""

from quantile_ensemble._compat.aliases import add_module, loads_as, renaming
from quantile_ensemble._tables.kinds.base import Empty
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.dates import Dates
from quantile_ensemble._tables.kinds.numbers import Encoded, Numbers


def install() -> None:
    """Make the old names importable."""
    add_module("_tables.dates", Dates=Dates)
    add_module(
        "_tables.labels", Labels=loads_as(Categories, renaming(labels="categories"))
    )
    add_module("_tables.numbers", Numbers=Numbers, Encoded=Encoded)
    add_module("_tables.readers", Empty=Empty)
