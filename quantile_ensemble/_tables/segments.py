"""The columns that cut a table into segments, such as shops or shifts."""

from quantile_ensemble._maths.sampling import has_few_values
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.typed import TypedTable

_MAX_VALUES = 20  # A column of numbers with no more than these counts as categories.


def segment_columns(X: TypedTable) -> list[int]:
    """List the columns of categories, and of numbers with few values."""
    if X.parsed is None:  # A sparse table that only foreign models read.
        return []
    layout, readers = X.schema.layout, X.schema.readers
    return [
        column
        for column in (layout.features if layout else range(len(readers)))
        if isinstance(readers[column], Categories)
        or has_few_values(X.values[:, column], _MAX_VALUES)
    ]
