"""Results on disk, one JSON line each, so that a run can be stopped and resumed."""

import json
from pathlib import Path
from typing import Any

import pandas as pd


class ResultStore:
    """An append-only table of results."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().splitlines() if path.exists() else []
        self.records = [json.loads(line) for line in lines]

    def has(self, **key: Any) -> bool:
        """Tell whether a stored record has all of these values."""
        return any(key.items() <= record.items() for record in self.records)

    def add(self, **record: Any) -> None:
        """Store a record at once."""
        self.records.append(record)
        with self.path.open("a") as file:
            file.write(json.dumps(record) + "\n")

    def frame(self) -> pd.DataFrame:
        """Return all records as a table."""
        return pd.DataFrame(self.records)


def print_table(
    title: str,
    table: pd.DataFrame,
    number_format: str = ".3f",
    save_as: Path | None = None,
) -> None:
    """Print a table, and save it as the CSV file that the documentation includes."""
    text = table.to_markdown(tablefmt="rst", floatfmt=number_format)
    print(f"\n{title}\n\n{text}", flush=True)
    if save_as:
        save_as.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(save_as, float_format=f"%{number_format}")
