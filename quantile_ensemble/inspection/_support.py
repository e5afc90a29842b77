"""What the displays share: optional imports, axes, and the feature to plot against."""

from importlib import import_module
from typing import Any

import numpy as np
from scipy.stats import binom

from quantile_ensemble._tables.cells import Cells, columns_of
from quantile_ensemble._tables.containers import as_frame, check_table, column_position
from quantile_ensemble._tables.kinds import guess_column
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble._warnings import warn_user

BAND = {"color": "0.88", "label": "95% sampling band", "zorder": 0}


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


def as_text(label: Any) -> str:
    """Keep matplotlib from reading a label as a formula, or as one to hide."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def find_feature(X: Table, feature: Any) -> tuple[Any, str | None]:
    """Return the values and the name of a column, or the given values if it is none."""
    if feature is None or np.ndim(feature):
        return feature, getattr(feature, "name", None)
    columns = list(columns_of(X := check_table(X)))
    names = [column.name for column in columns]
    if (position := column_position(feature, names)) is None:
        raise ValueError(
            f"feature must be a position or one of {names}; got {feature!r}."
        )
    column = columns[position]
    name = column.name if isinstance(column.name, str) else f"feature {column.name}"
    if column.is_categorical and (frame := as_frame(X)) is not None:
        series = frame[:, position].to_native()
        if declared_order(series):  # Which its cells do not keep.
            return series, name
    return column, name


def declared_order(values: Any) -> list[str]:
    """Return the labels of an ordered categorical or an Enum in order, or else none."""
    dtype: Any = getattr(values, "dtype", None)
    if not getattr(dtype, "ordered", type(dtype).__name__ == "Enum"):
        return []
    return Cells("feature", np.asarray(dtype.categories, object)).distinct.spellings


def name_of(values: Any, default: str = "feature") -> str:
    """Return the name of a series, if it has one."""
    name = getattr(values, "name", None)
    return name if name and isinstance(name, str) else default


def read_feature(values: Any, n_rows: int) -> np.ndarray:
    """Return one value for each row, as floats, NumPy dates or text."""
    if not isinstance(values, Cells):
        dtype = str(getattr(values, "dtype", "")).lower()
        is_categorical = dtype.startswith(("categor", "enum"))
        values = Cells("feature", np.asarray(values), is_categorical, "feature")
    if values.values.shape != (n_rows,):
        raise ValueError(f"feature must have one value for each of the {n_rows} rows.")
    warnings: list[str] = []
    reader, read = guess_column(values, warnings)
    warn_user(*warnings)
    return reader.for_display(read)


def sampling_band(share: Any, n_rows: Any) -> FloatArray:
    """Return the range that holds a calibrated model's share 95% of the time."""
    return np.array(binom.interval(0.95, n_rows, share)) / n_rows
