"""What a hub's admin.json and tasks.json demand."""

import json
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from quantile_ensemble._tables.cells import normalize_text
from quantile_ensemble.hub._columns import plain_label

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def listed(spec: dict[str, Any]) -> list[Any]:
    """Return the required and the optional values of a task column or of the levels."""
    values = [*(spec.get("required") or []), *(spec.get("optional") or [])]
    return [value for value in values if value is not None]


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

    @classmethod
    def read(cls, root: Path) -> "HubConfig":
        """Read the files in ``hub-config``, if they are there."""
        paths = (root / "hub-config" / name for name in ("admin.json", "tasks.json"))
        config = cls(root, *map(_read_json, paths))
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

    def find_round(self, round_id: str) -> dict[str, Any]:
        """Return the kind of round that has some date."""
        for each in self.rounds:
            name = each["round_id"]
            specs = (task["task_ids"].get(name, {}) for task in each["model_tasks"])
            if round_id == name or any(round_id in listed(spec) for spec in specs):
                return each
        raise ValueError(
            f"{round_id} is not a round in hub-config/tasks.json. Give the date that "
            "the names of the round's files begin with."
        )

    def values(self, name: str) -> list[Any]:
        """Return every value that a task column may take."""
        specs = (task["task_ids"].get(name, {}) for task in self.model_tasks)
        return [value for spec in specs for value in listed(spec)]

    def output_types(self) -> set[str]:
        """Return the output types that any round takes."""
        return {kind for task in self.model_tasks for kind in task["output_type"]}

    def shared_columns(self) -> set[str]:
        """Return the task columns that all the rounds have."""
        names = [
            {name for task in each["model_tasks"] for name in task["task_ids"]}
            for each in self.rounds
        ]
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
        return json.loads(path.read_bytes()) if path.exists() else {}
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
