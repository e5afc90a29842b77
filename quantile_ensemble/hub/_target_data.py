"""Find the files of a hub's outcomes, and read them as a spreadsheet saves them."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn
from urllib.parse import unquote

import numpy as np
import pandas as pd

from quantile_ensemble._tables.cells import Cells, is_marker
from quantile_ensemble._tables.kinds.numbers import Numbers, guess_numbers
from quantile_ensemble._tables.totals import TOTAL
from quantile_ensemble._typing import FloatArray
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import some
from quantile_ensemble.hub._config import HubConfig, label_of
from quantile_ensemble.hub._files import SUFFIXES, UNREADABLE, data_files, read_file
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._outcomes import (
    VALUE_NAMES,
    Observed,
    date_names,
    evident_target,
    find_columns,
    plain_name,
    similar_targets,
)

# The hubverse's two forms. Only the first is sure to be there during a season.
_STANDARD_NAMES = ("time-series", "oracle-output")
# Each separator, with the decimal mark that usually goes with it.
_DECIMAL_MARKS = {",": ".", ";": ",", "\t": "", "|": ""}
_MAX_TITLE_LINES = 100
# The code of a target of which there are no quantiles.
_NOT_FORECAST = -1
# The signatures of Excel's and OpenDocument's own formats.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class _NoHeaderError(ValueError):
    """A file does not look like outcomes at all."""


def read_outcomes(
    config: HubConfig, hub: HubForecasts, arguments: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Read each "FILE" or "TARGET=FILE", or else the hub's own. Also list what was."""
    if arguments:
        sources = [_parse(config, hub, each) for each in arguments]
        return _read_all(hub, sources, is_search=False)
    # A file that is named after one of the hub's other targets is of no use.
    unwanted = {
        plain_name(v) for name in hub.target_columns for v in config.values(name)
    }
    for target in range(len(hub.target_tasks)):
        unwanted -= set(map(plain_name, hub.target_cells(target).values()))
    for paths in _candidates(config.root / "target-data"):
        is_search = paths[0].stem not in _STANDARD_NAMES
        sources = [(None, path) for path in paths if _name_of(path) not in unwanted]
        table, used = _read_all(hub, sources, is_search)
        if table["observation"].notna().any():
            return table, used
    return no_outcomes(hub), []


def no_outcomes(hub: HubForecasts) -> pd.DataFrame:
    """Return an empty table of outcomes."""
    return pd.DataFrame({hub.end_column: [], "observation": []})


def _candidates(folder: Path) -> list[list[Path]]:
    """List the sets of files that may hold the outcomes, the best first."""
    paths = sorted(folder.glob("[!.~]*"))
    files = [path for path in paths if path.suffix.lower() in (*SUFFIXES, ".tsv")]
    standard = [
        [path]
        for name in _STANDARD_NAMES
        for path in [*files, *filter(Path.is_dir, paths)]
        if path.stem == name
    ]
    others = [path for path in files if path.stem not in _STANDARD_NAMES]
    # A European hub has a folder for each source, which also holds older snapshots.
    latest = [p for p in sorted(folder.glob("*/latest[-_]*")) if p.suffix in SUFFIXES]
    return [each for each in (*standard, others, latest) if each]


def _parse(
    config: HubConfig, hub: HubForecasts, argument: str
) -> tuple[int | None, Path]:
    """Return the target and the file of one --observed."""
    for target, name in [("", argument), argument.partition("=")[::2]]:
        for path in (Path(name), config.root / name):
            if name and path.exists():
                return _find_target(config, hub, target) if target else None, path
    raise FileNotFoundError(f"--observed {argument}: there is no such file.")


def _find_target(config: HubConfig, hub: HubForecasts, name: str) -> int | None:
    targets = range(len(hub.target_tasks))
    for target in targets:
        metadata = config.describe_target(hub.target_cells(target))
        names = hub.target_name(target), metadata.get("target_id", "")
        if label_of(name) in map(label_of, names):
            return target
    if not hub.target_columns:
        return None
    warn_user(
        f"--observed names the target {name!r}, of which there are no quantiles, so "
        f"its file is left out. The targets are {some(map(hub.target_name, targets))}."
    )
    return _NOT_FORECAST


