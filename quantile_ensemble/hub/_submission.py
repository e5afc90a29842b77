"""One round's file, as the hub's tasks.json demands it."""

import os
import re
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from quantile_ensemble._maths.levels import fill_levels
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import END_NAMES, OUTPUT_NAMES, some
from quantile_ensemble.hub._config import HubConfig, listed

_MODEL_ID = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_+-]*(\.[A-Za-z0-9_+-]+)*")
_ARROW_TYPES = {
    "Date": pa.date32(),
    "character": pa.string(),
    "double": pa.float64(),
    "integer": pa.int32(),
    "logical": pa.bool_(),
}


class Submission:
    """The file of one model in one round."""

    def __init__(self, config: HubConfig, round_id: str, model_id: str) -> None:
        self.round, self.types = config.find_round(round_id), config.column_types()
        tasks = self.round["model_tasks"]
        self.groups = [task for task in tasks if "quantile" in task["output_type"]]
        if not self.groups:
            raise ValueError(f"The round {round_id} takes no quantile forecasts.")
        self.names = list(dict.fromkeys(n for task in tasks for n in task["task_ids"]))
        derived = self.round.get(
            "derived_task_ids", config.tasks.get("derived_task_ids")
        )
        self.derived = {*(derived or [])}
        if "horizon" in self.names:
            self.derived |= {*END_NAMES}
        formats = self.round.get("file_format") or config.admin.get("file_format")
        self.path = _path(config, round_id, model_id, formats or ["csv"])

    def accepts(self, rows: pd.DataFrame) -> pd.Series:
        """Mark the rows of model output whose task and level the round allows."""
        levels = rows["output_type_id"].round(6)
        is_allowed = pd.Series(False, rows.index)
        for group in self.groups:
            is_allowed |= self._in_group(rows, group) & levels.isin(_levels(group))
        return is_allowed

    def conform(self, ensemble: pd.DataFrame) -> pd.DataFrame:
        """Give the ensemble each group's levels, bounds and rounding."""
        parts = []
        for group in self.groups:
            is_own = self._in_group(ensemble, group)
            rows, ensemble = self._complete(ensemble[is_own], group), ensemble[~is_own]
            if len(rows):
                parts.append(self._quantiles(rows, group))
                outputs = group["output_type"]
                if others := [
                    kind
                    for kind, output in outputs.items()
                    if kind != "quantile" and output.get("is_required")
                ]:
                    warn_user(
                        f"The hub also requires {some(others)}, which the file lacks."
                    )
        if not parts:
            raise ValueError("The members' forecasts do not cover the required tasks.")
        return pd.concat(parts, ignore_index=True)[[*self.names, *OUTPUT_NAMES]]

    def write(self, rows: pd.DataFrame) -> None:
        """Write the whole file, or leave the folder as it was."""
        columns = {name: _typed(rows[name], self.types[name]) for name in rows}
        table, folder = pa.table(columns), self.path.parent
        is_new = not folder.exists()
        folder.mkdir(exist_ok=True)
        draft = folder / f".{uuid.uuid4().hex}.tmp"
        try:
            with draft.open("xb") as file:
                _write(table, file, self.path.suffix)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except BaseException:
            draft.unlink(missing_ok=True)
            if is_new:
                with suppress(OSError):
                    folder.rmdir()
            raise

    def _values(self, name: str, values: list[Any]) -> list[Any]:
        """Return some values of tasks.json as they are read from files."""
        if name != "location":
            values = [None if value == "NA" else value for value in values]
        if self.types[name] == "Date":
            return list(pd.to_datetime(values))
        if name == "location" or self.types[name] in ("character", "logical"):
            return [value if value is None else str(value) for value in values]
        return values

    def _in_group(self, rows: pd.DataFrame, group: dict[str, Any]) -> pd.Series:
        is_own = pd.Series(True, rows.index)
        for name in self.names:
            values = self._values(name, listed(group["task_ids"].get(name, {})))
            given = [value for value in values if not pd.isna(value)]
            may_be_missing = not given or len(given) < len(values)
            is_own &= rows[name].isin(given) | (rows[name].isna() & may_be_missing)
        return is_own

    def _complete(self, rows: pd.DataFrame, group: dict[str, Any]) -> pd.DataFrame:
        """Drop the tasks that the hub takes only along with others that are absent."""
        for name, spec in group["task_ids"].items():
            required = set(self._values(name, spec.get("required") or []))
            if name in self.derived or not required or not len(rows):
                continue
            rest = [n for n in self.names if n != name and n not in self.derived]
            given = rows[name].where(rows[name].isin(required))
            keys = [np.zeros(len(rows)), *(rows[n] for n in rest)]
            counts = given.groupby(keys, dropna=False, observed=True).transform(
                "nunique"
            )
            if len(short := rows[counts < len(required)]):
                example = ", ".join(f"{n}={short[n].astype(str).iloc[0]}" for n in rest)
                warn_user(
                    f"Some tasks are left out, as at {example}: the hub requires each "
                    f"{name} of {some(spec['required'])}, and no member gave them all."
                )
                return self._complete(rows.drop(short.index), group)
        return rows

    def _quantiles(self, rows: pd.DataFrame, group: dict[str, Any]) -> pd.DataFrame:
        output = group["output_type"]["quantile"]
        given = rows["output_type_id"].round(6).to_numpy()
        required = np.round(output["output_type_id"].get("required") or [], 6)
        levels = np.union1d(given, required)
        tasks = rows.groupby(
            self.names, dropna=False, observed=True, sort=False
        ).ngroup()
        q = np.full((tasks.max() + 1, len(levels)), np.nan)
        q[tasks, levels.searchsorted(given)] = rows["value"]
        if len(absent := np.setdiff1d(required, given)):
            if len(np.unique(given)) == 1:
                raise ValueError(
                    f"The members lack the required levels {some(absent)}."
                )
            warn_user(
                f"Most members lack the levels {some(absent)}: they are estimated."
            )
        is_allowed = np.isin(levels, _levels(group))
        q, levels = fill_levels(q, levels)[:, is_allowed], levels[is_allowed]
        low, high = output["value"].get("minimum"), output["value"].get("maximum")
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if output["value"]["type"] == "integer":
            q, low, high = q.round(), np.ceil(low), np.floor(high)
        first = np.unique(tasks, return_index=True)[1]
        return rows.iloc[first.repeat(len(levels))].assign(
            output_type_id=np.tile(levels, len(q)),
            value=q.clip(low, high).ravel() + 0.0,
        )


