"""What the commands ``ensemble`` and ``score`` do with a hub's folder."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._missing import is_present
from quantile_ensemble.hub._columns import (
    DATE_NAMES,
    END_NAMES,
    as_times,
    some,
)
from quantile_ensemble.hub._config import HubConfig
from quantile_ensemble.hub._files import SubmissionReader
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._members import read_metadata, reasons_to_exclude
from quantile_ensemble.hub._outcomes import Outcomes
from quantile_ensemble.hub._replay import (
    DEFAULT,
    Step,
    output_table,
    read_round,
    replay,
    weights_table,
)
from quantile_ensemble.hub._score import leaderboard
from quantile_ensemble.hub._submission import Submission
from quantile_ensemble.hub._target_data import read_outcomes

_DAYS = {"day": 1, "week": 7}


def ensemble(args: Namespace) -> str:
    """Write one round's ensemble into the hub, and return the report."""
    config = _read_config(args.folder)
    submission = Submission(config, args.round, args.model_id)
    reader = SubmissionReader(config)
    model_ids = reader.model_ids()
    excluded = _excluded(config, model_ids, args)
    members = [name for name in model_ids if name not in excluded]
    if not members:
        raise ValueError("No model is left to combine. See --exclude and --include.")
    forecasts = reader.read(members, only_quantiles=True, until=args.round)
    forecasts = _with_task_columns(forecasts, config)
    forecasts = _without_stray_tasks(forecasts, submission, args.round)

    date = read_round(args.round)
    hub = HubForecasts(forecasts, date, strict=False)
    observed, sources = read_outcomes(config.root, hub, args.observed)
    steps = replay(Outcomes(hub, observed), DEFAULT, date, progress=False)
    rows = submission.conform(output_table(hub, steps, args.model_id))
    lines = [f"Outcomes: {some(sources) or 'none'}"]
    lines += [f"Excluded: {name} ({reason})" for name, reason in excluded.items()]
    if baselines := [
        name
        for name in members
        if name.lower().endswith("-baseline") and name not in args.include
    ]:
        lines += [f"Members, unless you --exclude them: {some(baselines)}"]
    lines += [_report(hub, step) for step in steps]
    submission.write(rows)
    return "\n".join([*lines, f"\nWrote {len(rows):,} rows to {submission.path}"])


def score(args: Namespace) -> str:
    """Return the leaderboard of a hub."""
    config = _read_config(args.folder)
    reader = SubmissionReader(config)
    model_ids = reader.model_ids()
    excluded = reasons_to_exclude(model_ids, {}, args.exclude, [])
    models = [name for name in model_ids if name not in excluded]
    forecasts = _with_task_columns(reader.read(models, only_quantiles=True), config)
    hub = HubForecasts(forecasts, strict=False)
    outcomes = Outcomes(hub, read_outcomes(config.root, hub, args.observed)[0])
    table = leaderboard(outcomes, args.baseline, args.by, args.log_scale)
    table = table[table["n_tasks"] > 0]
    if args.csv:
        return table.to_csv(index=False, na_rep="NA", lineterminator="\n").rstrip()
    return table.to_string(index=False, float_format="{:.4g}".format)


def _read_config(folder: Path) -> HubConfig:
    config = HubConfig.read(folder)
    if not config.rounds:
        raise FileNotFoundError(
            f"{folder} has no hub-config/tasks.json with rounds. Give the hub's own "
            "folder, which holds hub-config and model-output."
        )
    return config