def _read_all(
    hub: HubForecasts, sources: list[tuple[int | None, Path]], is_search: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Join some files. In a search, those that do not serve are passed over."""
    tables, used, unused = [], [], {}
    is_choice = is_search and len(sources) > 1
    taken = {_target_in_name(hub, path) for _, path in sources}
    for target, path in sources:
        try:
            observed = Observed(hub, _read(path, hub))
            is_bare = not observed.codes.keys() & hub.target_columns
            if target is None and (
                not observed.tells_targets_apart or (is_choice and is_bare)
            ):
                target = _guess_target(observed, path, taken, is_choice)
        except UNREADABLE as error:
            if not is_search:
                raise ValueError(f"{path} cannot be used: {error}") from None
            unused[path] = error
            continue
        if target == _NOT_FORECAST:
            continue
        table, source = pd.DataFrame(observed.columns()), str(path)
        if target is not None and hub.target_columns:
            source += f" (as {hub.target_name(target)!r})"
        if target is not None or (is_bare and observed.tells_targets_apart):
            table = table.assign(**hub.target_cells(target or 0))
        tables.append(table)
        used.append(source)
    for path, problem in unused.items():
        # Beside the outcomes, a hub may keep a table of its locations or the like.
        is_other = isinstance(problem, _NoHeaderError) and used
        if not is_other or _target_in_name(hub, path) is not None:
            warn_user(f"{path} is not used: {problem}")
    if any("as_of" in table for table in tables):
        always = pd.Timestamp(0)
        tables = [t if "as_of" in t else t.assign(as_of=always) for t in tables]
    tables = [table for table in tables if len(table)] or [no_outcomes(hub)]
    return pd.concat(tables, ignore_index=True), used


def _name_of(path: Path) -> str:
    return re.sub(r"^(latest|target|truth)_|_latest$", "", plain_name(path.stem))


def _target_in_name(hub: HubForecasts, path: Path) -> int | None:
    """Return the target that a file such as latest-ILI_incidence.csv is named after."""
    targets = range(len(hub.target_tasks)) if hub.target_columns else []
    named = [t for t in targets if plain_name(hub.target_name(t)) == _name_of(path)]
    return named[0] if len(named) == 1 else None


def _guess_target(
    observed: Observed, path: Path, taken: set[int | None], is_choice: bool
) -> int | None:
    """Return the target of a file's name, or else of its size, that is not taken."""
    if (target := _target_in_name(observed.hub, path)) is not None:
        return target
    ratios = {t: ratio for t, ratio in observed.size_ratios().items() if t not in taken}
    if is_choice and not similar_targets(ratios):
        return _NOT_FORECAST
    if (target := evident_target(ratios)) is None and ratios:
        raise ValueError(
            "it has no column of the target, and its values do not show which one it "
            "holds. Name it, as in --observed 'TARGET=FILE'."
        )
    return target


def _read(path: Path, hub: HubForecasts) -> pd.DataFrame:
    """Read a file, or a folder of them with partitions such as ``target=flu``."""
    parts = []
    for file in data_files(path) if path.is_dir() else [path]:
        pairs = (part.partition("=") for part in file.relative_to(path).parent.parts)
        columns = {
            name: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for name, equals, value in pairs
            if equals
        }
        if file.suffix.lower() in (".parquet", ".arrow"):
            parts.append(read_file(file).to_pandas().assign(**columns))
        else:
            parts.append(_read_sheet(file, hub, columns))
    if not parts:
        raise ValueError("it holds no files.")
    return pd.concat([p for p in parts if len(p)] or parts, ignore_index=True)


def _read_sheet(
    path: Path, hub: HubForecasts, partitions: dict[str, str | None]
) -> pd.DataFrame:
    """Read the rows of data in a text file. Only the outcomes become numbers."""
    lines = _decode(path.read_bytes()).split("\n", _MAX_TITLE_LINES)
    separator, number, header = _find_header(lines[:_MAX_TITLE_LINES], hub, partitions)
    # Blank lines in the place of the title keep each row's index its line's number.
    content = "\n".join([*[""] * (number + 1), *lines[number:]]).encode()
    del lines
    try:
        table = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            names=range(len(header) + 1),  # The last shows the lines that are too long.
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).apply(_stripped)
        long = table.index[table.pop(len(header)) != ""].tolist()
    except pd.errors.ParserError as error:
        if not (found := re.search(r"fields in line (\d+)", str(error))):
            raise ValueError("a quote in it is never closed. Remove it.") from None
        long = [int(found[1]) - 1]
    if long:
        raise ValueError(
            f"line {long[0]} has more cells than the header. Put quotes around a cell "
            f"that holds {separator!r}."
        )
    table = table.set_axis(header, axis=1)
    names = find_columns(hub, [*header, *partitions.keys() - set(header)])
    names = {role: name for role, name in names.items() if name in header}
    table = _without_extras(table, hub, names)
    _check_blanks(table, hub, names)
    table, value = table[list(dict.fromkeys(names.values()))], names["observation"]
    return table.assign(**{value: _numbers(table[value], separator)}, **partitions)


def _decode(content: bytes) -> str:
    if content.startswith(_WORKBOOKS):
        raise ValueError("it is a workbook or an archive. Save its table as CSV.")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain "CSV" on Windows.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0") + "\n"


