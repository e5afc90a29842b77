"""Write combined forecasts in the layout of the table that came in."""

from typing import Any

import narwhals.stable.v2 as nw

from quantile_ensemble._labelled.layout import TableLayout
from quantile_ensemble._labelled.names import WITH_BARE_POINTS, write_label
from quantile_ensemble._tables.containers import (
    as_frame,
    column_names,
    densify,
    is_pandas,
)
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._typing import FloatArray, Table

_MODEL = "combined"


def forecast_frame(
    X: Table,
    schema: Schema,
    layout: TableLayout,
    q: FloatArray,
    point: FloatArray | None,
) -> Table:
    """Return the keys and any target of a table, beside quantiles at its levels."""
    columns: dict[Any, Any] = {
        write_label(_MODEL, level, layout.spelling): values
        for level, values in zip(layout.levels.tolist(), q.T, strict=True)
        if level != 0.5 or layout.spelling != "name-lo-80"
    }
    if layout.spelling in WITH_BARE_POINTS and point is not None:
        columns = {_MODEL: point} | columns
    wanted = {*(layout.names[i] for i in layout.keys), *schema.target_names}
    names = column_names(X)
    kept = [i for i, name in enumerate(names or range(X.shape[1])) if name in wanted]
    if names is not None and not is_pandas(X):
        frame = as_frame(X)
        keys = {names[i]: frame[:, i] for i in kept}
        return nw.from_dict(keys | columns, backend=frame.implementation).to_native()
    import pandas as pd

    keys = pd.DataFrame(densify(X)).iloc[:, kept]
    return pd.concat([keys, pd.DataFrame(columns, keys.index)], axis=1)