def _excluded(
    config: HubConfig, model_ids: list[str], args: Namespace
) -> dict[str, str]:
    metadata = read_metadata(config.root)
    if metadata.get(args.model_id, {}).get("ensemble_of_hub_models") is False:
        raise ValueError(
            f"By its metadata {args.model_id} is no ensemble of the hub's models, so "
            "its files are not replaced. Choose another --model-id, or set "
            "ensemble_of_hub_models to true."
        )
    excluded = reasons_to_exclude(model_ids, metadata, args.exclude, args.include)
    # Some file systems ignore case.
    own = [name for name in model_ids if name.lower() == args.model_id.lower()]
    excluded |= dict.fromkeys(own, "the ensemble itself")
    if metadata and (unknown := sorted(set(model_ids) - {*metadata, *excluded})):
        warn_user(
            f"There is no metadata for {some(unknown)}, taken as members. If any is an "
            "ensemble of the hub's models, flag it or --exclude it."
        )
    return excluded


def _with_task_columns(forecasts: pd.DataFrame, config: HubConfig) -> pd.DataFrame:
    """Keep the hub's own columns, and add any dates that the replay needs."""
    names = ["model_id", *config.column_types()]
    if extra := [name for name in forecasts if name not in names]:
        warn_user(f"The columns {extra} are not in tasks.json, and are left out.")
        forecasts = forecasts.drop(columns=extra)
    if not any(name in forecasts for name in DATE_NAMES) and config.round_column:
        forecasts[DATE_NAMES[0]] = forecasts[config.round_column]
    if not any(name in forecasts for name in END_NAMES) and "horizon" in forecasts:
        targets = (
            t for task in config.model_tasks for t in task.get("target_metadata", [])
        )
        units = {target.get("time_unit") for target in targets} - {None}
        dates = [name for name in DATE_NAMES if name in forecasts]
        if dates and len(units) == 1 and (days := _DAYS.get(units.pop())):
            ahead = pd.to_timedelta(days * forecasts["horizon"], unit="D")
            forecasts[END_NAMES[0]] = forecasts[dates[0]] + ahead
    return forecasts


def _without_stray_tasks(
    forecasts: pd.DataFrame, submission: Submission, round_id: str
) -> pd.DataFrame:
    """Drop the round's rows that the hub would refuse, before they can count."""
    dates = [name for name in DATE_NAMES if name in forecasts]
    rows = forecasts[forecasts[dates[0]] == round_id] if dates else forecasts[:0]
    if not len(rows):
        return forecasts
    is_valid = submission.accepts(rows)
    timing = [name for name in ("target", "horizon") if name in submission.names]
    for name in set(END_NAMES).intersection(submission.names):
        if "horizon" in timing:
            # tasks.json lists the end dates, but not which goes with which horizon.
            ends = rows[is_valid].groupby(timing, observed=True)[name]
            usual = ends.transform(lambda own: own.mode().min()).reindex(rows.index)
            is_valid &= usual.isna() | rows[name].isna() | (rows[name] == usual)
    if not len(stray := rows[~is_valid]):
        return forecasts
    warn_user(
        f"{len(stray)} rows by {some(stray['model_id'].unique())} have a task or a "
        "level that tasks.json does not allow in this round, and are left out."
    )
    return forecasts.drop(stray.index)


def _report(hub: HubForecasts, step: Step) -> str:
    """Describe one target's weights, and what was clipped."""
    now, result, last_outcome = step
    table = weights_table(hub, [step])
    title = f"\n{table['target'].iloc[0]}: " if "target" in table else "\n"
    title += f"{len(now.tasks)} tasks, " + (
        "no outcomes to learn from yet"
        if np.isnan(last_outcome)
        else f"learned from outcomes up to {as_times(last_outcome)}"
    )
    present = is_present(now.q)
    if n_few := np.count_nonzero(present.sum(axis=1) < 3):
        title += f"\n{n_few} of the tasks have fewer than three members."
    table = table[["model_id", "weight"]].assign(
        forecasts=present.sum(axis=0),
        clipped=result.is_clipped.sum(axis=0),
        outliers=result.is_outlier.sum(axis=0),
    )
    table = table.sort_values("weight", ascending=False, kind="stable")
    return f"{title}\n{table.to_string(index=False, float_format='{:.3f}'.format)}"
