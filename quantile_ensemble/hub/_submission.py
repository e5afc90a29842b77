"""One round's file, as the hub's tasks.json and hubValidations demand it."""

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
from quantile_ensemble.hub._columns import OUTPUT_NAMES, WEEK, name_submissions, some
from quantile_ensemble.hub._config import (
    HubConfig,
    levels_of,
    listed,
    required_outputs,
    task_columns,
)

_VALID_MODEL_ID = re.compile(r"[A-Za-z0-9_]+-[A-Za-z0-9_]+")
_SAFE_MODEL_ID = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_+-]*(\.[A-Za-z0-9_+-]+)*")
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
        if (round_kind := config.find_round(round_id)) is None:
            raise ValueError(
                f"{round_id} is not a round in hub-config/tasks.json. Give the date "
                "that the names of the round's files begin with."
            )
        self.config, self.round, self.types = config, round_kind, config.column_types()
        self.round_id, self.model_id = round_id, model_id
        self.groups = [group for group in self.round["model_tasks"] if levels_of(group)]
        if not self.groups:
            raise ValueError(f"The round {round_id} takes no quantile forecasts.")
        self.names, roles = task_columns(self.round), config.roles
        derived = self.round.get(
            "derived_task_ids", config.tasks.get("derived_task_ids")
        )
        # No file has all the required values of these, as others decide them.
        self.derived = {*(derived or []), self.round["round_id"]}
        if roles.horizon in self.names:
            self.derived.add(roles.end)
        formats = self.round.get("file_format") or config.admin.get("file_format")
        self.path = _path(config, round_id, model_id, formats or ["csv"])

    def without_strays(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """Drop the week's rows whose task or level the hub would refuse.

        Values beyond its bounds stay, as they tell on which side a team expects the
        outcome.
        """
        name, date = self.config.roles.date, pd.Timestamp(self.round_id)
        week = forecasts[(forecasts[name] - date).abs() < pd.Timedelta(days=WEEK)]
        is_allowed, is_beyond = (pd.Series(False, week.index) for _ in range(2))
        for day, rows in week.groupby(name):
            kind = self.config.find_round(f"{day:%Y-%m-%d}")
            tasks = rows if kind else self._in_this_round(rows)
            for group in filter(levels_of, (kind or self.round)["model_tasks"]):
                levels = np.round(levels_of(group), 6)
                is_level = rows["output_type_id"].round(6).isin(levels)
                values = rows["value"][self._in_group(tasks, group) & is_level]
                low, high = _bounds(group)
                is_allowed[values.index] = True
                is_beyond[values.index] = (values < low) | (values > high)
        if len(strays := week[~is_allowed]):
            warn_user(
                f"{len(strays)} rows have a task or a level that tasks.json does not "
                f"allow, and are left out: {submissions_in(strays, self.config)}."
            )
            forecasts = forecasts.drop(strays.index)
        if len(rows := week[is_beyond]):
            warn_user(
                f"{len(rows)} values are beyond the bounds of tasks.json, at which the "
                f"ensemble is cut off. Check {submissions_in(rows, self.config)}."
            )
        return forecasts

    def level_sets(self, tasks: pd.DataFrame) -> np.ndarray:
        """Return a code for the levels that each task of any round takes."""
        codes, sets = np.zeros(len(tasks), dtype=int), list[set[float]]()
        for group in [*self.groups, *self.config.model_tasks][::-1]:
            if levels := set(levels_of(group)):
                sets.append(levels)
                codes[self._in_group(tasks, group)] = 1 + sets.index(levels)
        return codes

    def conform(self, ensemble: pd.DataFrame) -> pd.DataFrame:
        """Give the ensemble each group's levels, bounds and rounding."""
        ensemble, parts, lacking = self._in_this_round(ensemble), [], []
        for group in self.round["model_tasks"]:
            required, rows = required_outputs(group), ensemble[:0]
            if group in self.groups:
                is_own = self._in_group(ensemble, group)
                rows = self._complete(ensemble[is_own], group)
                ensemble = ensemble[~is_own]
            if len(rows):
                parts.append(self._quantiles(rows, group))
                required = [kind for kind in required if kind != "quantile"]
            if required and (len(rows) or self._is_compulsory(group)):
                specs, names = group["task_ids"], self.config.roles.targets
                targets = some(v for name in names for v in listed(specs.get(name, {})))
                lacking.append(some(required) + f" for {targets}" * bool(targets))
        if not parts:
            raise ValueError("The members' forecasts do not cover the required tasks.")
        if lacking:
            self._warn_of_refusal(f"The hub also requires {'; '.join(lacking)}.")
        return pd.concat(parts, ignore_index=True)[[*self.names, *OUTPUT_NAMES]]

    def check_name(self) -> None:
        """Tell what hubValidations has against the file's name."""
        if not _VALID_MODEL_ID.fullmatch(self.model_id):
            self._warn_of_refusal(
                f"The model id {self.model_id!r} must be a team and a model, each of "
                "letters, digits and '_', with one '-' between them: MyHub-ensemble."
            )
        twins = self.path.parent.glob(f"{self.round_id}-{self.model_id}.*")
        if others := sorted(path.name for path in twins if path != self.path):
            self._warn_of_refusal(f"A round takes one file, so remove {some(others)}.")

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

    def _warn_of_refusal(self, reason: str) -> None:
        warn_user(f"hubValidations would refuse {self.path.name}. {reason}")

    def _in_this_round(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Redate rows that may have been filed on another day of the round's week."""
        name = str(self.config.roles.date)
        return rows.assign(**{name: pd.Timestamp(self.round_id)})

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
        for name in self.types:
            if name in rows and name not in OUTPUT_NAMES:
                stated = listed(group["task_ids"].get(name, {}))
                given = [v for v in self._values(name, stated) if not pd.isna(v)]
                may_be_missing = not given or len(given) < len(stated)
                is_own &= rows[name].isin(given) | (rows[name].isna() & may_be_missing)
        return is_own

    def _is_compulsory(self, group: dict[str, Any]) -> bool:
        """Tell whether every file must have some tasks of a group."""
        specs = group["task_ids"]
        dates = listed(specs.get(self.round["round_id"], {}))
        return self.round_id in (dates or [self.round_id]) and all(
            spec.get("required") or not listed(spec) or name in self.derived
            for name, spec in specs.items()
        )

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
                    f"Some tasks are left out of {self.path.name}, as at {example}: "
                    f"the hub requires each {name} of {some(spec['required'])}, and "
                    "no member gave them all."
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
        if len(absent := np.intersect1d(required, levels[np.isnan(q).any(axis=0)])):
            problem = f"Most members lack the levels {some(absent)} on {self.round_id}"
            if (np.isfinite(q).sum(axis=1) == 1).any():
                raise ValueError(f"{problem}, which the hub requires.")
            warn_user(f"{problem}: they are estimated for {self.model_id}.")
        # The hub compares its levels as they are written, to the last digit.
        exact = {np.round(level, 6): level for level in levels_of(group)}
        q = fill_levels(q, levels)
        is_allowed = np.isin(levels, list(exact)) & ~np.isnan(q).any(axis=0)
        q, levels = q[:, is_allowed], np.array([exact[x] for x in levels[is_allowed]])
        low, high = _bounds(group)
        if output["value"]["type"] == "integer":
            q, low, high = q.round(), np.ceil(low), np.floor(high)
        first = np.unique(tasks, return_index=True)[1]
        return rows.iloc[first.repeat(len(levels))].assign(
            output_type_id=np.tile(levels, len(q)),
            value=q.clip(low, high).ravel() + 0.0,
        )


def submissions_in(rows: pd.DataFrame, config: HubConfig) -> str:
    """List the models and the rounds of some model output, for a message."""
    files = rows[["model_id", config.roles.date]].drop_duplicates()
    return name_submissions(files["model_id"], files[config.roles.date].dt.date)


def _bounds(group: dict[str, Any]) -> tuple[float, float]:
    value = group["output_type"]["quantile"]["value"]
    low, high = value.get("minimum"), value.get("maximum")
    return -np.inf if low is None else low, np.inf if high is None else high


def _path(config: HubConfig, round_id: str, model_id: str, formats: list[str]) -> Path:
    """Return where the file goes: where it already is, or else as CSV if allowed."""
    if not _SAFE_MODEL_ID.fullmatch(model_id):
        raise ValueError(
            f"The model id {model_id!r} must be a plain name such as MyHub-ensemble, "
            "of letters, digits, '_' and one '-'."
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
