"""What the displays share: optional imports, axes, and the feature to plot against."""

from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import binom

from quantile_ensemble import _columns
from quantile_ensemble._table import check_table
from quantile_ensemble._typing import FloatArray, Table


def import_extra(name: str) -> Any:
    """Import a package of the ``plot`` extra, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install "
            "quantile-ensemble with its `plot` extra."
        ) from error


def axes_or_new(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    return (
        import_extra("matplotlib.pyplot").subplots(layout="constrained")[1]
        if ax is None
        else ax
    )


def find_feature(X: Table, feature: Any) -> tuple[Any, str | None]:
    """Return the values and the name of a column, or the given values if it is none."""
    if feature is None or np.ndim(feature):
        return feature, getattr(feature, "name", None)
    columns = list(_columns.read_columns(check_table(X)))
    names = [column.name for column in columns]
    if feature in names:
        column = columns[names.index(feature)]
    elif isinstance(feature, Integral) and 0 <= int(feature) < len(columns):
        column = columns[int(feature)]
    else:
        raise ValueError(
            f"feature must be a position or one of {names}; got {feature!r}."
        )
    values = _columns.as_labels(column) if column.is_categorical else column.values
    name = column.name if isinstance(column.name, str) else f"feature {column.name}"
    return values, name


def read_feature(values: Any, n_rows: int) -> np.ndarray:
    """Return one value for each row, as floats, NumPy dates or text."""
    if np.shape(values) != (n_rows,):
        raise ValueError(f"feature must have one value for each of the {n_rows} rows.")
    [column] = _columns.read_columns(np.asarray(values)[:, None])
    kind = _columns.infer_kind(column)
    read = _columns.convert(column, kind)
    return (1000 * read).astype("datetime64[ms]") if kind.startswith("date") else read


def sampling_band(share: Any, n_rows: Any) -> FloatArray:
    """Return the range that holds a calibrated model's share 95% of the time."""
    return np.array(binom.interval(0.95, n_rows, share)) / n_rows
