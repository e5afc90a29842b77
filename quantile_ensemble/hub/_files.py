"""Read the CSV, parquet and Arrow files of a hub into columns of one type each."""

import csv
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import DATE_NAMES, END_NAMES, OUTPUT_NAMES, some
from quantile_ensemble.hub._config import (
    FILE_DATE,
    ISO_DATE,
    HubConfig,
    label_of,
    task_columns,
)

SUFFIXES = (".csv", ".parquet", ".arrow")
_NO_DATA = (".", "~$", "readme", "license", "thumbs.db", "desktop.ini")
_MISSING = ["", "NA", "NaN", "nan", "<NA>"]
UNREADABLE = (OSError, ValueError, csv.Error, pa.ArrowException)


def data_files(folder: Path) -> Iterator[Path]:
    """Yield the files under a folder, except hidden ones, markers and documentation."""
    for path in sorted(folder.iterdir()):
        name = path.name.lower()
        # Spark and its kin leave _SUCCESS, _metadata and _temporary among their parts.
        is_marker = name[0] == "_" and "=" not in name and not name.endswith(SUFFIXES)
        if not (is_marker or name.startswith(_NO_DATA) or name.endswith("$folder$")):
            yield from data_files(path) if path.is_dir() else [path]


def read_file(path: Path) -> pa.Table:
    """Read a file. A CSV file's cells stay text, so that "06" does not become 6."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        with path.open(encoding="utf-8-sig", newline="") as file:
            names = next(csv.reader(file), [])
        as_text = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string())
        )
        table = arrow_csv.read_csv(path, convert_options=as_text)
    elif suffix == ".parquet":
        with parquet.ParquetFile(path) as source:
            table = source.read()
    elif suffix == ".arrow":
        with path.open("rb") as source:
            table = pa.ipc.open_file(source).read_all()
    else:
        raise ValueError("it is not a CSV, parquet or Arrow file")
    # R and pandas may write their row names.
    names = [n for n in table.column_names if n not in ("", "__index_level_0__")]
    if len(set(names)) < len(names):
        raise ValueError("two of its columns have the same name")
    return table.select(names)


class SubmissionReader:
    """Reads model output file by file, so that a bad one spoils no other."""

    def __init__(self, config: HubConfig) -> None:
        self.config = config
        self.types = dict.fromkeys([*DATE_NAMES, *END_NAMES], "Date")
        self.types |= {"horizon": "integer"} | config.column_types()
        self.types |= dict.fromkeys(["location", "output_type_id"], "character")
        self.types["value"] = "double"
        self.spellings = {
            name: {label_of(str(value)): str(value) for value in config.values(name)}
            for name, kind in self.types.items()
            if kind == "character"
        }
        self.day_columns = {n for n, t in config.column_types().items() if t == "Date"}
        self.round_column = config.round_column

    def model_ids(self) -> list[str]:
        """List the models that have a folder, and name any files outside those."""
        folder = self.config.output_folder
        if not folder.is_dir():
            raise FileNotFoundError(
                f"{folder} is not a folder. Give the hub's own folder, which holds "
                "hub-config and model-output."
            )
        paths = [p for p in sorted(folder.iterdir()) if not p.name.startswith(".")]
        for path in paths:
            if path.is_file() and path.suffix.lower() in SUFFIXES:
                warn_user(f"{path} is in no model's folder, and is left out.")
        return [path.name for path in paths if path.is_dir()]

    def read(
        self, model_ids: list[str], *, only_quantiles: bool, until: str = "9999"
    ) -> pd.DataFrame:
        """Read some models' files up to a date, with text as categories."""
        paths = {
            path: model_id
            for model_id in model_ids
            for path in data_files(self.config.output_folder / model_id)
            if not ((date := ISO_DATE.match(path.name)) and date[0] > until)
        }
        tables = []
        for path, model_id in paths.items():
            try:
                table = self._read(path, only_quantiles)
            except UNREADABLE as error:
                warn_user(f"{path} cannot be read, and is left out: {error}")
                continue
            models = pa.repeat(model_id, len(table)).dictionary_encode()
            tables.append(table.add_column(0, "model_id", models))
        if not tables:
            raise ValueError(
                f"{self.config.output_folder} has no model's file that can be read. It "
                "needs a folder for each model, with CSV or parquet files."
            )
        table = pa.concat_tables(tables, promote_options="default")
        del tables
        frame = table.to_pandas(self_destruct=True, split_blocks=True)
        pa.default_memory_pool().release_unused()
        for name in frame:
            if self.types.get(name) == "integer":
                with suppress(TypeError):  # Some are not whole.
                    whole = frame[name].astype("Int64")
                    frame[name] = whole if whole.hasnans else whole.astype("int64")
        return frame

    def _read(self, path: Path, only_quantiles: bool) -> pa.Table:
        table = read_file(path)
        names = [name for name in table.column_names if name != "model_id"]
        date = named[0] if (named := ISO_DATE.match(path.name)) else None
        kind = self.config.find_round(date) if date else None
        needed = task_columns(kind) if kind else self.config.shared_columns()
        if missing := sorted({*needed, *OUTPUT_NAMES} - set(names)):
            raise ValueError(f"it lacks the columns {missing}")
        table = pa.table({name: self._column(name, table[name]) for name in names})
        self._check_output(path, table)
        is_quantile = pc.equal(table["output_type"], "quantile")
        levels = table["output_type_id"].filter(is_quantile).cast(pa.string()).unique()
        if not all(0 < round(float(each or 0), 6) < 1 for each in levels.to_pylist()):
            raise ValueError("its quantile levels are not all between 0 and 1")
        for name in [self.round_column] if self.round_column else DATE_NAMES:
            if name in names:
                self._check_round(date, name, table[name])
                break
        if not only_quantiles:
            return table
        table = table.filter(is_quantile)
        if self.config.roles.date == FILE_DATE:
            if date is None:
                raise ValueError("neither its name nor a column gives its round's date")
            days = _parse_dates((date,)).take(np.zeros(len(table), dtype=int))
            table = table.append_column(FILE_DATE, days)
        levels = table["output_type_id"].cast(pa.string()).cast(pa.float64())
        return table.set_column(names.index("output_type_id"), "output_type_id", levels)

    def _check_output(self, path: Path, table: pa.Table) -> None:
        if np.isnan(table["value"].to_numpy()).all():
            raise ValueError("it has no values")
        given, known = table["output_type"].unique(), self.config.output_types()
        if known and (others := set(given.to_pylist()) - known):
            warn_user(
                f"{path} has the output_type {some(sorted(map(str, others)))}, which "
                "is not in tasks.json. Those rows are neither combined nor scored."
            )

    def _check_round(
        self, date: str | None, name: str, column: pa.ChunkedArray
    ) -> None:
        if column.null_count:
            raise ValueError(f"its {name} has missing values")
        # A file that speaks for another round could rewrite that round's history.
        rounds = {str(value)[:10] for value in column.unique().to_pylist()}
        if self.round_column and date and (others := rounds - {date}):
            raise ValueError(f"its {name} {min(others)} is not the date in its name")

    def _column(self, name: str, column: pa.ChunkedArray) -> pa.Array:
        kind, column = self.types.get(name, "character"), column.combine_chunks()
        if name == "value" and pa.types.is_floating(column.type):
            return column.cast(pa.float64())
        if name in self.day_columns:  # A time of day would make another task of it.
            text = pc.utf8_trim_whitespace(column.cast(pa.string()))
            column = pc.utf8_slice_codeunits(text, 0, len("2024-01-31"))
        if kind == "Date" and pa.types.is_timestamp(column.type):
            return column.cast(pa.timestamp("s"), safe=False)
        text = pc.utf8_trim_whitespace(column.cast(pa.string())).dictionary_encode()
        if kind in ("character", "logical"):
            return self._labels(name, text)
        cells = text.dictionary
        cells = pc.if_else(pc.is_in(cells, pa.array(_MISSING)), None, cells)
        try:
            if kind == "Date":
                return _parse_dates(tuple(cells.to_pylist())).take(text.indices)
            numbers = cells.cast(pa.float64())
            if kind == "integer" and pc.any(pc.greater(pc.abs(numbers), 1e15)).as_py():
                raise ValueError("it is too large")
            return numbers.take(text.indices)
        except ValueError as error:
            cause = str(error).splitlines()[0].partition(" You might")[0]
            raise ValueError(f"its column {name!r} has a bad cell: {cause}") from None

    def _labels(self, name: str, text: pa.DictionaryArray) -> pa.Array:
        """Spell labels as the hub does. The location "NA" is Namibia, if it may be."""
        known = self.spellings.get(name, {})
        is_namibia = name == "location" and ("na" in known or not known)

        def respell(cell: str) -> str | None:
            if cell in _MISSING and not (cell == "NA" and is_namibia):
                return None
            return known.get(label_of(cell), cell) if known else cell

        cells = pa.array(map(respell, text.dictionary.to_pylist()), pa.string())
        return cells.dictionary_encode().take(text.indices)


@lru_cache(maxsize=1024)
def _parse_dates(cells: tuple[str | None, ...]) -> pa.Array:
    times = pd.to_datetime(list(cells), format="ISO8601", utc=True)
    return pa.array(times).cast(pa.timestamp("s"), safe=False)


def without_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a table of model output the plain types that other tables join with."""
    with suppress(ValueError):
        ids = frame["output_type_id"].cat
        frame["output_type_id"] = np.r_[ids.categories.astype(float), np.nan][ids.codes]
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.astype(column.cat.categories.dtype)
    return frame
