"""What each column of a table of forecasts is, and how a later table is matched."""

from dataclasses import dataclass
from typing import Any

from quantile_ensemble._labelled.names import Spelling
from quantile_ensemble._tables.containers import column_names, select_columns
from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.forecasting._windows import Windows


@dataclass(frozen=True, eq=False, repr=False)
class TableLayout:
    """Each column's part. Print it to see what was read."""

    names: list[Any]
    # For each model, the position of its column at each level, in increasing order.
    models: dict[str, dict[float, int]]
    # The levels of the result.
    levels: FloatArray
    spelling: Spelling
    features: list[int]
    time: list[int]
    series: list[int]
    windows: Windows | None
    # If not, its columns are known by their order, as in any other estimator.
    by_name: bool

    @property
    def keys(self) -> list[int]:
        """The positions of the series, the time and the origin."""
        origin = [self.windows.column] if self.windows else []
        return sorted([*self.series, *self.time, *origin])

    @property
    def forecasts(self) -> list[int]:
        """The positions of all the columns of forecasts, used or not."""
        others = {*self.keys, *self.features}
        return [i for i in range(len(self.names)) if i not in others]

    def series_of(self, X: TypedTable) -> Keys:
        """Return each row's series."""
        return Keys.of(X.raw, self.series)

    def match(self, X: Table, schema: Schema) -> TypedTable:
        """Find the columns of a later table by their names, where both have names."""
        given, has_origin = column_names(X), True
        if given is not None and schema.names not in (None, given):
            position = {name: i for i, name in enumerate(given)}
            if self.windows and self.names[self.windows.column] not in position:
                # Any column of the right type will do, until the origins are known.
                origin, has_origin = self.names[self.windows.column], False
                position[origin] = position.get(self.names[self.time[0]], 0)
            self._refuse_other_columns(list(position), schema.target_names)
            X = select_columns(X, {name: position[name] for name in self.names})
        table = TypedTable(schema, X)
        if self.windows is None:
            return table
        if has_origin:
            return self.windows.read(table)
        return self.windows.infer(table, self.series_of(table))

    def _refuse_other_columns(self, given: list[Any], targets: set[Any]) -> None:
        if missing := [name for name in self.names if name not in given]:
            advice = "A model that made no forecast needs columns of NaN."
            if not self.windows and {*missing} & {self.names[i] for i in self.features}:
                advice = (
                    "They were features. Only an origin may be left out: name it in "
                    "fit, as in time='ds', series='unique_id', origin='cutoff'."
                )
            raise ValueError(
                f"X lacks {len(missing)} of the columns seen in fit, such as "
                f"{missing[:5]}. {advice}"
            )
        known = {*self.names, *targets}
        if extra := [name for name in given if name not in known]:
            raise ValueError(
                f"X has {len(extra)} columns that were not seen in fit, such as "
                f"{extra[:5]}. Drop them, or fit again with them."
            )

    def __repr__(self) -> str:
        used = {i for columns in self.models.values() for i in columns.values()}
        parts = {
            "series": self.series,
            "time": self.time,
            "origin": [self.windows.column] if self.windows else [],
            "features": self.features,
            "unused": [i for i in self.forecasts if i not in used],
        }
        rows = [(name, _describe(list(each))) for name, each in self.models.items()]
        rows += [
            (f"({part})", ", ".join(str(self.names[i]) for i in positions))
            for part, positions in parts.items()
            if positions
        ]
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:{width}}  {text}" for name, text in rows)


def _describe(levels: list[float]) -> str:
    if levels == [0.5]:
        return "a point forecast"
    if len(levels) > 9:
        return f"{len(levels)} levels from {levels[0]:g} to {levels[-1]:g}"
    return "levels " + ", ".join(f"{level:g}" for level in levels)