def _levels(group: dict[str, Any]) -> np.ndarray:
    return np.round(listed(group["output_type"]["quantile"]["output_type_id"]), 6)


def _path(config: HubConfig, round_id: str, model_id: str, formats: list[str]) -> Path:
    """Return where the file goes: where it already is, or else as CSV if allowed."""
    if not _MODEL_ID.fullmatch(model_id):
        raise ValueError(
            f"The model id {model_id!r} must be a plain name such as MyHub-ensemble, "
            "of letters, digits, '_', '+' and '-'."
        )
    folder = config.output_folder / model_id
    if folder.is_symlink() or not folder.resolve().is_relative_to(
        config.root.resolve()
    ):
        raise ValueError(f"{folder} is a link, or leads outside the hub's folder.")
    paths = {kind: folder / f"{round_id}-{model_id}.{kind}" for kind in formats}
    return paths[min(paths, key=lambda kind: (not paths[kind].exists(), kind != "csv"))]


def _typed(column: pd.Series, kind: str) -> pa.Array:
    values = pa.array(column, from_pandas=True)
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    return values.cast(_ARROW_TYPES[kind])


def _write(table: pa.Table, file: Any, suffix: str) -> None:
    if suffix == ".parquet":
        parquet.write_table(table, file)
    elif suffix == ".arrow":
        with pa.ipc.new_file(file, table.schema) as writer:
            writer.write_table(table)
    else:
        text = table.cast(pa.schema((name, pa.string()) for name in table.column_names))
        text.to_pandas().to_csv(file, index=False, na_rep="NA", lineterminator="\n")
