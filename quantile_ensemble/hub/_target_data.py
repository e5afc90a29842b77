"""Find and read the outcomes in a hub's ``target-data``."""

import json
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._files import SUFFIXES, UNREADABLE, data_files, read_file
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._observed import (
    OBSERVED_DATE_NAMES,
    VALUE_NAMES,
    Observed,
    evident_target,
    similar_targets,
)

# The hubverse's two forms. Only the first is sure to be there during a season.
_STANDARD_NAMES = ("time-series", "oracle-output")


def read_outcomes(
    root: Path, hub: HubForecasts, arguments: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Read each "FILE" or "TARGET=FILE", or else the hub's own. Also list what was."""
    folder = root / "target-data"
    sources = [_parse(root, each) for each in arguments] or _find(folder)
    is_search = not arguments and len(sources) > 1
    tables, used = [], []
    for target, path in sources:
        try:
            table = _standardize(_read(path), hub, root)
            needs_name = is_search or len(hub.targets.values) > 1
            if needs_name and not target and "target" in hub.keys.keys() - set(table):
                ratios = Observed(hub, table).size_ratios()
                if is_search and not similar_targets(ratios):
                    continue  # It is of something that no model forecasts.
                target = _name_target(hub, ratios) if ratios else None
        except UNREADABLE as error:
            if not is_search:
                raise ValueError(f"{path} cannot be used: {error}") from None
            warn_user(f"{path} is not used: {error}")
            continue
        tables.append(table if target is None else table.assign(target=target))
        used.append(str(path) if target is None else f"{path} (as {target!r})")
    if not tables:
        warn_user(
            f"{folder} has no outcome of any forecast, so nothing is learned. After "
            "the first round, give them with --observed."
        )
        return pd.DataFrame({hub.end_column: [], "observation": []}), []
    if any("as_of" in table for table in tables):
        tables = [t if "as_of" in t else t.assign(as_of="1970-01-01") for t in tables]
    return pd.concat(tables, ignore_index=True), used


def _parse(root: Path, argument: str) -> tuple[str | None, Path]:
    for target, name in [(None, argument), argument.partition("=")[::2]]:
        for path in (Path(name), root / name):
            if name and path.exists():
                return target, path
    raise FileNotFoundError(f"--observed {argument}: there is no such file.")


def _find(folder: Path) -> list[tuple[str | None, Path]]:
    paths = sorted(folder.glob("[!.]*"))
    files = [path for path in paths if path.suffix.lower() in SUFFIXES]
    for name in _STANDARD_NAMES:
        for path in [*files, *filter(Path.is_dir, paths)]:
            if path.stem == name:
                return [(None, path)]
    return [(None, path) for path in files]


def _read(path: Path) -> pd.DataFrame:
    """Read a file, or a folder of them with partitions such as ``target=flu``."""
    if not path.is_dir():
        return read_file(path).to_pandas()
    parts = []
    for file in data_files(path):
        pairs = (part.partition("=") for part in file.relative_to(path).parent.parts)
        columns = {name: unquote(value) for name, equals, value in pairs if equals}
        parts.append(_read(file).assign(**columns))
    return pd.concat(parts, ignore_index=True)


def _standardize(table: pd.DataFrame, hub: HubForecasts, root: Path) -> pd.DataFrame:
    """Give the dates and the values the same names, whatever the file's form."""
    settings = root / "hub-config" / "target-data.json"
    own = (
        json.loads(settings.read_bytes()).get("date_col") if settings.exists() else None
    )
    dates = [hub.end_column, *OBSERVED_DATE_NAMES, *filter(None, [own])]
    for new, names in [(hub.end_column, dates), ("observation", VALUE_NAMES)]:
        if not (found := [name for name in names if name in table]):
            raise ValueError(f"it has no column {' or '.join(dict.fromkeys(names))}.")
        table = table.rename(columns={found[0]: new})
    if "output_type" in table:
        table = table[~table["output_type"].isin(["pmf", "cdf"])]
    kept = {*hub.keys, "observation", "as_of", "target"}
    return table[[name for name in table if name in kept]]


def _name_target(hub: HubForecasts, size_ratios: dict[int, float]) -> str:
    if (code := evident_target(size_ratios)) is None:
        raise ValueError(
            "it has no column 'target', and its values do not show which one it holds. "
            "Name it, as in --observed 'TARGET=FILE'."
        )
    return hub.cells("target", hub.targets, [code]).item()
