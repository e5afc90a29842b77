"""What the files in a hub's ``hub-config`` state, in schema versions 2 to 6."""

import json
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from quantile_ensemble._tables.cells import normalize_text
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import DATE_NAMES, END_NAMES, Roles, plain_label

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# The column that takes its dates from the files' names, if no task column has them.
FILE_DATE = "round_date"
HORIZON_CHECK = "opt_check_tbl_horizon_timediff"


def listed(spec: dict[str, Any]) -> list[Any]:
    """Return the required and the optional values of a task column or of the levels."""
    values = [*(spec.get("required") or []), *(spec.get("optional") or [])]
    return [value for value in values if value is not None]


def task_columns(round_kind: dict[str, Any]) -> list[str]:
    """List the task columns of a kind of round."""
    groups = round_kind["model_tasks"]
    return list(dict.fromkeys(name for group in groups for name in group["task_ids"]))


def levels_of(group: dict[str, Any]) -> list[float]:
    """Return the quantile levels that a group of tasks takes."""
    return listed(group["output_type"].get("quantile", {}).get("output_type_id", {}))


def required_outputs(group: dict[str, Any]) -> list[str]:
    """List the output types that a group of tasks requires.

    Before version 4, a type is required if one of its ids is, and samples say so among
    their parameters.
    """

    def is_required(output: dict[str, Any]) -> bool:
        stated = output.get("output_type_id_params", {}) | output
        return stated.get(
            "is_required", stated.get("output_type_id", {}).get("required")
        )

    return [kind for kind, each in group["output_type"].items() if is_required(each)]


@lru_cache(maxsize=2**16)
def label_of(value: str) -> str:
    """Return what all the spellings of a label have in common."""
    return plain_label(normalize_text([value])[0])