def _find_header(
    lines: list[str], hub: HubForecasts, partitions: Iterable[str]
) -> tuple[str, int, list[str]]:
    """Return the separator, line and cells of the line that names dates and values."""
    for number, line in enumerate(lines, 1):
        for separator in _DECIMAL_MARKS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            names = find_columns(hub, [*cells, *set(partitions) - set(cells)])
            if hub.end_column in names and "observation" in names:
                return separator, number, cells
    first = next(filter(str.strip, lines), "")[:80]
    raise _NoHeaderError(
        f"it has no header with a column {' or '.join(date_names(hub))}, and a column "
        f"{' or '.join(VALUE_NAMES)}. It begins with {first!r}."
    )


def _stripped(column: pd.Series) -> pd.Series:
    codes, cells = pd.factorize(column)
    return pd.Series(cells.str.strip().to_numpy(object)[codes], dtype=object)


def _without_extras(
    table: pd.DataFrame, hub: HubForecasts, names: dict[str, str]
) -> pd.DataFrame:
    """Drop the blank lines, notes, totals and repeats of the header."""
    value = names["observation"]
    # Among versions, a row without a value takes an earlier one back.
    has_content = (table[value] != "") | (table[names.get("as_of", value)] != "")
    table = table[has_content & (table[value] != value.strip())]
    if (date := names.get(hub.end_column)) is None:
        return table
    blanks = [cell for cell in table[date].unique() if not cell or _is_total([cell])]
    undated = table[table[date].isin(blanks)]
    totals = [line for line, *cells in undated.itertuples() if _is_total(cells)]
    # A sum below the data need not say that it is one.
    last = table[[names[role] for role in hub.keys if role in names]][-1:]
    return table.drop({*totals, *last.index[(last == "").all(axis=1)]})


def _is_total(cells: list[str]) -> bool:
    return bool(TOTAL.search(" ".join(cells).casefold()))


def _check_blanks(
    table: pd.DataFrame, hub: HubForecasts, names: dict[str, str]
) -> None:
    """Tell of outcomes that lack a date or a label, as those below a merged cell do."""
    is_wanted = table[names["observation"]] != ""
    dated = np.flatnonzero(~np.isnan(hub.ends))  # Unlike a season's peak.
    for role in filter(names.__contains__, hub.target_columns):
        key = hub.keys[role]
        targets, cells = {"", *key.values[key.codes[dated]]}, table[names[role]]
        is_wanted &= cells.isin([c for c in cells.unique() if label_of(c) in targets])
    for role in filter(names.__contains__, hub.keys):
        lines = table.index[is_wanted & (table[names[role]] == "")]
        if not len(lines) or role in (hub.date_column, hub.roles.horizon):
            continue
        cure = "Fill it in on every line, also where cells were merged."
        if role == hub.end_column:
            raise ValueError(f"line {lines[0]} has no {names[role]}. {cure}")
        if hub.keys[role].values[0] != "":
            warn_user(
                f"{len(lines)} outcomes, as in line {lines[0]}, have no {role}, and so "
                f"match no forecast. {cure}"
            )


def _numbers(column: pd.Series, separator: str) -> FloatArray:
    """Read numbers by the one decimal mark that fits them all."""
    cells, readings = Cells(column.name, column.to_numpy(object)), {}
    if all(map(is_marker, cells.texts)):
        return np.full(len(column), np.nan)
    for mark in ".,":
        with suppress(ValueError):  # Some cells show that it is the other one.
            readings[mark] = Numbers(mark).read(cells, [])

    def refuse(is_at_fault: np.ndarray, problem: str) -> NoReturn:
        line = column.index[is_at_fault][0]
        raise ValueError(f"the {column.name} {column[line]!r} in line {line} {problem}")

    if not readings:
        raise ValueError(f"its {column.name} has decimal points and commas. Use one.")
    first, *others = readings.values()
    is_blank = np.array(list(map(is_marker, cells.texts)))[cells.distinct.codes]
    if (is_bad := np.isnan(first) & ~is_blank).any():
        refuse(is_bad, "is no number like the others. Correct it, or leave it blank.")
    if not others or not (differs := (first != others[0]) & ~is_blank).any():
        return first
    marks = {mark for mark in ".," if any(mark in text for text in cells.texts)}
    if marks == {_DECIMAL_MARKS[separator]}:
        return readings[marks.pop()]
    doubts: list[str] = []
    if marks == {","} and guess_numbers(cells, doubts) and not doubts:
        return readings["."]  # Many such cells, beside small numbers without a mark.
    refuse(
        differs,
        "is ambiguous: its mark may be a decimal mark or a thousands separator. Save "
        "the file with commas between the cells, with decimal points, and without "
        "thousands separators.",
    )