@dataclass(frozen=True)
class HubConfig:
    """A hub's settings. A folder without them has no ``rounds``."""

    root: Path
    admin: dict[str, Any]
    tasks: dict[str, Any]
    target_data: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, root: Path) -> "HubConfig":
        """Read the files in ``hub-config``, if they are there."""
        names = "admin.json", "tasks.json", "target-data.json"
        config = cls(root, *(_read_json(root / "hub-config" / name) for name in names))
        try:
            config.column_types()
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(
                f"{root / 'hub-config' / 'tasks.json'} does not follow the hubverse "
                f"schema ({error!r}). Check it with hubAdmin::validate_config."
            ) from None
        return config

    @property
    def output_folder(self) -> Path:
        """The folder that has a folder for each model."""
        return self.root / self.admin.get("model_output_dir", "model-output")

    @property
    def rounds(self) -> list[dict[str, Any]]:
        """The kinds of round, each of which may have many dates."""
        return self.tasks.get("rounds", [])

    @property
    def model_tasks(self) -> list[dict[str, Any]]:
        """The groups of tasks of all the rounds."""
        return [task for each in self.rounds for task in each["model_tasks"]]

    @property
    def round_column(self) -> str | None:
        """The task column whose value names the round and its files, if any."""
        names = {
            r["round_id"] if r["round_id_from_variable"] else None for r in self.rounds
        }
        return names.pop() if len(names) == 1 else None

    @cached_property
    def checks(self) -> list[dict[str, Any]]:
        """The checks that validations.yml adds, each with its ``fn`` and ``args``."""
        import yaml

        path = self.root / "hub-config" / "validations.yml"
        try:
            # This loader leaves R's expressions as text.
            stages = yaml.load(path.read_bytes(), yaml.BaseLoader)["default"].values()
            return [{**check} for stage in stages if stage for check in stage.values()]
        except FileNotFoundError:
            return []
        except (AttributeError, KeyError, TypeError, yaml.YAMLError) as error:
            warn_user(f"{path} cannot be read, and is not used: {error!r}")
            return []

    @property
    def horizon_check(self) -> dict[str, str]:
        """The arguments of the check that an end date is a date plus the horizon."""
        checks = (each for each in self.checks if each.get("fn") == HORIZON_CHECK)
        return next((each.get("args") or {} for each in checks), {})

    @cached_property
    def roles(self) -> Roles:
        """The columns of the round's date, the end date, the horizon and the target."""
        types, check = self.column_types(), self.horizon_check
        starts = [
            self.round_column,
            *filter(self.shared_columns().__contains__, DATE_NAMES),
        ]
        date = next((n for n in starts if n and types.get(n) == "Date"), FILE_DATE)
        stated = self.target_data.get("date_col")
        dates = [
            n for n in types if types[n] == "Date" and n not in (date, *DATE_NAMES)
        ]
        ends = [n for n in (stated, check.get("t1_colname"), *END_NAMES) if n in dates]
        horizons = [check.get("horizon_colname"), "horizon"]
        horizons += [name for name in types if "horizon" in name]
        keys = (
            name
            for group in self.model_tasks
            for target in group.get("target_metadata", [])
            for name in target.get("target_keys") or {}
        )
        return Roles(
            date,
            (ends or (dates if len(dates) == 1 else END_NAMES))[0],
            next((name for name in horizons if name and name in types), "horizon"),
            tuple(name for name in dict.fromkeys(["target", *keys]) if name in types),
            stated,
            tuple(self.target_data.get("observable_unit", ())),
        )

    def find_round(self, round_id: str) -> dict[str, Any] | None:
        """Return the kind of round that has some date, if any."""
        for each in self.rounds:
            name = each["round_id"]
            specs = (task["task_ids"].get(name, {}) for task in each["model_tasks"])
            if round_id == name or any(round_id in listed(spec) for spec in specs):
                return each
        return None

    def describe_target(
        self, cells: dict[str, Any], round_kind: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        """Return the ``target_metadata`` of the target that has some cells."""
        labels = {name: label_of(str(cell)) for name, cell in cells.items()}

        def allows(name: str, values: Any) -> bool:
            values = values if isinstance(values, list) else [values]
            return not values or labels[name] in (label_of(str(v)) for v in values)

        for group in (round_kind or {}).get("model_tasks", self.model_tasks):
            if all(allows(n, listed(group["task_ids"].get(n, {}))) for n in labels):
                for target in group.get("target_metadata", []):
                    keys = target.get("target_keys") or {}
                    if all(allows(n, keys[n]) for n in labels if n in keys):
                        return target
        return {}

    def values(self, name: str) -> list[Any]:
        """Return every value that a task column may take."""
        specs = (task["task_ids"].get(name, {}) for task in self.model_tasks)
        return [value for spec in specs for value in listed(spec)]

    def output_types(self) -> set[str]:
        """Return the output types that any round takes."""
        return {kind for task in self.model_tasks for kind in task["output_type"]}

    def shared_columns(self) -> set[str]:
        """Return the task columns that all the rounds have."""
        names = [set(task_columns(each)) for each in self.rounds]
        return set.intersection(*names) if names else set()

    def column_types(self) -> dict[str, str]:
        """Return each column's hubverse type, which is the same in all the rounds."""
        if not self.rounds:
            return {}
        names = [name for task in self.model_tasks for name in task["task_ids"]]
        outputs = [o for task in self.model_tasks for o in task["output_type"].values()]
        ids = [each for o in outputs for each in listed(o.get("output_type_id", {}))]
        for output in outputs:  # Samples give the type of their ids, not the ids.
            if kind := output.get("output_type_id_params", {}).get("type"):
                ids.append("" if kind == "character" else 0)
        id_type = self.tasks.get("output_type_id_datatype", "auto")
        is_whole = all(output["value"]["type"] == "integer" for output in outputs)
        return {name: _type_of(self.values(name)) for name in dict.fromkeys(names)} | {
            "output_type": "character",
            "output_type_id": _type_of(ids) if id_type == "auto" else id_type,
            "value": "integer" if is_whole else "double",
        }


def _type_of(values: list[Any]) -> str:
    kinds = {
        "Date" if isinstance(value, str) and ISO_DATE.fullmatch(value) else type(value)
        for value in values
        if value != "NA"
    }
    if kinds == {"Date"}:
        return "Date"
    if kinds and kinds <= {int, float}:
        return "double" if float in kinds else "integer"
    return "logical" if kinds == {bool} else "character"


def _read_json(path: Path) -> dict[str, Any]:
    try:
        settings = json.loads(path.read_bytes()) if path.exists() else {}
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(settings, dict):
        raise ValueError(
            f"{path} must hold a JSON object, as the hubverse schema says."
        )
    return settings
